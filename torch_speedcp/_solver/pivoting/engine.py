"""Complementary pivoting along many piecewise-linear paths in lockstep. Every path of the package runs on this.

Each index i carries a pair of variables (xᵢ, yᵢ), tied by a tableau T and a drive b to the clock t:

    dy = b·dt + T·dx

For a point the pair is its dual v, in a box of width 1, and its residual ρ. One of the two is held still and the
other is free within its bounds: x is held, unless the index is *flipped*. When a free variable reaches a bound it is
held there, and its partner drives the next step while dt is solved for, as in Lemke's method. That system stays
non-singular where the elbow's matrix is singular, and the step then has dt = 0.

The engine finds the events and keeps the bounds. The direction between two events comes from ``Pivots``: from
``Updates``, which is the cheaper on short paths, or from ``Slots``, which does not drift on long ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Protocol

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices, Mask, packed

#: Takes path numbers (k,) and indices (k,) to those columns of T, (k, W), whose entry for the clock is zero.
Columns = Callable[[Indices, Indices], Floats]

# A step stops this much short of its bound, so that no room ever reaches zero or changes sign.
SHORT = 1 - 2.0**-50
NO_ROOM = 1e-40
_CYCLE_CHECK_EVERY = 32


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


class Pivots(Protocol):
    """The tableau of each live path, as the pivots so far have changed it."""

    #: An event whose reciprocal distance is no more than this is rounding, and the step is a ray.
    least_urgency: float

    def rates(self, sign: Floats) -> Floats:
        """The rate of every free variable, (B, W), when each path's driver moves with ``sign`` (B,)."""

    def pivot(self, ids: Indices, index: Indices) -> None:
        """Hold the free variable of each path's ``index`` (B,), and let its partner drive."""

    def pack(self, holes: Indices, tail: Indices, count: int) -> None:
        """Keep ``count`` paths, of which those at ``tail`` move into the ``holes``."""


def rooms(
    position: Floats, residual: Floats, in_elbow: Mask, n_linear: int, precision: Precision, unit: float
) -> Floats:
    """How far each free variable can rise and fall, (..., 2, n_linear + n + 1), in the order η, points, clock.

    ``position`` (..., n) is v + α, in [0, 1]. Outside the elbow, |``residual``| is the distance of ρ from zero, and
    ``unit`` is the size of the terms of ρ.
    """
    n_points = position.shape[-1]
    room = np.full((*position.shape[:-1], 2, n_linear + n_points + 1), np.inf)
    rise, fall = room[..., 0, n_linear:-1], room[..., 1, n_linear:-1]
    extra = precision.widening * (1 + np.random.default_rng(precision.seed).random(n_points))
    distance, above = np.abs(residual) + unit * extra, position > 0.5
    rise[:] = np.where(in_elbow, np.maximum(1 - position, 0) + extra, np.where(above, np.inf, distance))
    fall[:] = np.where(in_elbow, np.maximum(position, 0) + extra, np.where(above, distance, np.inf))
    room[..., 1, :] *= -1
    return room


def read_rooms(room: Floats) -> tuple[Floats, Mask]:
    """The positions and the elbow that the rooms (..., 2, n) of points with bounds describe."""
    middle = room[..., 0, :] + room[..., 1, :]
    in_elbow = np.isfinite(middle)
    return np.where(in_elbow, 0.5 - 0.5 * middle, middle > 0), in_elbow


@lru_cache(maxsize=32)
def _bounds(width: int) -> tuple[Indices, Floats, Indices]:
    """For each of a path's 2·width bounds: its index, the sign of a move towards it, and the way to its opposite."""
    side, index = np.divmod(np.arange(2 * width), width)
    return index, 1.0 - 2 * side, width * (1 - 2 * side)


class Paths:
    """B paths over W indices, of which the last is the clock.

    Args:
        pivots: their tableaus and drives.
        room: from ``rooms``, (B, 2, W) and contiguous. It is overwritten.
        length: the value of t at which each path ends, (B,).
        n_watched: how many leading indices have their total change summed in ``moved``.

    While ``steps`` runs, ``ids``, ``time``, ``room``, ``moved`` and ``rate`` describe the live paths. Afterwards
    ``status``, ``arrived``, ``final_room``, ``final_moved`` and ``final_rate`` describe all B, in their first order.
    Infinities are ordinary numbers here, so callers switch NumPy's warnings off.
    """

    def __init__(self, pivots: Pivots, room: Floats, length: Floats, n_watched: int) -> None:
        width = room.shape[-1]
        self._pivots, self._clock = pivots, width - 1
        room[..., 0, -1], room[..., 1, -1] = length + NO_ROOM, -1
        self.room, self._flat_room, self.moved = room, room.reshape(-1), np.zeros((len(room), n_watched))
        self._index_of, self._sign_of, self._opposite = _bounds(width)
        self.ids = np.arange(len(room))
        self._starts = self.ids * (2 * width)
        self._sign = np.ones(len(room))
        self._bound: Indices
        self._stopped: Mask | None = None
        self._checkpoint: np.ndarray | None = None
        self._ended: list[tuple[np.ndarray, ...]] = []

    @property
    def time(self) -> Floats:
        return -1 - self.room[..., 1, -1]

    def run(self, at_most: int | None = None) -> Paths:
        """Follow every path to its end. One that needs more than ``at_most`` steps is ``STOPPED``."""
        for taken in self.steps():
            if taken == at_most:
                self.stop(self.ids >= 0)
        return self

    def steps(self) -> Iterator[int]:
        """Yield the number of steps taken at the end of each affine segment, before the pivot."""
        taken = 0
        while True:
            self.rate = self._rates()
            urgency, going = self._advance()
            taken += 1
            self._stopped = None
            yield taken
            if taken % _CYCLE_CHECK_EVERY == 0:
                cycling = self._cycling(taken // _CYCLE_CHECK_EVERY)
                urgency, going = np.where(cycling, np.nan, urgency), going & ~cycling
            self._index = self._index_of[self._bound]
            going &= self._index != self._clock
            if self._stopped is not None:
                going &= ~self._stopped
            n_going = int(np.count_nonzero(going))
            if n_going == 0:
                self._finish((self.ids, self._bound, urgency, self.room, self.moved, self.rate))
                return
            if n_going < going.size:
                self._retire(going, n_going, urgency)
            self._pivot()

    def stop(self, live: Mask) -> None:
        """End these paths where they stand. For use between two steps."""
        self._stopped = live

    def _rates(self) -> Floats:
        return self._pivots.rates(self._sign)

    def _advance(self) -> tuple[Floats, Mask]:
        """Move each path to its next event. Returns the reciprocal of the step, and whether there is an event."""
        rate = self.rate
        shares = rate[..., None, :] / self.room
        self._bound = shares.reshape(len(rate), -1).argmax(1)
        urgency = shares.ravel()[self._bound + self._starts]
        blocked = urgency > self._pivots.least_urgency
        change = rate * (SHORT / (abs(urgency) + 1e-300) * blocked)[:, None]
        self.room -= change[..., None, :]
        self.moved += change[..., : self.moved.shape[-1]]
        return urgency, blocked

    def _pivot(self) -> None:
        bound, room = self._bound, self._flat_room
        reached = bound + self._starts
        behind = reached + self._opposite[bound]
        # The partner sets off in the direction in which the blocker moved: ρ without limit, v across its box.
        self._sign = sign = self._sign_of[bound]
        room[reached] = sign / (abs(room[behind]) == np.inf)
        room[behind] = sign * -NO_ROOM
        self._pivots.pivot(self.ids, self._index)

    def _retire(self, going: Mask, n_going: int, urgency: Floats) -> None:
        """Record the paths that are over, and fill their places from the end."""
        ended, state = (~going).nonzero()[0], (self.ids, self._bound, urgency, self.room, self.moved, self.rate)
        self._ended.append(tuple(part.take(ended, 0) for part in state))
        tail = n_going + going[n_going:].nonzero()[0]
        moves = ended[: len(tail)], tail, n_going
        self.ids, self._bound = packed(self.ids, *moves), packed(self._bound, *moves)
        self.room, self.moved = packed(self.room, *moves), packed(self.moved, *moves)
        self._starts, self._index = self._starts[:n_going], self._index_of[self._bound]
        if self._checkpoint is not None:
            self._checkpoint = packed(self._checkpoint, *moves)
        self._pivots.pack(*moves)

    def _finish(self, state: tuple[np.ndarray, ...]) -> None:
        if self._ended:
            self._ended.append(state)
            n_paths = sum(len(each[0]) for each in self._ended)
            state = tuple(np.empty((n_paths, *part.shape[1:]), part.dtype) for part in state)
            for each in self._ended:
                for whole, part in zip(state, each, strict=True):
                    whole[each[0]] = part
        _, bound, urgency, self.final_room, self.final_moved, self.final_rate = state
        blocked = urgency > self._pivots.least_urgency
        self.arrived = arrived = blocked & (bound == self._clock)
        self.status = np.zeros(bound.shape, dtype=np.int8)
        if not arrived.all():
            self.status[~arrived] = Status.STOPPED.value
            self.status[bound == 2 * self._clock + 1] = Status.LOST.value
            self.status[~blocked] = Status.RAY.value
            self.status[np.isnan(urgency)] = Status.LOST.value

    def _cycling(self, check: int) -> Mask:
        """Brent's test: which paths are back at the vertex that they had at the last power of two."""
        vertex = np.isinf(self.room[..., 0, :]).view(np.int8) - np.isinf(self.room[..., 1, :]).view(np.int8)
        vertex.reshape(-1)[self._starts // 2 + self._index_of[self._bound]] += 3
        repeated = self.ids < 0 if self._checkpoint is None else (vertex == self._checkpoint).all(1)
        if check & (check - 1) == 0:
            self._checkpoint = vertex
        return repeated
