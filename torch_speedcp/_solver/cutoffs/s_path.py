"""The S-path: exact cutoffs for a batch of test points, all traced from the one calibration fit.

A test point with kernel row k (n,), features φ (d,) and dual u changes the conditions of the n calibration points to

    ρ = q − Kv − Φη − u·k,    Φᵀv = −u·φ

and λ times its cutoff is φᵀη + kᵀv + u·k(z, z). The path's clock takes the test point's dual from 0, where the
calibration fit is the solution, to u. If the path ends in a ray, no v meets the balance, and the cutoff is infinite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_speedcp._solver.arrays import NO_INDICES, Floats, Indices, even_slices
from torch_speedcp._solver.cutoffs.exchange import MAX_EXCHANGE_COLUMNS
from torch_speedcp._solver.cutoffs.lone_path import LonePath
from torch_speedcp._solver.cutoffs.outside_points import Surroundings
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT, Ends, Verdict
from torch_speedcp._solver.cutoffs.working_set import MAX_UPDATES, CoupledPoints, Method, WorkingSet
from torch_speedcp._solver.pivoting.engine import Outcome, Precision, SolverError, Status
from torch_speedcp._solver.problem import PRECISIONS, Points, Problem, Vertex

# The first working set has at least this many points beside the elbow, and each further one that many times more.
_FIRST_WIDTH = 48
_WIDENING = 3
# A block of paths has at most this many rates, so that a step stays in the cache, and this much stored state.
_BLOCK_ENTRIES = 1 << 17
_STATE_ENTRIES = 1 << 24
_USUAL_STEPS = 128
# Up to this many paths that need a wider working set are redone sooner one by one than as a batch.
_FEW_PATHS = 4
# On the first working set, a path may take one step for every so many points.
_POINTS_PER_STEP = 3


class _Attempt(NamedTuple):
    """One way to trace paths. A path whose end fails its check goes on to the next attempt."""

    method: Method
    precision: Precision


class _Failures(NamedTuple):
    """The rows that are still open: those that need a wider working set, and those that need another method."""

    too_narrow: Indices
    unsound: Indices


class CutoffSolver:
    """Traces S-paths on ever wider working sets, until the end of each passes the check against all points.

    Calls share only objects that are complete before they are stored, so several threads may call at once. NumPy's
    floating-point warnings must be off.

    Args:
        problem: the calibration problem.
        vertex: its optimum.
        weights: the kernel's ``weights`` for the duals of ``vertex``.

    Attributes:
        sizes: the sizes of the working sets, in the order in which they are tried. The last holds all points.
        unit: the size of the terms of a residual.
    """

    def __init__(self, problem: Problem, vertex: Vertex, weights: Tensor) -> None:
        design = problem.design
        n_elbow = int(vertex.in_elbow.sum())
        n_near = _n_near(problem, n_elbow)
        self._vertex = vertex
        self._weights = weights
        self._around = Surroundings(problem, vertex, n_near)
        self._left_limit = LEFT_LIMIT * problem.rounding
        self.unit = self._around.unit

        # A group's own duals can balance only a u between these two limits.
        self._highest_dual = np.bincount(design.group.numpy(), problem.alpha.numpy())
        self._lowest_dual = np.bincount(design.group.numpy(), problem.alpha.numpy() - 1)
        self._has_small_groups = design.n_groups > 0 and min(self._highest_dual.min(), -self._lowest_dual.max()) < 1

        self.sizes = [n_elbow + n_near]
        while self.sizes[-1] < len(problem):
            n_near *= _WIDENING
            self.sizes.append(n_elbow + n_near)
        self._working_sets: dict[int, WorkingSet] = {}
        self._lone_paths: dict[int, LonePath | None] = {}

        self._attempts: list[_Attempt] = []
        if problem.gram.kernel is None and 0 < n_elbow == design.width <= MAX_EXCHANGE_COLUMNS:
            self._attempts.append(_Attempt(Method.EXCHANGE, PRECISIONS[0]))
        self._attempts.append(_Attempt(Method.UPDATED, PRECISIONS[0]))
        self._attempts.append(_Attempt(Method.ELIMINATED, PRECISIONS[0]))
        self._attempts.extend(_Attempt(Method.DIRECT, precision) for precision in PRECISIONS)

    def prepare(self) -> None:
        """Build the first two working sets, and the rings of points that most checks look at."""
        for size in self.sizes[:2]:
            self._lone_path(size)
        for number in (1, 2):
            self.working_set(self.sizes[0]).outside.ring(number)

    def working_set(self, size: int) -> WorkingSet:
        """Return the working set of the ``size`` points that paths are most likely to meet."""
        if size not in self._working_sets:
            self._working_sets[size] = WorkingSet(self._around, self._vertex, self._weights, size)
        return self._working_sets[size]

    def cutoffs(self, points: Points, u: Floats) -> Floats:
        """Return λ times the cutoffs (m,) of m test ``points`` at the duals ``u`` (m,)."""
        u = u - self._left_limit
        cutoffs = np.copysign(np.inf, u)
        # A path's length grows with |u|. In this order, paths of like length share a block, and the last end first.
        pending = (-np.abs(u)).argsort(kind="stable")
        if self._has_small_groups:
            can_be_balanced = (u <= self._highest_dual[points.group]) & (u >= self._lowest_dual[points.group])
            pending = pending[can_be_balanced[pending]]
        for attempt in self._attempts:
            pending = self._on_ever_wider_sets(attempt, points, u, pending, cutoffs)
            if len(pending) == 0:
                return cutoffs
        raise SolverError(
            f"the cutoffs of {len(pending)} test points, first row {pending[0]}, do not meet their optimality "
            "conditions in float64. Try a larger lam, or fewer nearly dependent features."
        )

    def alone(self, point: Points, u: float) -> float | None:
        """Return λ times the cutoff of one test point, or None if a ``LonePath`` fails and ``cutoffs`` must do."""
        return self._alone_on(self.sizes, point, u - self._left_limit)

    def _alone_on(self, sizes: list[int], point: Points, u: float) -> float | None:
        for size in sizes:
            path = self._lone_path(size)
            if path is None:
                return None
            sound, cutoff = path.cutoff(point, u)
            if cutoff is not None or not sound:
                return cutoff
        return None

    def _lone_path(self, size: int) -> LonePath | None:
        """Return the tracer of single paths on a working set, or None if that set is too large to have one."""
        if size not in self._lone_paths:
            working = self.working_set(size)
            self._lone_paths[size] = LonePath(working) if working.is_dense else None
        return self._lone_paths[size]

    def _on_ever_wider_sets(
        self, attempt: _Attempt, points: Points, u: Floats, rows: Indices, cutoffs: Floats
    ) -> Indices:
        """Make one ``attempt`` at ``rows``, and write their ``cutoffs``. Returns the rows that are still open."""
        unsound = NO_INDICES
        for size in self.sizes:
            if len(rows) == 0:
                break
            failures = self._on_one_set(attempt, self.working_set(size), points, u, rows, cutoffs)
            rows = failures.too_narrow
            if 0 < len(rows) <= _FEW_PATHS and size == self.sizes[0] and attempt.method is Method.UPDATED:
                rows = self._one_by_one(points, u, rows, cutoffs)
            if len(failures.unsound):
                unsound = np.concatenate([unsound, failures.unsound])
        return np.union1d(rows, unsound) if len(unsound) else rows

    def _one_by_one(self, points: Points, u: Floats, rows: Indices, cutoffs: Floats) -> Indices:
        """Trace each of ``rows`` by itself on the wider working sets. Returns the rows for which that did not do."""
        still_open = []
        for row in rows.tolist():
            cutoff = self._alone_on(self.sizes[1:], points.take(np.array([row])), u.item(row))
            if cutoff is None:
                still_open.append(row)
            else:
                cutoffs[row] = cutoff
        return np.array(still_open, dtype=np.intp)

    def _on_one_set(
        self, attempt: _Attempt, working: WorkingSet, points: Points, u: Floats, rows: Indices, cutoffs: Floats
    ) -> _Failures:
        """Trace ``rows`` on one working set, in blocks, and write their ``cutoffs``."""
        stored_per_path = min(working.width, _USUAL_STEPS)
        if attempt.method is Method.DIRECT:
            stored_per_path += working.basic.stop - working.basic.start
        block_size = min(_BLOCK_ENTRIES // working.width, _STATE_ENTRIES // (working.width * stored_per_path))

        too_narrow = unsound = NO_INDICES
        for places in even_slices(len(rows), block_size):
            block = rows[places]
            plug_in, coupled = working.couple(points.take(block), u[block])
            verdict = self._trace_and_verify(attempt, working, coupled)
            cutoffs[block] = plug_in + verdict.change
            if np.count_nonzero(verdict.exact) < len(block):
                too_narrow = np.concatenate([too_narrow, block[verdict.sound & ~verdict.exact]])
                unsound = np.concatenate([unsound, block[~verdict.sound]])
        return _Failures(too_narrow, unsound)

    def _trace_and_verify(self, attempt: _Attempt, working: WorkingSet, points: CoupledPoints) -> Verdict:
        """Follow the test points' paths on one working set, and check their ends against all calibration points.

        In the verdict, an end is *sound* if it is optimal on the working set, and *exact* if it is so on all points.
        """
        push = points.push()
        length = np.abs(points.u)
        if attempt.method is Method.EXCHANGE:
            return working.verify(working.exchange(push, length), points)

        # A path that pivots on much of the first working set has nearly always crossed points outside it as well.
        max_updates = MAX_UPDATES
        if len(self.sizes) > 1 and len(working.index) == self.sizes[0]:
            max_updates = min(max_updates, self.sizes[0] // _POINTS_PER_STEP)
        outcome = working.trace(push, length, attempt.method, attempt.precision, max_updates)
        verdict = working.verify(Ends.of(outcome, working.n_linear), points)
        if np.count_nonzero(verdict.sound) < len(length):
            self._judge_rays(working.n_linear, points, outcome, verdict)
            if attempt.method is not Method.DIRECT:
                _repair_drifted(working, points, outcome, verdict, attempt.precision)
            if max_updates < MAX_UPDATES:
                verdict.sound[outcome.status == Status.STOPPED.value] = True  # but not exact, so it gets a wider set
        return verdict

    def _judge_rays(self, d: int, points: CoupledPoints, outcome: Outcome, verdict: Verdict) -> None:
        """Give each path that ended in a ray an infinite cutoff, which is exact if all points cannot balance it."""
        rays = np.flatnonzero(outcome.status == Status.RAY.value)
        if len(rays) == 0:
            return
        u = points.u[rays]
        verdict.change[rays] = np.copysign(np.inf, u)
        verdict.sound[rays] = True
        verdict.exact[rays] = self._around.infeasible(outcome.rate[rays, :d], u[:, None] * points.couplings[rays, :d])


def _n_near(problem: Problem, n_elbow: int) -> int:
    """Return how many points beside the elbow the first working set holds."""
    design = problem.design
    n_slopes = design.dense.shape[1]
    least = _FIRST_WIDTH
    if problem.gram.kernel is None:
        least = min(least, 8 + 8 * n_slopes)
    return 2 * design.n_groups + max(least, 6 * n_slopes, n_elbow - design.n_groups)


def _repair_drifted(
    working: WorkingSet, points: CoupledPoints, outcome: Outcome, verdict: Verdict, precision: Precision
) -> None:
    """Repair the paths that reached their end but fail the check because of rounding, and update ``verdict``."""
    drifted = np.flatnonzero(~verdict.sound & outcome.arrived)
    if len(drifted) == 0:
        return
    repaired = working.repair(outcome.room[drifted], verdict.conditions[drifted], precision)
    repaired.moved += outcome.moved[drifted]
    # The check needs the direction in u, and the repair's own direction is another.
    points = points.take(drifted)
    repaired.rate = working.direction_at(repaired.room, points.push(), precision)

    second = working.verify(Ends.of(repaired, working.n_linear), points)
    verdict.sound[drifted] = second.sound
    verdict.exact[drifted] = second.exact
    verdict.change[drifted] = second.change
