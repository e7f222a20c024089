"""Signs in a finished fit that its sets will not be what the user hopes for."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.pooled import PooledSpeedCP, subject_weights
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._sets.scores import Absolute, Scaled
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.classification import Classification
from torch_speedcp._sets.task_types.multilabel import Multilabel
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.update_state import with_own_draws

_ROWS_TO_JUDGE, _EMPTY_SHARE, _POOR_RECALL, _MOST_CLASSES = 100, 0.01, 0.5, 256
_CUTOFFS_TO_JUDGE, _FEWEST_EMPTY = 1000, 3
# Independent misses pass this bound on their running sum, in standard errors, once in 20,000 calibrations.
_DRIFT_EVIDENCE = 2.3


def warn_of_few_rows(columns: PerTarget, unit: str) -> None:
    for number, calibrator in enumerate(columns.calibrators):
        needed = rows_needed(calibrator.alpha)
        if calibrator.n_calibration_ < needed:
            which = f"cutoff in column {number}" if len(columns.calibrators) > 1 else "cutoff"
            warn(
                f"{calibrator.n_calibration_} calibration {unit} are too few for alpha = {calibrator.alpha:g}, so "
                f"every {which} will be infinite; at least {needed} are needed."
            )
            return


def warn_of_poor_sets(task: Task, columns: PerTarget, table: Rows, strata: Tensor | None, are_positions: bool) -> None:
    """``table`` has the rows that calibrate, and ``strata`` their labels or groups."""
    first = columns.calibrators[0]
    if isinstance(task, Multilabel) and task.by_label and table.groups is not None and isinstance(first, PooledSpeedCP):
        if (count := int(first.offsets(table.groups.unique(), first.alpha).isinf().sum())) > 0:
            warn(f"{count} label(s) are true in under {rows_needed(first.alpha)} rows, so every set holds them.")
        return
    if not isinstance(first, SpeedCP) or len(table) < _ROWS_TO_JUDGE or getattr(task, "recall", False):
        return
    rows = table.column(0)
    if isinstance(first, PooledSpeedCP):
        groups = None if rows.groups is None else rows.groups[:, None]
        scores, cutoffs = (
            rows.scores,
            first.cutoffs_in(first.latent_of(rows.z), groups, rows.features, first.alpha)[:, 0],
        )
    else:
        fit = first.fit_at(first.alpha)
        scores, cutoffs = fit.regression.sample.scores, fit.fitted_values
    strata = strata if strata is not None and len(strata) == len(scores) else None
    if isinstance(task, Multilabel) and strata is not None:
        _warn_of_missed(strata == 1, scores <= cutoffs, "the rows that have a label, since most rows have none")
    elif isinstance(task, Classification) and are_positions and strata is not None and task.n_classes <= _MOST_CLASSES:
        weights = subject_weights(rows, False) if rows.subjects is not None else torch.ones_like(scores)
        label = strata - task.first_label
        recall = label.bincount(weights * (scores <= cutoffs)) / label.bincount(weights)
        worst = int(recall.where(label.bincount() >= _ROWS_TO_JUDGE, 1.0).argmin())
        _warn_of_missed(
            label == worst, scores <= cutoffs, f"the positions of the rare class {worst + task.first_label}"
        )
    if not isinstance(first, PooledSpeedCP) and not are_positions and (first.n_tuning_ or first.gamma_):
        _warn_of_drift((scores > cutoffs + fit.slack).double(), strata)


def warn_of_empty_intervals(task: Task, columns: PerTarget, rows: Rows) -> None:
    """Counted on ``rows``, which should not be those that calibrate, since the fit passes through some of those."""
    if not (isinstance(task, Regression) and type(task.score) in (Absolute, Scaled) and task.allow_empty):
        return
    if len(rows) < MIN_TUNING_ROWS or not all(task.tails or ()) or not isinstance(columns.calibrators[0], SpeedCP):
        return
    rows = rows.take(
        torch.arange(0, len(rows), 1 + len(rows) * len(columns.calibrators) // _CUTOFFS_TO_JUDGE, device="cpu")
    )
    twins = with_own_draws(columns, 0, None)
    alphas = [[each.alpha for each in twins.calibrators]]
    with muted():
        cutoffs = twins.cutoffs(rows.z, rows.groups, rows.features, alphas, twins.calibrators[0].randomize, 0)[0][0]
    cutoffs = cutoffs if task.log_units is None else cutoffs[:, task.log_units == 0]
    widths = cutoffs.view(len(rows), -1, 2).sum(2) if task.tails else cutoffs
    count = int(((widths < -1e-9 * rows.scores.nan_to_num().abs().max()) & widths.isfinite()).sum())
    if count >= max(_FEWEST_EMPTY, _EMPTY_SHARE * widths.numel()):
        warn(
            f"about {count / widths.numel():.0%} of the intervals will be empty, with lower > upper, since the errors' "
            'sizes differ widely. Coverage holds; pass allow_empty=False, or score="learned" to follow those sizes.'
        )


def _warn_of_missed(chosen: Tensor, covered: Tensor, name: str) -> None:
    share = float(covered[chosen].double().mean())
    if int(chosen.sum()) >= _ROWS_TO_JUDGE / 5 and float(chosen.double().mean()) < 0.5 and share < _POOR_RECALL:
        warn(
            f'coverage holds on average, but is only about {share:.0%} for {name}. To cover those, pass risk="recall".'
        )


def _warn_of_drift(missed: Tensor, strata: Tensor | None) -> None:
    """``missed`` (n,) is 1 for the rows above the fit. Rows that are only sorted by what the fit follows pass."""
    stratum = torch.zeros_like(missed).long() if strata is None else strata.unique(return_inverse=True)[1]
    excess = missed - (stratum.bincount(missed) / stratum.bincount())[stratum]
    sums = excess.cumsum(0)
    if len(missed) >= _ROWS_TO_JUDGE and float(sums.abs().max()) > _DRIFT_EVIDENCE * float(excess.norm()) > 1e-6:
        before, after = missed.tensor_split([int(sums.abs().argmax()) + 1])
        warn(
            f"the calibration rows drift in their order: the first {len(before) / len(missed):.0%} of them are covered "
            f"{1 - float(before.mean()):.0%} of the time, and the rest {1 - float(after.mean()):.0%}. If that order is "
            "time, later rows may be covered less than promised; pass their targets to update() as they arrive. If "
            "the rows are independent and only sorted, shuffle the data set."
        )
