"""Signs in a fit that its sets will not be what the user hopes for. Each task adds its own, in ``Task.review``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.pooled import subject_weights
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.class_names import ClassNames
from torch_speedcp._sets.plan import FitPlan

#: Fewer rows than this show nothing clearly.
ROWS_TO_JUDGE = 100
_POOR_RECALL = 0.5
# Independent misses pass this bound on their running sum, in standard errors, once in 20,000 calibrations.
_DRIFT_EVIDENCE = 2.3
# One row of each subject is costly if coverage then varies by this share of α, and so many times as much as it need.
_NOTICEABLE_SPREAD = 0.2
_COSTLY_RATIO = 2.0

_HOW_TO_POOL = {
    "features": ("features= need exchangeable rows", "leave features= out"),
    "overlapping groups": ("groups that overlap need exchangeable rows", "give each row one group label"),
    "calibrator": ("this calibrator cannot weigh its rows", "leave calibrator= out, or pass SplitCP()"),
    "small group": ("a group has too few subjects' worth of rows for a pooled cutoff", "use fewer, larger groups"),
}


@dataclass(frozen=True)
class FinishedFit:
    """A fitted ``rule``, with the scores that calibrated it and that tuned it.

    ``strata`` are the labels or groups of the held-out rows on the calibration side. ``classes`` are the names that
    a warning uses.
    """

    plan: FitPlan
    rule: PerTarget
    calibration: Rows
    tuning: Rows | None
    strata: Tensor | None
    classes: ClassNames | None = None

    @cached_property
    def covered(self) -> Tensor | None:
        """Whether each calibration row lies under the first column's fit, or None where that would tell nothing."""
        if self.plan.recall or len(self.calibration) < ROWS_TO_JUDGE:
            return None
        return self.rule.calibrators[0]._covered_in_sample(self.calibration.column(0))

    @property
    def covered_strata(self) -> Tensor | None:
        """The stratum of each row of ``covered``, unless only some of the held-out rows calibrated."""
        if self.covered is None or self.strata is None or len(self.strata) != len(self.covered):
            return None
        return self.strata


def warn_of_few_rows(fit: FinishedFit) -> None:
    """Warn of the first column that has too few rows or subjects for a finite cutoff."""
    calibrators = fit.rule.calibrators
    units = "subjects" if fit.plan.has_subjects else "rows"
    for column, calibrator in enumerate(calibrators):
        needed = rows_needed(calibrator.alpha)
        if calibrator.n_calibration_ < needed:
            which = f"cutoff in column {column}" if len(calibrators) > 1 else "cutoff"
            warn(
                f"{calibrator.n_calibration_} calibration {units} are too few for alpha = {calibrator.alpha:g}, so "
                f"every {which} will be infinite; at least {needed} are needed."
            )
            return


def warn_of_unused_rows(plan: FitPlan, table: Rows, calibrator: Calibrator) -> None:
    """Warn if coverage will vary far more with one row of each subject than it would with all rows of ``table``."""
    if not plan.has_subjects or plan.one_row_reason not in _HOW_TO_POOL:
        return
    if plan.unit == "image" and plan.one_row_reason == "calibrator" and calibrator._follows_paths:
        # Passing a SpeedCP is how one asks for an exact cutoff at each position, and summary() names the price.
        return
    alpha = calibrator.alpha
    rows = table.column(0)
    if rows.subjects is None or len(rows) < ROWS_TO_JUDGE:
        return
    subjects, subject_of_row = rows.subjects.unique(return_inverse=True)
    if len(subjects) < rows_needed(alpha):
        return

    # Pooled, coverage varies as the mean of the subjects' own shares of misses does.
    cutoff = rows.scores.kthvalue(math.ceil((1 - alpha) * len(rows))).values
    missed = subject_weights(rows, by_group=False) * (rows.scores > cutoff)
    pooled_spread = float(subject_of_row.bincount(missed).std(correction=0)) / math.sqrt(len(subjects))
    one_row_spread = math.sqrt(alpha * (1 - alpha) / len(subjects))
    if one_row_spread >= _NOTICEABLE_SPREAD * alpha and one_row_spread >= _COSTLY_RATIO * pooled_spread > 0:
        reason, remedy = _HOW_TO_POOL[plan.one_row_reason]
        warn(
            f"only one row of each of the {len(subjects):,} calibration subjects is used, since {reason}. Coverage "
            f"holds on average, but varies by ±{one_row_spread:.3f} between calibrations, where all {len(rows):,} "
            f"rows would give about ±{pooled_spread:.3f}. To pool them, {remedy}."
        )


def warn_of_a_missed_minority(is_member: Tensor, covered: Tensor, name: str) -> None:
    """Warn if the rows marked in ``is_member`` (n,) are a minority, most of which is not ``covered`` (n,)."""
    n_members = int(is_member.sum())
    if n_members < ROWS_TO_JUDGE / 5 or 2 * n_members >= len(is_member):
        return
    share = float(covered[is_member].double().mean())
    if share < _POOR_RECALL:
        warn(
            f'coverage holds on average, but is only about {share:.0%} for {name}. To cover those, pass risk="recall".'
        )


def warn_of_drift(fit: FinishedFit) -> None:
    """Warn if the misses gather at one end of the rows. Rows that are only sorted by what the fit follows pass."""
    calibrator = fit.rule.calibrators[0]
    if fit.plan.rule == "pooled" or fit.plan.unit == "image" or not calibrator._adapts:
        return
    if fit.covered is None or len(fit.covered) < ROWS_TO_JUDGE:
        return

    missed = (~fit.covered).double()
    stratum = torch.zeros_like(missed).long()
    if fit.covered_strata is not None:
        _, stratum = fit.covered_strata.unique(return_inverse=True)
    excess = missed - (stratum.bincount(missed) / stratum.bincount())[stratum]
    running_excess = excess.cumsum(0).abs()
    if float(running_excess.max()) > _DRIFT_EVIDENCE * float(excess.norm()) > 1e-6:
        before, after = missed.tensor_split([int(running_excess.argmax()) + 1])
        warn(
            f"the calibration rows drift in their order: the first {len(before) / len(missed):.0%} of them are covered "
            f"{1 - float(before.mean()):.0%} of the time, and the rest {1 - float(after.mean()):.0%}. If that order is "
            "time, later rows may be covered less than promised; pass their targets to update() as they arrive. If "
            "the rows are independent and only sorted, shuffle the data set."
        )
