"""Pivots that do not drift, for long paths. Each path solves a small linear system for every direction.

A path keeps the tableau's column of each flipped index in a *slot*. A direction is a combination of those columns and
of the drive, and its coefficients are the rates of the flipped variables and of the clock.
"""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, combine
from torch_speedcp._solver.pivoting.engine import Columns, Packing, Precision

# Up to this size a fresh factorisation is cheaper than keeping the inverse.
_FACTOR_UP_TO = 14
_RESIDUAL_TOLERANCE = 2e-15
# An inverse that has drifted is computed anew only at every so many solves.
_INVERT_EVERY = 8
_SPARE_SLOTS = 20
_MOST_NEW_SLOTS = 64


class Slots:
    """The engine's ``Pivots`` by solving for every direction, for B paths over W indices.

    Slot 0 belongs to the clock, and holds the drive. Any other slot whose index is the clock's is empty.

    Args:
        columns: the columns of the tableau.
        drive: b, (B, W), whose entry for the clock is zero.
        flipped: the indices whose x is free at the start, (B, f), padded with the clock's index W − 1.
        precision: says which rates count as zero.
        drive_size: the size of the terms that made b, if that differs from the size of b.
    """

    least_urgency = 0.0
    max_idle_paths = 0

    def __init__(
        self, columns: Columns, drive: Floats, flipped: Indices, precision: Precision, drive_size: float | None = None
    ) -> None:
        n_paths, width = drive.shape
        size = 1 + flipped.shape[1]
        capacity = size + _SPARE_SLOTS
        self._tableau_columns = columns
        self._zero_rate = precision.zero_rate
        self._clock = width - 1
        self._paths = np.arange(n_paths)

        self._index_in_slot = np.full((n_paths, capacity), self._clock)
        self._index_in_slot[:, 1:size] = flipped
        self._slot_of_index = np.zeros((n_paths, width), dtype=np.int32)
        self._columns = np.empty((capacity, n_paths, width))
        self._columns[0] = drive
        self._columns[1:size] = 0
        # The largest entry of each slot's column, and 0 for an empty slot.
        self._column_sizes = np.zeros((n_paths, capacity))
        self._column_sizes[:, 0] = drive_size or _sizes(drive)

        matrices = np.tile(np.eye(size), (n_paths, 1, 1))
        path, slot = np.nonzero(self._index_in_slot != self._clock)
        if len(path):
            index = self._index_in_slot[path, slot]
            first_columns = columns(path, index)
            self._columns[slot, path] = first_columns
            self._column_sizes[path, slot] = _sizes(first_columns)
            self._slot_of_index[path, index] = slot
            matrices[path, slot] = self._columns[:size, path, index].T
        self._systems = SlotSystems(matrices)

    @property
    def size(self) -> int:
        """The most slots that any path has used at once."""
        return self._systems.size

    def n_flipped(self) -> Indices:
        """Return how many indices of each running path are flipped now."""
        return (self._index_in_slot != self._clock).sum(1)

    def rates(self, sign: Floats) -> Floats:
        """Return how fast each path's free variables change in its next step, (B, W).

        The rates are scaled so that the sizes of their terms sum to 1, which gives ``zero_rate`` its unit.
        """
        size = self._systems.size
        column_sizes = self._column_sizes[:, :size]
        slot_rates = self._systems.directions(column_sizes) * (column_sizes > 0)
        slot_rates *= (sign / (np.abs(slot_rates) * column_sizes).sum(1))[:, None]
        rate = combine(slot_rates, self._columns[:size, : len(sign)].transpose(1, 0, 2))
        rate[self._paths[:, None], self._index_in_slot[:, :size]] = slot_rates
        rate[:, -1] = slot_rates[:, 0]
        return torch.hardshrink(torch.from_numpy(rate), self._zero_rate).numpy()

    def pivot(self, ids: Indices, index: Indices) -> None:
        paths = self._paths
        slot = self._slot_of_index[paths, index].astype(np.intp)
        # An index that has no slot takes one, and an index that has one gives it up.
        takes_slot = slot == 0
        takers = takes_slot.nonzero()[0]
        system_columns = np.empty((0, self._systems.size))
        if len(takers):
            new_slots = self._empty_slots(takers)
            new_columns = self._tableau_columns(ids[takers], index[takers])
            slot[takers] = new_slots
            self._columns[new_slots, takers] = new_columns
            self._column_sizes[takers, new_slots] = _sizes(new_columns)
            slot_indices = self._index_in_slot[takers, : self._systems.size]
            system_columns = new_columns[paths[: len(takers), None], slot_indices]
        system_rows = self._columns[: self._systems.size, paths, index].T
        self._systems.pivot(slot, takes_slot, system_columns, system_rows)
        self._slot_of_index[paths, index] = slot * takes_slot
        self._index_in_slot[paths, slot] = np.where(takes_slot, index, self._clock)
        self._column_sizes[paths, slot] *= takes_slot

    def pack(self, packing: Packing) -> None:
        self._index_in_slot = packing.apply(self._index_in_slot)
        self._slot_of_index = packing.apply(self._slot_of_index)
        self._column_sizes = packing.apply(self._column_sizes)
        self._paths = self._paths[: packing.count]
        packing.apply(self._columns[: self._systems.size].swapaxes(0, 1))
        self._systems.pack(packing)

    def _empty_slots(self, paths: Indices) -> Indices:
        """Return the first empty slot of each of ``paths``. If one of them has none, all systems grow by a slot."""
        n_paths = len(self._paths)
        size = self._systems.size
        if size == len(self._columns):
            self._add_capacity(min(size, _MOST_NEW_SLOTS))
        slots = (self._index_in_slot[paths, 1 : size + 1] == self._clock).argmax(1) + 1
        if slots.max() == size:
            self._columns[size, :n_paths] = 0
            self._systems.grow(n_paths)
        return slots

    def _add_capacity(self, n_slots: int) -> None:
        n_paths = len(self._paths)
        capacity = len(self._columns)
        columns = np.empty((capacity + n_slots, n_paths, self._clock + 1))
        columns[:capacity] = self._columns[:, :n_paths]
        self._columns = columns
        self._index_in_slot = np.hstack([self._index_in_slot, np.full((n_paths, n_slots), self._clock)])
        self._column_sizes = np.hstack([self._column_sizes, np.zeros((n_paths, n_slots))])


def padded_indices(flipped: Mask) -> Indices:
    """Return the indices at which each row of ``flipped`` (B, W − 1) is true, padded with the clock's index."""
    clock = flipped.shape[1]
    return np.sort(np.where(flipped, np.arange(clock), clock))[:, : flipped.sum(1).max()]


def _sizes(columns: Floats) -> Floats:
    """Return the largest entry of each of the ``columns`` (k, W), or 1 if that is larger."""
    return np.abs(columns).max(1, initial=1.0)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each of the ``matrices`` (B, f, f) by its own one of the ``vectors`` (B, f)."""
    return combine(vectors, matrices.transpose(0, 2, 1))


class SlotSystems:
    """The system G·dx = e₀ of each path, where G is (f, f) for f slots. A pivot changes one of its equations.

    Row 0 sets the driver's rate to 1, and row s holds one of the two variables of slot s still. Large systems keep
    G⁻¹ up to date by rank-one updates. Each direction from it is refined once and checked against G, and a path that
    fails the check is solved by a fresh LU factorisation, so drift never reaches a step.
    """

    def __init__(self, matrices: Floats) -> None:
        self.size = matrices.shape[1]
        self._matrices = matrices
        self._identity = np.eye(self.size)
        # The transpose of G⁻¹, whose row r is the response of dx to the right-hand side of equation r.
        self._responses: Floats | None = None
        self._n_solves = 0

    def directions(self, column_sizes: Floats) -> Floats:
        """Return dx, (B, f). The ``column_sizes`` (B, f) of the slots scale the check of its residual."""
        n_paths, size = column_sizes.shape
        matrices = self._matrices[:n_paths, :size, :size]
        if size <= _FACTOR_UP_TO:
            return self._solve(matrices)
        if self._responses is None:
            self._responses = np.tile(self._identity, (n_paths, 1, 1))
            self._responses[:, :size, :size] = self._invert(matrices)

        responses = self._responses[:n_paths, :size, :size]
        right_side = self._identity[0, :size]
        direction = responses[:, 0] + combine(right_side - _times(matrices, responses[:, 0]), responses)
        residual = np.abs(right_side - _times(matrices, direction)).max(1)
        is_exact = residual <= _RESIDUAL_TOLERANCE * (np.abs(direction) * column_sizes).sum(1)
        self._n_solves += 1
        if not is_exact.all():
            drifted = np.flatnonzero(~is_exact)
            direction[drifted] = self._solve(matrices[drifted])
            if self._n_solves % _INVERT_EVERY == 0:
                responses[drifted] = self._invert(matrices[drifted])
        return direction

    def grow(self, n_paths: int) -> None:
        """Add an empty slot to each of the first ``n_paths`` systems."""
        if self.size == len(self._identity):
            self._identity = np.eye(self.size + max(8, min(self.size, _MOST_NEW_SLOTS)))
            self._matrices = self._widened(self._matrices, n_paths)
            if self._responses is not None:
                self._responses = self._widened(self._responses, n_paths)
        self.size += 1

    def pivot(self, slot: Indices, takes_slot: Mask, columns: Floats, rows: Floats) -> None:
        """Hold the variable of ``slot`` that has blocked, and make its partner the driver.

        Args:
            slot: the slot of the index at which each path pivots, (B,).
            takes_slot: whether that slot was empty until now, (B,).
            columns: the tableau's column, at the slots' indices, for each path that takes a slot, (·, f).
            rows: the tableau's row of each path's index, at the slots' columns, (B, f).
        """
        n_paths, size = rows.shape
        paths = np.arange(n_paths)
        takers = np.flatnonzero(takes_slot)
        matrices = self._matrices[:n_paths, :size, :size]
        unit_rows = self._identity[slot, :size]
        matrices[takers, :, slot[takers]] = columns
        # The tableau's row gives the rate of y, and the unit row that of x. One goes to row 0 and one to the slot's.
        row_of_y = slot * takes_slot
        matrices[paths, row_of_y] = rows
        matrices[paths, slot - row_of_y] = unit_rows
        if self._responses is None:
            return

        responses = self._responses[:n_paths, :size, :size]
        if len(takers):
            all_columns = np.zeros((n_paths, size))
            all_columns[takers] = columns
            responses[takers, slot[takers]] = (unit_rows - combine(all_columns, responses))[takers]
        overlap = _times(responses, matrices[paths, slot])
        driver = responses[:, 0] / overlap[:, :1]
        # This is responses −= overlap ⊗ driver, which torch can do without a temporary array.
        torch.from_numpy(responses).addcmul_(
            torch.from_numpy(overlap[:, :, None]), torch.from_numpy(driver[:, None]), value=-1
        )
        responses[:, 0] = responses[paths, slot]
        responses[paths, slot] = driver

    def pack(self, packing: Packing) -> None:
        """Forget the systems of the paths that have ended."""
        packing.apply(self._matrices[:, : self.size, : self.size])
        if self._responses is not None:
            packing.apply(self._responses[:, : self.size, : self.size])

    def _widened(self, matrices: Floats, n_paths: int) -> Floats:
        wider = np.tile(self._identity, (n_paths, 1, 1))
        wider[:, : self.size, : self.size] = matrices[:n_paths]
        return wider

    def _solve(self, matrices: Floats) -> Floats:
        """Solve each system by an LU factorisation. A singular one gives NaN or infinity, which ends its path."""
        n_paths, size, _ = matrices.shape
        if size == 1:
            return np.ones((n_paths, 1))
        right_side = torch.from_numpy(self._identity[:size, :1]).expand(n_paths, size, 1)
        return torch.linalg.solve_ex(torch.from_numpy(matrices), right_side).result.numpy()[:, :, 0]

    @staticmethod
    def _invert(matrices: Floats) -> Floats:
        return torch.linalg.inv_ex(torch.from_numpy(matrices).mT).inverse.numpy()
