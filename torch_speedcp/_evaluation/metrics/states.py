"""Metric states that survive dtype casts, collections and ranks without data.

Every state is int64, which ``module.to(dtype)`` leaves alone; a float64 is kept as its bits.
"""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torch_speedcp._sets.settings import check_ignore_index


class SetMetric(Metric):
    """``settings`` are the options, other than ``ignore_index``, that change what ``update`` accumulates."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ignore_index = check_ignore_index(ignore_index)
        # A MetricCollection merges metrics whose states agree after one batch, unless the states' names differ.
        digest = hashlib.sha256(repr((type(self).__name__, self.ignore_index, settings)).encode()).hexdigest()
        self.add_state(f"_settings_{digest[:16]}", torch.tensor(0), dist_reduce_fx="max")

    def compute(self) -> Any:
        """On the metric's device, where a strategy can reduce it. Apple's has no float64."""
        value, dtype = self._value(), torch.float32 if self.device.type == "mps" else torch.float64
        if isinstance(value, dict):
            return {name: each.to(dtype).to(self.device) for name, each in value.items()}
        return value.to(dtype).to(self.device)

    @abstractmethod
    def _value(self) -> Any:
        """A CPU scalar, or a dict of them."""

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one computed value or a sequence of them, as every torchmetrics class does."""
        return self._plot(val, ax)


class SumMetric(SetMetric):
    """Accumulates a few float64 sums, in constant memory. Counts among them are exact up to 2⁵³."""

    sums: Tensor

    def __init__(self, n_sums: int, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(ignore_index, *settings, **kwargs)
        self.add_state("sums", torch.zeros(n_sums, dtype=torch.int64), dist_reduce_fx=_add_bits)

    def _add(self, *terms: Tensor) -> None:
        """Add all entries of each term to its sum."""
        total = self._totals() + torch.stack([term.double().sum() for term in terms])
        self.sums = total.view(torch.int64).to(self.sums.device)

    def _totals(self) -> Tensor:
        return self.sums.cpu().view(torch.float64)


class TableMetric(SetMetric):
    """Accumulates the rows of a table. They are kept flat, so that a rank with none needs to know no shape."""

    entries: list[Tensor]
    n_columns: Tensor

    def __init__(self, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(ignore_index, *settings, **kwargs)
        self.add_state("entries", [], dist_reduce_fx="cat")
        self.add_state("n_columns", torch.tensor(0), dist_reduce_fx="max")

    def sync(self, *args: Any, **kwargs: Any) -> None:
        # For an empty list torchmetrics would send a float tensor, which the other ranks cannot gather with theirs.
        if isinstance(self.entries, list) and not self.entries:
            self.entries.append(self.n_columns.new_empty(0))
        super().sync(*args, **kwargs)

    def _append(self, rows: Tensor) -> None:
        """Add int64 or float64 rows. The floats come back from ``_table`` as their bits."""
        if len(rows) == 0:
            return
        if int(self.n_columns) not in (0, rows.shape[1]):
            raise ValueError("latent has another number of columns than in earlier batches; call reset() between runs")
        self.n_columns = torch.full_like(self.n_columns, rows.shape[1])
        self.entries.append(rows.flatten().view(torch.int64).to(self.device))

    def _table(self, min_columns: int) -> Tensor:
        if int(self.n_columns) == 0:
            return torch.empty(0, min_columns, dtype=torch.int64, device="cpu")
        return dim_zero_cat(self.entries).cpu().view(-1, int(self.n_columns))


def _add_bits(stacked: Tensor) -> Tensor:
    return stacked.cpu().view(torch.float64).sum(0).view(torch.int64).to(stacked.device)
