"""Coverage within subsets of the test data: groups, strata of set size, and cells of the latent space."""

from __future__ import annotations

import json
import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from torch_speedcp._calibrators.group_names import group_name, names_of, remember
from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._common.warning import warn
from torch_speedcp._evaluation.metrics.states import TableMetric
from torch_speedcp._evaluation.outcomes import (
    DEFAULT_ALPHA,
    Outcomes,
    alpha_of,
    by_position,
    judge,
    read_groups,
    read_latent,
    require_one_order,
)
from torch_speedcp._evaluation.partitions import Tally, quantile_bins, tally, voronoi_cells
from torch_speedcp._sets.results import LabelSets, Result

_DEFAULT_WIDTH_BINS = 3


class _PartCoverage(TableMetric):
    """Reports the coverage in each subset, the worst one, and the mean distance from 1 − α.

    ``least_alpha`` and ``most_alpha`` are the range of the sets' own α. They hold the bits of positive floats, which
    are ordered as the floats are.
    """

    higher_is_better = None
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    least_alpha: Tensor
    most_alpha: Tensor

    def __init__(
        self, alpha: float | None, min_count: int, joint: bool | None, ignore_index: float | None, **kwargs: Any
    ) -> None:
        super().__init__(ignore_index, joint, **kwargs)
        self.alpha = None if alpha is None else check_number(alpha, "alpha", 0, 1)
        self.min_count = check_count(min_count, "min_count", 1)
        self.joint = joint
        self._add_newer_states()

    def _add_newer_states(self) -> None:
        """Add the states that the pickles of formats 1 to 3 lack."""
        self.add_state("least_alpha", _bits(1.0).to(self.device), dist_reduce_fx="min")
        self.add_state("most_alpha", _bits(0.0).to(self.device), dist_reduce_fx="max")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "most_alpha" not in state:
            self._add_newer_states()

    def _judge(self, result: Result, target: Any) -> Outcomes:
        """Return which sets hold their targets, and note the α at which they were made."""
        outcomes = judge(result, target, self.ignore_index, self.joint)
        alpha = _bits(alpha_of(result, None)).to(self.most_alpha.device)
        self.least_alpha = self.least_alpha.minimum(alpha)
        self.most_alpha = self.most_alpha.maximum(alpha)
        return outcomes

    def _target_coverage(self) -> float:
        """Return 1 − α, for the metric's α or else that of the sets. It is NaN if the sets' levels differ."""
        if self.alpha is not None:
            return 1 - self.alpha
        least = float(self.least_alpha.cpu().view(torch.float64))
        most = float(self.most_alpha.cpu().view(torch.float64))
        if least > most:  # there have been no sets
            return 1 - DEFAULT_ALPHA
        if not math.isclose(least, most, rel_tol=1e-6):
            warn(
                f"{type(self).__name__} was given sets at alpha = {least:g} and at {most:g}, so its gap is NaN; use "
                "one metric for each alpha, or pass alpha=."
            )
            return math.nan
        return 1 - most

    def _report(self, subset: str, counts: Tally) -> dict[str, Tensor]:
        is_large = counts.counted >= self.min_count
        coverage = counts.covered[is_large].double() / counts.counted[is_large]
        report = {
            f"worst_{subset}_coverage": coverage.min() if len(coverage) else coverage.new_tensor(torch.nan),
            f"{subset}_coverage_gap": (coverage - self._target_coverage()).abs().mean(),
        }
        for label, value in zip(counts.labels[is_large].tolist(), coverage, strict=True):
            report[f"coverage_{subset}_{group_name(label)}"] = value
        return report


class GroupCoverage(_PartCoverage):
    """The coverage in each of your groups.

    Args:
        alpha: the share of misses against which the gap is measured. None takes the sets' own.
        min_count: the number of targets below which a group is left out.
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a dict: ``worst_group_coverage``, ``group_coverage_gap``, which is the mean over the groups
        of |coverage − (1 − α)|, and ``coverage_group_<label>`` for each label or name.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> list(GroupCoverage()(sets, target[1::2], groups=["north", "south"] * 100))
        ['worst_group_coverage', 'group_coverage_gap', 'coverage_group_north', 'coverage_group_south']
    """

    #: The names of the groups, as the bytes of lines of JSON, since ranks can exchange only tensors.
    name_bytes: list[Tensor]

    def __init__(
        self,
        *,
        alpha: float | None = None,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)

    def _add_newer_states(self) -> None:
        super()._add_newer_states()
        self.add_state("name_bytes", [], dist_reduce_fx="cat")

    def update(self, result: Result, target: Any, groups: Any = None) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` or ``LabelSets`` of a batch.
            target: their true targets, as a tensor, an array or a frame.
            groups: a whole number, a string, a category or a date for each row, or 0/1 memberships (m, g) of groups
                that may overlap.

        Example:
            >>> from torch_speedcp import Intervals
            >>> lower, upper = torch.zeros(4), torch.full((4,), 2.0)
            >>> intervals = Intervals(torch.ones(4), torch.ones(4), lower, upper, torch.zeros(4, 1), alpha=0.1)
            >>> metric = GroupCoverage()
            >>> metric.update(intervals, [0.5, 1.0, 1.5, 3.0], groups=["a", "a", "b", "b"])
            >>> float(metric.compute()["coverage_group_b"])
            0.5
        """
        require_one_order(target=target, groups=groups)
        result, target, groups = by_position(result, target, groups)
        outcomes = self._judge(result, target)
        counts = tally(read_groups(result, groups), outcomes.covered.sum(1), outcomes.counted.sum(1))
        self._append(torch.stack(list(counts), 1))
        if names := names_of(counts.labels):
            line = json.dumps(names) + "\n"
            self.name_bytes.append(torch.tensor(list(line.encode()), dtype=torch.int64, device=self.device))

    def _value(self) -> dict[str, Tensor]:
        if len(self.name_bytes):
            for line in set(bytes(dim_zero_cat(self.name_bytes).tolist()).splitlines()):
                remember(json.loads(line))
        labels, covered, counted = self._table(3).unbind(1)
        return self._report("group", tally(labels, covered, counted))


class SizeStratifiedCoverage(_PartCoverage):
    """The coverage among sets of similar size. An empty set never covers, so a bin of empty sets has the coverage 0.

    Args:
        n_bins: the number of bins, which have equal counts, except that equal sizes always share a bin. None gives
            intervals three bins, and label sets one for each size.
        alpha: the share of misses against which the gap is measured. None takes the sets' own.
        min_count: the number of targets below which a bin is left out.
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a dict: ``worst_size_coverage``, ``size_coverage_gap`` and ``coverage_size_<bin>``.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> list(SizeStratifiedCoverage(n_bins=1)(sets, target[1::2]))
        ['worst_size_coverage', 'size_coverage_gap', 'coverage_size_0']
    """

    def __init__(
        self,
        *,
        n_bins: int | None = None,
        alpha: float | None = None,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)
        self.n_bins = None if n_bins is None else check_count(n_bins, "n_bins", 1)

    def update(self, result: Result, target: Any) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` or ``LabelSets`` of a batch.
            target: their true targets, as a tensor, an array or a frame.

        Example:
            >>> from torch_speedcp import ConformalLayer
            >>> output = torch.linspace(0, 1, 400)
            >>> target = output + torch.randn(400)
            >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
            >>> metric = SizeStratifiedCoverage()
            >>> metric.update(sets, target[1::2])
            >>> bool(metric.compute()["worst_size_coverage"] > 0.5)
            True
        """
        outcomes = self._judge(result, target)
        is_label_set = torch.full_like(outcomes.size, isinstance(result, LabelSets))
        rows = torch.stack([outcomes.size, outcomes.covered.double(), is_label_set], 2)
        self._append(rows[outcomes.counted])

    def _value(self) -> dict[str, Tensor]:
        size, covered, is_label_set = self._table(3).view(torch.float64).unbind(1)
        if self.n_bins is None and is_label_set.all():
            bins = size.long()
        else:
            bins = quantile_bins(size, self.n_bins or _DEFAULT_WIDTH_BINS)
        return self._report("size", tally(bins, covered, torch.ones_like(covered)))


class CellCoverage(_PartCoverage):
    """The coverage in regions of the latent space: the Voronoi cells of k-means centres of the test points.

    Args:
        n_cells: the number of cells.
        seed: the seed of k-means.
        alpha: the share of misses against which the gap is measured. None takes the sets' own.
        min_count: the number of targets below which a cell is left out.
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a dict: ``worst_cell_coverage``, ``cell_coverage_gap`` and ``coverage_cell_<index>``.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> list(CellCoverage(n_cells=2)(sets, target[1::2]))
        ['worst_cell_coverage', 'cell_coverage_gap', 'coverage_cell_0', 'coverage_cell_1']
    """

    def __init__(
        self,
        *,
        n_cells: int = 8,
        seed: int = 0,
        alpha: float | None = None,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)
        self.n_cells = check_count(n_cells, "n_cells", 1)
        self.seed = check_count(seed, "seed", 0)

    def update(self, result: Result, target: Any, latent: Any = None) -> None:
        """Add a batch to those that ``compute`` judges.

        Args:
            result: the ``Intervals`` or ``LabelSets`` of a batch.
            target: their true targets, as a tensor, an array or a frame.
            latent: the rows' coordinates, (m, k). None takes the result's own. To compare methods, give all the same.

        Example:
            >>> from torch_speedcp import ConformalLayer
            >>> output = torch.linspace(0, 1, 400)
            >>> target = output + torch.randn(400)
            >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
            >>> metric = CellCoverage(n_cells=2)
            >>> metric.update(sets, target[1::2], latent=output[1::2, None])
            >>> bool(metric.compute()["worst_cell_coverage"] > 0.5)
            True
        """
        require_one_order(target=target, latent=latent)
        result, target, latent = by_position(result, target, latent)
        self._append(latent_table(self._judge(result, target), read_latent(result, latent)))

    def _value(self) -> dict[str, Tensor]:
        table = self._table(3).view(torch.float64)
        cells = voronoi_cells(table[:, 2:], self.n_cells, self.seed)
        return self._report("cell", tally(cells, covered=table[:, 0], counted=table[:, 1]))


def latent_table(outcomes: Outcomes, latent: Tensor) -> Tensor:
    """Return float64 rows (covered, counted, *latent) for the points that count."""
    covered = outcomes.covered.sum(1, keepdim=True).double()
    counted = outcomes.counted.sum(1, keepdim=True).double()
    return torch.cat([covered, counted, latent], 1)[counted[:, 0] > 0]


def _bits(number: float) -> Tensor:
    return torch.tensor(number, dtype=torch.float64, device="cpu").view(torch.int64)
