"""Coverage within parts of the test data: groups, strata of set size, and cells of the latent space."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._evaluation.metrics.states import TableMetric
from torch_speedcp._evaluation.outcomes import Outcomes, by_position, judge, read_groups, read_latent
from torch_speedcp._evaluation.partitions import quantile_bins, tally, voronoi_cells
from torch_speedcp._sets.results import LabelSets, Result

_DEFAULT_WIDTH_BINS = 3


class _PartCoverage(TableMetric):
    higher_is_better = None
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    def __init__(self, alpha: float, min_count: int, joint: bool | None, ignore_index: float | None, **kwargs: Any):
        super().__init__(ignore_index, joint, **kwargs)
        self.alpha = check_number(alpha, "alpha", 0, 1)
        self.min_count = check_count(min_count, "min_count", 1)
        self.joint = joint

    def _report(self, part: str, table: Tensor) -> dict[str, Tensor]:
        labels, covered, counted = table[table[:, 2] >= self.min_count].unbind(1)
        coverage = covered.double() / counted
        return {
            f"worst_{part}_coverage": coverage.min() if len(coverage) else coverage.new_tensor(torch.nan),
            f"{part}_coverage_gap": (coverage - (1 - self.alpha)).abs().mean(),
            **{f"coverage_{part}_{label}": value for label, value in zip(labels.tolist(), coverage, strict=True)},
        }


class GroupCoverage(_PartCoverage):
    """Coverage in each of ``groups``: integer labels (m,), or 0/1 memberships (m, g) that may overlap.

    ``compute`` gives ``worst_group_coverage``, ``group_coverage_gap`` (the mean over groups of |coverage − (1 − α)|)
    and ``coverage_group_<label>``. Groups with fewer than ``min_count`` targets are left out. ``joint`` and
    ``ignore_index`` are as in ``Coverage``.
    """

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)

    def update(self, result: Result, target: Any, groups: Any = None) -> None:
        result, target, groups = by_position(result, target, groups)
        outcomes = judge(result, target, self.ignore_index, self.joint)
        self._append(tally(read_groups(result, groups), outcomes.covered.sum(1), outcomes.counted.sum(1)))

    def _value(self) -> dict[str, Tensor]:
        return self._report("group", tally(*self._table(3).unbind(1)))


class SizeStratifiedCoverage(_PartCoverage):
    """Coverage among sets of like size, in ``n_bins`` bins of equal count; equal sizes always share a bin.

    By default, intervals get three bins and label sets get one for each size. ``compute`` gives
    ``worst_size_coverage``, ``size_coverage_gap`` and ``coverage_size_<bin>``. An empty set never covers, so a bin of
    empty sets has coverage 0. The other options are as in ``GroupCoverage``.
    """

    def __init__(
        self,
        *,
        n_bins: int | None = None,
        alpha: float = 0.1,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)
        self.n_bins = None if n_bins is None else check_count(n_bins, "n_bins", 1)

    def update(self, result: Result, target: Any) -> None:
        outcomes = judge(result, target, self.ignore_index, self.joint)
        is_label_set = torch.full_like(outcomes.size, isinstance(result, LabelSets))
        self._append(torch.stack([outcomes.size, outcomes.covered.double(), is_label_set], 2)[outcomes.counted])

    def _value(self) -> dict[str, Tensor]:
        size, covered, is_label_set = self._table(3).view(torch.float64).unbind(1)
        if self.n_bins is None and is_label_set.all():
            bins = size.long()
        else:
            bins = quantile_bins(size, self.n_bins or _DEFAULT_WIDTH_BINS)
        return self._report("size", tally(bins, covered, torch.ones_like(covered)))


class CellCoverage(_PartCoverage):
    """Coverage in the Voronoi cells of ``n_cells`` k-means centres of the test points' ``latent`` coordinates.

    ``latent`` defaults to the result's own; to compare methods on the same cells, give them all the same one.
    ``compute`` gives ``worst_cell_coverage``, ``cell_coverage_gap`` and ``coverage_cell_<index>``. The other options
    are as in ``GroupCoverage``.
    """

    def __init__(
        self,
        *,
        n_cells: int = 8,
        seed: int = 0,
        alpha: float = 0.1,
        min_count: int = 1,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(alpha, min_count, joint, ignore_index, **kwargs)
        self.n_cells = check_count(n_cells, "n_cells", 1)
        self.seed = check_count(seed, "seed", 0)

    def update(self, result: Result, target: Any, latent: Any = None) -> None:
        result, target, latent = by_position(result, target, latent)
        self._append(latent_table(judge(result, target, self.ignore_index, self.joint), read_latent(result, latent)))

    def _value(self) -> dict[str, Tensor]:
        table = self._table(3).view(torch.float64)
        return self._report("cell", tally(voronoi_cells(table[:, 2:], self.n_cells, self.seed), *table[:, :2].T))


def latent_table(outcomes: Outcomes, latent: Tensor) -> Tensor:
    """Float64 rows (covered, counted, *latent) of the points that count."""
    counts = torch.stack([outcomes.covered.sum(1), outcomes.counted.sum(1)], 1)
    return torch.cat([counts.double(), latent], 1)[counts[:, 1] > 0]
