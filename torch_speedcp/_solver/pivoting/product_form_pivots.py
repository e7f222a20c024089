"""Pivots in product form, for short paths: a direction is a column of the first tableau plus the earlier directions."""

from __future__ import annotations

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices, combine, packed
from torch_speedcp._solver.pivoting.engine import Columns

_FIRST_CAPACITY = 8


class Updates:
    """The engine's ``Pivots`` for B paths over W indices, which start with nothing flipped and with ``drive`` (B, W).

    Step r had the rates hᵣ and was blocked at the index jᵣ. The next direction is the new driver's column a plus
    Σ wᵣhᵣ, where wᵣ cancels what the terms before it leave at jᵣ. So L·w = −a[j] with the triangle L[r, q] = h_q[jᵣ],
    and a pivot adds one row to −L⁻¹. Nothing is solved, but rounding adds up, and a step costs more than the last.
    """

    least_urgency = 1e-9

    def __init__(self, columns: Columns, drive: Floats) -> None:
        count, self._width = drive.shape
        self._columns_of, self._size = columns, 0
        self._starts = np.arange(count) * self._width
        self._rates = np.empty((_FIRST_CAPACITY, *drive.shape))
        self._rates[0] = drive
        self._rates[0, ..., -1] = 1
        self._flat_rates = self._rates.reshape(_FIRST_CAPACITY, -1)
        self._inverse = np.zeros((count, _FIRST_CAPACITY, _FIRST_CAPACITY))
        # These two index the paths' rates as one flat array.
        self._blockers = np.empty((count, _FIRST_CAPACITY), dtype=np.intp)
        self._flipped = np.zeros(drive.size, dtype=bool)

    def rates(self, sign: Floats) -> Floats:
        rate = self._rates[self._size]
        if self._size:
            np.multiply(self._direction, sign[:, None], out=rate)
        return rate

    def pivot(self, ids: Indices, index: Indices) -> None:
        last = self._size
        self._size = size = last + 1
        if size == len(self._rates):
            self._grow()
        at = index + self._starts
        column, flipped = self._columns_of(ids, index), self._flipped[at]
        flat_column, self._flipped[at] = column.reshape(-1), ~flipped
        if np.count_nonzero(flipped):
            # The variable that was free at the start is free again, and acts on its own equation alone.
            column[flipped] = 0
            flat_column[at[flipped]] = -1

        row, inverse = self._flat_rates[:size].take(at, 1), self._inverse[..., :size, :size]
        pivot = -row[last]
        row[last] = inverse[..., last, last] = 1
        inverse[..., last, :] = combine(row.T, inverse) / pivot[:, None]
        self._blockers[..., last] = at
        weights = combine(flat_column[self._blockers[..., :size]], inverse.swapaxes(-1, -2))
        column += combine(weights, self._rates[:size].swapaxes(0, -2))
        flat_column[at] = 1
        self._direction = column

    def pack(self, holes: Indices, tail: Indices, count: int) -> None:
        size = self._size
        self._rates[: size + 1, holes] = self._rates[: size + 1, tail]
        self._inverse[holes, :size, :size] = self._inverse[tail, :size, :size]
        self._blockers[holes] = self._blockers[tail] + ((holes - tail) * self._width)[:, None]
        packed(self._flipped.reshape(-1, self._width), holes, tail, count)
        self._rates, self._inverse = self._rates[:, :count], self._inverse[:count]
        self._blockers, self._starts = self._blockers[:count], self._starts[:count]

    def _grow(self) -> None:
        size = self._size
        rates = np.empty((2 * size, *self._rates.shape[1:]))
        inverse = np.zeros((len(self._inverse), 2 * size, 2 * size))
        rates[:size], inverse[..., :size, :size] = self._rates, self._inverse
        self._rates, self._flat_rates, self._inverse = rates, rates.reshape(2 * size, -1), inverse
        self._blockers = np.concatenate([self._blockers, self._blockers], -1)
