"""Learns a band around a regressor's prediction: two quantiles of its signed error, as functions of the input.

The band blends three candidates: a constant band, networks trained on the tuning rows, and networks that also saw the
model's training rows. Each is weighed by its pinball loss on tuning rows that it has not seen.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.selection.cross_validation import random_folds
from torch_speedcp._sets.learned.coordinates import Coordinates, learn_coordinates
from torch_speedcp._sets.learned.intervals.networks import (
    TYPICAL_WIDTH,
    Lessons,
    Network,
    raw_reach,
    spans,
    train,
    weighted_sum,
)
from torch_speedcp._sets.learned.intervals.reaches import Reaches

_RANK = 16
_FOLDS = 5
_STEPS = 250
_BATCH = 64
#: The least share of tuning rows in a batch that also holds training rows.
_TUNING_SHARE = 0.35
#: The noise on the embedding's coordinates for 300 rows, and the power of the rows' number by which it falls.
_NOISE = 0.35
_NOISE_POWER = 0.3
#: Inputs are held within this many deviations, so that a far input gets a band of ordinary size.
_LIMIT = 6.0
#: Errors on training rows are rescaled until their spread is within this factor of that on the tuning rows.
_SPREAD_RATIO = 1.25
#: A quantile is learned only so far out that this many rows lie beyond it. The cutoff goes the rest of the way.
_ROWS_BEYOND = 2
#: A target with fewer tuning rows than this keeps the constant band.
_LEAST_ROWS = 20
#: The candidates' weights are tried in steps of 1/_GRID.
_GRID = 5
#: The weight of one row against a uniform prior on the blends.
_ROW_WEIGHT = 0.6
#: Below this weight in a target's blend, the training rows are dropped from it.
_LEAST_WEIGHT = 0.15
_BLEND_ENTRIES = 2**16


class Errors(NamedTuple):
    """Rows to learn from: the embedding ``z`` (n, p), and the float64 ``prediction`` and ``error``, both (n, t).

    The error is NaN where the target is missing.
    """

    z: Tensor
    prediction: Tensor
    error: Tensor


@dataclass(frozen=True)
class Inputs:
    """Prepares what the networks see. It is learned on the tuning rows alone, so that no training row can distort it.

    ``centre`` and ``spread`` (t,) standardise the predictions, and ``level`` is their first principal component.
    """

    embedding: Coordinates
    centre: Tensor
    spread: Tensor
    level: Coordinates

    def __call__(self, z: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shared inputs (m, d), whose last two are the predictions' level, and each target's (m, t, 3)."""
        standard = ((prediction - self.centre) / self.spread).clamp_(-_LIMIT, _LIMIT)
        level = self.level(standard)
        shared = torch.cat([2 * self.embedding(z), level, _squashed(level)], 1).clamp_(-_LIMIT, _LIMIT)
        return shared, torch.stack([standard, _squashed(standard), torch.ones_like(standard)], 2)


@dataclass(frozen=True)
class Band:
    """A learned band. Its ``network`` works on (error − ``origin``) / ``unit``.

    ``weights`` (3, t) are those of the constant band, the tuning rows' band, and the one that also saw training rows.
    """

    inputs: Inputs
    network: Network
    origin: Tensor
    unit: Tensor
    weights: Tensor

    def __call__(self, z: Tensor, prediction: Tensor) -> Reaches:
        """Return the band in the targets' units. Each of its fields is (m, t)."""
        centre, below, above = spans(self.network(*self.inputs(z, prediction)))
        return Reaches(torch.addcmul(prediction + self.origin, centre, self.unit), below * self.unit, above * self.unit)


def learn_band(tuning: Errors, training: Errors | None, tails: list[float], subjects: Tensor | None, seed: int) -> Band:
    """Learn the band from the ``tuning`` rows and any of the model's ``training`` rows.

    ``tails`` are the shares of targets meant to fall below and above it. Rows of one of the ``subjects`` share a fold.
    """
    n_rows = len(tuning.error)
    levels = _levels(tails, n_rows)
    inputs = _learn_inputs(tuning)
    folds = random_folds(n_rows, _FOLDS, subjects, fitting_generator(seed, "band folds"))
    origin, unit = _origin_and_unit(tuning.error, levels)

    lessons = Lessons(*inputs(tuning.z, tuning.prediction), (tuning.error - origin) / unit)
    # A family is one network for each fold.
    families = [_train_family(lessons, folds, levels, fitting_generator(seed, "band"))]
    if training is not None:
        errors = (_rescaled(training.error, unit, levels) - origin) / unit
        training_lessons = Lessons(*inputs(training.z, training.prediction), errors)
        all_lessons = Lessons(*(torch.cat(pair) for pair in zip(lessons, training_lessons, strict=True)))
        families.append(_train_family(all_lessons, folds, levels, fitting_generator(seed, "pooled band")))

    constant = _constant_band(tuning.error, origin, unit, levels)
    held_out = [constant.expand(n_rows, -1, -1)] + [_held_out(family, lessons, folds) for family in families]
    weights = _blend(torch.stack(held_out), lessons.errors, levels)
    return Band(inputs, _blended_network(constant, families, weights), origin, unit, weights)


def _squashed(values: Tensor) -> Tensor:
    """Return a scaled tanh of ``values``. As a further input, it resolves their middle range despite outliers."""
    return 1.7 * values.tanh()


def _levels(tails: list[float], n_rows: int) -> Tensor:
    """Return the quantile levels of the lower edge, the centre and the upper edge."""
    # An unbounded side mirrors the other, so that the band has a width.
    mirrored = min(sum(tails), (1 - sum(tails)) / 2)
    below, above = (tail or mirrored for tail in tails)
    least = min(_ROWS_BEYOND / n_rows, (1 - below - above) / 4)
    below = max(below, least)
    above = max(above, least)
    return torch.tensor([below, (1 + below - above) / 2, 1 - above], dtype=torch.float64, device="cpu")


def _learn_inputs(rows: Errors) -> Inputs:
    centre = rows.prediction.median(0).values
    spread = (rows.prediction - centre).square().mean(0).sqrt()
    # An infinite spread hides a constant prediction, which gives no unit in which to measure another.
    spread = spread.where(spread > 0, torch.inf)
    level = learn_coordinates((rows.prediction - centre) / spread, 1)
    return Inputs(learn_coordinates(rows.z, _RANK), centre, spread, level)


def _origin_and_unit(error: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the origin and the unit (t,) in which each target's average band is centred and of the typical width."""
    low, origin, high = error.nanquantile(levels, 0).nan_to_num()
    unit = (high - low) / TYPICAL_WIDTH
    # Where most errors are equal, the few others give the unit. Where all are, the band is constant and any will do.
    for fallback in ((error - origin).abs().nanmean(0), origin.abs(), 1.0):
        unit = unit.where(unit > 0, fallback)
    return origin, unit


def _rescaled(training_error: Tensor, tuning_unit: Tensor, levels: Tensor) -> Tensor:
    """Give the training errors about the tuning errors' spread. A model errs less there, but in the same places."""
    _, training_unit = _origin_and_unit(training_error, levels)
    ratio = tuning_unit / training_unit
    return training_error * ratio / ratio.clamp(1 / _SPREAD_RATIO, _SPREAD_RATIO)


def _constant_band(error: Tensor, origin: Tensor, unit: Tensor, levels: Tensor) -> Tensor:
    """Return the raw outputs (t, 3) of a band that is centred on the prediction, as that of split conformal is."""
    lower_level, _, upper_level = levels
    radius = error.abs().nanquantile(upper_level - lower_level, 0).nan_to_num() / unit
    reach = raw_reach(radius.clamp(min=1e-3))
    return torch.stack([-origin / unit, reach, reach], 1)


def _train_family(lessons: Lessons, folds: Tensor, levels: Tensor, generator: np.random.Generator) -> list[Network]:
    """Train one network for each fold, on the rows outside that fold.

    ``lessons`` holds the tuning rows, whose ``folds`` are given, and then any training rows. The batches of all steps
    are drawn at once, as row numbers (steps, folds, batch size).
    """
    n_tuning = len(folds)
    n_rows = len(lessons.errors)
    batch_size = _BATCH if n_rows == n_tuning else 2 * _BATCH
    from_tuning = round(batch_size * max(_TUNING_SHARE, n_tuning / n_rows))
    by_fold = [generator.choice(np.flatnonzero(folds != fold), (_STEPS, from_tuning)) for fold in range(_FOLDS)]
    batches = np.stack(by_fold, 1)
    if from_tuning < batch_size:
        training_rows = generator.integers(n_tuning, n_rows, (_STEPS, _FOLDS, batch_size - from_tuning))
        batches = np.concatenate([batches, training_rows], 2)

    # Noise on the inputs keeps the networks from overfitting. The last two come from the prediction, and get none.
    noise = lessons.shared.new_zeros(lessons.shared.shape[1])
    noise[:-2] = 2 * _NOISE * (300 / n_rows) ** _NOISE_POWER
    return train(lessons, torch.from_numpy(batches), noise, levels, generator)


def _held_out(family: list[Network], lessons: Lessons, folds: Tensor) -> Tensor:
    """Return each row's raw outputs (n, t, 3) from the network that has not seen it."""
    raw = lessons.errors.new_empty(*lessons.errors.shape, 3)
    for fold, network in enumerate(family):
        in_fold = folds == fold
        raw[in_fold] = network(lessons.shared[in_fold], lessons.per_target[in_fold])
    return raw


def _blend(raw: Tensor, errors: Tensor, levels: Tensor) -> Tensor:
    """Return the weights (3, t) of the candidates ``raw`` (2 or 3, n, t, 3): their posterior mean over a grid."""
    n_candidates = len(raw)
    steps = itertools.product(range(_GRID + 1), repeat=n_candidates)
    blends = raw.new_tensor([shares for shares in steps if sum(shares) == _GRID]) / _GRID

    block_rows = max(1, _BLEND_ENTRIES // errors.shape[1] // len(blends))
    losses = [
        _losses(torch.tensordot(blends, raw_block, 1), error_block, levels)
        for raw_block, error_block in zip(raw.split(block_rows, 1), errors.split(block_rows), strict=True)
    ]
    n_known = (~errors.isnan()).sum(0)
    log_posterior = -_ROW_WEIGHT * n_known * torch.stack(losses).sum(0).clamp(min=1e-300).log()

    # A target to which the training rows add little does without them altogether.
    blends = torch.nn.functional.pad(blends, (0, 3 - n_candidates))
    training_share = blends[:, 2]
    drops_training = training_share @ log_posterior.softmax(0) < _LEAST_WEIGHT
    log_posterior = log_posterior.masked_fill(drops_training & (training_share[:, None] > 0), -torch.inf)
    weights = blends.T @ log_posterior.softmax(0)

    can_learn = (n_known >= _LEAST_ROWS) & (errors.nan_to_num().abs().amax(0) > 0)
    only_the_constant = raw.new_tensor([[1], [0], [0]])
    return weights.where(can_learn, only_the_constant)


def _losses(raw: Tensor, errors: Tensor, levels: Tensor) -> Tensor:
    """Return the pinball loss (blends, t) of both edges, summed over the rows."""
    lower_level, _, upper_level = levels
    centre, below, above = spans(raw)
    low = centre - below
    high = centre + above
    # An outlier costs every blend alike, and would only drown their differences.
    errors = errors.clamp(low.amin(0) - 1, high.amax(0) + 1)
    lower_loss = lower_level * (errors - low) + (low - errors).clamp(min=0)
    upper_loss = (1 - upper_level) * (high - errors) + (errors - high).clamp(min=0)
    return (lower_loss + upper_loss).nansum(1)


def _blended_network(constant: Tensor, families: list[list[Network]], weights: Tensor) -> Network:
    """Return one network for the whole blend. The networks of a family share its weight equally."""
    constant_weight, tuning_weight, training_weight = weights
    networks = list(families[0])
    network_weights = [tuning_weight / _FOLDS] * _FOLDS
    if training_weight.any():
        networks += families[1]
        network_weights += [training_weight / _FOLDS] * _FOLDS
    network = weighted_sum(networks, network_weights)

    # Each target's last input is 1, so the constant band goes into that input's weights.
    skip = network.skip.clone()
    skip[:, -1] += constant_weight[:, None] * constant
    return replace(network, skip=skip)
