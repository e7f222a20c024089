"""Worst-slab coverage."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._evaluation.metrics.conditional import latent_table
from torch_speedcp._evaluation.metrics.states import TableMetric
from torch_speedcp._evaluation.outcomes import by_position, judge, read_latent
from torch_speedcp._evaluation.partitions import sort_rows
from torch_speedcp._sets.results import Result

_BLOCK_ENTRIES = 2**17
_EXCLUDED = 2**61


class WorstSlabCoverage(TableMetric):
    """Coverage in the worst slab {z : a ≤ vᵀz ≤ b} that holds at least ``min_fraction`` of the points, as a scalar.

    The slab is sought along ``n_directions`` random directions of ``latent``, by default the result's own. A minimum
    over so many slabs is low even for a perfect method, so a random ``holdout`` share of the rows stays out of the
    search and measures the slab; the value is NaN if none of them falls in it. ``holdout=0`` gives the minimum itself.
    ``joint`` and ``ignore_index`` are as in ``Coverage``.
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
        result, target, latent = by_position(result, target, latent)
        self._append(latent_table(judge(result, target, self.ignore_index, self.joint), read_latent(result, latent)))

    def _value(self) -> Tensor:
        table = sort_rows(self._table(3).view(torch.float64))
        if len(table) == 0:
            return table.new_tensor(torch.nan)
        generator = fitting_generator(self.seed, "slabs")
        counts, latent = table[:, :2].long(), table[:, 2:]
        directions = torch.from_numpy(generator.standard_normal((self.n_directions, latent.shape[1])))
        order = torch.from_numpy(generator.permutation(len(table)))
        held, searched = order.tensor_split([int(self.holdout * len(table))])
        # Equal points must project equally, which a matrix product does not promise.
        is_new = (latent != latent.roll(1, 0)).any(1)
        is_new[0] = True
        distinct, copies = latent[is_new] - latent[0], is_new.cumsum(0) - 1

        min_rows = math.ceil(self.min_fraction * len(searched) * (1 - torch.finfo(torch.float64).eps))
        in_slab = torch.ones_like(is_new)
        for block in directions.split(max(1, _BLOCK_ENTRIES // len(table))):
            heights = (block @ distinct.T)[:, copies]
            record = counts[searched[in_slab[searched]]].sum(0)
            found = _worse_slab(heights[:, searched], counts[searched], min_rows, record)
            if found is not None:
                direction, low, high = found
                in_slab = (low <= heights[direction]) & (heights[direction] <= high)
        judged = held if self.holdout else searched
        covered, counted = counts[judged[in_slab[judged]]].sum(0).double()
        return covered / counted


def _worse_slab(heights: Tensor, counts: Tensor, min_rows: int, record: Tensor) -> tuple[int, float, float] | None:
    """The direction and bounds of the worst slab, if its coverage is below that of ``record`` (covered, counted).

    Dinkelbach's method, exact in integers: the run of sorted points that falls furthest short of the record's rate
    becomes the record, until none falls short. A round is linear in the number of points.
    """
    heights, order = heights.sort(1)
    prefix = torch.nn.functional.pad(counts[order].cumsum(1), (0, 0, 1, 0))
    splits_a_tie = torch.nn.functional.pad(heights[:, 1:] == heights[:, :-1], (1, 1))
    found = None
    while True:
        surplus = prefix[..., 0] * record[1] - prefix[..., 1] * record[0]
        peaks, starts = surplus.masked_fill(splits_a_tie, -_EXCLUDED)[:, :-min_rows].cummax(1)
        change = surplus.masked_fill(splits_a_tie, _EXCLUDED)[:, min_rows:] - peaks
        direction, column = divmod(int(change.argmin()), change.shape[1])
        if change[direction, column] >= 0:
            return found
        start, stop = int(starts[direction, column]), column + min_rows
        record = prefix[direction, stop] - prefix[direction, start]
        found = direction, float(heights[direction, start]), float(heights[direction, stop - 1])
