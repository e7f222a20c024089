"""Joining the rows of many batches, and of several ranks."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._model.reading.nested_tensors import same_but_for_rounding
from torch_speedcp._sets.rows import by_row

# Of a wide embedding or output, so many columns tell its rows apart.
_KEY_COLUMNS = 16


class Column:
    """Rows appended to one buffer, since joining a list of batches would need twice the memory."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._buffer: Tensor | None = None
        self._sparse: list[Tensor] = []

    def append(self, rows: Tensor) -> None:
        if rows.is_sparse:
            self._sparse.append(rows.clone())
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

    def value(self) -> Tensor:
        return torch.cat(self._sparse).coalesce() if self._buffer is None else self._buffer[: self._size]


def pooled_once(parts: list[dict[str, Tensor]], rows_per_sample: int) -> list[dict[str, Tensor]]:
    """What several ranks read by themselves, with no sample twice.

    A stream may shard itself by rank, give every rank the same samples, or pad the shards with a few of them. Only a
    repeat that chance cannot explain is dropped: data with few distinct rows has repeats within a rank too.
    """
    if len(parts) < 2:
        return parts
    if rows_per_sample > 1:  # each rank has drawn its own positions, and an image's mark is the same on all
        marks = [part["marks"][:, None].double() for part in parts]
    else:
        marks = [_marks(part) for part in parts]
    kept = [0]
    for number in range(1, len(parts)):
        if not any(_same_samples(parts[number], marks[number], parts[other], marks[other]) for other in kept):
            kept.append(number)
    parts, marks = [parts[number] for number in kept], [marks[number] for number in kept]
    kinds = torch.cat(marks).nan_to_num().unique(dim=0, return_inverse=True)[1].split([len(each) for each in marks])
    if any(len(each.unique()) * rows_per_sample < len(each) for each in kinds):
        return parts
    fresh = [~torch.isin(each, torch.cat([each[:0], *kinds[:number]])) for number, each in enumerate(kinds)]
    return [
        {key: value.index_select(0, rows.nonzero()[:, 0]) for key, value in part.items()}
        for part, rows in zip(parts, fresh, strict=True)
    ]


def _marks(part: dict[str, Tensor]) -> Tensor:
    dense = [part[key] for key in ("target", "output", "z") if not part[key].is_sparse]
    return torch.cat([by_row(each)[:, :_KEY_COLUMNS].double() for each in dense], 1)


def _same_samples(first: dict[str, Tensor], marks: Tensor, second: dict[str, Tensor], other_marks: Tensor) -> bool:
    """In any order, and so with the rounding of other batches. Targets that all differ tell even under augmentation."""
    if marks.shape != other_marks.shape:
        return False
    columns = zip(marks.sort(0).values.T.float(), other_marks.sort(0).values.T.float(), strict=True)
    if all(same_but_for_rounding(own, other) for own, other in columns):
        return True
    own, other = (by_row(part["target"])[:, 0].sort().values for part in (first, second))
    return own.is_floating_point() and len(own.unique()) > max(8, 0.9 * len(own)) and torch.equal(own, other)
