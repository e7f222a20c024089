"""Worst-slab coverage: a search for the region between two parallel planes in which the sets cover least."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._evaluation.metrics.conditional import latent_table
from torch_speedcp._evaluation.metrics.states import TableMetric
from torch_speedcp._evaluation.outcomes import by_position, judge, read_latent, require_one_order
from torch_speedcp._evaluation.partitions import sort_rows
from torch_speedcp._sets.results import Result

_BLOCK_ENTRIES = 2**17
_EXCLUDED = 2**61


class _Slab(NamedTuple):
    """The points whose height along the direction with this number lies from ``low`` to ``high``."""

    direction: int
    low: float
    high: float


class WorstSlabCoverage(TableMetric):
    """The coverage in the worst slab {z : a ≤ vᵀz ≤ b} of the latent space.

    A minimum over many slabs is low even for a perfect method. So the slab is sought on some of the rows, and measured
    on the others.

    Args:
        min_fraction: the least share of the points that a slab must hold.
        n_directions: the number of random directions v to try.
        holdout: the share of the rows that stays out of the search and measures the slab. 0 gives the minimum itself.
        seed: the seed of the directions and of the split.
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        **kwargs: the options of ``torchmetrics.Metric``.

    Returns:
        ``compute`` gives a scalar, which is NaN if no held-out row falls into the slab.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> bool(WorstSlabCoverage(holdout=0)(sets, target[1::2]) <= sets.covers(target[1::2]).double().mean())
        True
    """

    higher_is_better = True
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    def __init__(
        self,
        *,
        min_fraction: float = 0.1,
        n_directions: int = 1000,
        holdout: float = 0.5,
        seed: int = 0,
        joint: bool | None = None,
        ignore_index: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(ignore_index, joint, **kwargs)
        self.min_fraction = check_number(min_fraction, "min_fraction", 0, 1)
        self.n_directions = check_count(n_directions, "n_directions", 1)
        self.holdout = check_number(holdout, "holdout", 0, 1, include_low=True)
        self.seed = check_count(seed, "seed", 0)
        self.joint = joint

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
            >>> metric = WorstSlabCoverage()
            >>> metric.update(sets, target[1::2], latent=output[1::2, None])
            >>> bool(metric.compute() > 0.5)
            True
        """
        require_one_order(target=target, latent=latent)
        result, target, latent = by_position(result, target, latent)
        outcomes = judge(result, target, self.ignore_index, self.joint)
        self._append(latent_table(outcomes, read_latent(result, latent)))

    def _value(self) -> Tensor:
        table = sort_rows(self._table(3).view(torch.float64))
        if len(table) == 0:
            return table.new_tensor(torch.nan)
        counts = table[:, :2].long()  # covered and counted
        latent = table[:, 2:]

        generator = fitting_generator(self.seed, "slabs")
        directions = torch.from_numpy(generator.standard_normal((self.n_directions, latent.shape[1])))
        order = torch.from_numpy(generator.permutation(len(table)))
        held_out, searched = order.tensor_split([int(self.holdout * len(table))])

        in_slab = self._worst_slab(latent, counts, directions, searched)
        measured = held_out if self.holdout else searched
        covered, counted = counts[measured[in_slab[measured]]].sum(0).double()
        return covered / counted

    def _worst_slab(self, latent: Tensor, counts: Tensor, directions: Tensor, searched: Tensor) -> Tensor:
        """Return which of the sorted points lie in the slab that is worst on the ``searched`` ones."""
        # Equal points must project equally, which a matrix product does not promise. So each is projected once.
        is_new = (latent != latent.roll(1, 0)).any(1)
        is_new[0] = True
        distinct = latent[is_new] - latent[0]
        place_in_distinct = is_new.cumsum(0) - 1

        min_rows = math.ceil(self.min_fraction * len(searched) * (1 - torch.finfo(torch.float64).eps))
        in_slab = torch.ones_like(is_new)
        for block in directions.split(max(1, _BLOCK_ENTRIES // len(latent))):
            heights = (block @ distinct.T)[:, place_in_distinct]
            record = counts[searched[in_slab[searched]]].sum(0)
            slab = _worse_slab(heights[:, searched], counts[searched], min_rows, record)
            if slab is not None:
                in_slab = (slab.low <= heights[slab.direction]) & (heights[slab.direction] <= slab.high)
        return in_slab


def _worse_slab(heights: Tensor, counts: Tensor, min_rows: int, record: Tensor) -> _Slab | None:
    """Return the worst slab, if its coverage is below that of ``record``, which is a pair (covered, counted).

    This is Dinkelbach's method, exact in integers. The run of sorted points that falls furthest short of the record's
    rate becomes the record, until no run falls short. A round is linear in the number of points.
    """
    heights, order = heights.sort(1)
    running = torch.nn.functional.pad(counts[order].cumsum(1), (0, 0, 1, 0))
    covered_so_far, counted_so_far = running.unbind(-1)
    splits_a_tie = torch.nn.functional.pad(heights[:, 1:] == heights[:, :-1], (1, 1))
    worst = None
    while True:
        record_covered, record_counted = record
        surplus = covered_so_far * record_counted - counted_so_far * record_covered
        peaks, starts = surplus.masked_fill(splits_a_tie, -_EXCLUDED)[:, :-min_rows].cummax(1)
        change = surplus.masked_fill(splits_a_tie, _EXCLUDED)[:, min_rows:] - peaks
        direction, column = divmod(int(change.argmin()), change.shape[1])
        if change[direction, column] >= 0:
            return worst
        start = int(starts[direction, column])
        stop = column + min_rows
        record = running[direction, stop] - running[direction, start]
        worst = _Slab(direction, float(heights[direction, start]), float(heights[direction, stop - 1]))
