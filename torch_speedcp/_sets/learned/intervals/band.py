"""A band around a regressor's prediction: two quantiles of its signed error, as functions of the input."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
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

_RANK = 16
_FOLDS, _STEPS, _BATCH = 5, 250, 64
#: The least share of tuning rows in a batch that also holds training rows.
_TUNING_SHARE = 0.35
#: The noise on the embedding's coordinates for 300 rows, and the power of the rows' number by which it falls.
_NOISE, _NOISE_POWER = 0.35, 0.3
#: Inputs are held within this many deviations, so that a far input gets a band of ordinary size.
_LIMIT = 6.0
#: Errors on training rows are rescaled until their spread is within this factor of that on the tuning rows.
_SPREAD_RATIO = 1.25
#: A quantile is learned only so far out that this many rows lie beyond it. The cutoff goes the rest of the way.
_ROWS_BEYOND = 2
#: A target with fewer tuning rows than this keeps the constant band.
_LEAST_ROWS = 20
#: Blends are tried in steps of 1/_GRID, and a row weighs this much against a uniform prior on them.
_GRID, _ROW_WEIGHT = 5, 0.6
#: Below this weight in a target's blend, the training rows are dropped from it.
_LEAST_WEIGHT = 0.15
_BLEND_ENTRIES = 2**16


class Errors(NamedTuple):
    """``z`` (n, p), and float64 ``prediction`` and ``error`` (n, t). The error is NaN where the target is missing."""

    z: Tensor
    prediction: Tensor
    error: Tensor


@dataclass(frozen=True)
class Inputs:
    """What the networks see. It is learned on the tuning rows alone, so that no training row can distort it."""

    embedding: Coordinates
    centre: Tensor
    spread: Tensor
    level: Coordinates

    def __call__(self, z: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
        """The shared inputs, of which the last two are the predictions' common level, and each target's own."""
        standard = ((prediction - self.centre) / self.spread).clamp_(-_LIMIT, _LIMIT)
        level = self.level(standard)
        shared = torch.cat([2 * self.embedding(z), level, _squashed(level)], 1).clamp_(-_LIMIT, _LIMIT)
        return shared, torch.stack([standard, _squashed(standard), torch.ones_like(standard)], 2)


@dataclass(frozen=True)
class Band:
    """The network works on (error − ``origin``) / ``unit``.

    ``weights`` (3, t) are those of the constant band, the tuning rows' band, and the one that also saw training rows.
    """

    inputs: Inputs
    network: Network
    origin: Tensor
    unit: Tensor
    weights: Tensor

    def __call__(self, z: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The band's centre as a target, and how far it reaches below and above that: each (m, t)."""
        centre, below, above = spans(self.network(*self.inputs(z, prediction)))
        return torch.addcmul(prediction + self.origin, centre, self.unit), below * self.unit, above * self.unit


def learn_band(tuning: Errors, training: Errors | None, tails: list[float], subjects: Tensor | None, seed: int) -> Band:
    """A blend of three bands, each weighed by its loss on tuning rows that it has not seen.

    ``tails`` are the shares of targets meant to fall below and above it. Rows of one of the ``subjects`` share a fold.
    """
    n, levels = len(tuning.error), _levels(tails, len(tuning.error))
    inputs, folds = _learn_inputs(tuning), _folds(n, subjects, fitting_generator(seed, "band folds"))
    origin, unit = _origin_and_unit(tuning.error, levels)
    lessons = Lessons(*inputs(tuning.z, tuning.prediction), (tuning.error - origin) / unit)
    families = [_train_family(lessons, folds, levels, fitting_generator(seed, "band"))]
    if training is not None:
        # A model errs less on its training rows, but mostly in the same places.
        ratio = unit / _origin_and_unit(training.error, levels)[1]
        error = training.error * ratio / ratio.clamp(1 / _SPREAD_RATIO, _SPREAD_RATIO)
        more = Lessons(*inputs(training.z, training.prediction), (error - origin) / unit)
        pooled = Lessons(*map(torch.cat, zip(lessons, more, strict=True)))
        families.append(_train_family(pooled, folds, levels, fitting_generator(seed, "pooled band")))

    radius = tuning.error.abs().nanquantile(levels[2] - levels[0], 0).nan_to_num() / unit
    reach = raw_reach(radius.clamp(min=1e-3))
    constant = torch.stack([-origin / unit, reach, reach], 1)
    held_out = [constant.expand(n, -1, -1), *(_held_out(family, lessons, folds) for family in families)]
    weights = _blend(torch.stack(held_out), lessons.errors, levels)
    used = [number for number in range(len(families)) if number == 0 or weights[number + 1].any()]
    network = weighted_sum(
        [member for number in used for member in families[number]],
        [weights[number + 1] / _FOLDS for number in used for _ in range(_FOLDS)],
    )
    skip = network.skip.clone()
    skip[:, -1] += weights[0, :, None] * constant
    return Band(inputs, replace(network, skip=skip), origin, unit, weights)


def _squashed(values: Tensor) -> Tensor:
    """Resolves the middle of a range whose ends are far out."""
    return 1.7 * values.tanh()


def _levels(tails: list[float], n_rows: int) -> Tensor:
    """Of the lower edge, the centre and the upper edge. An unbounded side mirrors the other, to give a width."""
    mirrored = min(sum(tails), (1 - sum(tails)) / 2)
    below, above = (tail or mirrored for tail in tails)
    least = min(_ROWS_BEYOND / n_rows, (1 - below - above) / 4)
    below, above = max(below, least), max(above, least)
    return torch.tensor([below, (1 + below - above) / 2, 1 - above], dtype=torch.float64, device="cpu")


def _learn_inputs(rows: Errors) -> Inputs:
    centre = rows.prediction.median(0).values
    spread = (rows.prediction - centre).square().mean(0).sqrt()
    # An infinite spread hides a constant prediction, which gives no unit in which to measure another.
    spread = spread.where(spread > 0, torch.inf)
    level = learn_coordinates((rows.prediction - centre) / spread, 1)
    return Inputs(learn_coordinates(rows.z, _RANK), centre, spread, level)


def _origin_and_unit(error: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    low, origin, high = error.nanquantile(levels, 0).nan_to_num()
    unit = (high - low) / TYPICAL_WIDTH
    # Where most errors are equal, the few others give the unit. Where all are, the band is constant and any will do.
    for fallback in ((error - origin).abs().nanmean(0), origin.abs(), 1.0):
        unit = unit.where(unit > 0, fallback)
    return origin, unit


def _folds(n_rows: int, subjects: Tensor | None, generator: np.random.Generator) -> Tensor:
    if subjects is None or len(subjects.unique()) < _FOLDS:
        return torch.from_numpy(generator.permutation(n_rows) % _FOLDS)
    names, subject = subjects.unique(return_inverse=True)
    return torch.from_numpy(generator.permutation(len(names)) % _FOLDS)[subject]


def _train_family(lessons: Lessons, folds: Tensor, levels: Tensor, generator: np.random.Generator) -> list[Network]:
    """One network for each fold, which it never sees. Rows past those of ``folds`` are training rows."""
    n, total = len(folds), len(lessons.errors)
    size = _BATCH if total == n else 2 * _BATCH
    n_own = round(size * max(_TUNING_SHARE, n / total))
    batches = np.stack([generator.choice(np.flatnonzero(folds != k), (_STEPS, n_own)) for k in range(_FOLDS)], 1)
    if n_own < size:
        batches = np.concatenate([batches, generator.integers(n, total, (_STEPS, _FOLDS, size - n_own))], 2)
    noise = lessons.shared.new_zeros(lessons.shared.shape[1])
    noise[:-2] = 2 * _NOISE * (300 / total) ** _NOISE_POWER
    return train(lessons, torch.from_numpy(batches), noise, levels, generator)


def _held_out(family: list[Network], lessons: Lessons, folds: Tensor) -> Tensor:
    raw = lessons.errors.new_empty(*lessons.errors.shape, 3)
    for fold, network in enumerate(family):
        raw[folds == fold] = network(lessons.shared[folds == fold], lessons.own[folds == fold])
    return raw


def _blend(raw: Tensor, errors: Tensor, levels: Tensor) -> Tensor:
    """The weights (3, t) of the candidates ``raw`` (2 or 3, n, t, 3): their posterior mean over a grid of blends."""
    steps = [each for each in itertools.product(range(_GRID + 1), repeat=len(raw)) if sum(each) == _GRID]
    grid, counts = raw.new_tensor(steps) / _GRID, (~errors.isnan()).sum(0)
    size = max(1, _BLEND_ENTRIES // errors.shape[1] // len(grid))
    blocks = zip(raw.split(size, 1), errors.split(size), strict=True)
    loss = torch.stack([_losses(torch.tensordot(grid, part, 1), error, levels) for part, error in blocks]).sum(0)
    evidence = -_ROW_WEIGHT * counts * loss.clamp(min=1e-300).log()
    grid = torch.nn.functional.pad(grid, (0, 3 - len(raw)))
    dropped = grid[:, 2] @ evidence.softmax(0) < _LEAST_WEIGHT
    weights = grid.T @ evidence.masked_fill(dropped & (grid[:, 2:] > 0), -torch.inf).softmax(0)
    is_flat = errors.nan_to_num().abs().amax(0) == 0
    return weights.where((counts >= _LEAST_ROWS) & ~is_flat, raw.new_tensor([[1], [0], [0]]))


def _losses(raw: Tensor, errors: Tensor, levels: Tensor) -> Tensor:
    """The summed pinball loss (blends, t) of both edges."""
    centre, below, above = spans(raw)
    low, high = centre - below, centre + above
    # An outlier costs every blend alike, and would only drown their differences.
    errors = errors.clamp(low.amin(0) - 1, high.amax(0) + 1)
    lower = levels[0] * (errors - low) + (low - errors).clamp(min=0)
    upper = (1 - levels[2]) * (high - errors) + (errors - high).clamp(min=0)
    return (lower + upper).nansum(1)
