"""The S-path of a single test point, whose time goes to calls and not to arithmetic.

It takes the steps of the engine and meets the conditions of ``verification``, or stricter ones, with as few calls as
possible: what is one number is a Python float, and the first ring is checked together with the working set.
"""

from __future__ import annotations

import math

import numpy as np

from torch_speedcp._solver.arrays import Floats, product
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT
from torch_speedcp._solver.cutoffs.working_set import MAX_UPDATES, WorkingSet
from torch_speedcp._solver.pivoting.engine import NO_ROOM, SHORT
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.problem import TOLERANCE, Points


class LonePath:
    """On a ``working`` set that is dense, of width W, whose first ring has r points."""

    def __init__(self, working: WorkingSet) -> None:
        assert working.stored is not None
        self._working, self._columns, d, width = working, working.stored, working.n_linear, working.width
        ring = working.outside.ring(0)
        self._saddle = np.hstack([working.saddle, ring.saddle])  # type: ignore[list-item]
        self._conditions = np.concatenate([np.zeros(d), working.conditions[d:], -ring.side * ring.margin])
        self._gauge = np.pad(working.gauge, (0, len(ring.side)))
        self._position = np.pad(working.position, (d, 1)).tolist()
        self._off_centre = working.position - 0.5
        # The rooms, and less the move of each free variable: (3, W).
        self._walk = np.vstack([working.room, np.zeros(width)])
        # 1 where x is free; its change where it is not; and the weights of a condition's excess and shortfall.
        self._ends = ends = np.zeros((4, width + len(ring.side)))
        ends[0, :d], ends[2, :d], ends[3, :d] = 1, working.unit / working.rounding, -working.unit / working.rounding
        bounded = np.isfinite(working.room[:, d:-1])
        ends[0, d : width - 1], ends[2, d : width - 1] = bounded.all(0), bounded[1]
        ends[3, d : width - 1], ends[2, width:] = -1.0 * bounded[0], ring.side
        self._was_free = ends[0].tolist()

    def cutoff(self, point: Points, u: float) -> tuple[bool, float | None]:
        """Whether the path's end is optimal on the working set, and λ times the cutoff if it is so on all points."""
        working = self._working
        d, width, n_groups = working.n_linear, working.width, working.part.design.n_groups
        kernel_part, kernel = working.kernel_part(point.lifted)
        couplings, size = np.zeros(len(self._conditions)), width - d - 1
        couplings[n_groups:d], couplings[d : d + size], couplings[width:] = (
            point.dense,
            kernel[0, :size],
            kernel[0, size:],
        )
        if n_groups:
            couplings[point.group.item()] = 1
        walk, ends, near = self._walk.copy(), self._ends.copy(), couplings[: width - 1]
        rate = self._trace(working.tableau.response(couplings[:width]), u, walk, ends)
        if rate is None:
            return False, None

        free, own = ends[0, : width - 1], working.part.gram.own(point.lifted)
        change, own = ends[1, : width - 1] - walk[2, :-1] * free, own if isinstance(own, float) else own.item()
        effect = product(change, self._saddle)
        effect += couplings * u
        conditions, d_eta = effect + self._conditions, change[:d]
        tolerance = TOLERANCE * working.unit
        excess, off_centre = conditions * ends[2:], abs(change[d:] + self._off_centre)
        if not off_centre.item(off_centre.argmax()) <= 0.5 + TOLERANCE:
            return False, None
        if not excess.item(excess.argmax()) <= tolerance:
            return bool((excess[:, :width] <= tolerance).all()), None
        at_test = float(near.dot(change)) + u * own
        norm = abs(float(change.dot(effect[: width - 1])) + u * at_test - 2 * float(d_eta.dot(effect[:d])))
        effect[:d] = d_eta
        reach = math.sqrt(norm + tolerance + effect.dot(effect * self._gauge))
        if not reach < working.outside.nearest[1]:
            u_, reach_, tolerance_ = np.array([[u], [reach], [tolerance]])
            if not working.outside.keep_sides(point.lifted, u_, None, change[None], reach_, tolerance_)[0]:
                return True, None
        left, slope, clock = LEFT_LIMIT * working.rounding, rate[:-1] * free, rate.item(-1) * math.copysign(1, u)
        conditions[:d] += working.conditions[:d]
        refinement = (float(slope.dot(conditions[: width - 1])) + left * float(slope.dot(near))) / clock + left * own
        return True, kernel_part.item() + float(couplings[:d].dot(working.eta)) + at_test + refinement

    def _trace(self, rate: Floats, u: float, walk: Floats, ends: Floats) -> Floats | None:
        """The last direction, or None if the path has no end or is long. ``walk`` and ``ends`` move along.

        After pivots at the indices j, the direction for a column a of the first tableau is a + a[j]·``mixes``.
        """
        width, room, sign = len(rate), walk[:2], math.copysign(1, u)
        mixes, blockers = np.empty((MAX_UPDATES, width)), np.empty(MAX_UPDATES, dtype=np.intp)
        rate[-1], room[0, -1], room[1, -1] = sign, abs(u) + NO_ROOM, -1
        for count in range(1, MAX_UPDATES):
            shares = rate / room
            bound = int(shares.argmax() if sign > 0 else shares.argmin())
            share = shares.item(bound)
            if not share * sign > Updates.least_urgency:
                break
            walk -= rate * (SHORT / share)
            side, index = divmod(bound, width)
            if index == width - 1:
                return None if side else rate
            sign, is_free = 1.0 - 2 * side, ends.item(0, index)
            room[side, index], room[1 - side, index] = sign * (math.inf if is_free else 1), sign * -NO_ROOM
            if is_free:
                ends[0, index], ends[1, index], ends[3 - side, index] = 0, 1 - side - self._position[index], 0
            else:
                walk[2, index] = -ends.item(1, index)
                ends[0, index], ends[1, index], ends[2, index], ends[3, index] = 1, 0, 1, -1
            mix = np.multiply(rate, -1 / rate.item(index), mixes[count - 1])
            if count > 1:
                earlier = mixes[: count - 1]
                earlier += earlier[:, index, None] * mix
            blockers[count - 1], column = index, self._columns[index]
            if is_free != self._was_free[index]:
                column = np.zeros(width)
                column[index] = -1
            rate = column.take(blockers[:count]).dot(mixes[:count])
            rate += column
            rate[index] = 1
        return None
