"""Intervals from a learned band: the score is the distance outside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.levels import supports_a_slope
from torch_speedcp._sets.learned.intervals.band import Band, Errors, learn_band
from torch_speedcp._sets.learned.samples import (
    MAX_TUNING_ROWS,
    MIN_TRAINING_ROWS,
    at_most,
    warn_of_too_few_rows,
    why_unusable,
)
from torch_speedcp._sets.learned.states import restored, state_of
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import Absolute, RegressionScore
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.regression import Regression

#: A side's unit is its own reach plus this share of the width, since either reach may be nearly 0.
_SHARED_UNIT = 0.25
#: The width, as a feature, is held within these quantiles of the tuning rows, which keeps cutoffs finite.
_FEATURE_RANGE = (0.02, 0.98)
#: The width is far more skewed than the default's difficulty, so a slope on it takes so many times the rows.
_ROWS_FACTOR = 3
#: The band's rounding errors differ between batches, and must not part a score from a cutoff that it ties with.
_TIE_MARGIN = 1e-10


@dataclass(frozen=True, repr=False)
class OutsideBand(RegressionScore):
    """For an output of (lower edge, upper edge, lower unit, upper unit). A skewed band grows and shrinks skewed."""

    def __repr__(self) -> str:
        return "a learned rule"

    def score(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.maximum(*self.sides(output, target))

    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        low, high, lower_unit, upper_unit = output.unbind(-1)
        cutoff = cutoff + _TIE_MARGIN
        return torch.addcmul(low, cutoff, lower_unit, value=-1), torch.addcmul(high, cutoff, upper_unit)

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        low, high, lower_unit, upper_unit = output.unbind(-1)
        return (low - target) / lower_unit, (target - high) / upper_unit


@dataclass(frozen=True)
class LearnedRegression(Regression):
    """Without a ``band``, which too few rows leave it, this is the plain task.

    ``widths`` (2, t) is the range of the band's width as a linear feature, ``observed`` (t,) is each target's share of
    rows that have it, and ``source`` is the summary's account of the rows.
    """

    kind: ClassVar[str] = "learned regression"

    band: Band | None = None
    widths: Tensor | None = None
    observed: Tensor | None = None
    source: str = "nothing, since there are too few tuning rows"

    @property
    def learns(self) -> bool:
        return True

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        if tuning is None:
            warn_of_too_few_rows("the absolute error")
            return self
        alpha, seed = settings.template.alpha, settings.template.seed
        tuning = at_most(tuning, MAX_TUNING_ROWS, seed)
        own = _outcomes(tuning, tuning.target)
        more, verdict = self._training_outcomes(training, tuning)
        band = learn_band(own, more, self.tails or [alpha / 2, alpha / 2], tuning.subjects, seed)
        constant, _, pooled = band.weights.mean(1).tolist()
        if more is not None:
            verdict += f", with weight {pooled:.2f}" if pooled else " read but not used, since they did not help"
        found = f"an asymmetric band, from {len(tuning):,} tuning rows; a constant band has weight {constant:.2f}"
        _, below, above = band(own.z, own.prediction)
        task = replace(
            self,
            score=OutsideBand(),
            band=band,
            widths=(below + above).quantile(below.new_tensor(_FEATURE_RANGE), 0),
            observed=(~own.error.isnan()).double().mean(0),
            source=f"{found}\ntraining rows: {verdict}",
        )
        return Regression.learn(task, tuning, None, settings)

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        if self.widths is None or self.observed is None:
            return self
        level = min(self.levels(settings.template.alpha, 2))
        sloped = torch.tensor(
            [supports_a_slope(n_rows * share / _ROWS_FACTOR, level) for share in self.observed.tolist()], device="cpu"
        )
        sloped &= self.widths[1] > self.widths[0] * (1 + 1e-6)
        # A range of one point makes a constant feature, which the calibrator drops.
        return replace(self, widths=self.widths.where(sloped, self.widths[0]) if sloped.any() else None)

    def point(self, output: Tensor) -> Tensor:
        return output

    def evaluate(self, rows: Predictions) -> tuple[Tensor, Tensor | None]:
        if self.band is None:
            return super().evaluate(rows)
        centre, below, above = self.band(rows.z, by_row(rows.output).double())
        width = below + above
        units = (reach.add(width, alpha=_SHARED_UNIT) for reach in (below, above))
        values = torch.stack([centre - below, centre + above, *units], 2).view(*rows.output.shape, 4)
        if self.widths is None:
            return values, None
        low, high = self.widths
        return values, (width.clamp(low, high) / low).log_()[:, :, None]

    def describe(self) -> str:
        return f"{super().describe()}\nlearned: {self.source}"

    def state_dict(self) -> dict[str, Any]:
        return {**Regression.state_dict(replace(self, score=Absolute())), "band": state_of(self.band)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        task = super().from_state_dict({**state, "band": restored(Band, state["band"])}, own_score)
        return task if task.band is None else replace(task, score=OutsideBand())

    def _training_outcomes(self, training: Examples | None, tuning: Examples) -> tuple[Errors | None, str]:
        """The usable training rows and their number, or else None and the reason."""
        reason = why_unusable(training, tuning)
        if training is None or reason:
            return None, str(reason)
        if training.target[0].numel() != tuning.target[0].numel():
            return None, "not used, since their targets have another shape"
        missing = is_ignored(training.target, self.ignore_index) | ~training.target.isfinite()
        count = int((~by_row(missing)).any(1).sum())
        if count < MIN_TRAINING_ROWS:
            return None, f"not used, since only {count} have a target"
        return _outcomes(training, training.target.double().masked_fill(missing, torch.nan)), f"{count:,}"


def _outcomes(rows: Examples, target: Tensor) -> Errors:
    prediction = by_row(rows.output).double()
    return Errors(rows.z, prediction, by_row(target) - prediction)
