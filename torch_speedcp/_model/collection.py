"""Running a model over a loader, and gathering one row per sample on every rank."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.base import MAX_ROWS, CalibrationWarning
from torch_speedcp._calibrators.inputs import as_tensor
from torch_speedcp._model.batches import is_graph
from torch_speedcp._model.ranks import Ranks
from torch_speedcp._model.reader import Observation, Reader


@dataclass(frozen=True)
class Collected:
    """CPU rows in the loader's order. ``places`` (n, 2) holds each one's batch and its row in that batch."""

    rows: Observation
    places: Tensor
    name: str

    @property
    def target(self) -> Tensor:
        assert self.rows.target is not None  # collect() refuses rows without one
        return self.rows.target

    def take(self, rows: Tensor) -> Collected:
        return Collected(self.rows.take(rows), self.places[rows], self.name)

    def where(self, bad: Tensor) -> str:
        """The place of the first row that is True anywhere in ``bad``."""
        row = int(bad.nonzero()[0, 0])
        batch, within = self.places[row].tolist()
        return f"row {row} of {self.name} (batch {batch}, row {within}, without shuffling)"


class _Column:
    """Rows appended to one buffer, since joining a list of batches would need twice the memory."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._buffer: Tensor | None = None
        self._sparse: list[Tensor] = []

    def append(self, rows: Tensor) -> None:
        if rows.is_sparse:
            self._sparse.append(rows.cpu())
            return
        end, old = self._size + len(rows), self._buffer
        if old is not None and old.shape[1:] != rows.shape[1:]:
            raise ValueError(f"rows of shape {tuple(rows.shape[1:])} follow rows of shape {tuple(old.shape[1:])}")
        dtype = rows.dtype if old is None else torch.promote_types(old.dtype, rows.dtype)
        if old is None or end > len(old) or dtype != old.dtype:
            self._buffer = torch.empty(max(self._capacity, 2 * end), *rows.shape[1:], dtype=dtype, device="cpu")
            if old is not None:
                self._buffer[: self._size] = old[: self._size]
        self._buffer[self._size : end] = rows  # type: ignore[index]
        self._size = end

    def value(self) -> Tensor | None:
        if self._sparse:
            return torch.cat(self._sparse).coalesce()
        return None if self._buffer is None else self._buffer[: self._size]


def collect(
    model: nn.Module, reader: Reader, batches: Iterable[Any], stride: int, ranks: Ranks, mask: Any, name: str
) -> Collected:
    """Read this rank's ``batches``, which are every ``stride``-th of the whole, and join those of all ranks."""

    def own_part() -> list[Tensor | None]:
        columns: list[_Column] = []
        total = 0
        for number, batch in enumerate(batches):
            observation, batch = reader.read(model, batch)
            n_rows, number = len(observation.output), ranks.rank + number * stride
            if observation.target is None or len(observation.target) != n_rows:
                raise ValueError(f"batch {number} of {name} does not have one target for each of its {n_rows} outputs")
            rows = masked_rows(batch, mask, n_rows)
            _warn_of_training_nodes(batch, rows)
            if len(rows) < n_rows:
                observation = observation.take(rows)
            values = [getattr(observation, field.name) for field in fields(observation)]
            values.append(torch.stack([torch.full_like(rows, number), rows], 1))
            columns = columns or [_Column(min(MAX_ROWS, len(rows) * _length(batches))) for _ in values]
            for column, value in zip(columns, values, strict=True):
                if value is not None:
                    column.append(value.detach())
            total += len(rows)
            if total > MAX_ROWS:
                raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows; pass a random subset")
        values = [column.value() for column in columns]
        # A view would be sent with all of its buffer.
        return values if ranks.size == 1 else [None if value is None else value.clone() for value in values]

    parts = [part for part in ranks.all(own_part) if part]
    joined: list[Any] = [None]
    if parts:
        joined = (
            parts[0] if len(parts) == 1 else [None if c[0] is None else torch.cat(c) for c in zip(*parts, strict=True)]
        )
    if joined[-1] is None or len(joined[-1]) == 0:
        raise ValueError(f"{name} gave no rows; pass held-out data that the model did not train on")
    collected = Collected(Observation(*joined[:-1]), joined[-1], name)
    return collected if len(parts) == 1 else collected.take(collected.places[:, 0].argsort(stable=True))


def masked_rows(batch: Any, mask: Any, n_rows: int) -> Tensor:
    """The rows that ``mask`` picks: a tensor, the name of one in the batch, or a function of the batch."""
    rows = torch.arange(n_rows, device="cpu")
    is_nodes = is_graph(batch) and batch.num_nodes == n_rows
    if mask is None and is_nodes and "train_mask" in batch and "input_id" not in batch:
        raise ValueError(
            "this graph has a train_mask, so some of its nodes must not calibrate; pass mask=, the name of the "
            "attribute that marks held-out nodes"
        )
    if isinstance(mask, str):
        found = batch.get(mask) if isinstance(batch, dict) else getattr(batch, mask, None)
        if found is None:
            raise ValueError(f"mask={mask!r} is not in the batch; name one of its attributes or keys")
        mask = found
    if mask is not None:
        chosen = as_tensor(mask(batch) if callable(mask) else mask, "mask")
        if chosen.ndim != 1 or chosen.is_floating_point() or (chosen.dtype == torch.bool and len(chosen) != n_rows):
            raise ValueError(f"mask must be {n_rows} booleans or a vector of row numbers, not {tuple(chosen.shape)}")
        rows = rows[chosen].unique()
        if chosen.dtype == torch.long and len(rows) < len(chosen):
            raise ValueError("mask repeats row numbers; if it holds 0 and 1 as flags, convert it with .bool()")
    # A neighbour loader puts its seed nodes first, and the rest are context.
    return rows[rows < batch.batch_size] if is_nodes and "input_id" in batch else rows


def _warn_of_training_nodes(batch: Any, rows: Tensor) -> None:
    trained = getattr(batch, "train_mask", None) if is_graph(batch) else None
    if isinstance(trained, Tensor) and len(trained) == batch.num_nodes and trained.cpu()[rows].any():
        warnings.warn(
            "mask holds nodes of train_mask. Scores on training data are too small, so the sets will cover less than "
            "promised; calibrate on held-out nodes.",
            CalibrationWarning,
            stacklevel=2,
        )


def _length(batches: Any) -> int:
    try:
        return len(batches)
    except TypeError:
        return 1
