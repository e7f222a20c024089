"""Pivots in product form, for short paths: a direction is a column of the first tableau plus the earlier directions."""

from __future__ import annotations

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices, combine, packed
from torch_speedcp._solver.engine import Columns

_FIRST_CAPACITY = 8


class Updates:
    """The engine's ``Pivots`` for B paths over W indices, which start with nothing flipped and with ``drive`` (B, W).

    Step r had the rates hᵣ and was blocked at the index jᵣ. The next direction is the new driver's column a plus
    Σ wᵣhᵣ, where wᵣ cancels what the terms before it leave at jᵣ. So L·w = −a[j] with the triangle L[r, q] = h_q[jᵣ],
    and a pivot adds one row to −L⁻¹. Nothing is solved, but rounding adds up, and a step costs more than the last.
    """

    least_urgency = 1e-9

    def __init__(self, columns: Columns, drive: Floats) -> None:
        count, width = drive.shape
        self._columns_of, self._size = columns, 0
        self._starts = np.arange(0, drive.size, width)
        self._rates = np.empty((_FIRST_CAPACITY, count, width))
        self._rates[0] = drive
        self._rates[0, :, -1] = 1
        self._inverse = np.zeros((count, _FIRST_CAPACITY, _FIRST_CAPACITY))
        self._blockers = np.empty((count, _FIRST_CAPACITY), dtype=np.intp)
        self._flipped = np.zeros((count, width), dtype=bool)

    def rates(self, sign: Floats) -> Floats:
        rate = self._rates[self._size, : len(sign)]
        if self._size:
            np.multiply(self._direction, sign[:, None], out=rate)
        return rate

    def pivot(self, ids: Indices, index: Indices) -> None:
        last, count = self._size, len(ids)
        self._size = size = last + 1
        if size == len(self._rates):
            self._grow(count)
        at = index + self._starts
        column, flipped = self._columns_of(ids, index), self._flipped.take(at)
        self._flipped.put(at, ~flipped)
        if np.count_nonzero(flipped):
            # The variable that was free at the start is free again, and acts on its own equation alone.
            column[flipped] = 0
            column.put(at[flipped], -1)

        rates, inverse = self._rates[:size], self._inverse[:, :size, :size]
        row = rates.reshape(size, -1).take(at, 1).T
        pivot = -row[:, last:]
        row[:, last] = inverse[:, last, last] = 1
        np.divide((row[:, None] @ inverse)[:, 0], pivot, out=inverse[:, last])
        self._blockers[:, last] = index
        weights = inverse @ column.take(self._blockers[:, :size] + self._starts[:, None])[:, :, None]
        column += combine(weights[:, :, 0], rates[:, :count].transpose(1, 0, 2))
        column.put(at, 1)
        self._direction = column

    def pack(self, holes: Indices, tail: Indices, count: int) -> None:
        size = self._size
        self._rates[: size + 1, holes] = self._rates[: size + 1, tail]
        self._inverse[holes, :size, :size] = self._inverse[tail, :size, :size]
        self._inverse, self._starts = self._inverse[:count], self._starts[:count]
        self._blockers = packed(self._blockers, holes, tail, count)
        self._flipped = packed(self._flipped, holes, tail, count)

    def _grow(self, count: int) -> None:
        size = self._size
        rates, inverse = np.empty((2 * size, count, self._rates.shape[2])), np.zeros((count, 2 * size, 2 * size))
        rates[:size], inverse[:, :size, :size] = self._rates[:, :count], self._inverse
        self._rates, self._inverse, self._blockers = rates, inverse, np.hstack([self._blockers, self._blockers])
