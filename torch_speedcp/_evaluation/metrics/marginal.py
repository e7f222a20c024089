"""Metrics that average over all rows."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import check_number
from torch_speedcp._evaluation.metrics.states import SumMetric, TableMetric
from torch_speedcp._evaluation.outcomes import (
    alpha_of,
    empty_sets,
    ignored_by,
    interval_scores,
    judge,
    quantile_errors,
    read_target,
    recalls,
    require_result,
    sizes,
)
from torch_speedcp._sets.distribution import checked_levels
from torch_speedcp._sets.results import Intervals, LabelSets, Result

_EVEN_LEVELS = tuple(step / 20 for step in range(1, 20))


class Coverage(SumMetric):
    """The share of sets that hold their target.

    Args:
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a scalar, which is NaN if there were no targets.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> bool(Coverage()(sets, target[1::2]) > 0.7)
        True
    """

    higher_is_better = None
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    def __init__(self, *, joint: bool | None = None, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(2, ignore_index, joint, **kwargs)
        self.joint = joint

    def update(self, result: Result, target: Any) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` or ``LabelSets`` of a batch.
            target: their true targets, as a tensor, an array or a frame.

        Example:
            >>> from torch_speedcp import Intervals
            >>> lower, upper = torch.zeros(4), torch.full((4,), 2.0)
            >>> intervals = Intervals(torch.ones(4), torch.ones(4), lower, upper, torch.zeros(4, 1), alpha=0.1)
            >>> metric = Coverage()
            >>> metric.update(intervals, [0.5, 1.0, 1.5, 3.0])
            >>> float(metric.compute())
            0.75
        """
        outcomes = judge(result, target, self.ignore_index, self.joint)
        self._add(outcomes.covered, outcomes.counted)

    def _value(self) -> Tensor:
        covered, counted = self._totals()
        return covered / counted


class SetSize(SumMetric):
    """The width of intervals, or the number of labels in sets. Each target's interval counts by itself.

    Args:
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a dict. ``mean_size`` is over the finite sets, with an empty one as 0. ``infinite_fraction``
        and ``empty_fraction`` are over all sets.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> sorted(SetSize()(sets))
        ['empty_fraction', 'infinite_fraction', 'mean_size']
    """

    higher_is_better = False

    def __init__(self, *, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(4, ignore_index, **kwargs)

    def update(self, result: Result, target: Any = None) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` or ``LabelSets`` of a batch.
            target: their true targets, which are needed only to skip the ignored ones.

        Example:
            >>> from torch_speedcp import Intervals
            >>> lower, upper = torch.zeros(4), torch.full((4,), 2.0)
            >>> intervals = Intervals(torch.ones(4), torch.ones(4), lower, upper, torch.zeros(4, 1), alpha=0.1)
            >>> metric = SetSize()
            >>> metric.update(intervals)
            >>> float(metric.compute()["mean_size"])
            2.0
        """
        size = sizes(result)
        is_empty = empty_sets(result)
        if self.ignore_index is not None and target is None:
            raise ValueError("SetSize needs the target to apply ignore_index; call update(result, target)")
        if target is not None and ignored_by(result, self.ignore_index) is not None:
            counted = judge(result, target, self.ignore_index, joint=False).counted
            size = size[counted]
            is_empty = is_empty[counted]
        self._add(size[size.isfinite()], size.isfinite(), size.isinf(), is_empty)

    def _value(self) -> dict[str, Tensor]:
        total, n_finite, n_infinite, n_empty = self._totals()
        n_sets = n_finite + n_infinite
        return {
            "mean_size": total / n_finite,
            "infinite_fraction": n_infinite / n_sets,
            "empty_fraction": n_empty / n_sets,
        }


class IntervalScore(SumMetric):
    """The mean interval (Winkler) score: upper − lower + (2/α)·((lower − y)₊ + (y − upper)₊). Lower is better.

    Each target's interval counts by itself. The formula is applied as it stands to crossed bounds, and one infinite
    bound makes the mean infinite.

    Args:
        alpha: the α of the formula. None takes the one at which the sets were made.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a scalar.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> bool(IntervalScore()(sets, target[1::2]) >= sets.size.mean())
        True
    """

    higher_is_better = False

    def __init__(self, *, alpha: float | None = None, ignore_index: float | None = None, **kwargs: Any) -> None:
        if alpha is not None:
            alpha = check_number(alpha, "alpha", 0, 1)
        super().__init__(2, ignore_index, alpha, **kwargs)
        self.alpha = alpha

    def update(self, result: Result, target: Any) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` of a batch.
            target: their true targets, as a tensor, an array or a frame.

        Example:
            >>> from torch_speedcp import Intervals
            >>> lower, upper = torch.zeros(4), torch.full((4,), 2.0)
            >>> intervals = Intervals(torch.ones(4), torch.ones(4), lower, upper, torch.zeros(4, 1), alpha=0.1)
            >>> metric = IntervalScore()
            >>> metric.update(intervals, [0.5, 1.0, 1.5, 3.0])
            >>> float(metric.compute())
            7.0
        """
        require_result(result)
        if not isinstance(result, Intervals):
            raise ValueError("IntervalScore judges Intervals; for LabelSets, use Coverage and SetSize")
        values, counted = read_target(result, target, self.ignore_index)
        scores = interval_scores(result, values, alpha_of(result, self.alpha))
        self._add(scores[counted], counted)

    def _value(self) -> Tensor:
        total, counted = self._totals()
        return total / counted


class Recall(TableMetric):
    """The share of what is true that the sets hold, which is what ``risk="recall"`` controls.

    For multilabel sets it is the mean over the rows that have a label. For pixels and tokens, each class has the mean
    over the images that have it, and the scalar is the mean over the classes.

    Args:
        per_class: whether to report every class by itself.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a scalar, or with ``per_class`` a dict with ``class_<label>`` for each class that occurred.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> logits = 2 * torch.randn(400, 5)
        >>> flags = logits.sigmoid().bernoulli()
        >>> layer = ConformalLayer(risk="recall").fit(None, logits[:200], flags[:200])
        >>> bool(Recall()(layer(None, logits[200:]), flags[200:]) > 0.7)
        True
    """

    higher_is_better = None

    def __init__(self, *, per_class: bool = False, ignore_index: float | None = None, **kwargs: Any) -> None:
        super().__init__(ignore_index, per_class, **kwargs)
        self.per_class = per_class

    def update(self, result: Result, target: Any) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``LabelSets`` of a batch, for multilabel rows, pixels or tokens.
            target: their true targets, as a tensor, an array or a frame.

        Example:
            >>> from torch_speedcp import LabelSets
            >>> mask = torch.tensor([[True, False, False]])
            >>> sets = LabelSets(mask, torch.zeros(1), mask, torch.zeros(1, 1), multilabel=True)
            >>> metric = Recall()
            >>> metric.update(sets, [[1, 1, 0]])
            >>> float(metric.compute())
            0.5
        """
        sums, counts = recalls(result, target, self.ignore_index, self.per_class)
        assert isinstance(result, LabelSets)
        columns = counts.nonzero()[:, 0]
        labels = columns.double() + result.first_label
        self._append(torch.stack([labels, sums[columns], counts[columns]], 1))

    def _value(self) -> Any:
        labels, sums, counts = self._table(3).view(torch.float64).unbind(1)
        classes, index = labels.unique(return_inverse=True)
        by_class = index.bincount(sums) / index.bincount(counts)
        if not self.per_class:
            return by_class.mean()
        return {f"class_{int(label)}": recall for label, recall in zip(classes, by_class, strict=True)}


class CRPS(SumMetric):
    """The mean continuous ranked probability score of quantiles. Lower is better.

    It is twice the pinball loss, integrated over the levels. Each level stands for those that are nearest to it, so
    many even levels give the exact score.

    Args:
        levels: the levels that the quantiles were asked for.
        ignore_index: the value of the targets to skip, which may be NaN.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a scalar.

    Example:
        >>> CRPS([0.25, 0.75])([[0.0, 2.0]], [1.0])
        tensor(0.5000, dtype=torch.float64)
    """

    higher_is_better = False

    def __init__(self, levels: Any = _EVEN_LEVELS, *, ignore_index: float | None = None, **kwargs: Any) -> None:
        levels = checked_levels(levels).tolist()
        super().__init__(2, ignore_index, levels, **kwargs)
        self.levels = levels

    def update(self, quantiles: Any, target: Any) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            quantiles: the predicted quantiles, (*target.shape, len(levels)).
            target: the true values.

        Example:
            >>> metric = CRPS([0.25, 0.75])
            >>> metric.update([[0.0, 2.0]], [1.0])
            >>> float(metric.compute())
            0.5
        """
        levels, errors = quantile_errors(quantiles, target, self.levels, self.ignore_index)
        midpoints = (levels[1:] + levels[:-1]) / 2
        weights = torch.cat([levels.new_zeros(1), midpoints, levels.new_ones(1)]).diff()
        pinball = torch.maximum(levels * errors, (levels - 1) * errors)
        self._add(2 * pinball * weights, torch.ones_like(errors[:, 0]))

    def _value(self) -> Tensor:
        total, counted = self._totals()
        return total / counted
