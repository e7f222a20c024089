"""The S-path of a single test point.

One path has hardly any arithmetic, so its time is the number of NumPy calls. This module takes the same steps as the
engine does in product form, and checks the same conditions as ``verification.py``, or stricter ones. It differs in
that whatever is a single number is a Python float, and the first ring is checked together with the working set.

The first ring holds the points outside the working set that could cross the fit soonest (``outside_points.py``). A
variable's *room* is how far it may move, on the sides RISE and FALL (``engine.py``). ``_solver/__init__.py`` explains
the symbols.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_speedcp._solver.arrays import Floats, product
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT, Moves
from torch_speedcp._solver.cutoffs.working_set import MAX_UPDATES, WorkingSet
from torch_speedcp._solver.pivoting.engine import FALL, NO_ROOM, RISE, SHORT
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.problem import TOLERANCE, Points

# The first two rows of a path's progress are its room to RISE and to FALL. The third is minus the distance that each
# free variable has moved, so that a single subtraction takes a step in all three.
_MINUS_MOVED = 2


class LoneResult(NamedTuple):
    """Whether a path's end is optimal on the working set, and λ times the cutoff if it is so on all points."""

    sound: bool
    cutoff: float | None


_UNSOUND = LoneResult(sound=False, cutoff=None)
_TOO_NARROW = LoneResult(sound=True, cutoff=None)


class _End(NamedTuple):
    """Where a path has ended.

    Attributes:
        change: the change in (η, v), (W − 1,).
        slope: the derivative of (η, v) in u on the last step, (W − 1,).
        signs: the ``violation_signs`` that hold at this end, (2, W + r).
    """

    change: Floats
    slope: Floats
    signs: Floats


class LonePath:
    """Traces and checks single paths on a dense ``working`` set of width W, whose first ring has r points.

    The *conditions* of a path's end are one vector (W + r,). It holds the imbalance, then −ρ for the working set, a
    zero for the clock, and −ρ for the first ring.
    """

    def __init__(self, working: WorkingSet) -> None:
        d = working.n_linear
        ring = working.outside.ring(0)
        self._working = working
        self._n_groups = working.problem.design.n_groups
        self._columns = working.all_columns
        self._saddle = working.saddle_with_first_ring()
        self._gauge = np.concatenate([working.gauge, np.zeros(len(ring.side))])

        self._first_conditions = np.concatenate([np.zeros(d), working.conditions[d:], -ring.side * ring.margin])
        self._first_signs = violation_signs(working)
        self._first_progress = np.vstack([working.room, np.zeros(working.width)])
        self._first_off_centre = working.position - 0.5
        self._first_position: list[float] = [0.0] * d + working.position.tolist()
        # This is 1 where x is free, which it is for η and for the duals of the elbow, and 0 where x is held.
        in_elbow = np.isfinite(working.room[:, d:-1]).all(0)
        self._first_free: Floats = np.concatenate([np.ones(d), in_elbow])

    def cutoff(self, point: Points, u: float) -> LoneResult:
        """Trace the path of one test ``point`` up to the dual ``u``, and check its end."""
        working = self._working
        d = working.n_linear
        width = working.width
        kernel_part, kernel_rows = working.kernel_sum(point.lifted)

        # The test point's row [φ, k, 0], followed by its kernel in the first ring.
        couplings = np.zeros(len(self._first_conditions))
        if self._n_groups:
            couplings[point.group.item()] = 1
        couplings[self._n_groups : d] = point.dense
        couplings[d : width - 1] = kernel_rows[0, : width - d - 1]
        couplings[width:] = kernel_rows[0, width - d - 1 :]

        end = self._trace(working.tableau.response(couplings[:width]), u)
        if end is None:
            return _UNSOUND
        plug_in = kernel_part.item() + float(couplings[:d].dot(working.eta))
        return self._verify(end, point, u, couplings, plug_in)

    def _trace(self, rate: Floats, u: float) -> _End | None:
        """Follow the path whose first direction is ``rate`` (W,). Returns None if it ends in a ray or is too long.

        The direction of a step is ``sign`` times ``rate``. After pivots at the indices j, the driver's column a of the
        first tableau gives the next rate as a + a[j]·``mixes``, where ``mixes`` has a row for each pivot.
        """
        width = len(rate)
        clock = width - 1
        sign = math.copysign(1, u)
        rate[clock] = sign
        progress = self._first_progress.copy()
        room = progress[:_MINUS_MOVED]
        room[RISE, clock] = abs(u) + NO_ROOM
        room[FALL, clock] = -1
        free = self._first_free.copy()
        signs = self._first_signs.copy()
        held_change = np.zeros(clock)  # the change of each dual that is now held at a bound
        mixes = np.empty((MAX_UPDATES, width))
        pivots = np.empty(MAX_UPDATES, dtype=np.intp)

        for n_earlier in range(MAX_UPDATES - 1):
            # Step to the nearest bound.
            urgencies = rate / room
            bound = int(urgencies.argmax() if sign > 0 else urgencies.argmin())
            urgency = urgencies.item(bound)
            if not urgency * sign > Updates.least_urgency:
                return None
            progress -= rate * (SHORT / urgency)
            side, index = divmod(bound, width)
            if index == clock and side == FALL:
                return None
            if index == clock:
                change = held_change - progress[_MINUS_MOVED, :clock] * free
                rate_of_u = rate.item(clock) * math.copysign(1, u)
                return _End(change, rate[:clock] * free / rate_of_u, signs)

            # Hold the variable that has reached the bound. Its partner sets off in the same direction.
            sign = 1.0 if side == RISE else -1.0
            room[1 - side, index] = sign * -NO_ROOM
            leaves_elbow = free.item(index)
            if leaves_elbow:
                new_position = 1.0 if side == RISE else 0.0
                room[side, index] = sign * math.inf
                free[index] = 0
                held_change[index] = new_position - self._first_position[index]
                signs[side, index] = 0  # the residual may now go this way
            else:
                room[side, index] = sign
                free[index] = 1
                progress[_MINUS_MOVED, index] = -held_change.item(index)
                held_change[index] = 0
                signs[RISE, index] = -1
                signs[FALL, index] = 1

            # Add the pivot to the product form.
            mix = np.multiply(rate, -1 / rate.item(index), mixes[n_earlier])
            if n_earlier:
                earlier_mixes = mixes[:n_earlier]
                earlier_mixes += earlier_mixes[:, index, None] * mix
            pivots[n_earlier] = index

            if leaves_elbow == self._first_free.item(index):
                column = self._columns[index]
            else:
                # The variable that was free at the start is free again, and acts on its own equation alone.
                column = np.zeros(width)
                column[index] = -1
            rate = column.take(pivots[: n_earlier + 1]).dot(mixes[: n_earlier + 1])
            rate += column
            rate[index] = 1
        return None

    def _verify(self, end: _End, point: Points, u: float, couplings: Floats, plug_in: float) -> LoneResult:
        """Check an ``end`` as ``verification.verify`` does. ``plug_in`` is λ times the calibration fit at the point."""
        working = self._working
        d = working.n_linear
        clock = working.width - 1
        change = end.change
        tolerance = TOLERANCE * working.unit

        # The comparisons are written so that NaN fails them. ``argmax`` is a quicker call than ``max``.
        off_centre = abs(change[d:] + self._first_off_centre)
        if not off_centre.item(off_centre.argmax()) <= 0.5 + TOLERANCE:
            return _UNSOUND
        effect = product(change, self._saddle)
        effect += couplings * u
        conditions = effect + self._first_conditions
        violations = conditions * end.signs
        if not violations.item(violations.argmax()) <= tolerance:
            only_in_the_ring = (violations[:, :clock] <= tolerance).all()
            return _TOO_NARROW if only_in_the_ring else _UNSOUND

        self_kernel = working.problem.gram.self_kernel(point.lifted)
        if not isinstance(self_kernel, float):
            self_kernel = self_kernel.item()
        d_eta = change[:d]
        inner_couplings = couplings[:clock]
        rise_at_test_point = float(inner_couplings.dot(change)) + u * self_kernel
        squared_norm = float(change.dot(effect[:clock])) + u * rise_at_test_point - 2 * float(d_eta.dot(effect[:d]))
        effect[:d] = d_eta  # the gauge weighs dη, and then the rises
        reach = math.sqrt(abs(squared_norm) + tolerance + effect.dot(effect * self._gauge))
        if not reach < working.outside.nearest[1]:
            moves = Moves(change[None], np.array([reach]), np.array([tolerance]))
            if not working.outside.keep_sides(point.lifted, np.array([u]), None, moves)[0]:
                return _TOO_NARROW

        conditions[:d] += working.conditions[:d]
        cutoff_slope = float(end.slope.dot(inner_couplings)) + self_kernel
        refinement = float(end.slope.dot(conditions[:clock])) + LEFT_LIMIT * working.rounding * cutoff_slope
        return LoneResult(True, plug_in + rise_at_test_point + refinement)


def violation_signs(working: WorkingSet) -> Floats:
    """Return factors (2, W + r) that turn the conditions at the calibration fit into violations, which must be small.

    A point's condition is −ρ. Row RISE is −1 where ρ must not be positive, and row FALL is 1 where it must not be
    negative. The other entries are 0. The imbalance must be zero, and its factors also bring it to the unit of ρ.
    """
    d = working.n_linear
    clock = working.width - 1
    ring_side = working.outside.ring(0).side
    signs = np.zeros((2, working.width + len(ring_side)))
    signs[RISE, :d] = -working.unit / working.rounding
    signs[FALL, :d] = working.unit / working.rounding
    signs[RISE, d:clock] = -1.0 * np.isfinite(working.room[RISE, d:clock])
    signs[FALL, d:clock] = np.isfinite(working.room[FALL, d:clock])
    signs[RISE, clock + 1 :] = np.minimum(ring_side, 0)
    signs[FALL, clock + 1 :] = np.maximum(ring_side, 0)
    return signs
