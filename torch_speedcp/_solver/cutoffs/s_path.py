"""The S-path: exact cutoffs for a batch of test points, all traced from the one calibration fit.

A test point with kernel row k, features φ and dual u changes the conditions of the n calibration points to

    ρ = q − Kv − Φη − u·k,    Φᵀv = −u·φ

and its cutoff, times λ, is φᵀη + kᵀv + u·k(z, z). The clock takes its dual from 0 to u. A ray means that the balance
cannot be met, and the cutoff is then infinite.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices, Mask
from torch_speedcp._solver.cutoffs.exchange import MAX_EXCHANGE_COLUMNS
from torch_speedcp._solver.cutoffs.lone_path import LonePath
from torch_speedcp._solver.cutoffs.outside_points import Surroundings
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT, Ends
from torch_speedcp._solver.cutoffs.working_set import Method, WorkingSet
from torch_speedcp._solver.pivoting.engine import Precision, SolverError, Status, read_rooms
from torch_speedcp._solver.problem import PRECISIONS, Points, Problem, Vertex

_FIRST_WIDTH = 48
_WIDENING = 3
_BLOCK_ENTRIES = 1 << 17
_STATE_ENTRIES = 1 << 24


class CutoffSolver:
    """Traces S-paths from ``vertex``, the optimum of ``problem``, on ever wider working sets until each verifies.

    ``weights`` are the kernel's for the vertex's duals.
    Calls share only what is complete before it is stored, so several threads may make them at once.
    """

    def __init__(self, problem: Problem, vertex: Vertex, weights: Tensor) -> None:
        self._vertex, self._weights, design = vertex, weights, problem.design
        n_elbow = int(vertex.in_elbow.sum())
        n_slopes = design.dense.shape[1]
        least = min(_FIRST_WIDTH, 8 + 8 * n_slopes) if problem.gram.kernel is None else _FIRST_WIDTH
        others = 2 * design.n_groups + max(least, 6 * n_slopes, n_elbow - design.n_groups)
        self._around = Surroundings(problem, vertex, others)
        self.unit, self._left_limit = self._around.unit, LEFT_LIMIT * problem.rounding
        self._levels, self._slopes = np.split(vertex.eta.numpy(), [design.n_groups])
        # A group's own duals can balance only so much.
        self._most, self._least = (
            np.bincount(design.group.numpy(), each) for each in (problem.alpha.numpy(), problem.alpha.numpy() - 1)
        )
        self._has_small_groups = design.n_groups > 0 and min(self._most.min(), -self._least.max()) < 1

        self.sizes = [n_elbow + others]
        while self.sizes[-1] < len(problem):
            self.sizes.append(n_elbow + _WIDENING * (self.sizes[-1] - n_elbow))
        self._working_sets: dict[int, WorkingSet] = {}
        self._lone_paths: dict[int, LonePath | None] = {}
        self._attempts = [(Method.UPDATED, PRECISIONS[0]), (Method.ELIMINATED, PRECISIONS[0])]
        self._attempts += [(Method.DIRECT, each) for each in PRECISIONS]
        if problem.gram.kernel is None and 0 < n_elbow == design.width <= MAX_EXCHANGE_COLUMNS:
            self._attempts.insert(0, (Method.EXCHANGE, PRECISIONS[0]))

    def cutoffs(self, points: Points, u: Floats) -> Floats:
        """λ times the cutoffs, (m,). NumPy's warnings must be off."""
        u = u - self._left_limit
        possible = (
            (u <= self._most[points.group]) & (u >= self._least[points.group]) if self._has_small_groups else None
        )
        # Paths of like length share a block, where the first to end are the last in it.
        change, pending = np.copysign(np.inf, u), np.argsort(-np.abs(u), kind="stable")
        pending = pending if possible is None else pending[possible[pending]]
        for method, precision in self._attempts:
            inexact = []
            for size in self.sizes:
                if len(pending) == 0:
                    break
                pending, failed = self._attempt(points, u, pending, self.working_set(size), method, precision, change)
                inexact += failed
            if inexact:
                pending = np.sort(np.concatenate([pending, *inexact]))
            if len(pending) == 0:
                return change + self._linear_part(points)
        raise SolverError(
            f"the cutoffs of {len(pending)} test points, first row {pending[0]}, do not meet their optimality "
            "conditions in float64. Try a larger lam, or fewer nearly dependent features."
        )

    def working_set(self, size: int) -> WorkingSet:
        """The ``size`` points that paths need most."""
        if size not in self._working_sets:
            self._working_sets[size] = WorkingSet(self._around, self._vertex, self._weights, size)
        return self._working_sets[size]

    def _linear_part(self, points: Points) -> Floats:
        slopes = points.dense.dot(self._slopes)
        return slopes + self._levels[points.group] if len(self._levels) else slopes

    def alone(self, point: Points, u: float) -> float | None:
        """λ times the cutoff of one test point. None if it takes more than a ``LonePath``, and so ``cutoffs``."""
        for size in self.sizes:
            path = self.lone_path(size)
            sound, cutoff = path.cutoff(point, u - self._left_limit) if path else (False, None)
            if cutoff is not None or not sound:
                return cutoff
        return None

    def lone_path(self, size: int) -> LonePath | None:
        if size not in self._lone_paths:
            working = self.working_set(size)
            self._lone_paths[size] = None if working.saddle is None else LonePath(working)
        return self._lone_paths[size]

    def _attempt(
        self,
        points: Points,
        u: Floats,
        rows: Indices,
        working: WorkingSet,
        method: Method,
        precision: Precision,
        change: Floats,
    ) -> tuple[Indices, list[Indices]]:
        """Trace ``rows`` on one working set, and write λ times their cutoffs, less φᵀη, into ``change``.

        Returns the rows that need a wider set, and those that need another method.
        """
        slots = min(working.width, 128) + (working.basic.stop - working.basic.start) * (method is Method.DIRECT)
        at_most = max(1, min(_BLOCK_ENTRIES // working.width, _STATE_ENTRIES // (working.width * slots)))
        narrow, inexact = [], []
        for block in [rows] if len(rows) <= at_most else np.array_split(rows, -(-len(rows) // at_most)):
            change[block], sound, exact = self._block(points.take(block), u[block], working, method, precision)
            if np.count_nonzero(exact) < len(block):
                narrow.append(block[sound & ~exact])
                inexact.append(block[~sound])
        return np.concatenate(narrow) if narrow else rows[:0], inexact

    def _block(
        self, points: Points, u: Floats, working: WorkingSet, method: Method, precision: Precision
    ) -> tuple[Floats, Mask, Mask]:
        """λ times the cutoffs less φᵀη, and whether they hold on the working set and on all points."""
        (kernel_part, couplings, in_ring), d = working.meet(points), working.n_linear
        push = couplings * np.sign(u)[:, None]
        paths = None if method is Method.EXCHANGE else working.trace(push, np.abs(u), method, precision)
        ends = working.exchange(push, np.abs(u)) if paths is None else Ends.of(paths, d)
        sound, exact, change, conditions = working.verify(ends, points.lifted, u, couplings, in_ring)
        if paths is None or sound.all():
            return kernel_part + change, sound, exact
        rays = np.flatnonzero(paths.status == Status.RAY.value)
        if len(rays):
            change[rays], sound[rays] = np.copysign(np.inf, u[rays]), True
            exact[rays] = self._around.infeasible(paths.final_rate[rays, :d], u[rays, None] * couplings[rays, :d])
        drifted = np.flatnonzero(~sound & (paths.status == Status.ARRIVED.value))
        if len(drifted) and method is not Method.DIRECT:
            repaired = working.repair(paths.final_room[drifted], conditions[drifted], precision)
            repaired.final_moved += paths.final_moved[drifted]
            # The slope in u, which the check needs, is that of the first path wherever the elbow has stayed.
            before, after = (
                read_rooms(room[..., d:-1])[1] for room in (paths.final_room[drifted], repaired.final_room)
            )
            repaired.final_rate = paths.final_rate[drifted] * (before == after).all(1)[:, None]
            second = working.verify(
                Ends.of(repaired, d), *(part[drifted] for part in (points.lifted, u, couplings, in_ring))
            )
            sound[drifted], exact[drifted], change[drifted], _ = second
        return kernel_part + change, sound, exact
