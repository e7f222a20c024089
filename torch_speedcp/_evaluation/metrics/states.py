"""Base classes of the metrics, whose states survive dtype casts, collections and ranks without data.

Every state is int64, which ``module.to(dtype)`` leaves alone. A float64 is kept as its bits.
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
    """A metric of sets. ``settings`` are the options, other than ``ignore_index``, that change what it accumulates."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ignore_index = check_ignore_index(ignore_index)
        # A MetricCollection merges metrics whose states agree after one batch, unless the states' names differ.
        digest = hashlib.sha256(repr((type(self).__name__, self.ignore_index, settings)).encode()).hexdigest()
        self.add_state(f"_settings_{digest[:16]}", torch.tensor(0), dist_reduce_fx="max")

    def compute(self) -> Any:
        """Compute the metric over all batches since the last ``reset``.

        Returns:
            A scalar or a dict of scalars, as the metric's class says. They are on the metric's device.

        Example:
            >>> from torch_speedcp.metrics import CRPS
            >>> metric = CRPS([0.25, 0.75])
            >>> metric.update([[0.0, 2.0]], [1.0])
            >>> metric.compute()
            tensor(0.5000, dtype=torch.float64)
        """
        value = self._value()
        dtype = torch.float32 if self.device.type == "mps" else torch.float64  # Apple's device has no float64
        if isinstance(value, dict):
            return {name: scalar.to(dtype).to(self.device) for name, scalar in value.items()}
        return value.to(dtype).to(self.device)

    @abstractmethod
    def _value(self) -> Any:
        """Return a CPU scalar, or a dict of them."""

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one computed value or a sequence of them, as every torchmetrics class does.

        Args:
            val: a result of ``compute``, or a list of them. None computes the value now.
            ax: the matplotlib axes to draw on. None makes a new figure.

        Returns:
            The figure and the axes.

        Example:
            >>> from torch_speedcp.metrics import CRPS
            >>> metric = CRPS([0.25, 0.75])
            >>> metric.update([[0.0, 2.0]], [1.0])
            >>> figure, axes = metric.plot()
            >>> figure.savefig("crps.png")
        """
        value = self.compute() if val is None else val
        if isinstance(value, dict):
            value = _with_plain_keys(value)
        elif isinstance(value, list | tuple):
            value = [_with_plain_keys(step) if isinstance(step, dict) else step for step in value]
        return self._plot(value, ax)


class SumMetric(SetMetric):
    """Accumulates a few float64 sums, in constant memory. Counts among them are exact up to 2⁵³."""

    sums: Tensor

    def __init__(self, n_sums: int, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(ignore_index, *settings, **kwargs)
        self.add_state("sums", torch.zeros(n_sums, dtype=torch.int64), dist_reduce_fx=_add_bits)

    def _add(self, *terms: Tensor) -> None:
        """Add all entries of each term to its sum."""
        totals = self._totals() + torch.stack([term.double().sum() for term in terms])
        self.sums = totals.view(torch.int64).to(self.sums.device)

    def _totals(self) -> Tensor:
        return self.sums.cpu().view(torch.float64)


class TableMetric(SetMetric):
    """Accumulates the rows of a table. They are kept flat, so that a rank that has none needs to know no shape."""

    entries: list[Tensor]
    n_columns: Tensor

    def __init__(self, ignore_index: float | None, *settings: Any, **kwargs: Any) -> None:
        super().__init__(ignore_index, *settings, **kwargs)
        self.add_state("entries", [], dist_reduce_fx="cat")
        self.add_state("n_columns", torch.tensor(0), dist_reduce_fx="max")

    def sync(self, *args: Any, **kwargs: Any) -> None:
        """Gather the states of all ranks, as every torchmetrics class does."""
        # For an empty list torchmetrics would send a float tensor, which the other ranks cannot gather with theirs.
        for state in self.metric_state.values():
            if isinstance(state, list) and not state:
                state.append(self.n_columns.new_empty(0))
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
        """Return all rows as int64 on the CPU. If there are none, the empty table has ``min_columns``."""
        if int(self.n_columns) == 0:
            return torch.empty(0, min_columns, dtype=torch.int64, device="cpu")
        return dim_zero_cat(self.entries).cpu().view(-1, int(self.n_columns))


def _add_bits(stacked: Tensor) -> Tensor:
    """Add up the float64 sums of several ranks, which come and go as their bits."""
    return stacked.cpu().view(torch.float64).sum(0).view(torch.int64).to(stacked.device)


def _with_plain_keys(values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Escape the dollar signs in the names of groups, which matplotlib would read as mathematics."""
    return {key.replace("$", r"\$"): value for key, value in values.items()}
