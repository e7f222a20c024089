"""Complementary pivoting along many piecewise-linear paths at once. Every path of the package runs on this engine.

A path has W indices: the d coefficients η, then the points, and last the *clock* t, which is the path's parameter.
Each index i has a pair of variables (xᵢ, yᵢ). A matrix T, the *tableau*, and a vector b, the *drive*, tie their changes
to that of the clock:

    dy = b·dt + T·dx

For a point, the pair is its dual v, which lies in a box of width 1, and its residual ρ. One of the two is *held* still
and the other is *free* within its bounds. At most indices x is held. An index at which x is free is called *flipped*.

A step moves all free variables along a line until one of them reaches a bound. That variable is then held, and its
partner *drives* the next step, in which dt is one of the unknowns, as in Lemke's method. The system of such a step is
non-singular even where the elbow's matrix is singular. The step then has dt = 0.

This module finds the events and keeps the bounds. The direction of a step comes from an object of ``Pivots``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices, Mask

#: Takes path numbers (k,) and indices (k,) to those columns of T, as new rows (k, W) whose entry for the clock is zero.
Columns = Callable[[Indices, Indices], Floats]

#: The two sides of a variable's room.
RISE = 0
FALL = 1
#: A step covers this share of the way to its bound, so that no room ever reaches zero or changes its sign.
SHORT = 1 - 2.0**-50
#: The room of a variable that stands at a bound. It is not zero, since rates are divided by it.
NO_ROOM = 1e-40

_STEPS_BETWEEN_CYCLE_CHECKS = 32


class SolverError(ArithmeticError):
    """No answer passed the check of the optimality conditions, so none is returned.

    This is rare. It means that the problem is too ill-conditioned for float64, and the message says what to change.

    Example:
        >>> from torch_speedcp import SolverError
        >>> issubclass(SolverError, ArithmeticError)
        True
    """


class Status(IntEnum):
    """How a path ended."""

    ARRIVED = 0  # the clock reached the path's length
    RAY = 1  # no bound blocks the last step
    STOPPED = 2  # the caller stopped it
    LOST = 3  # rounding led to a singular system, a cycle, or a clock that ran backwards


@dataclass(frozen=True)
class Precision:
    """How a path treats rounding. Callers verify every result without regard to these settings.

    Attributes:
        zero_rate: a rate under this share of the size of its terms counts as zero.
        widening: each bound is moved outwards by a random 1 to 2 times this amount, so that no two events tie. Such a
            path is unique and cannot cycle.
        seed: the seed of those random amounts.
    """

    zero_rate: float = 3e-15
    widening: float = 1e-13
    seed: int = 0


class Packing:
    """Drops the paths that have ended from arrays with a row for each path, by moving the last rows into the gaps.

    Args:
        running: which paths go on, (B,).

    Attributes:
        count: how many paths go on.
        gaps: the rows among the first ``count`` whose paths have ended.
        sources: the later rows that fill those gaps.
    """

    def __init__(self, running: Mask) -> None:
        self.count = int(np.count_nonzero(running))
        self.gaps = (~running[: self.count]).nonzero()[0]
        self.sources = running[self.count :].nonzero()[0] + self.count

    def apply(self, array: np.ndarray) -> np.ndarray:
        """Pack ``array`` in place, and return a view of the rows that go on."""
        array[self.gaps] = array[self.sources]
        return array[: self.count]


class Pivots(Protocol):
    """The tableau of each running path, as its pivots so far have changed it."""

    #: An event whose reciprocal distance is no more than this is only rounding, and the step is a ray.
    least_urgency: float
    #: Up to this many paths that have ended may stay in the arrays, where they take meaningless steps. That pays where
    #: the steps of a few more paths cost less than the calls that would drop them.
    max_idle_paths: int

    def rates(self, sign: Floats) -> Floats:
        """Return the rate of every free variable, (B, W), when each path's driver moves in the direction ``sign``."""

    def pivot(self, ids: Indices, index: Indices) -> None:
        """Hold the free variable at each path's ``index`` (B,), and let its partner drive."""

    def pack(self, packing: Packing) -> None:
        """Forget the paths that have ended."""


def rooms(
    position: Floats, residual: Floats, in_elbow: Mask, n_linear: int, precision: Precision, unit: float
) -> Floats:
    """Return how far each free variable can rise and fall, as (..., 2, W). The room to fall is negative.

    In the elbow the free variable is the dual, which must stay in its box. Elsewhere it is the residual, which must
    keep its sign. The coefficients η have no bounds.

    Args:
        position: v + α, (..., n).
        residual: (..., n). Only its size matters, and only outside the elbow.
        in_elbow: (..., n).
        n_linear: d.
        precision: says how far the bounds are widened.
        unit: the size of the terms of a residual.
    """
    n_points = position.shape[-1]
    widening = precision.widening * (1 + np.random.default_rng(precision.seed).random(n_points))
    distance = np.abs(residual) + unit * widening
    is_above = position > 0.5
    dual_rise = np.maximum(1 - position, 0) + widening
    dual_fall = np.maximum(position, 0) + widening

    room = np.full((*position.shape[:-1], 2, n_linear + n_points + 1), np.inf)
    room[..., RISE, n_linear:-1] = np.where(in_elbow, dual_rise, np.where(is_above, np.inf, distance))
    room[..., FALL, n_linear:-1] = np.where(in_elbow, dual_fall, np.where(is_above, distance, np.inf))
    room[..., FALL, :] *= -1
    return room


def read_rooms(room: Floats, n_linear: int) -> tuple[Floats, Mask]:
    """Return the points' positions (..., n) and the elbow (..., n) that ``room`` (..., 2, W) describes."""
    # For a dual this sum is (1 − position) − position. For a residual it is infinite, with the residual's sign.
    total = room[..., RISE, n_linear:-1] + room[..., FALL, n_linear:-1]
    in_elbow = np.isfinite(total)
    return np.where(in_elbow, 0.5 - 0.5 * total, total > 0), in_elbow


class _Bounds(NamedTuple):
    """Tables over the 2W bounds of a path, which are numbered as the entries of its flattened room."""

    is_pivot: Mask  # false for the clock's two bounds, at which a path ends
    index_of: Indices  # 0 in place of the clock, so that an idle path has a column to pivot on
    sign_of: Floats  # of a move towards the bound
    no_room_back: Floats  # the room for a move away from the bound, of a variable that may not make it
    to_opposite: Indices  # what to add to a bound's number for the other bound of the same variable


@lru_cache(maxsize=32)
def _bounds(width: int) -> _Bounds:
    side, index = np.divmod(np.arange(2 * width), width)
    is_pivot = index != width - 1
    sign = 1.0 - 2 * side
    return _Bounds(is_pivot, index * is_pivot, sign, sign * -NO_ROOM, width * (1 - 2 * side))


@dataclass
class Outcome:
    """Where B paths ended, in their first order.

    Attributes:
        status: each path's ``Status``, (B,).
        arrived: whether that is ``Status.ARRIVED``, (B,).
        room: the rooms at the end, (B, 2, W).
        moved: the total change of the free variable at each watched index, (B, n_watched).
        rate: the direction of the last step, (B, W).
    """

    status: np.ndarray
    arrived: Mask
    room: Floats
    moved: Floats
    rate: Floats


class _LastStep(NamedTuple):
    """The state of some paths after their last step."""

    ids: Indices
    bound: Indices
    urgency: Floats
    room: Floats
    moved: Floats
    rate: Floats


class Paths:
    """B paths that take their steps together, so that one NumPy call serves them all.

    Args:
        pivots: their tableaus and drives.
        room: the result of ``rooms``, (B, 2, W) and contiguous. It is overwritten.
        length: the value of the clock at which each path ends, (B,).
        n_watched: how many leading indices have their total change summed in ``moved``.

    While ``steps`` runs, ``ids``, ``time``, ``room``, ``moved`` and ``rate`` describe the paths that are still running,
    in a changing order, and any idle ones that the pivots allow. Afterwards ``outcome`` describes all paths. Infinities
    are ordinary numbers here, so callers switch NumPy's warnings off.
    """

    rate: Floats
    outcome: Outcome

    def __init__(self, pivots: Pivots, room: Floats, length: Floats, n_watched: int) -> None:
        n_paths, _, width = room.shape
        room[:, RISE, -1] = length + NO_ROOM
        room[:, FALL, -1] = -1  # a clock that gets as far back as this has lost its path
        self.room = room
        self.moved = np.zeros((n_paths, n_watched))
        self.ids = np.arange(n_paths)

        self._pivots = pivots
        self._clock = width - 1
        self._bounds = _bounds(width)
        # Indexing one flat array is quicker than indexing by path, side and index.
        self._flat_room = room.reshape(-1)
        self._room_starts = self.ids * (2 * width)
        self._driver_sign = np.ones(n_paths)
        self._running = np.ones(n_paths, dtype=bool)
        self._n_running = n_paths
        self._stopped: Mask | None = None
        self._checkpoint: np.ndarray | None = None
        self._ended: list[_LastStep] = []

    @property
    def time(self) -> Floats:
        """The clock of each running path."""
        return -1 - self.room[:, FALL, -1]

    def run(self, max_steps: int | None = None) -> Outcome:
        """Follow every path to its end. A path that needs more than ``max_steps`` ends as ``Status.STOPPED``."""
        for n_steps in self.steps():
            if n_steps == max_steps:
                self.stop(np.ones(len(self.ids), dtype=bool))
        return self.outcome

    def steps(self) -> Iterator[int]:
        """Follow the paths. After each step, and before its pivot, yield the number of steps so far."""
        n_steps = 0
        while True:
            self.rate = self._rates()
            bound, urgency, running = self._advance()
            n_steps += 1
            self._stopped = None
            yield n_steps

            running &= self._running
            running &= self._bounds.is_pivot[bound]
            if self._stopped is not None:
                running &= ~self._stopped
            if n_steps % _STEPS_BETWEEN_CYCLE_CHECKS == 0:
                cycling = self._cycling(bound, n_steps // _STEPS_BETWEEN_CYCLE_CHECKS)
                urgency[cycling] = np.nan
                running &= ~cycling

            n_running = int(np.count_nonzero(running))
            if n_running < self._n_running:
                self._record((running ^ self._running).nonzero()[0], bound, urgency)
                self._running = running
                self._n_running = n_running
                if n_running == 0:
                    self._finish()
                    return
                if len(running) - n_running > self._pivots.max_idle_paths:
                    bound = self._pack(bound)
            self._pivot(bound)

    def stop(self, which: Mask) -> None:
        """End the running paths that ``which`` marks, where they stand. Call this between two steps."""
        self._stopped = which

    def _rates(self) -> Floats:
        return self._pivots.rates(self._driver_sign)

    def _advance(self) -> tuple[Indices, Floats, Mask]:
        """Move each path to its next event.

        Returns the bound that each path reaches first, the *urgency* of that bound, which is the reciprocal of the
        step's length, and whether the bound really blocks. A path that nothing blocks stays where it is.
        """
        urgencies = (self.rate[:, None] / self.room).reshape(len(self.ids), -1)
        bound = urgencies.argmax(1)
        urgency = urgencies.take(bound + self._room_starts)
        blocked = urgency > self._pivots.least_urgency
        change = self.rate * np.where(blocked, SHORT / urgency, 0.0)[:, None]
        self.room -= change[:, None]
        self.moved += change[:, : self.moved.shape[1]]
        return bound, urgency, blocked

    def _pivot(self, bound: Indices) -> None:
        """Hold each variable that has reached its ``bound``, and give its room to its partner."""
        room = self._flat_room
        ahead = bound + self._room_starts
        behind = ahead + self._bounds.to_opposite[bound]
        # The partner sets off in the direction in which the blocked variable moved. If that variable had no bound
        # behind it, it was a residual, and its dual can cross a box of width 1. Otherwise the partner is a residual,
        # and the division by False gives it an infinite room.
        sign = self._bounds.sign_of[bound]
        room[ahead] = sign / np.isinf(room[behind])
        room[behind] = self._bounds.no_room_back[bound]
        self._driver_sign = sign
        self._pivots.pivot(self.ids, self._bounds.index_of[bound])

    def _record(self, ended: Indices, bound: Indices, urgency: Floats) -> None:
        """Copy the state of the paths that have just ``ended``."""
        self._ended.append(
            _LastStep(
                self.ids[ended],
                bound[ended],
                urgency[ended],
                self.room.take(ended, 0),
                self.moved.take(ended, 0),
                self.rate.take(ended, 0),
            )
        )

    def _pack(self, bound: Indices) -> Indices:
        """Drop the paths that have ended. Returns the ``bound`` of the others, in their new order."""
        packing = Packing(self._running)
        self._running = packing.apply(self._running)
        self.ids = packing.apply(self.ids)
        self.room = packing.apply(self.room)
        self.moved = packing.apply(self.moved)
        self._room_starts = self._room_starts[: packing.count]
        if self._checkpoint is not None:
            self._checkpoint = packing.apply(self._checkpoint)
        self._pivots.pack(packing)
        return packing.apply(bound)

    def _finish(self) -> None:
        """Put the records of all paths back into their first order, and set ``outcome``."""
        unordered = _LastStep._make(map(np.concatenate, zip(*self._ended, strict=True)))
        order = unordered.ids.argsort()
        last = _LastStep._make(field.take(order, 0) for field in unordered)
        blocked = last.urgency > self._pivots.least_urgency
        arrived = blocked & (last.bound == self._clock)
        status = np.zeros(len(arrived), dtype=np.int8)
        if np.count_nonzero(arrived) < len(arrived):
            clock_ran_backwards = last.bound == 2 * self._clock + 1
            status[~arrived] = Status.STOPPED.value
            status[clock_ran_backwards] = Status.LOST.value
            status[~blocked] = Status.RAY.value
            status[np.isnan(last.urgency)] = Status.LOST.value
        self.outcome = Outcome(status, arrived, last.room, last.moved, last.rate)

    def _cycling(self, bound: Indices, n_checks: int) -> Mask:
        """Find cycles by Brent's method: which paths are back where they were at the last power of two of checks?

        A path's place is the side of the fit on which each point lies, and the index at which it pivots next.
        """
        place = np.isinf(self.room[:, RISE]).view(np.int8) - np.isinf(self.room[:, FALL]).view(np.int8)
        place[np.arange(len(place)), self._bounds.index_of[bound]] += 3
        repeated = np.zeros(len(place), dtype=bool)
        if self._checkpoint is not None:
            repeated = (place == self._checkpoint).all(1)
        if n_checks.bit_count() == 1:
            self._checkpoint = place
        return repeated
