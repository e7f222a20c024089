"""Joining the rows of many batches, and of several ranks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._model.reading.nested_tensors import same_but_for_rounding
from torch_speedcp._sets.rows import Examples, by_row

# Of a wide embedding or output, so many columns tell its rows apart.
_KEY_COLUMNS = 16


class Buffer:
    """Rows that are appended in place, since joining a list of batches at the end would need twice the memory.

    Args:
        n_batches: about how many batches are expected, or 0 if that is not known.
        pads: whether the number of classes varies. An output with fewer than others has the rest ruled out.

    Attributes:
        floor: the number of rows at the last ``restart``.
    """

    def __init__(self, n_batches: int, pads: bool = False) -> None:
        self.floor = 0
        self._n_batches = n_batches
        self._pads = pads
        self._size = 0
        self._first_row: Examples | None = None
        self._dense: dict[str, Tensor] = {}
        self._sparse: dict[str, list[Tensor]] = {}

    def __len__(self) -> int:
        return self._size

    def append(self, rows: Examples) -> None:
        """Copy rows to the end of the buffer. If the number of classes may vary, the narrower outputs are padded."""
        if len(rows) == 0:
            return
        if self._first_row is None:  # it keeps the fields that are no tensors
            self._first_row = rows.take(torch.arange(1, device="cpu"))
        if self._pads and self._size:
            width = max(rows.output.shape[-1], self._dense["output"].shape[-1])
            self._dense["output"] = _widened(self._dense["output"], width)
            rows = replace(rows, output=_widened(rows.output, width))
        for name, values in rows.tensors().items():
            if values.is_sparse:
                self._sparse.setdefault(name, []).append(values.clone())
            else:
                self._with_room_for(name, values)[self._size : self._size + len(rows)] = values
        self._size += len(rows)

    def restart(self, rows: Examples) -> None:
        """Keep these ``rows`` alone."""
        self._dense = {}
        self._sparse = {}
        self._size = 0
        self.floor = len(rows)
        self.append(rows)

    def value(self, compact: bool) -> Examples | None:
        """Return the rows, if there are any.

        Unless ``compact``, they are views, which would be sent to another rank with all of the buffer behind them.
        """
        if self._first_row is None:
            return None
        tensors: dict[str, Any] = {name: torch.cat(pieces).coalesce() for name, pieces in self._sparse.items()}
        for name, storage in self._dense.items():
            filled = storage[: self._size]
            tensors[name] = filled.clone() if compact else filled
        return replace(self._first_row, **tensors)

    def _with_room_for(self, name: str, values: Tensor) -> Tensor:
        """Return the storage of the field ``name``, after growing it or widening its dtype as ``values`` need."""
        storage = self._dense.get(name)
        dtype = values.dtype
        needed = self._size + len(values)
        if storage is not None:
            if storage.shape[1:] != values.shape[1:]:
                raise ValueError(
                    f"rows of shape {tuple(values.shape[1:])} follow rows of shape {tuple(storage.shape[1:])}"
                )
            dtype = torch.promote_types(storage.dtype, dtype)
            if needed <= len(storage) and dtype == storage.dtype:
                return storage
        expected = min(MAX_ROWS, len(values) * self._n_batches)
        larger = torch.empty(max(expected, 2 * needed), *values.shape[1:], dtype=dtype, device="cpu")
        if storage is not None:
            larger[: self._size] = storage[: self._size]
        self._dense[name] = larger
        return larger


def padded(pieces: list[Examples]) -> list[Examples]:
    """Return the pieces with outputs of one width, where the number of classes varies from batch to batch."""
    width = max((rows.output.shape[-1] for rows in pieces if rows.output.ndim == 2), default=0)
    if not width:
        return pieces
    return [replace(rows, output=_widened(rows.output, width)) for rows in pieces]


def pooled_once(by_rank: list[Examples]) -> list[Examples]:
    """Return the rows that several ranks read by themselves, with no sample twice.

    A stream may shard itself by rank, give every rank the same samples, or pad the shards with a few of them. Only a
    repeat that chance cannot explain is dropped: data with few distinct rows has repeats within a rank too.
    """
    if len(by_rank) < 2:
        return by_rank
    shards: list[Examples] = []
    keys: list[Tensor] = []
    for rows in by_rank:
        row_keys = _keys_of(rows)
        if not any(_same_samples(rows, row_keys, *shard) for shard in zip(shards, keys, strict=True)):
            shards.append(rows)
            keys.append(row_keys)

    # Equal rows get the same number, on whichever rank they are.
    _, numbers = torch.cat(keys).nan_to_num().unique(dim=0, return_inverse=True)
    numbers_by_shard = numbers.split([len(rows) for rows in shards])
    for rows, shard_numbers in zip(shards, numbers_by_shard, strict=True):
        n_samples = len(rows) if rows.images is None else len(rows.images.unique())
        if len(shard_numbers.unique()) < n_samples:
            return shards

    without_padding = []
    n_earlier = 0
    for rows, shard_numbers in zip(shards, numbers_by_shard, strict=True):
        without_padding.append(rows.without(torch.isin(shard_numbers, numbers[:n_earlier])))
        n_earlier += len(rows)
    return without_padding


def _widened(output: Tensor, width: int) -> Tensor:
    n_missing = width - output.shape[-1]
    return torch.nn.functional.pad(output, (0, n_missing), value=-torch.inf) if n_missing else output


def _keys_of(rows: Examples) -> Tensor:
    """Return a matrix whose rows tell the samples apart."""
    if rows.marks is not None:  # each rank has drawn its own positions, but an image's mark is the same on all
        return rows.marks[:, None].double()
    dense = [values for values in (rows.target, rows.output, rows.z) if not values.is_sparse]
    return torch.cat([by_row(values)[:, :_KEY_COLUMNS].double() for values in dense], 1)


def _same_samples(first: Examples, first_keys: Tensor, second: Examples, second_keys: Tensor) -> bool:
    """Return whether two ranks read the same samples, in any order, and so with the rounding of other batches."""
    if first_keys.shape != second_keys.shape:
        return False
    first_columns = first_keys.sort(0).values.T.float()
    second_columns = second_keys.sort(0).values.T.float()
    if all(map(same_but_for_rounding, first_columns, second_columns)):
        return True
    # Under augmentation only the targets are the same. They tell if nearly all of them differ.
    first_targets = by_row(first.target)[:, 0].sort().values
    second_targets = by_row(second.target)[:, 0].sort().values
    are_distinct = len(first_targets.unique()) > max(8, 0.9 * len(first_targets))
    return first_targets.is_floating_point() and are_distinct and torch.equal(first_targets, second_targets)
