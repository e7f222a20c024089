"""Complementary pivoting along many piecewise-linear paths in lockstep. Every path of the package runs on this.

Each index i carries a pair of variables (xᵢ, yᵢ), tied by a tableau T and a drive b to the clock t:

    dy = b·dt + T·dx

For a point the pair is its dual v, in a box of width 1, and its residual ρ. One of the two is held still and the
other is free within its bounds: x is held, unless the index is *flipped*. When a free variable reaches a bound it is
held there, and its partner drives the next step while dt is solved for, as in Lemke's method. That system stays
non-singular where the elbow's matrix is singular, and the step then has dt = 0.

Solves and large products are torch. Indexing, ratio tests and tiny products work on NumPy views of the same memory,
whose calls cost a fraction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch

from torch_speedcp._solver.slots import Floats, Indices, Mask, SlotSystems, combine

# A step stops this much short of its bound, so that no room ever reaches zero or changes sign.
SHORT = 1 - 2.0**-50
_NO_ROOM = 1e-40
_CYCLE_CHECK_EVERY = 32
_SPARE_SLOTS = 20


class SolverError(ArithmeticError):
    """No answer passed the check of the optimality conditions, so none is returned."""


class Status(IntEnum):
    ARRIVED = 0
    RAY = 1  # nothing blocks the step
    STOPPED = 2  # by the caller
    LOST = 3  # to rounding: a singular system, a cycle, or a clock that ran backwards


@dataclass(frozen=True)
class Precision:
    """How a path treats rounding. Callers verify every result without regard to these.

    A rate under ``zero_rate`` times the size of its terms is zero. Each bound is moved outwards by a random 1 to 2
    times ``widening``, so that no two events tie: such a path is unique and cannot cycle.
    """

    zero_rate: float = 3e-15
    widening: float = 1e-13
    seed: int = 0


@dataclass(frozen=True)
class Ends:
    """Where B paths over d columns of Φ and w points ended.

    ``status`` is (B,), ``position`` and ``in_elbow`` are (B, w), and ``d_eta`` (B, d) is the change in η. ``rate``
    (B, d + w + 1) is the direction of the last step in the free variables and the clock.
    """

    status: np.ndarray
    position: Floats
    in_elbow: Mask
    d_eta: Floats
    rate: Floats

    def take(self, rows: Indices) -> Ends:
        return Ends(*(part[rows] for part in vars(self).values()))


def rooms(
    position: Floats, residual: Floats, in_elbow: Mask, n_linear: int, precision: Precision, unit: float
) -> Floats:
    """How far each free variable can rise and fall, (2, ..., n_linear + n + 1), in the order η, points, clock.

    ``position`` (..., n) is v + α, in [0, 1]. Outside the elbow, |``residual``| is the distance of ρ from zero, and
    ``unit`` is the size of the terms of ρ.
    """
    n_points = position.shape[-1]
    room = np.full((2, *position.shape[:-1], n_linear + n_points + 1), np.inf)
    rise, fall = room[..., n_linear:-1]
    extra = precision.widening * (1 + np.random.default_rng(precision.seed).random(n_points))
    distance, above = np.abs(residual) + unit * extra, position > 0.5
    rise[:] = np.where(in_elbow, np.maximum(1 - position, 0) + extra, np.where(above, np.inf, distance))
    fall[:] = np.where(in_elbow, np.maximum(position, 0) + extra, np.where(above, distance, np.inf))
    room[1] *= -1
    return room


def read_rooms(room: Floats) -> tuple[Floats, Mask]:
    """The positions and the elbow that the rooms (2, ..., n) of points describe."""
    with np.errstate(invalid="ignore"):  # a point without bounds
        middle = room[0] + room[1]
    in_elbow = np.isfinite(middle)
    return np.where(in_elbow, 0.5 - 0.5 * middle, middle > 0), in_elbow


class Paths:
    """B paths over W indices, of which the last is the clock.

    Args:
        columns: takes path numbers (k,) and indices (k,) to those columns of T, (k, W), and their sizes, (k,).
        drive: b, (B, W). The clock's entry is zero here and in every column.
        drive_size: the size of the terms that made b, (B,).
        room: from ``rooms``, (2, B, W). It is overwritten.
        length: the value of t at which each path ends, (B,).
        flipped: the indices whose x is free at the start, (B, f), padded with W − 1.
        n_watched: how many leading indices have their total change summed in ``moved``.

    While ``steps`` runs, ``ids``, ``time``, ``room``, ``moved``, ``rate`` and ``slots`` describe the live paths.
    Afterwards ``status``, ``final_room``, ``final_moved`` and ``final_rate`` describe all B, in their first order.
    """

    def __init__(
        self,
        columns: Callable[[Indices, Indices], tuple[Floats, Floats]],
        drive: Floats,
        drive_size: Floats,
        room: Floats,
        length: Floats,
        flipped: Indices,
        n_watched: int,
        precision: Precision,
    ) -> None:
        count, width = drive.shape
        self._columns_of, self._zero_rate, self._clock = columns, precision.zero_rate, width - 1
        room[0, :, -1], room[1, :, -1] = length + _NO_ROOM, -1 - length
        self.room, self.ids = room, np.arange(count)
        self.time, self.moved = np.zeros(count), np.zeros((count, n_watched))
        self.status, self.final_room = np.empty(count, dtype=np.int8), np.empty_like(room)
        self.final_moved, self.final_rate = np.empty_like(self.moved), np.empty_like(drive)
        self._sign, self._blocker = np.ones(count), np.zeros(count, dtype=np.intp)
        self._stopped = np.zeros(count, dtype=bool)
        self._checkpoint = np.zeros((count, 0), dtype=np.int8)

        # Slot 0 is the clock's; a slot that points at the clock is otherwise free.
        size = 1 + flipped.shape[1]
        self.slots = np.full((count, size + _SPARE_SLOTS), self._clock)
        self.slots[:, 1:size] = flipped
        self._weights = np.zeros((count, size + _SPARE_SLOTS))
        self._weights[:, 0] = drive_size
        self._columns = np.empty((size + _SPARE_SLOTS, count, width))
        self._columns[0], self._columns[1:size] = drive, 0
        self._slot_of = np.zeros((count, width), dtype=np.int32)
        matrices = np.tile(np.eye(size), (count, 1, 1))
        path, slot = np.nonzero(self.slots != self._clock)
        if len(path):
            index = self.slots[path, slot]
            self._columns[slot, path], self._weights[path, slot] = columns(path, index)
            self._slot_of[path, index] = slot
            matrices[path, slot] = self._columns[:size, path, index].T
        self._systems = SlotSystems(matrices)

    def run(self) -> Paths:
        for _ in self.steps():
            pass
        return self

    def steps(self) -> Iterator[None]:
        """Yield at the end of each affine segment, before the pivot."""
        taken = 0
        while True:
            with np.errstate(all="ignore"):
                self.rate = self._rates()
                urgency = self._advance()
            yield
            taken += 1
            if taken % _CYCLE_CHECK_EVERY == 0:
                urgency[self._cycling(taken // _CYCLE_CHECK_EVERY)] = np.nan
            over = (self._blocker == self._clock) | ~(urgency > 0) | self._stopped
            if over.any() and self._retire(over, urgency) == 0:
                return
            with np.errstate(all="ignore"):
                self._pivot()

    def stop(self, live: Mask) -> None:
        self._stopped |= live

    def _rates(self) -> Floats:
        """The rate of every free variable, (B, W), scaled so that its terms sum to 1 in size."""
        count, size = len(self.ids), self._systems.size
        weights = self._weights[:, :size]
        direction = self._systems.directions(weights) * (weights > 0)
        direction *= (self._sign / (np.abs(direction) * weights).sum(1))[:, None]
        rate = combine(direction, self._columns[:size, :count].transpose(1, 0, 2))
        rate[np.arange(count)[:, None], self.slots[:, :size]] = direction
        rate[:, -1] = direction[:, 0]
        return torch.hardshrink(torch.from_numpy(rate), self._zero_rate).numpy()

    def _advance(self) -> Floats:
        """Move each path to its next event. Returns the reciprocal of the step, which is 0 on a ray."""
        rate, paths = self.rate, np.arange(len(self.ids))
        shares = rate / self.room
        shares = np.maximum(shares[0], shares[1], out=shares[0])
        self._blocker = shares.argmax(1)
        urgency = shares[paths, self._blocker]
        self._sign = np.sign(rate[paths, self._blocker])
        step = np.where(urgency > 0, SHORT / urgency, 0.0)
        change = np.multiply(rate, step[:, None], out=shares)
        self.room -= change
        self.moved += change[:, : self.moved.shape[1]]
        self.time += change[:, -1]
        return urgency

    def _pivot(self) -> None:
        count, index = len(self.ids), self._blocker
        paths = np.arange(count)
        # The partner sets off in the direction in which the blocker moved: ρ without limit, v across its box.
        ahead = np.where(np.isinf(self.room[0, paths, index] + self.room[1, paths, index]), 1.0, np.inf)
        rising = self._sign > 0
        self.room[0, paths, index] = np.where(rising, ahead, _NO_ROOM)
        self.room[1, paths, index] = np.where(rising, -_NO_ROOM, -ahead)

        slot = self._slot_of[paths, index].astype(np.intp)
        entering = slot == 0
        entered = np.flatnonzero(entering)
        column = np.empty((0, self._systems.size))
        if len(entered):
            slot[entered] = free = self._free_slots(entered)
            new, self._weights[entered, free] = self._columns_of(self.ids[entered], index[entered])
            self._columns[free, entered] = new
            column = new[np.arange(len(entered))[:, None], self.slots[entered, : self._systems.size]]
        self._systems.pivot(slot, entering, column, self._columns[: self._systems.size, paths, index].T)
        self._slot_of[paths, index] = slot * entering
        self.slots[paths, slot] = np.where(entering, index, self._clock)
        self._weights[paths, slot] *= entering

    def _free_slots(self, paths: Indices) -> Indices:
        count, size = len(self.ids), self._systems.size
        if size == len(self._columns):
            extra = min(size, 64)
            columns = np.empty((size + extra, count, self._clock + 1))
            columns[:size] = self._columns[:, :count]
            self._columns = columns
            self.slots = np.hstack([self.slots, np.full((count, extra), self._clock)])
            self._weights = np.hstack([self._weights, np.zeros((count, extra))])
        free = (self.slots[paths, 1 : size + 1] == self._clock).argmax(1) + 1
        if free.max() == size:
            self._columns[size, :count] = 0
            self._systems.grow(count)
        return free

    def _retire(self, over: Mask, urgency: Floats) -> int:
        """Record the paths that are over, and fill their places from the end. Returns how many are left."""
        ended = np.flatnonzero(over)
        ids, urgency = self.ids[ended], urgency[ended]
        status = np.where(self._blocker[ended] == self._clock, Status.ARRIVED.value, Status.STOPPED.value)
        status[(status == Status.ARRIVED.value) & (self._sign[ended] < 0)] = Status.LOST.value
        status[urgency <= 0] = Status.RAY.value
        status[np.isnan(urgency)] = Status.LOST.value
        self.status[ids], self.final_room[:, ids] = status, self.room[:, ended]
        self.final_moved[ids], self.final_rate[ids] = self.moved[ended], self.rate[ended]

        count = len(over) - len(ended)
        if count == 0:
            return 0
        holes, tail = ended[ended < count], count + np.flatnonzero(~over[count:])

        def packed(array: np.ndarray) -> np.ndarray:
            array[holes] = array[tail]
            return array[:count]

        self.ids, self.time, self.moved, self.slots = map(packed, (self.ids, self.time, self.moved, self.slots))
        self._sign, self._blocker, self._stopped = map(packed, (self._sign, self._blocker, self._stopped))
        self._weights, self._slot_of, self._checkpoint = map(packed, (self._weights, self._slot_of, self._checkpoint))
        self.room = packed(self.room.swapaxes(0, 1)).swapaxes(0, 1)
        packed(self._columns[: self._systems.size].swapaxes(0, 1))
        self._systems.move(tail, holes)
        return count

    def _cycling(self, check: int) -> Mask:
        """Brent's test: which paths are back at the vertex that they had at the last power of two."""
        vertex = np.isinf(self.room[0]).view(np.int8) - np.isinf(self.room[1]).view(np.int8)
        vertex[np.arange(len(vertex)), self._blocker] += 3
        repeated = (vertex == self._checkpoint).all(1) if check > 1 else np.zeros(len(vertex), dtype=bool)
        if check & (check - 1) == 0:
            self._checkpoint = vertex
        return repeated
