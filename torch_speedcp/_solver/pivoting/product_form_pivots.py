"""Pivots in product form, for short paths. A direction is a column of the first tableau plus earlier directions."""

from __future__ import annotations

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices
from torch_speedcp._solver.pivoting.engine import Columns, Packing

_FIRST_CAPACITY = 8
# The arithmetic of idle paths with this many rates in all costs about as much as the calls that drop them.
_IDLE_RATES = 1000


class Updates:
    """The engine's ``Pivots`` in product form, for B paths that start with no index flipped.

    Say that step r had the rates hᵣ and was blocked at the index jᵣ. The next direction is the new driver's column a
    plus Σ wᵣhᵣ, where the weight wᵣ cancels what the terms before it leave at jᵣ. So L·w = −a[j], with the lower
    triangle L[r, q] = h_q[jᵣ]. We keep −L⁻¹, to which each pivot adds one row.

    Nothing is solved, so the first steps are cheap. But rounding adds up, and each step costs more than the last.

    Args:
        columns: the columns of the first tableau.
        drive: b, (B, W).
    """

    least_urgency = 1e-9

    def __init__(self, columns: Columns, drive: Floats) -> None:
        n_paths, width = drive.shape
        self.max_idle_paths = _IDLE_RATES // width
        self._columns = columns
        self._width = width
        self._n_pivots = 0
        self._direction = drive
        # A *cell* is one index of one path, numbered as in a flattened array (B, W).
        self._first_cells = np.arange(n_paths) * width
        self._is_flipped = np.zeros((n_paths, width), dtype=bool)

        self._rates = np.empty((_FIRST_CAPACITY, n_paths, width))
        self._rates[0] = drive
        self._rates[0, :, -1] = 1  # the clock drives the first step
        self._rates_by_cell = self._rates.reshape(_FIRST_CAPACITY, -1)
        self._blocked_cells = np.empty((_FIRST_CAPACITY, n_paths), dtype=np.intp)
        self._inverse = np.zeros((n_paths, _FIRST_CAPACITY, _FIRST_CAPACITY))

    def rates(self, sign: Floats) -> Floats:
        rate = self._rates[self._n_pivots]
        if self._n_pivots:
            np.multiply(self._direction, sign[:, None], out=rate)
        return rate

    def pivot(self, ids: Indices, index: Indices) -> None:
        last = self._n_pivots
        size = self._n_pivots = last + 1
        if size == len(self._rates):
            self._grow()
        cells = np.add(index, self._first_cells, out=self._blocked_cells[last])

        # Add the row h[j] to L, and so one row to −L⁻¹. Contiguous operands make these small products quicker.
        inverse = self._inverse[:, :size, :size]
        new_row = self._rates_by_cell[:size].take(cells, 1)
        new_row *= -np.reciprocal(new_row[last], out=inverse[:, last, last])
        inverse[:, last, None] = new_row.T.copy()[:, None] @ inverse

        direction = self._driver_columns(ids, index, cells)
        weights = direction.take(self._blocked_cells[:size].T)[:, None] @ inverse.transpose(0, 2, 1)
        direction += (weights @ self._rates[:size].transpose(1, 0, 2))[:, 0]
        direction.put(cells, 1.0)
        self._direction = direction

    def pack(self, packing: Packing) -> None:
        size = self._n_pivots
        gaps = packing.gaps
        sources = packing.sources
        self._rates[: size + 1, gaps] = self._rates[: size + 1, sources]
        self._inverse[gaps, :size, :size] = self._inverse[sources, :size, :size]
        self._blocked_cells[:size, gaps] = self._blocked_cells[:size, sources] + (gaps - sources) * self._width
        self._is_flipped = packing.apply(self._is_flipped)
        self._rates = self._rates[:, : packing.count]
        self._inverse = self._inverse[: packing.count]
        self._blocked_cells = self._blocked_cells[:, : packing.count]
        self._first_cells = self._first_cells[: packing.count]

    def _driver_columns(self, ids: Indices, index: Indices, cells: Indices) -> Floats:
        """Flip each path's ``index``, and return the column (B, W) of the variable that becomes free there."""
        columns = self._columns(ids, index)
        was_flipped = self._is_flipped.take(cells)
        self._is_flipped.put(cells, ~was_flipped)
        returning = was_flipped.nonzero()[0]
        if len(returning):
            # The variable that was free at the start is free again, and acts on its own equation alone.
            columns[returning] = 0
            columns.put(cells[returning], -1.0)
        return columns

    def _grow(self) -> None:
        """Double the number of steps that can be stored."""
        size, n_paths, width = self._rates.shape
        rates = np.empty((2 * size, n_paths, width))
        rates[:size] = self._rates
        inverse = np.zeros((n_paths, 2 * size, 2 * size))
        inverse[:, :size, :size] = self._inverse
        self._rates = rates
        self._rates_by_cell = rates.reshape(2 * size, -1)
        self._inverse = inverse
        self._blocked_cells = np.concatenate([self._blocked_cells, self._blocked_cells])
