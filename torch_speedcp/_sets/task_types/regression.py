"""Intervals for one target or several."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, require_finite, squeezed
from torch_speedcp._sets.data_warnings import warn_of_a_sentinel, warn_of_other_units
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

MAX_SEPARATE_TARGETS = 256
FOR_MANY_TARGETS = f'calibrate up to {MAX_SEPARATE_TARGETS} at a time, or pass multi_target="joint" if none is missing'
_FOUR_ROUNDINGS, _LOG_ROUNDING = 4 * math.ulp(1.0), 1e-13
# The ratio of the scores' last decile to their first is 13 for normal errors, and 22 for Laplace's.
_WIDE_RANGE = 90


@dataclass(frozen=True)
class Regression(Task):
    """One column of scores for each target, or with ``tails`` one for each of its bounded sides.

    ``scales`` (n_targets,) is set if the targets are covered jointly, by the largest of score/scale.
    A column whose entry in ``log_units`` is positive is calibrated on log(score + that unit).
    """

    kind: ClassVar[str] = "regression"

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
        score = settings.score if isinstance(settings.score, RegressionScore) else Absolute()
        bounds = settings.bounds or [-math.inf, math.inf]
        task = cls(score, bounds, settings.allow_empty, None, settings.tails, settings.ignore_index)
        parts = [task.checked(part) for part in parts]
        target = by_row(parts[0].target)
        if has_sides(score):
            prediction = by_row(task.point(parts[0].output.double()))
            if not warn_of_a_sentinel(prediction, target):
                warn_of_other_units(prediction, target)
        for number in target.isnan().all(0).nonzero()[:1, 0].tolist():
            raise ValueError(f"target {number} is missing in every row of {parts[0].name}; add rows that have it")
        if target.shape[1] > 1 and settings.multi_target == "joint":
            if any(part.target.isnan().any() for part in parts):
                raise ValueError(
                    'multi_target="joint" covers all targets at once, which a row that lacks some cannot show; '
                    'leave such rows out, or pass multi_target="each"'
                )
            task = replace(task, scales=target.new_ones(target.shape[1]))
        elif target.shape[1] > MAX_SEPARATE_TARGETS:
            raise ValueError(
                f"{target.shape[1]:,} targets are past the limit of {MAX_SEPARATE_TARGETS} that are calibrated one by "
                f"one; {FOR_MANY_TARGETS}. If they are a map or a signal, which is to be covered on average, give the "
                "output and the target an axis of channels, (rows, 1, ...)"
            )
        return task, parts

    def point(self, output: Tensor) -> Tensor:
        """The point prediction in the model's float64 ``output``."""
        return self.score.prediction(output)

    def evaluate(self, rows: Predictions) -> tuple[Tensor, Tensor | None]:
        """What ``score`` is given as the output, and any linear features: (m, f), or (m, n_targets, f)."""
        return rows.output.double(), None

    @property
    def learns(self) -> bool:
        return self.scales is not None

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        if self.scales is None or tuning is None:
            return self
        scales = by_row(self.score.score(self.evaluate(tuning)[0], tuning.target)).abs().mean(0)
        return replace(self, scales=scales.where(scales > 0, 1.0))

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """Scores that span orders of magnitude would get negative cutoffs at their small end, and logarithms do not."""
        is_default = settings.calibrator is None and settings.recipe == "default"
        if tuning is None or not is_default or self.tails or type(self.score) not in (Absolute, Scaled):
            return self
        scores = self.table(tuning, None).scores
        low, high = scores.nanquantile(scores.new_tensor([0.1, 0.9]), 0)
        spans_many = (low > 0) & (high > _WIDE_RANGE * low)
        return replace(self, log_units=(low / 100).where(spans_many, 0.0)) if spans_many.any() else self

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        values, features = self.evaluate(rows)
        missing = rows.target.isnan()
        target = self.point(rows.output.double()).where(missing, rows.target) if missing.any() else rows.target
        if self.tails is None:
            sides = [self.score.score(values, target)]
        else:
            sides = [side for side, level in zip(self.score.sides(values, target), self.tails, strict=True) if level]
        if sides[0].shape != target.shape:
            raise ValueError(
                f"score must give one value per target, shape {tuple(target.shape)}, not {tuple(sides[0].shape)}"
            )
        scores = torch.stack([by_row(side) for side in sides], 2).double()
        require_finite(scores, "the score")
        scores[by_row(missing)] = torch.nan
        if self.scales is not None:
            scores = (scores / self.scales[:, None]).amax(1)
        scores = by_row(scores)
        if self.log_units is not None:
            scores = (scores + self.log_units).log().where(self.log_units > 0, scores)
        return Rows(rows.z, scores, rows.groups, self._features(features, rows), rows.subjects)

    def levels(self, alpha: float, n_columns: int) -> list[float]:
        if self.tails is None:
            return [alpha] * n_columns
        sides = [level * (alpha / sum(self.tails)) for level in self.tails if level]
        return sides * (n_columns // len(sides))

    def column_name(self, number: int) -> str:
        sides = [name for name, level in zip(("below", "above"), self.tails or (0, 0), strict=True) if level]
        return f"target {number // len(sides)}, {sides[number % len(sides)]}" if sides else f"target {number}"

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        require_finite(rows.output, "the model's output")
        output, columns = rows.output.double(), request.columns
        values, features = self.evaluate(Predictions(rows.z, output))
        levels = [self.levels(alpha, len(columns.calibrators)) for alpha in request.alphas]
        features = self._features(features, rows)
        cutoffs, latent = columns.cutoffs(rows.z, rows.groups, features, levels, request.randomize, request.stream)
        if self.log_units is not None:
            cutoffs = ((cutoffs + _LOG_ROUNDING).exp() - self.log_units).clamp(min=0).where(self.log_units > 0, cutoffs)
        centre = self.point(output)
        prediction = rows.output if centre is output else centre.to(rows.output.dtype)
        offset = torch.from_numpy(request.centre.offsets(latent).reshape(centre.shape)) if request.centre else None
        shared = latent, self.scales is not None, self.ignore_index
        bounds = (self._bounds(values, centre, each, offset) for each in cutoffs.numpy())
        return [Intervals(prediction, *each, *shared, offset=offset) for each in bounds]

    @property
    def is_symmetric(self) -> bool:
        """Whether each target has its own interval, with the prediction in its middle."""
        return type(self.score) in (Absolute, Scaled) and self.tails is None and self.scales is None

    def missed(self, result: Any, target: Tensor) -> Tensor:
        target = target.reshape(result.lower.shape)
        sides = [by_row(target < result.lower), by_row(target > result.upper)]
        missed = torch.stack(
            [side for side, level in zip(sides, self.tails, strict=True) if level]
            if self.tails
            else [sides[0] | sides[1]],
            2,
        )
        return by_row(missed if self.scales is None else missed.any(1))

    def floor_levels(self, alphas: list[float]) -> list[float | None]:
        floors: list[float | None] = [(1 - alpha) / 2 if self.tails else 0.0 for alpha in alphas]
        return floors if self.log_units is None else [None if unit else 0.0 for unit in self.log_units.tolist()]

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        if self.tails is None:
            return {}
        target = target.reshape(result.lower.shape)
        sides = {"missed_below": by_row(target < result.lower), "missed_above": by_row(target > result.upper)}
        sides = {name: side.any(1, keepdim=True) if result.joint else side for name, side in sides.items()}
        return {name: ((side & counted).sum(), counted.sum()) for name, side in sides.items()}

    def describe(self) -> str:
        parts = [f"regression, {in_words(self.score)}"] + ["all targets jointly"] * (self.scales is not None)
        if self.tails is not None:
            parts.append(f"misses of {self.tails[0]:g} below and {self.tails[1]:g} above")
        parts += ["calibrated on the scores' logarithms"] * (self.log_units is not None)
        if self.ignore_index is not None:
            parts.append(f"targets of {self.ignore_index:g} are missing")
        return ", ".join(parts)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "score": score_state(self.score)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        return cls(**{**state, "score": score_from_state(state["score"], own_score)})

    def checked(self, rows: Examples) -> Examples:
        """With float64 targets that are shaped like the prediction, and NaN where they are missing."""
        rows.require_numbers(self.ignore_index, classes=False)
        shape = self.point(rows.output.double()).shape
        if squeezed(rows.target.shape) != squeezed(shape):
            instead = ' in place of "learned"' * (self.kind != Regression.kind)
            raise ValueError(
                f"the predictions have shape {tuple(shape)} but the targets {tuple(rows.target.shape)};"
                f' use score="scaled"{instead} for a mean and a spread, or score="cqr" for quantiles. For any other '
                "parameters of a distribution, pass read_output=, a function that gives the point prediction, such as "
                "the model's own to_prediction"
            )
        target = rows.target.double().masked_fill(is_ignored(rows.target, self.ignore_index), torch.nan).reshape(shape)
        outside = (target < self.bounds[0]) | (target > self.bounds[1])
        if outside.any():
            raise ValueError(
                f"the target lies outside bounds={tuple(self.bounds)} in {rows.where(outside)}; widen them"
            )
        return replace(rows, target=target).without(by_row(target).isnan().all(1))

    def _features(self, own: Tensor | None, rows: Predictions) -> Tensor | None:
        if own is not None and own.ndim == 3:
            if self.scales is not None:
                own = own.mean(1)
            elif self.tails is not None and all(self.tails):
                own = own.repeat_interleave(2, 1)
        return joined_features(own, rows.features)

    def _bounds(
        self, values: Tensor, centre: Tensor, cutoffs: np.ndarray, offset: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The result's cutoff, lower and upper, from ``cutoffs`` (m, n_columns)."""
        if self.tails is None:
            lower, upper = self.score.interval(values, self._for_each_target(cutoffs, centre))
        else:
            bounded = np.flatnonzero(self.tails)
            both = np.full((len(cutoffs), cutoffs.shape[1] // len(bounded), 2), np.inf)
            both[:, :, bounded] = cutoffs.reshape(*both.shape[:2], len(bounded))
            cutoffs = both
            lower, upper = (self.score.interval(values, self._for_each_target(both[..., i], centre))[i] for i in (0, 1))
        if offset is not None:
            lower, upper = lower + offset, upper + offset
        low, high = self.bounds
        lower, upper = (
            lower if low == -math.inf else lower.clamp(min=low),
            upper if high == math.inf else upper.clamp(max=high),
        )
        if not self.allow_empty:
            empty, point = lower > upper, centre.clamp(low, high)
            # Each tail has a guarantee of its own, so there a bound may only move outwards.
            ends = (point, point) if self.tails is None else (point.minimum(lower), point.maximum(upper))
            lower, upper = ends[0].where(empty, lower), ends[1].where(empty, upper)
        return torch.from_numpy(cutoffs[:, 0] if cutoffs.shape[1] == 1 else cutoffs), lower, upper

    def _for_each_target(self, cutoffs: np.ndarray, centre: Tensor) -> Tensor:
        each = cutoffs if self.scales is None else cutoffs * self.scales.numpy()
        # A score that ties with the cutoff must not be lost to the rounding of a product or a sum.
        return torch.from_numpy((each * (1 + np.copysign(_FOUR_ROUNDINGS, each))).reshape(centre.shape))
