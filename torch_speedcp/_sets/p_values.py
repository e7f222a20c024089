"""P-values of labels and targets, read from the sets of a calibration."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import require_length
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._sets.results import Intervals
from torch_speedcp._sets.rows import Predictions, is_ignored
from torch_speedcp._sets.task_types.multilabel import Multilabel
from torch_speedcp._sets.task_types.regression import Regression

#: The levels at which sets are asked for a p-value, which is one of them or 1.
P_VALUES = (1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)
P_VALUES += (0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # type: ignore[assignment]


def p_values(calibration: Any, rows: Predictions, target: Tensor | None, randomize: bool | None) -> Tensor:
    """Of each label, or of ``target``; NaN where that is missing."""
    first = calibration.columns.calibrators[0]
    if target is None and isinstance(calibration.task, Regression):
        raise ValueError("a regression has a p-value only for a given target; pass it, or a batch that has it")
    if getattr(first, "group_alpha", None):
        raise ValueError("group_alpha fixes some groups' level, so they have no p-values; calibrate without it")
    if calibration.updates.trackers:
        warn("after update, p-values keep their guarantee only at the calibration's own alpha, in the long run.")
    alphas = sorted({calibration.alpha, *(each for each in P_VALUES if each * (first.n_calibration_ + 1) >= 1)})
    with muted():  # the lowest levels may give infinite sets, which is as it should be
        results = calibration.sets(rows, randomize, alphas, nests=False)
    if target is None:
        return p_values_from([each.mask for each in results], alphas)
    if (
        isinstance(calibration.task, Multilabel) and calibration.task.recall
    ):  # a set is not meant to hold all true labels
        results[0].covers(target)  # refuses all but flags
        values = p_values_from([each.mask for each in results], alphas)
        return values.masked_fill(target.reshape(values.shape) != 1, torch.nan)
    if isinstance(results[0], Intervals):
        held = [each.covers(target) for each in results]
        known = ~(is_ignored(target, calibration.task.ignore_index) | target.isnan()).reshape(held[0].shape)
    else:
        require_length(target, "target", len(rows))
        held, (known, *_) = map(
            list, zip(*(each.judge(target, calibration.task.ignore_index) for each in results), strict=True)
        )
    return p_values_from(held, alphas).masked_fill(~known, torch.nan)


def p_values_from(held: list[Tensor], alphas: list[float]) -> Tensor:
    """The least of the rising ``alphas`` from which on no set holds a candidate, or else 1.

    A p-value of at most α therefore means a miss at α, whose chance is α, even where the sets are not nested.
    """
    values = torch.full(held[0].shape, alphas[0], dtype=torch.float64, device="cpu")
    for is_held, following in zip(held, [*alphas[1:], 1.0], strict=True):
        values.masked_fill_(is_held, following)
    return values
