"""Pivots that do not drift: each path keeps the columns of its flipped indices, and solves for every direction."""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, combine, packed
from torch_speedcp._solver.pivoting.engine import Columns, Precision

# Up to this size a fresh factorisation is cheaper than keeping the inverse.
_FACTOR_UP_TO = 14
_RESIDUAL_TOLERANCE = 2e-15
_INVERT_EVERY = 8
_SPARE_SLOTS = 20


class Slots:
    """The engine's ``Pivots`` for B paths over W indices.

    Args:
        columns: those of the tableau.
        drive: b, (B, W), whose entry for the clock is zero.
        flipped: the indices whose x is free at the start, (B, f), padded with W − 1.
        drive_size: the size of the terms that made b, if that is not its own.

    Slot 0 is the clock's. ``indices`` (B, ·) holds each slot's index; a slot that points at the clock is free.
    """

    least_urgency = 0.0

    def __init__(
        self, columns: Columns, drive: Floats, flipped: Indices, precision: Precision, drive_size: float | None = None
    ) -> None:
        count, width = drive.shape
        self._columns_of, self._zero_rate, self._clock = columns, precision.zero_rate, width - 1
        size, self._paths = 1 + flipped.shape[1], np.arange(count)
        self.indices = np.full((count, size + _SPARE_SLOTS), self._clock)
        self.indices[:, 1:size] = flipped
        self._weights = np.zeros((count, size + _SPARE_SLOTS))
        self._weights[:, 0] = drive_size or _sizes(drive)
        self._columns = np.empty((size + _SPARE_SLOTS, count, width))
        self._columns[0], self._columns[1:size] = drive, 0
        self._slot_of = np.zeros((count, width), dtype=np.int32)
        matrices = np.tile(np.eye(size), (count, 1, 1))
        path, slot = np.nonzero(self.indices != self._clock)
        if len(path):
            index = self.indices[path, slot]
            self._columns[slot, path] = new = columns(path, index)
            self._weights[path, slot], self._slot_of[path, index] = _sizes(new), slot
            matrices[path, slot] = self._columns[:size, path, index].T
        self._systems = SlotSystems(matrices)

    @property
    def size(self) -> int:
        """The most slots that a path has held at once."""
        return self._systems.size

    def held(self) -> Indices:
        """How many slots each live path holds now."""
        return (self.indices != self._clock).sum(1)

    def rates(self, sign: Floats) -> Floats:
        """Scaled so that their terms sum to 1 in size."""
        count, size = len(sign), self._systems.size
        weights = self._weights[:, :size]
        direction = self._systems.directions(weights) * (weights > 0)
        direction *= (sign / (np.abs(direction) * weights).sum(1))[:, None]
        rate = combine(direction, self._columns[:size, :count].transpose(1, 0, 2))
        rate[self._paths[:, None], self.indices[:, :size]] = direction
        rate[:, -1] = direction[:, 0]
        return torch.hardshrink(torch.from_numpy(rate), self._zero_rate).numpy()

    def pivot(self, ids: Indices, index: Indices) -> None:
        paths = self._paths
        slot = self._slot_of[paths, index].astype(np.intp)
        entering = slot == 0
        entered = entering.nonzero()[0]
        column = np.empty((0, self._systems.size))
        if len(entered):
            slot[entered] = free = self._free_slots(entered)
            self._columns[free, entered] = new = self._columns_of(ids[entered], index[entered])
            self._weights[entered, free] = _sizes(new)
            column = new[paths[: len(entered), None], self.indices[entered, : self._systems.size]]
        self._systems.pivot(slot, entering, column, self._columns[: self._systems.size, paths, index].T)
        self._slot_of[paths, index] = slot * entering
        self.indices[paths, slot] = np.where(entering, index, self._clock)
        self._weights[paths, slot] *= entering

    def pack(self, holes: Indices, tail: Indices, count: int) -> None:
        self.indices, self._weights, self._slot_of = (
            packed(each, holes, tail, count) for each in (self.indices, self._weights, self._slot_of)
        )
        self._paths = self._paths[:count]
        packed(self._columns[: self._systems.size].swapaxes(0, 1), holes, tail, count)
        self._systems.move(tail, holes)

    def _free_slots(self, paths: Indices) -> Indices:
        count, size = len(self._paths), self._systems.size
        if size == len(self._columns):
            extra = min(size, 64)
            columns = np.empty((size + extra, count, self._clock + 1))
            columns[:size] = self._columns[:, :count]
            self._columns = columns
            self.indices = np.hstack([self.indices, np.full((count, extra), self._clock)])
            self._weights = np.hstack([self._weights, np.zeros((count, extra))])
        free = (self.indices[paths, 1 : size + 1] == self._clock).argmax(1) + 1
        if free.max() == size:
            self._columns[size, :count] = 0
            self._systems.grow(count)
        return free


def padded_indices(flipped: Mask) -> Indices:
    """The indices at which each row of ``flipped`` (B, W − 1) is true, padded with the clock's."""
    clock = flipped.shape[1]
    return np.sort(np.where(flipped, np.arange(clock), clock))[:, : flipped.sum(1).max()]


def _sizes(columns: Floats) -> Floats:
    return np.abs(columns).max(1, initial=1.0)


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return combine(vectors, matrices.transpose(0, 2, 1))


class SlotSystems:
    """G·dx = e₀ for each path, where G is (f, f) and a pivot changes one of its equations.

    Row 0 sets the driver's rate to 1, and row s holds one of the two variables of slot s still. Large systems keep
    G⁻¹ by rank-one updates. Each direction from it is refined once and checked against G, and a path that fails the
    check is solved by a fresh LU factorisation, so drift never reaches a step.
    """

    def __init__(self, matrices: Floats) -> None:
        self.size = matrices.shape[1]
        self._matrices = matrices
        self._identity = np.eye(self.size)
        self._responses: Floats | None = None  # G⁻ᵀ: row r is the response to equation r
        self._solves = 0

    def directions(self, weights: Floats) -> Floats:
        """dx (B, f). ``weights`` (B, f) are the sizes of the slots' columns, which scale the residual check."""
        count, size = weights.shape
        matrices = self._matrices[:count, :size, :size]
        if size <= _FACTOR_UP_TO:
            return self._solve(matrices)
        if self._responses is None:
            self._responses = np.tile(self._identity, (count, 1, 1))
            self._responses[:, :size, :size] = self._invert(matrices)
        responses, unit = self._responses[:count, :size, :size], self._identity[0, :size]
        direction = responses[:, 0] + combine(unit - _apply(matrices, responses[:, 0]), responses)
        residual = np.abs(unit - _apply(matrices, direction)).max(1)
        exact = residual <= _RESIDUAL_TOLERANCE * (np.abs(direction) * weights).sum(1)
        self._solves += 1
        if not exact.all():
            drifted = np.flatnonzero(~exact)
            direction[drifted] = self._solve(matrices[drifted])
            if self._solves % _INVERT_EVERY == 0:
                responses[drifted] = self._invert(matrices[drifted])
        return direction

    def grow(self, count: int) -> None:
        """Add a free slot to each of the first ``count`` systems."""
        if self.size == len(self._identity):
            self._identity = np.eye(self.size + max(8, min(self.size, 64)))
            self._matrices = self._widened(self._matrices, count)
            if self._responses is not None:
                self._responses = self._widened(self._responses, count)
        self.size += 1

    def pivot(self, slot: Indices, entering: Mask, column: Floats, row: Floats) -> None:
        """Make ``slot``'s equation the driver's, and hold the variable that blocked in its place.

        ``row`` (B, f) is the tableau's row of the slot's index. ``column`` (entering.sum(), f) is the tableau's
        column for each slot that was free until now.
        """
        count, size = row.shape
        paths, entered = np.arange(count), np.flatnonzero(entering)
        matrices, unit = self._matrices[:count, :size, :size], self._identity[slot, :size]
        matrices[entered, :, slot[entered]] = column
        tableau_row = slot * entering
        matrices[paths, tableau_row] = row
        matrices[paths, slot - tableau_row] = unit
        if self._responses is None:
            return
        responses = self._responses[:count, :size, :size]
        if len(entered):
            others = np.zeros((count, size))
            others[entered] = column
            responses[entered, slot[entered]] = (unit - combine(others, responses))[entered]
        overlap = _apply(responses, matrices[paths, slot])
        driver = responses[:, 0] / overlap[:, :1]
        torch.from_numpy(responses).addcmul_(
            torch.from_numpy(overlap[:, :, None]), torch.from_numpy(driver[:, None]), value=-1
        )
        responses[:, 0] = responses[paths, slot]
        responses[paths, slot] = driver

    def move(self, sources: Indices, targets: Indices) -> None:
        for array in (self._matrices, self._responses):
            if array is not None:
                array[targets, : self.size, : self.size] = array[sources, : self.size, : self.size]

    def _widened(self, array: Floats, count: int) -> Floats:
        wider = np.tile(self._identity, (count, 1, 1))
        wider[:, : self.size, : self.size] = array[:count]
        return wider

    def _solve(self, matrices: Floats) -> Floats:
        count, size, _ = matrices.shape
        if size == 1:
            return np.ones((count, 1))
        unit = torch.from_numpy(self._identity[:size, :1]).expand(count, size, 1)
        return torch.linalg.solve_ex(torch.from_numpy(matrices), unit).result.numpy()[:, :, 0]

    @staticmethod
    def _invert(matrices: Floats) -> Floats:
        return torch.linalg.inv_ex(torch.from_numpy(matrices).mT).inverse.numpy()
