"""Metrics that average over all rows."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import check_number
from torch_speedcp._evaluation.metrics.states import SumMetric, TableMetric
from torch_speedcp._evaluation.outcomes import ignored_by, judge, quantile_errors, read_target, recalls, sizes
from torch_speedcp._sets.distribution import checked_levels
from torch_speedcp._sets.results import Intervals, Result
from torch_speedcp._sets.rows import by_row

_EVEN_LEVELS = tuple(step / 20 for step in range(1, 20))


class Coverage(SumMetric):
    """The fraction of sets that hold their target, as a scalar; NaN if there were none.

    Targets equal to ``ignore_index`` are skipped. With several targets to a row, ``joint=True`` counts a row as covered
    when all of them are, and ``joint=False`` counts each by itself. The default follows the calibration: joint when
    the targets share one cutoff.
    """

    higher_is_better = None
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    def __init__(self, *, joint: bool | None = None, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(2, ignore_index, joint, **kwargs)
        self.joint = joint

    def update(self, result: Result, target: Any) -> None:
        outcomes = judge(result, target, self.ignore_index, self.joint)
        self._add(outcomes.covered, outcomes.counted)

    def _value(self) -> Tensor:
        covered, counted = self._totals()
        return covered / counted


class SetSize(SumMetric):
    """The width of intervals or the number of labels in sets.

    ``compute`` gives ``mean_size``, over the finite sets with an empty one as 0, and ``infinite_fraction`` and
    ``empty_fraction``, over all. Each target's interval counts by itself. The target is read only for ``ignore_index``.
    """

    higher_is_better = False

    def __init__(self, *, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(4, ignore_index, **kwargs)

    def update(self, result: Result, target: Any = None) -> None:
        size = sizes(result)
        empty = by_row(result.lower > result.upper).cpu() if isinstance(result, Intervals) else size == 0
        if self.ignore_index is not None and target is None:
            raise ValueError("SetSize needs the target to apply ignore_index; call update(result, target)")
        if target is not None and ignored_by(result, self.ignore_index) is not None:
            counted = judge(result, target, self.ignore_index, False).counted
            size, empty = size[counted], empty[counted]
        self._add(size[size.isfinite()], size.isfinite(), size.isinf(), empty)

    def _value(self) -> dict[str, Tensor]:
        total, finite, infinite, empty = self._totals()
        return {
            "mean_size": total / finite,
            "infinite_fraction": infinite / (finite + infinite),
            "empty_fraction": empty / (finite + infinite),
        }


class IntervalScore(SumMetric):
    """The mean interval (Winkler) score, upper − lower + (2/α)·((lower − y)₊ + (y − upper)₊), as a scalar.

    Each target's interval counts by itself. The formula is applied as it stands to crossed bounds, and one infinite
    bound makes the mean infinite.
    """

    higher_is_better = False

    def __init__(self, *, alpha: float = 0.1, ignore_index: float | None = None, **kwargs: Any) -> None:
        alpha = check_number(alpha, "alpha", 0, 1)
        super().__init__(2, ignore_index, alpha, **kwargs)
        self.alpha = alpha

    def update(self, result: Result, target: Any) -> None:
        sizes(result)
        if not isinstance(result, Intervals):
            raise ValueError("IntervalScore judges Intervals; for LabelSets, use Coverage and SetSize")
        target, counted = read_target(result, target, self.ignore_index)
        lower, upper = by_row(result.lower).cpu().double(), by_row(result.upper).cpu().double()
        score = upper - lower + 2 / self.alpha * ((lower - target).relu() + (target - upper).relu())
        self._add(score.where(lower.isfinite() & upper.isfinite(), torch.inf)[counted], counted)

    def _value(self) -> Tensor:
        total, counted = self._totals()
        return total / counted


class Recall(TableMetric):
    """The share of what is true that the sets hold, as ``risk="recall"`` controls it.

    For multilabel sets it is the mean over the rows that have a label. For pixels and tokens, each class has the mean
    over the images that have it, and the scalar is the mean of those. ``per_class`` gives a dict instead, with
    ``class_<label>`` for each class or label that occurred.
    """

    higher_is_better = None

    def __init__(self, *, per_class: bool = False, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(ignore_index, per_class, **kwargs)
        self.per_class = per_class

    def update(self, result: Result, target: Any) -> None:
        shares, counts = recalls(result, target, self.ignore_index, self.per_class)
        seen = counts.nonzero()[:, 0]
        self._append(torch.stack([seen.double() + getattr(result, "first_label", 0), shares[seen], counts[seen]], 1))

    def _value(self) -> Any:
        labels, shares, counts = self._table(3).view(torch.float64).T
        names, label = labels.unique(return_inverse=True)
        each = label.bincount(shares) / label.bincount(counts)
        return (
            {f"class_{int(name)}": one for name, one in zip(names, each, strict=True)}
            if self.per_class
            else each.mean()
        )


class CRPS(SumMetric):
    """The mean continuous ranked probability score of ``quantiles`` at ``levels``, as a scalar.

    It is twice the pinball loss, integrated over the levels, each of which stands for those nearest to it. Many even
    levels give the exact score. ``update`` takes ``(quantiles, target)``.
    """

    higher_is_better = False

    def __init__(self, levels: Any = _EVEN_LEVELS, *, ignore_index: float | None = None, **kwargs: Any) -> None:
        levels = checked_levels(levels).tolist()
        super().__init__(2, ignore_index, levels, **kwargs)
        self.levels = levels

    def update(self, quantiles: Any, target: Any) -> None:
        levels, errors = quantile_errors(quantiles, target, self.levels, self.ignore_index)
        edges = torch.cat([levels.new_zeros(1), (levels[1:] + levels[:-1]) / 2, levels.new_ones(1)])
        self._add(
            2 * torch.maximum(levels * errors, (levels - 1) * errors) * edges.diff(), torch.ones_like(errors[:, 0])
        )

    def _value(self) -> Tensor:
        total, counted = self._totals()
        return total / counted
