"""The regression task of ``score="learned"``, whose score is the target's distance outside a learned band."""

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
    """The distance outside a band, for an output of (lower edge, upper edge, lower unit, upper unit).

    Each side has its own unit, so that a skewed band stays skewed as a cutoff widens or narrows it.
    """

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
    """Regression with a learned band. If too few rows left it without one, it is the plain task.

    Attributes:
        band: the learned band.
        widths: the range (2, t) within which the band's width is a linear feature, or None if it is no feature.
        observed: each target's share (t,) of the tuning rows that have it.
        source: the summary's account of what was learned, and from which rows.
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
        alpha = settings.template.alpha
        seed = settings.template.seed
        tuning = at_most(tuning, MAX_TUNING_ROWS, seed)
        errors = _errors_of(tuning, tuning.target)
        training_errors, training_note = self._training_errors(training, tuning)
        band = learn_band(errors, training_errors, self.tails or [alpha / 2, alpha / 2], tuning.subjects, seed)

        constant_weight, _, training_weight = band.weights.mean(1).tolist()
        if training_weight:
            training_note += f", with weight {training_weight:.2f}"
        elif training_errors is not None:
            training_note += " read but not used, since they did not help"
        source = (
            f"an asymmetric band, from {len(tuning):,} tuning rows; a constant band has weight {constant_weight:.2f}\n"
            f"training rows: {training_note}"
        )

        _, below, above = band(errors.z, errors.prediction)
        task = replace(
            self,
            score=OutsideBand(),
            band=band,
            widths=(below + above).quantile(below.new_tensor(_FEATURE_RANGE), 0),
            observed=(~errors.error.isnan()).double().mean(0),
            source=source,
        )
        return Regression.learn(task, tuning, None, settings)

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """Keep the width as a linear feature only for targets that have enough rows for a slope on it."""
        if self.widths is None or self.observed is None:
            return self
        level = min(self.levels(settings.template.alpha, 2))
        has_rows = [supports_a_slope(n_rows * share / _ROWS_FACTOR, level) for share in self.observed.tolist()]
        narrowest, widest = self.widths
        has_a_slope = torch.tensor(has_rows, device="cpu") & (widest > narrowest * (1 + 1e-6))
        if not has_a_slope.any():
            return replace(self, widths=None)
        # A range of one point makes a constant feature, which the calibrator drops.
        return replace(self, widths=self.widths.where(has_a_slope, narrowest))

    def point(self, output: Tensor) -> Tensor:
        return output

    def evaluate(self, rows: Predictions) -> tuple[Tensor, Tensor | None]:
        """Return the band as ``OutsideBand`` takes it, and the logarithm of its width as a feature (m, t, 1)."""
        if self.band is None:
            return super().evaluate(rows)
        centre, below, above = self.band(rows.z, by_row(rows.output).double())
        width = below + above
        lower_unit = below.add(width, alpha=_SHARED_UNIT)
        upper_unit = above.add(width, alpha=_SHARED_UNIT)
        values = torch.stack([centre - below, centre + above, lower_unit, upper_unit], 2).view(*rows.output.shape, 4)
        if self.widths is None:
            return values, None
        narrowest, widest = self.widths
        return values, (width.clamp(narrowest, widest) / narrowest).log_()[:, :, None]

    def describe(self) -> str:
        return f"{super().describe()}\nlearned: {self.source}"

    def state_dict(self) -> dict[str, Any]:
        # The score follows from whether there is a band, so a built-in one stands in for it.
        return {**Regression.state_dict(replace(self, score=Absolute())), "band": state_of(self.band)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        task = super().from_state_dict({**state, "band": restored(Band, state["band"])}, own_score)
        return task if task.band is None else replace(task, score=OutsideBand())

    def _training_errors(self, training: Examples | None, tuning: Examples) -> tuple[Errors | None, str]:
        """Return the training rows' errors, or None if they are of no use, and what the summary says of them."""
        reason = why_unusable(training, tuning)
        if training is None or reason:
            return None, str(reason)
        if training.target[0].numel() != tuning.target[0].numel():
            return None, "not used, since their targets have another shape"
        missing = is_ignored(training.target, self.ignore_index) | ~training.target.isfinite()
        count = int((~by_row(missing)).any(1).sum())
        if count < MIN_TRAINING_ROWS:
            return None, f"not used, since only {count} have a target"
        return _errors_of(training, training.target.double().masked_fill(missing, torch.nan)), f"{count:,}"


def _errors_of(rows: Examples, target: Tensor) -> Errors:
    prediction = by_row(rows.output).double()
    return Errors(rows.z, prediction, by_row(target) - prediction)
