"""The S-path: exact cutoffs for a batch of test points, all traced from the one calibration fit.

A test point with kernel row k, features φ and dual u changes the conditions of the n calibration points to

    ρ = q − Kv − Φη − u·k,    Φᵀv = −u·φ

and its cutoff, times λ, is φᵀη + kᵀv + u·k(z, z). The clock takes its dual from 0 to u. A ray means that the balance
cannot be met, and the cutoff is then infinite.
"""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.engine import Precision, SolverError, Status
from torch_speedcp._solver.exchange import MAX_EXCHANGE_COLUMNS
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Problem, Vertex
from torch_speedcp._solver.slots import Floats, Indices
from torch_speedcp._solver.verification import Grade, Verifier
from torch_speedcp._solver.working_set import Method, Queries, WorkingSet

_FIRST_WIDTH = 48
_WIDENING = 4
_BLOCK_ENTRIES = 1 << 17
_STATE_ENTRIES = 1 << 24


class CutoffSolver:
    """Traces S-paths from ``vertex``, the optimum of ``problem``, on ever wider working sets until each verifies."""

    def __init__(self, problem: Problem, vertex: Vertex) -> None:
        self._problem, self._vertex = problem, vertex
        self._v = vertex.position - problem.alpha
        self._verifier = Verifier(problem, vertex)
        self.unit = self._verifier.unit
        # Where the cutoff jumps at u, the definition asks for its value just below.
        self._left_limit = 10 * TOLERANCE * problem.rounding

        # The elbow first, and then the groups take turns to give their point nearest the fit.
        margin, group = torch.from_numpy(self._verifier.margin), problem.design.group
        order = margin.argsort(stable=True)
        rank, _ = problem.design.rank_in_group(margin)
        rank -= torch.zeros_like(rank).index_add_(0, group, vertex.in_elbow.long())[group]
        self._by_need = order[rank[order].argsort(stable=True)]
        n_elbow = int(vertex.in_elbow.sum())
        self._sizes = [n_elbow + max(_FIRST_WIDTH, 6 * problem.design.width, n_elbow)]
        while self._sizes[-1] < len(problem):
            self._sizes.append(n_elbow + _WIDENING * (self._sizes[-1] - n_elbow))
        self._working_sets: dict[int, WorkingSet] = {}
        self._attempts = [(Method.ELIMINATED, PRECISIONS[0]), *((Method.DIRECT, each) for each in PRECISIONS)]
        if problem.gram.kernel is None and 0 < n_elbow == problem.design.width <= MAX_EXCHANGE_COLUMNS:
            self._attempts.insert(0, (Method.EXCHANGE, PRECISIONS[0]))

    def cutoffs(self, queries: Queries) -> Floats:
        """λ times the cutoffs, (m,)."""
        queries = Queries(queries.x, queries.design, queries.u - self._left_limit)
        change, pending = np.empty_like(queries.u), np.arange(len(queries.u))
        for method, precision in self._attempts:
            inexact = []
            for size in self._sizes:
                grade = self._attempt(queries, pending, size, method, precision, change)
                inexact.append(pending[grade == Grade.INEXACT.value])
                pending = pending[grade == Grade.TOO_NARROW.value]
                if len(pending) == 0:
                    break
            pending = np.sort(np.concatenate([pending, *inexact]))
            if len(pending) == 0:
                plug_in = self._problem.gram.times(queries.x, self._v) + queries.design.times(self._vertex.eta)
                return plug_in.numpy() + change
        raise SolverError(
            f"the cutoffs of {len(pending)} test points, first row {pending[0]}, do not meet their optimality "
            "conditions in float64. Try a larger lam, or fewer nearly dependent features."
        )

    def _attempt(
        self, queries: Queries, rows: Indices, size: int, method: Method, precision: Precision, change: Floats
    ) -> np.ndarray:
        """Trace ``rows`` on one working set, write their ``change`` from the plug-in estimate, and grade each."""
        if size not in self._working_sets:
            self._working_sets[size] = WorkingSet(self._problem, self._vertex, self._by_need[:size])
        working = self._working_sets[size]
        slots = min(working.width, 128) + (working.n_basic if method is Method.DIRECT else 0)
        at_most = max(1, min(_BLOCK_ENTRIES // working.width, _STATE_ENTRIES // (working.width * slots)))
        grades = []
        for block in [rows] if len(rows) <= at_most else np.array_split(rows, -(-len(rows) // at_most)):
            some = queries.take(block)
            couplings = working.part.couplings(some.x, some.design).numpy()
            ends = working.trace(couplings, some.u, method, precision)
            verdict = self._verifier.check(some, couplings, working, ends)
            drifted = np.flatnonzero((verdict.grade == Grade.INEXACT.value) & (ends.status == Status.ARRIVED.value))
            if len(drifted) and method is Method.ELIMINATED:
                ends = working.repair(
                    ends.take(drifted), verdict.residual[drifted], verdict.imbalance[drifted], precision
                )
                second = self._verifier.check(some.take(drifted), couplings[drifted], working, ends)
                verdict.grade[drifted], verdict.change[drifted] = second.grade, second.change
            change[block] = verdict.change + self._left_limit * verdict.slope
            grades.append(verdict.grade)
        return np.concatenate(grades)
