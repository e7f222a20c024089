"""P-values of labels and targets, read from the sets of a calibration.

A p-value is the level just above the highest one whose set holds the label or target. A p-value of at most α therefore
means that the set at α misses, and the chance of that is at most α, even where the sets are not nested.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import require_length
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._sets.results import Intervals, Result, label_hits
from torch_speedcp._sets.rows import Predictions, is_ignored
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.regression import Regression

_SMALL_LEVELS = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075)
_LARGE_LEVELS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
#: For these k, the level k/(n + 1) is added where it is under ``_OUTLIER_LEVEL``. Those are the least p-values that n
#: calibration rows allow. With the others, they are no more levels than a calibrator keeps fits for.
_RANKS = (1, 2, 3, 4, 6, 8, 12, 24, 48)
_OUTLIER_LEVEL = 0.05
#: A level that lies within this factor of one of the fixed levels is not worth a cutoff of its own.
_LEAST_RATIO = 1.25


class _Verdict(NamedTuple):
    """Which labels or targets a result holds, and which of them have a p-value. Both have one row for each input."""

    is_held: Tensor
    is_known: Tensor


def p_values(calibration: Any, rows: Predictions, target: Tensor | None, randomize: bool | None) -> Tensor:
    """Return the p-value of each label, or those of ``target``, with NaN where that is missing."""
    calibrators = calibration.columns.calibrators
    if target is None and isinstance(calibration.task, Regression):
        raise ValueError("a regression has a p-value only for a given target; pass it, or a batch that has it")
    if getattr(calibrators[0], "group_alpha", None):
        raise ValueError("group_alpha fixes some groups' level, so they have no p-values; calibrate without it")
    if calibration.updates.trackers:
        warn("after update, p-values keep their guarantee only at the calibration's own alpha, in the long run.")

    levels = falling_levels(calibration.alpha, max(calibrator.n_calibration_ for calibrator in calibrators))
    with muted():  # the lowest levels may give infinite sets, which is as it should be
        results = calibration.sets(rows, randomize, levels, nests=False)
    verdicts = [_judge(calibration.task, result, target) for result in results]
    values = torch.full(verdicts[0].is_held.shape, levels[-1], dtype=torch.float64, device="cpu")
    for verdict, level_above in reversed(list(zip(verdicts, [1.0, *levels], strict=False))):
        values.masked_fill_(verdict.is_held, level_above)
    return values.masked_fill_(~verdicts[0].is_known, torch.nan)


def falling_levels(alpha: float, n_rows: int) -> list[float]:
    """Return the levels at which sets are asked, for a calibration at ``alpha`` on ``n_rows``."""
    fixed = {alpha, *(level for level in _SMALL_LEVELS + _LARGE_LEVELS if level * (n_rows + 1) >= 1)}
    levels = set(fixed)
    for rank in _RANKS:
        level = rank / (n_rows + 1)
        is_apart = all(max(level / other, other / level) > _LEAST_RATIO for other in fixed)
        if rank == 1 or (level < _OUTLIER_LEVEL and is_apart):
            levels.add(level)
    return sorted(levels, reverse=True)


def _judge(task: Task, result: Result, target: Tensor | None) -> _Verdict:
    """Return what ``result`` says of ``target``, or without one of every label."""
    if isinstance(result, Intervals):
        assert target is not None
        is_held = result.covers(target)
        is_missing = is_ignored(target, task.ignore_index) | target.isnan()
        return _Verdict(is_held, ~is_missing.reshape(is_held.shape))
    if target is None:
        return _Verdict(result.mask, torch.ones((), dtype=torch.bool, device="cpu"))
    require_length(target, "target", len(result))
    hits = label_hits(result, target, task.ignore_index)
    if result.multilabel and getattr(task, "recall", False):
        # Such a set is not meant to hold all true labels, so each of them has a p-value of its own.
        return _Verdict(result.mask, target.reshape(result.mask.shape) == 1)
    return _Verdict(hits.covered, hits.counted)
