"""A regressor's whole predictive distribution, from which its quantiles and its CDF are read.

The distribution is a conformal predictive system (Vovk et al., 2019). A band around the prediction, with a centre and
a width to each side, is learned from half of the held-out rows. The other half calibrate. A target's position in its
band rises with the target, so the ranks of the calibration rows' positions give every quantile and the CDF at once.

Targets whose values repeat, such as counts, get their positions from the model in ``ties``, which allows for jumps.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator, layout_of
from torch_speedcp._calibrators.baselines.quantiles import RankedScores
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows, as_dense, require_finite, squeezed
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.learned.intervals.band import Band, Errors, learn_band
from torch_speedcp._sets.learned.intervals.reaches import Reaches
from torch_speedcp._sets.learned.samples import MAX_TUNING_ROWS, MIN_TRAINING_ROWS, at_most, why_unusable
from torch_speedcp._sets.learned.states import restored, state_of
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import CQR, Scaled
from torch_speedcp._sets.splitting import one_row_of_each_subject, split
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.ties.chances import Covariates, learn_chances
from torch_speedcp._sets.ties.model import Shape, TiedTarget
from torch_speedcp._sets.ties.support import Support, find_atoms, is_a_count

_LEARNING_SHARE = 0.5
#: The share of the targets that the band leaves out on each side.
_BAND_TAIL = 0.2
#: Each reach grows by this share of the band's width, since either reach may be nearly 0.
_SHARED_REACH = 0.05
#: Positions round differently in each batch, which must not part a value from a quantile that it ties with.
_TIES = 1e-9
_ROWS_OF_THE_GROUP = (
    "calibration rows in the input's group, or in its combination of groups that overlap. Half of the held-out rows "
    "calibrate; add rows, or use fewer groups."
)


@dataclass(frozen=True)
class Distribution:
    """The learned bands, and for each target the calibration rows' positions in them, ``ranked`` by group.

    ``tied`` holds the model of each target whose values repeat, by its column. Those targets use ``tied_band`` and the
    others ``band``. Too few rows leave no band, and the reach to each side is then the ``spread`` (t,) of the errors.
    """

    band: Band | None
    spread: Tensor
    ranked: list[RankedScores]
    tied_band: Band | None = None
    tied: dict[int, TiedTarget] = field(default_factory=dict)

    @staticmethod
    def fit(task: Regression, parts: list[Examples], training: Examples | None, calibrator: Calibrator) -> Distribution:
        """Learn and calibrate. ``parts`` are the held-out rows and any tuning rows, on which ``calibrator`` was fit."""
        calibration, learning = _calibration_and_learning_rows(parts, calibrator)
        spread = _errors(task, calibration, _targets(task, calibration)).error.abs().nanmean(0)
        # One factor on all positions changes no rank, so the calibration rows may set the spread.
        unlearned = Distribution(None, spread.where(spread > 0, 1.0), [])
        is_count = _find_counts(task, parts)

        if learning is None:
            learned = unlearned.for_few_rows(_targets(task, calibration), is_count)
        else:
            learned = unlearned.learned_on(task, learning, _usable(task, training, learning), is_count, calibrator)
        return replace(learned, ranked=learned.ranked_positions(task, calibration, calibrator))

    def quantiles(self, task: Regression, calibrator: Calibrator, rows: Predictions, levels: Any) -> Tensor:
        """Return the quantiles (*prediction.shape, len(levels)). Of n positions, level τ takes the ⌈τ(n + 1)⌉-th."""
        levels = checked_levels(levels)
        groups = _groups(calibrator, rows)
        positions = torch.stack([_positions_at(ranked, groups, levels) for ranked in self.ranked], 1) + _TIES / 2
        if positions.isinf().any():
            warn(
                "some quantiles are infinite, or at the bounds: a level τ needs 1/min(τ, 1 − τ) − 1 "
                + _ROWS_OF_THE_GROUP
            )

        values = self._reaches(self.band, task, rows).values(positions)
        if self.tied:
            reaches = self._reaches(self.tied_band, task, rows)
            covariates = _covariates(task, rows, groups)
            for column, model in self.tied.items():
                values[:, column] = model.values(covariates[column], reaches.of_target(column), positions[:, column])
        return values.clamp(*task.bounds).reshape(*task.point(rows.output.double()).shape, len(levels))

    def cdf(self, task: Regression, calibrator: Calibrator, rows: Predictions, values: Any) -> Tensor:
        """Return the share of n + 1 positions that are at most each value's position, shaped like ``values``."""
        given = _checked_values(values, task.point(rows.output.double()).shape)
        table = given.reshape(len(rows), len(self.ranked), -1 if len(rows) else 0).clone()
        for column, model in self.tied.items():
            table[:, column] = model.snapped(table[:, column])
        groups = _groups(calibrator, rows)
        positions = self._positions(task, rows, groups, table, torch.ones_like(table)) + _TIES

        shares = torch.empty_like(table)
        for group in groups.unique():
            in_group = groups == group
            for column, ranked in enumerate(self.ranked):
                calibration_positions = ranked.scores[ranked.labels == group]
                if len(calibration_positions) == 0:
                    warn(f"cdf is 0 throughout for some inputs, since there are no {_ROWS_OF_THE_GROUP}")
                ranks = torch.searchsorted(calibration_positions, positions[in_group, column], right=True)
                shares[in_group, column] = ranks.double() / (len(calibration_positions) + 1)

        lowest, highest = task.bounds
        shares = shares.masked_fill(table < lowest, 0).masked_fill(table >= highest, 1)
        return shares.masked_fill(table.isnan(), torch.nan).reshape(given.shape)

    def state_dict(self) -> dict[str, Any]:
        return {
            "band": state_of(self.band),
            "spread": self.spread,
            "ranked": [state_of(ranked) for ranked in self.ranked],
            "tied_band": state_of(self.tied_band),
            "tied": {column: state_of(model) for column, model in self.tied.items()},
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Distribution:
        """Rebuild a distribution. Format version 3 took every target as continuous, and its states still do."""
        return Distribution(
            band=restored(Band, state["band"]),
            spread=state["spread"],
            ranked=[RankedScores(**ranked) for ranked in state["ranked"]],
            tied_band=restored(Band, state.get("tied_band")),
            tied={column: restored(TiedTarget, model) for column, model in state.get("tied", {}).items()},
        )

    def for_few_rows(self, targets: Tensor, is_count: list[bool]) -> Distribution:
        """Return a copy that learns nothing, and only treats counts as whole numbers."""
        tied = {}
        for column, target in enumerate(targets.T):
            if len(find_atoms(target, is_whole=False)):
                warn(
                    f"target {column} often repeats a value, but there are too few held-out rows to learn that value's "
                    f"chance, so cdf may be far off there. Quantiles keep their guarantee. Pass {2 * MIN_TUNING_ROWS} "
                    "held-out rows or more."
                )
            if is_count[column]:
                nothing = target.new_empty(0)
                tied[column] = TiedTarget(Support(nothing, is_whole=True), Shape.learn(nothing), None)
        return replace(self, tied=tied)

    def learned_on(
        self, task: Regression, rows: Examples, training: Examples | None, is_count: list[bool], calibrator: Calibrator
    ) -> Distribution:
        """Return a copy with the bands and the models of tied targets learned from ``rows`` and ``training``."""
        seed = calibrator.seed
        targets = _targets(task, rows)
        supports = [
            Support(find_atoms(target, is_whole), is_whole)
            for target, is_whole in zip(targets.T, is_count, strict=True)
        ]
        band = None
        if not all(support.has_ties for support in supports):
            band = _learn_band(task, rows, training, None, seed)
        if not any(support.has_ties for support in supports):
            return replace(self, band=band)

        tied_band = _learn_band(task, rows, training, supports, seed)
        band_targets = _band_targets(task, rows, supports, seed)
        positions = self._reaches(tied_band, task, rows).positions(band_targets[:, :, None])
        covariates = _covariates(task, rows, _groups(calibrator, rows))
        tied = {
            column: _learn_tied_target(support, covariates[column], targets[:, column], positions[:, column, 0], seed)
            for column, support in enumerate(supports)
            if support.has_ties
        }
        return replace(self, band=band, tied_band=tied_band, tied=tied)

    def ranked_positions(self, task: Regression, rows: Examples, calibrator: Calibrator) -> list[RankedScores]:
        """Return the positions of the calibration ``rows`` for each target. Of each subject, one row counts."""
        groups = _groups(calibrator, rows)
        targets = _targets(task, rows)[:, :, None]
        jitter = torch.from_numpy(fitting_generator(calibrator.seed, "jumps").random(tuple(targets.shape)))
        positions = self._positions(task, rows, groups, targets, jitter).masked_fill(targets.isnan(), torch.nan)

        table = Rows(rows.z, positions[:, :, 0], groups, subjects=rows.subjects)
        if rows.subjects is not None:
            table = one_row_of_each_subject(table, calibrator.seed)
        assert table.groups is not None
        ranked = []
        for column in table.scores.T:
            is_known = ~column.isnan()
            ranked.append(RankedScores.rank(column[is_known], table.groups[is_known])[0])
        return ranked

    def _positions(self, task: Regression, rows: Predictions, groups: Tensor, values: Tensor, jitter: Tensor) -> Tensor:
        """Return the positions of ``values`` (m, t, k). ``jitter`` says where in a jump of the CDF each one lies."""
        positions = self._reaches(self.band, task, rows).positions(values)
        if self.tied:
            reaches = self._reaches(self.tied_band, task, rows)
            covariates = _covariates(task, rows, groups)
            for column, model in self.tied.items():
                band = reaches.of_target(column)
                positions[:, column] = model.positions(covariates[column], band, values[:, column], jitter[:, column])
        return positions

    def _reaches(self, band: Band | None, task: Regression, rows: Predictions) -> Reaches:
        """Return ``band`` at ``rows`` in the targets' units. Each of its fields is (m, t, 1)."""
        require_finite(rows.output, "the model's output")
        prediction, unit = _prediction_and_unit(task, rows)
        constant = Reaches(prediction, self.spread, self.spread)
        centre, below, above = constant if band is None else band(rows.z, prediction)
        shared = _SHARED_REACH * (below + above)
        return Reaches(
            centre=(prediction + (centre - prediction) * unit)[:, :, None],
            below=((below + shared) * unit)[:, :, None],
            above=((above + shared) * unit)[:, :, None],
        )


def checked_levels(levels: Any) -> Tensor:
    """Return the levels of quantiles as a float64 vector, in which a float32 0.1 has become 0.1 again."""
    values = as_dense(levels, "levels")
    if values.ndim != 1 or len(values) == 0 or not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"levels must be a list of numbers strictly between 0 and 1, such as [0.1, 0.5], not {levels!r}"
        )
    return values if values.dtype == torch.float64 else values.double().round(decimals=7)


def _checked_values(values: Any, prediction_shape: torch.Size) -> Tensor:
    """Return the values at which the CDF is wanted, in float64. A single number is repeated for every prediction."""
    given = as_dense(values, "values").double()
    if getattr(values, "ndim", 0) == 0 and not isinstance(values, list | tuple):
        given = given.expand(prediction_shape)
    fits = squeezed(prediction_shape) in (squeezed(given.shape), squeezed(given.shape[:-1]))
    if not fits or len(given) != prediction_shape[0]:
        raise ValueError(
            f"values has shape {tuple(given.shape)}; pass one number, or the predictions' shape "
            f"{tuple(prediction_shape)}, perhaps with a last axis of several values for each"
        )
    return given


def _positions_at(ranked: RankedScores, groups: Tensor, levels: Tensor) -> Tensor:
    """Return the conformal quantiles (m, L) of the positions in each row's group."""
    labels = groups[:, None]
    positions = ranked.quantile(labels, torch.ones_like(levels), 1 - levels)
    # The least position would overshoot a level under 1/(n + 1), just as the largest falls short of a high one.
    start, stop = ranked.spans(labels)
    is_below_the_rows = (levels * (stop - start + 1) <= 1 - _TIES) & (levels < 0.5)
    return positions.masked_fill(is_below_the_rows, -torch.inf)


def _calibration_and_learning_rows(parts: list[Examples], calibrator: Calibrator) -> tuple[Examples, Examples | None]:
    """Return the rows whose positions are ranked, and the rows to learn on, or None if those are too few."""
    calibration = parts[0]
    if len(parts) > 1:
        learning = parts[1]
    else:
        if calibrator._has_latent_groups and calibration.target.isnan().any():
            raise ValueError("distribution=True with latent groups and missing targets needs tuning data; pass some")
        # The learning rows include those that tuned the calibrator, on which any latent groups were found.
        share = max(_LEARNING_SHARE, calibrator.tune_fraction)
        halves = split(calibration, share, calibrator.seed, calibrator.alpha)
        if halves is None:
            return calibration, None
        learning = calibration.take(halves.tuning)
        calibration = calibration.take(halves.calibration)
    if len(learning) < MIN_TUNING_ROWS:
        return calibration, None
    return calibration, at_most(learning, MAX_TUNING_ROWS, calibrator.seed)


def _usable(task: Regression, training: Examples | None, learning: Examples) -> Examples | None:
    """Return the model's ``training`` rows if they have the form of the ``learning`` rows and enough targets."""
    if training is None or why_unusable(training, learning):
        return None
    if training.target[0].numel() != learning.target[0].numel():
        return None
    has_a_target = ~_targets(task, training).isnan().all(1)
    return training if has_a_target.sum() >= MIN_TRAINING_ROWS else None


def _find_counts(task: Regression, parts: list[Examples]) -> list[bool]:
    """Return whether each target is a count. One fraction among any of the held-out rows shows that it is not."""
    targets = torch.cat([_targets(task, rows) for rows in parts])
    predictions = torch.cat([_prediction_and_unit(task, rows)[0] for rows in parts])
    return [is_a_count(target, prediction) for target, prediction in zip(targets.T, predictions.T, strict=True)]


def _learn_band(
    task: Regression, rows: Examples, training: Examples | None, supports: list[Support] | None, seed: int
) -> Band:
    """Learn the band of the targets as they are, or with ``supports`` the band of their values between the atoms."""

    def errors_of(examples: Examples) -> Errors:
        targets = _targets(task, examples) if supports is None else _band_targets(task, examples, supports, seed)
        return _errors(task, examples, targets)

    training_errors = None if training is None else errors_of(training)
    return learn_band(errors_of(rows), training_errors, [_BAND_TAIL, _BAND_TAIL], rows.subjects, seed)


def _band_targets(task: Regression, rows: Examples, supports: list[Support], seed: int) -> Tensor:
    """Return the targets (n, t) as the band of tied targets learns them."""
    targets = _targets(task, rows)
    jitter = torch.from_numpy(fitting_generator(seed, "band jitter").random(tuple(targets.shape)))
    columns = [support.for_the_band(targets[:, number], jitter[:, number]) for number, support in enumerate(supports)]
    return torch.stack(columns, 1)


def _learn_tied_target(support: Support, rows: Covariates, target: Tensor, positions: Tensor, seed: int) -> TiedTarget:
    """Learn the model of one ``target`` (n,), whose values between the atoms have these ``positions`` in the band."""
    shape = Shape.learn(positions)
    if len(support.atoms) == 0:
        return TiedTarget(support, shape, None)
    known = (~target.isnan()).nonzero()[:, 0]
    known_rows = Covariates(*(values.index_select(0, known) for values in rows))
    generator = fitting_generator(seed, "chances")
    chances = learn_chances(known_rows, support.segments(target[known]), support.n_segments, generator)
    return TiedTarget(support, shape, chances)


def _covariates(task: Regression, rows: Predictions, groups: Tensor) -> list[Covariates]:
    """Return, for each target, what the chances of its atoms may depend on."""
    predictions, _ = _prediction_and_unit(task, rows)
    return [Covariates(rows.z, prediction, groups) for prediction in predictions.T]


def _prediction_and_unit(task: Regression, rows: Predictions) -> tuple[Tensor, Tensor]:
    """Return the prediction and the unit of its error, both (m, t). The unit is the model's spread, if it gives one."""
    output = rows.output.double()
    prediction = task.point(output)
    unit = torch.ones_like(prediction)
    if type(task.score) in (Scaled, CQR):
        cutoff = unit if type(task.score) is Scaled else torch.zeros_like(unit)
        lower, upper = task.score.interval(output, cutoff)
        unit = (upper - lower).maximum(1e-6 * prediction.abs()).clamp(min=1e-30)
    return by_row(prediction), by_row(unit)


def _targets(task: Regression, rows: Examples) -> Tensor:
    """Return the float64 targets (n, t), with NaN where they are missing."""
    target = by_row(rows.target)
    is_missing = is_ignored(target, task.ignore_index) | ~target.isfinite()
    return target.double().masked_fill(is_missing, torch.nan)


def _errors(task: Regression, rows: Examples, targets: Tensor) -> Errors:
    prediction, unit = _prediction_and_unit(task, rows)
    return Errors(rows.z, prediction, (targets - prediction) / unit)


def _groups(calibrator: Calibrator, rows: Predictions) -> Tensor:
    """Return each row's group (m,). Where groups overlap, each combination of them is one."""
    layout = layout_of(rows.z, rows.groups, None)
    calibrator._require_layout({"z": layout["z"], "groups": layout["groups"]})
    groups = rows.groups
    if calibrator._has_latent_groups:
        groups = calibrator._all_groups(calibrator._latent_of(rows.z), groups)
    if groups is None:
        return torch.zeros(len(rows), dtype=torch.long, device="cpu")
    if groups.ndim == 1:
        return groups
    codes = torch.from_numpy(fitting_generator(0, "cells").integers(2**62, size=groups.shape[1]))
    return (groups * codes).sum(1)
