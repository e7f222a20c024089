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
    """Rows appended to one tensor for each part, since joining a list of batches would need twice the memory.

    About ``n_batches`` are expected. With ``pads``, an output of fewer classes than others has the rest ruled out.
    """

    def __init__(self, n_batches: int, pads: bool = False) -> None:
        self.floor = 0
        self._n_batches, self._pads, self._size = n_batches, pads, 0
        self._first: Examples | None = None
        self._dense: dict[str, Tensor] = {}
        self._sparse: dict[str, list[Tensor]] = {}

    def __len__(self) -> int:
        return self._size

    def append(self, rows: Examples) -> None:
        if len(rows) == 0:
            return
        self._first = self._first or rows.take(torch.arange(1, device="cpu"))
        if self._pads and self._size:
            width = max(rows.output.shape[-1], self._dense["output"].shape[-1])
            self._dense["output"] = _widened(self._dense["output"], width)
            rows = replace(rows, output=_widened(rows.output, width))
        end = self._size + len(rows)
        for name, part in rows.tensors().items():
            if part.is_sparse:
                self._sparse.setdefault(name, []).append(part.clone())
                continue
            old = self._dense.get(name)
            if old is not None and old.shape[1:] != part.shape[1:]:
                raise ValueError(f"rows of shape {tuple(part.shape[1:])} follow rows of shape {tuple(old.shape[1:])}")
            dtype = part.dtype if old is None else torch.promote_types(old.dtype, part.dtype)
            if old is None or end > len(old) or dtype != old.dtype:
                capacity = max(min(MAX_ROWS, len(rows) * self._n_batches), 2 * end)
                self._dense[name] = torch.empty(capacity, *part.shape[1:], dtype=dtype, device="cpu")
                if old is not None:
                    self._dense[name][: self._size] = old[: self._size]
            self._dense[name][self._size : end] = part
        self._size = end

    def restart(self, rows: Examples) -> None:
        """With these rows alone, whose number becomes the ``floor``."""
        self._dense, self._sparse, self._size, self.floor = {}, {}, 0, len(rows)
        self.append(rows)

    def value(self, compact: bool) -> Examples | None:
        """Unless ``compact`` it holds views, which would be sent to another rank with all of their buffers."""
        parts: dict[str, Any] = {name: torch.cat(each).coalesce() for name, each in self._sparse.items()}
        parts |= {
            name: each[: self._size].clone() if compact else each[: self._size] for name, each in self._dense.items()
        }
        return self._first and replace(self._first, **parts)


def padded(parts: list[Examples]) -> list[Examples]:
    """With outputs of one width, where the classes vary from batch to batch."""
    width = max((part.output.shape[-1] for part in parts if part.output.ndim == 2), default=0)
    return [replace(part, output=_widened(part.output, width)) if width else part for part in parts]


def _widened(output: Tensor, width: int) -> Tensor:
    missing = width - output.shape[-1]
    return torch.nn.functional.pad(output, (0, missing), value=-torch.inf) if missing else output


def pooled_once(parts: list[Examples]) -> list[Examples]:
    """What several ranks read by themselves, with no sample twice.

    A stream may shard itself by rank, give every rank the same samples, or pad the shards with a few of them. Only a
    repeat that chance cannot explain is dropped: data with few distinct rows has repeats within a rank too.
    """
    if len(parts) < 2:
        return parts
    # Each rank has drawn its own positions, and an image's mark is the same on all.
    marks = [_marks(part) if part.marks is None else part.marks[:, None].double() for part in parts]
    kept = [0]
    for number in range(1, len(parts)):
        if not any(_same_samples(parts[number], marks[number], parts[other], marks[other]) for other in kept):
            kept.append(number)
    parts, marks = [parts[number] for number in kept], [marks[number] for number in kept]
    kinds = torch.cat(marks).nan_to_num().unique(dim=0, return_inverse=True)[1].split([len(each) for each in marks])
    n_samples = [len(part if part.images is None else part.images.unique()) for part in parts]
    if any(len(each.unique()) < count for each, count in zip(kinds, n_samples, strict=True)):
        return parts
    return [part.without(torch.isin(kinds[n], torch.cat([kinds[0][:0], *kinds[:n]]))) for n, part in enumerate(parts)]


def _marks(part: Examples) -> Tensor:
    dense = [each for each in (part.target, part.output, part.z) if not each.is_sparse]
    return torch.cat([by_row(each)[:, :_KEY_COLUMNS].double() for each in dense], 1)


def _same_samples(first: Examples, marks: Tensor, second: Examples, other_marks: Tensor) -> bool:
    """In any order, and so with the rounding of other batches. Targets that all differ tell even under augmentation."""
    if marks.shape != other_marks.shape:
        return False
    columns = zip(marks.sort(0).values.T.float(), other_marks.sort(0).values.T.float(), strict=True)
    if all(same_but_for_rounding(own, other) for own, other in columns):
        return True
    own, other = (by_row(part.target)[:, 0].sort().values for part in (first, second))
    return own.is_floating_point() and len(own.unique()) > max(8, 0.9 * len(own)) and torch.equal(own, other)
