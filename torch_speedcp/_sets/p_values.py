"""P-values of labels and targets, read from the sets of a calibration.

A p-value is the level just above the highest one whose set holds the label or target. A p-value of at most α therefore
means that the set at α misses, and the chance of that is at most α, even where the sets are not nested.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.inputs import require_length
from torch_speedcp._common.warning import muted
from torch_speedcp._sets.label_hits import label_hits, true_labels
from torch_speedcp._sets.results import Intervals, LabelSets
from torch_speedcp._sets.rows import is_ignored
from torch_speedcp._sets.task_types.base import Task

_SMALL_LEVELS = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075)
_LARGE_LEVELS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
#: For these k, the level k/(n + 1) is added where it is under ``_OUTLIER_LEVEL``. Those are the least p-values that n
#: calibration rows allow. With the others, they are no more levels than a calibrator keeps fits for.
_RANKS = (1, 2, 3, 4, 6, 8, 12, 24, 48)
_OUTLIER_LEVEL = 0.05
#: A level that lies within this factor of one of the fixed levels is not worth a cutoff of its own.
_LEAST_RATIO = 1.25


#: Gives one result for each of some falling levels. It may use the target, if it is given one, to save work.
SetsAt = Callable[[list[float], Tensor | None], list[Any]]


class _Verdicts(NamedTuple):
    """Which labels or targets the set at each level holds, and which of them have a p-value at all."""

    is_held: list[Tensor]
    is_known: Tensor


def p_values(task: Task, calibrators: list[Calibrator], alpha: float, sets_at: SetsAt, target: Tensor | None) -> Tensor:
    """Return the p-value of each label, or those of ``target``, with NaN where that is missing."""
    if target is None and task.gives_intervals:
        raise ValueError("a regression has a p-value only for a given target; pass it, or a batch that has it")
    if calibrators[0]._group_alpha:
        raise ValueError("group_alpha fixes some groups' level, so they have no p-values; calibrate without it")

    levels = falling_levels(alpha, max(calibrator.n_calibration_ for calibrator in calibrators))
    # Only an exact path is so costly that it pays to ask for one level at a time.
    follows_paths = all(calibrator._follows_paths for calibrator in calibrators)
    with muted():  # the lowest levels may give infinite sets, which is as it should be
        results = sets_at(levels, target if follows_paths else None)

    if target is None:
        verdicts = _Verdicts([sets.mask for sets in results], torch.ones((), dtype=torch.bool, device="cpu"))
    elif task.gives_intervals:
        verdicts = _judge_intervals(results, target, task)
    else:
        verdicts = _judge_labels(results, target, task)

    values = torch.full(verdicts.is_held[0].shape, levels[-1], dtype=torch.float64, device="cpu")
    levels_above = [1.0, *levels[:-1]]
    for is_held, level_above in zip(reversed(verdicts.is_held), reversed(levels_above), strict=True):
        values.masked_fill_(is_held, level_above)
    return values.masked_fill_(~verdicts.is_known, torch.nan)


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


def _judge_intervals(results: list[Intervals], target: Tensor, task: Task) -> _Verdicts:
    shape = results[0].covers(target).shape  # which also checks the target's shape
    target = target.reshape(shape)
    is_missing = is_ignored(target, task.ignore_index) | target.isnan()
    return _Verdicts([(sets.lower <= target) & (target <= sets.upper) for sets in results], ~is_missing)


def _judge_labels(results: list[LabelSets], target: Tensor, task: Task) -> _Verdicts:
    """Return whether the sets of each level hold the target, and which targets are known."""
    first = results[0]
    require_length(target, "target", len(first))
    is_known = label_hits(first, target, task.ignore_index).counted  # which also checks the labels
    if not first.multilabel:
        columns = (true_labels(first, target, task.ignore_index) - first.first_label).where(is_known, 0).long()
        return _Verdicts([sets.mask.gather(-1, columns[..., None])[..., 0] for sets in results], is_known)

    is_true = target.reshape(first.mask.shape) == 1
    if task.recall:
        # Such a set is not meant to hold all true labels, so each of them has a p-value of its own.
        return _Verdicts([sets.mask for sets in results], is_true)
    return _Verdicts([(sets.mask | ~is_true).all(1) for sets in results], is_known)
