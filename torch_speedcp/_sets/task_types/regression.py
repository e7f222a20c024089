"""Intervals for one target or several."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, require_finite, squeezed
from torch_speedcp._calibrators.rule import PRIVATE_STREAM
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._sets.data_warnings import warn_of_a_sentinel
from torch_speedcp._sets.fit_warnings import FinishedFit
from torch_speedcp._sets.rescaling import warn_of_other_units
from torch_speedcp._sets.results import Intervals, Result
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import (
    Absolute,
    RegressionScore,
    Scaled,
    has_sides,
    in_words,
    score_from_state,
    score_state,
)
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.task_types.base import Request, Task, joined_features

T = TypeVar("T")

MAX_SEPARATE_TARGETS = 256
FOR_MANY_TARGETS = f'calibrate up to {MAX_SEPARATE_TARGETS} at a time, or pass multi_target="joint" if none is missing'
_FOUR_ROUNDINGS = 4 * math.ulp(1.0)
_LOG_ROUNDING = 1e-13
# Empty intervals are counted among so many, and warned of above this share and this number.
_CUTOFFS_TO_JUDGE = 1000
_EMPTY_SHARE = 0.01
_FEWEST_EMPTY = 3
# The ratio of the scores' last decile to their first is 13 for normal errors, and 22 for Laplace's.
_WIDE_RANGE = 90


@dataclass(frozen=True)
class Regression(Task):
    """There is one column of scores for each target, or with ``tails`` one for each of its bounded sides.

    Attributes:
        score: measures how far a target lies from the output, and turns a cutoff into an interval.
        bounds: the lowest and highest possible target.
        allow_empty: False puts the point prediction into an interval that would be empty.
        scales: the unit (n_targets,) of each target, if they are covered jointly by the largest of score/scale.
        tails: the share of misses below and above, if each side has its own.
        ignore_index: the value that marks a missing target.
        log_units: where its entry here is positive, a column is calibrated on log(score + that unit).
    """

    kind: ClassVar[str] = "regression"
    family: ClassVar[str] = "regression"
    gives_intervals: ClassVar[bool] = True
    has_target_columns: ClassVar[bool] = True

    score: RegressionScore
    bounds: list[float]
    allow_empty: bool
    scales: Tensor | None = None
    tails: list[float] | None = None
    ignore_index: float | None = None
    log_units: Tensor | None = None

    @classmethod
    def require_suited(cls, settings: Settings) -> None:
        if settings.risk:
            raise ValueError(
                'risk="recall" is for pixels, tokens and multilabel rows, but this is regression; leave it out'
            )
        if settings.groups in ("label", "predicted_label"):
            raise ValueError(f'groups="{settings.groups}" needs a classifier; use "latent_cluster" or a function')
        if settings.tails and isinstance(settings.score, RegressionScore) and not has_sides(settings.score):
            raise ValueError("tails need a built-in score, whose two sides are known; drop tails, or your own score")

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        for name in ("outputs", "first_label"):
            if getattr(settings, name) is not None:
                warn_of_no_effect(f"{name}=", 'this is regression and not task="classification"')
        task = cls(
            score=settings.score if isinstance(settings.score, RegressionScore) else Absolute(),
            bounds=settings.bounds or [-math.inf, math.inf],
            allow_empty=settings.allow_empty,
            tails=settings.tails,
            ignore_index=settings.ignore_index,
        )
        parts = [task.checked(rows) for rows in parts]

        held_out = parts[0]
        target = by_row(held_out.target)
        if has_sides(task.score):
            prediction = by_row(task.point(held_out.output.double()))
            if not warn_of_a_sentinel(prediction, target):
                warn_of_other_units(prediction, target)
        is_never_measured = target.isnan().all(0)
        if is_never_measured.any():
            column = int(is_never_measured.nonzero()[0])
            raise ValueError(f"target {column} is missing in every row of {held_out.name}; add rows that have it")

        n_targets = target.shape[1]
        if n_targets > 1 and settings.multi_target == "joint":
            if any(task.has_missing_targets(rows) for rows in parts):
                raise ValueError(
                    'multi_target="joint" covers all targets at once, which a row that lacks some cannot show; '
                    'leave such rows out, or pass multi_target="each"'
                )
            task = replace(task, scales=target.new_ones(n_targets))
        elif n_targets > MAX_SEPARATE_TARGETS:
            raise ValueError(
                f"{n_targets:,} targets are past the limit of {MAX_SEPARATE_TARGETS} that are calibrated one by "
                f"one; {FOR_MANY_TARGETS}. If they are a map or a signal, which is to be covered on average, give the "
                "output and the target an axis of channels, (rows, 1, ...)"
            )
        return task, parts

    def checked(self, rows: Examples) -> Examples:
        """Return the rows with float64 targets that are shaped like the prediction, and NaN where they are missing."""
        rows.require_numbers(self.ignore_index, classes=False)
        shape = self.point(rows.output.double()).shape
        if squeezed(rows.target.shape) != squeezed(shape):
            instead = "" if self.kind == Regression.kind else ' in place of "learned"'
            raise ValueError(
                f"the predictions have shape {tuple(shape)} but the targets {tuple(rows.target.shape)};"
                f' use score="scaled"{instead} for a mean and a spread, or score="cqr" for quantiles. For any other '
                "parameters of a distribution, pass read_output=, a function that gives the point prediction, such as "
                "the model's own to_prediction"
            )
        target = rows.target.double().masked_fill(is_ignored(rows.target, self.ignore_index), torch.nan).reshape(shape)
        low, high = self.bounds
        outside = (target < low) | (target > high)
        if outside.any():
            raise ValueError(f"the target lies outside bounds={(low, high)} in {rows.where(outside)}; widen them")
        return replace(rows, target=target).without(by_row(target).isnan().all(1))

    def has_missing_targets(self, rows: Examples) -> bool:
        return bool(rows.target.isnan().any())

    @property
    def given_score(self) -> RegressionScore:
        return self.score

    def point(self, output: Tensor) -> Tensor:
        """Return the point prediction in the model's float64 ``output``."""
        return self.score.prediction(output)

    def evaluate(self, rows: Predictions) -> tuple[Tensor, Tensor | None]:
        """Return what ``score`` is given as the output, and any linear features: (m, f), or (m, n_targets, f)."""
        return rows.output.double(), None

    @property
    def learns(self) -> bool:
        return self.scales is not None

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        """Learn each target's unit, where the targets are covered jointly."""
        if self.scales is None or tuning is None:
            return self
        values, _ = self.evaluate(tuning)
        scales = by_row(self.score.score(values, tuning.target)).abs().mean(0)
        return replace(self, scales=scales.where(scales > 0, 1.0))

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """Switch to the logarithms of the scores if they span orders of magnitude.

        A fit to the scores themselves would give negative cutoffs at the low end.
        """
        is_default = settings.calibrator is None and settings.recipe == "default"
        if tuning is None or not is_default or self.tails or not self._score_is_a_distance:
            return self
        scores = self.table(tuning, None).scores
        low, high = scores.nanquantile(scores.new_tensor([0.1, 0.9]), 0)
        spans_many = (low > 0) & (high > _WIDE_RANGE * low)
        if not spans_many.any():
            return self
        return replace(self, log_units=(low / 100).where(spans_many, 0.0))

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        values, features = self.evaluate(rows)
        missing = rows.target.isnan()
        by_side = self._scores_by_side(values, rows, rows.target, missing)
        require_finite(by_side, "the score")
        by_side[by_row(missing)] = torch.nan
        return Rows(rows.z, self._columns_of(by_side), rows.groups, self._features(features, rows), rows.subjects)

    def _scores_by_side(self, values: Tensor, rows: Predictions, target: Tensor, missing: Tensor) -> Tensor:
        """Return the scores (n, n_targets, n_sides). The prediction stands in for a ``missing`` target."""
        if missing.any():
            # A user's score need not cope with NaN.
            target = self.point(rows.output.double()).where(missing, target)
        if self.tails is None:
            sides = [self.score.score(values, target)]
        else:
            sides = self._of_bounded_sides(self.score.sides(values, target))
        if sides[0].shape != target.shape:
            raise ValueError(
                f"score must give one value per target, shape {tuple(target.shape)}, not {tuple(sides[0].shape)}"
            )
        return torch.stack([by_row(side) for side in sides], 2).double()

    def _columns_of(self, scores: Tensor) -> Tensor:
        """Return the columns (n, t) that are calibrated, from the ``scores`` (n, n_targets, n_sides)."""
        if self.scales is not None:
            scores = (scores / self.scales[:, None]).amax(1)
        scores = by_row(scores)
        if self.log_units is not None:
            scores = (scores + self.log_units).log().where(self.log_units > 0, scores)
        return scores

    def _scores_for_p_values(self, values: Tensor, rows: Predictions, target: Tensor) -> Tensor:
        """Return the columns (m, t) of the scores of ``target``. A missing one is scored as the prediction is."""
        shape = self.point(rows.output.double()).shape
        if squeezed(target.shape) != squeezed(shape):
            raise ValueError(f"target has shape {tuple(target.shape)}; pass the intervals' {tuple(shape)}")
        target = target.reshape(shape)
        missing = is_ignored(target, self.ignore_index) | target.isnan()
        return self._columns_of(self._scores_by_side(values, rows, target.double(), missing))

    @property
    def columns_per_target(self) -> int:
        return 2 if self.tails is not None and all(self.tails) else 1

    def levels(self, alpha: float, n_columns: int) -> list[float]:
        if self.tails is None:
            return [alpha] * n_columns
        sides = [level * (alpha / sum(self.tails)) for level in self._of_bounded_sides(self.tails)]
        return sides * (n_columns // len(sides))

    def column_name(self, number: int) -> str:
        if self.tails is None:
            return f"target {number}"
        target, side = divmod(number, self.columns_per_target)
        return f"target {target}, {self._of_bounded_sides(['below', 'above'])[side]}"

    def review(self, fit: FinishedFit) -> None:
        """Warn of empty intervals. They are counted on the tuning rows, since the fit passes through some others."""
        first = fit.rule.calibrators[0]
        rows = fit.calibration if fit.tuning is None else fit.tuning
        has_a_fit = first._follows_paths or fit.plan.rule == "pooled"
        is_one_sided = self.tails is not None and not all(self.tails)
        may_be_empty = self.allow_empty and self._score_is_a_distance and has_a_fit and not is_one_sided
        if not may_be_empty or len(rows) < MIN_TUNING_ROWS:
            return

        step = 1 + len(rows) * len(fit.rule.calibrators) // _CUTOFFS_TO_JUDGE
        rows = rows.take(torch.arange(0, len(rows), step, device="cpu"))
        alphas = [[calibrator.alpha for calibrator in fit.rule.calibrators]]
        rule = fit.rule.with_own_draws(PRIVATE_STREAM)
        with muted():
            (cutoffs,) = rule.cutoffs(rows.z, rows.groups, rows.features, alphas, first.randomize, 0).values
        if self.log_units is not None:
            cutoffs = cutoffs[:, self.log_units == 0]
        widths = cutoffs if self.tails is None else cutoffs.view(len(rows), -1, 2).sum(2)

        rounding = 1e-9 * rows.scores.nan_to_num().abs().max()
        n_empty = int(((widths < -rounding) & widths.isfinite()).sum())
        if n_empty >= max(_FEWEST_EMPTY, _EMPTY_SHARE * widths.numel()):
            warn(
                f"about {n_empty / widths.numel():.0%} of the intervals will be empty, with lower > upper, since the "
                'errors\' sizes differ widely. Coverage holds; pass allow_empty=False, or score="learned" to follow '
                "those sizes."
            )

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        require_finite(rows.output, "the model's output")
        output = rows.output.double()
        values, features = self.evaluate(Predictions(rows.z, output))
        features = self._features(features, rows)
        rule = request.rule
        levels = [self.levels(alpha, len(rule.calibrators)) for alpha in request.alphas]
        if request.target is None:
            cutoffs, latent = rule.cutoffs(rows.z, rows.groups, features, levels, request.randomize, request.stream)
        else:
            scores = self._scores_for_p_values(values, rows, request.target)
            cutoffs, latent = request.cutoffs_from_the_top(rows.z, rows.groups, features, levels, scores)
        if self.log_units is not None:
            cutoffs = ((cutoffs + _LOG_ROUNDING).exp() - self.log_units).clamp(min=0).where(self.log_units > 0, cutoffs)

        centre = self.point(output)
        prediction = rows.output if centre is output else centre.to(rows.output.dtype)
        offset = torch.from_numpy(request.centre.offsets(latent).reshape(centre.shape)) if request.centre else None
        is_joint = self.scales is not None
        results: list[Result] = []
        for level_cutoffs in cutoffs.numpy():
            cutoff, lower, upper = self._bounds(values, centre, level_cutoffs, offset)
            results.append(
                Intervals(prediction, cutoff, lower, upper, latent, is_joint, self.ignore_index, offset=offset)
            )
        return results

    @property
    def target_bounds(self) -> list[float]:
        return self.bounds

    @property
    def has_movable_centre(self) -> bool:
        """Whether ``update`` may shift the intervals. That needs a built-in score, and one cutoff for each target."""
        return has_sides(self.score) and self.tails is None and self.scales is None

    def bounds_before_moving(self, rows: Predictions, result: Result) -> tuple[Tensor, Tensor]:
        values, _ = self.evaluate(rows)
        return self.score.interval(values, result.cutoff.double().reshape(self.point(rows.output).shape))

    def missed(self, result: Any, target: Tensor) -> Tensor:
        below, above = _misses(result, target)
        sides = [below | above] if self.tails is None else self._of_bounded_sides([below, above])
        missed = torch.stack(sides, 2)
        return by_row(missed if self.scales is None else missed.any(1))

    def floor_levels(self, alphas: list[float]) -> list[float | None]:
        if self.log_units is not None:
            return [None if unit else 0.0 for unit in self.log_units.tolist()]
        return [(1 - alpha) / 2 if self.tails else 0.0 for alpha in alphas]

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        if self.tails is None:
            return {}
        shares = {}
        for name, missed in zip(("missed_below", "missed_above"), _misses(result, target), strict=True):
            if result.joint:
                missed = missed.any(1, keepdim=True)
            shares[name] = ((missed & counted).sum(), counted.sum())
        return shares

    def describe(self) -> str:
        clauses = ["regression", in_words(self.score)]
        if self.scales is not None:
            clauses.append("all targets jointly")
        if self.tails is not None:
            below, above = self.tails
            clauses.append(f"misses of {below:g} below and {above:g} above")
        if self.log_units is not None:
            clauses.append("calibrated on the scores' logarithms")
        if self.ignore_index is not None:
            clauses.append(f"targets of {self.ignore_index:g} are missing")
        return ", ".join(clauses)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "score": score_state(self.score)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        return cls(**{**state, "score": score_from_state(state["score"], own_score)})

    @property
    def _score_is_a_distance(self) -> bool:
        """Whether the score is the target's distance from the point prediction, in some unit."""
        return type(self.score) in (Absolute, Scaled)

    def _of_bounded_sides(self, below_and_above: Sequence[T]) -> list[T]:
        """Leave out the entry of a side whose tail is 0, which has no column."""
        assert self.tails is not None
        return [value for value, level in zip(below_and_above, self.tails, strict=True) if level]

    def _features(self, learned: Tensor | None, rows: Predictions) -> Tensor | None:
        """Return the score's own features, with one set for each column, followed by the user's."""
        if learned is not None and learned.ndim == 3:
            if self.scales is not None:
                learned = learned.mean(1)
            elif self.columns_per_target == 2:
                learned = learned.repeat_interleave(2, 1)
        return joined_features(learned, rows.features)

    def _bounds(
        self, values: Tensor, centre: Tensor, cutoffs: np.ndarray, offset: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the result's cutoff, lower and upper, from ``cutoffs`` (m, n_columns)."""
        if self.tails is None:
            lower, upper = self.score.interval(values, self._for_each_target(cutoffs, centre))
        else:
            cutoffs = self._for_both_sides(cutoffs)
            below, above = np.moveaxis(cutoffs, 2, 0)
            lower, _ = self.score.interval(values, self._for_each_target(below, centre))
            _, upper = self.score.interval(values, self._for_each_target(above, centre))
        if offset is not None:
            lower = lower + offset
            upper = upper + offset

        low, high = self.bounds
        if low != -math.inf:
            lower = lower.clamp(min=low)
        if high != math.inf:
            upper = upper.clamp(max=high)
        if not self.allow_empty:
            lower, upper = self._never_empty(lower, upper, centre.clamp(low, high))
        return torch.from_numpy(cutoffs[:, 0] if cutoffs.shape[1] == 1 else cutoffs), lower, upper

    def _for_both_sides(self, cutoffs: np.ndarray) -> np.ndarray:
        """Return cutoffs (m, n_columns) as (m, n_targets, 2), with +∞ for a side that is unbounded."""
        n_rows, n_columns = cutoffs.shape
        n_targets = n_columns // self.columns_per_target
        both = np.full((n_rows, n_targets, 2), np.inf)
        both[:, :, self._of_bounded_sides([0, 1])] = cutoffs.reshape(n_rows, n_targets, self.columns_per_target)
        return both

    def _never_empty(self, lower: Tensor, upper: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """Put the ``point`` prediction into each empty interval."""
        is_empty = lower > upper
        if self.tails is None:
            return point.where(is_empty, lower), point.where(is_empty, upper)
        # Each tail has a guarantee of its own, so there a bound may only move outwards.
        return point.minimum(lower).where(is_empty, lower), point.maximum(upper).where(is_empty, upper)

    def _for_each_target(self, cutoffs: np.ndarray, centre: Tensor) -> Tensor:
        if self.scales is not None:
            cutoffs = cutoffs * self.scales.numpy()
        # A score that ties with the cutoff must not be lost to the rounding of a product or a sum.
        return torch.from_numpy((cutoffs * (1 + np.copysign(_FOUR_ROUNDINGS, cutoffs))).reshape(centre.shape))


def _misses(result: Intervals, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each target lies below its interval, and whether above, each (m, n_targets)."""
    target = target.reshape(result.lower.shape)
    return by_row(target < result.lower), by_row(target > result.upper)
