"""The S-path: exact cutoffs for a batch of test points, all traced from the one calibration fit.

A test point with kernel row k, features φ and dual u changes the conditions of the n calibration points to

    ρ = q − Kv − Φη − u·k,    Φᵀv = −u·φ

and its cutoff, times λ, is φᵀη + kᵀv + u·k(z, z). The clock takes its dual from 0 to u. A ray means that the balance
cannot be met, and the cutoff is then infinite.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.design import Design
from torch_speedcp._solver.engine import Paths, Precision, SolverError, Status, read_rooms, rooms
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Problem, Vertex, violations, with_sizes
from torch_speedcp._solver.slots import Floats, Indices

_FIRST_WIDTH = 48
_WIDENING = 4
_STORED_TABLEAU_UP_TO = 1500
_BLOCK_ENTRIES = 1 << 17
_STATE_ENTRIES = 1 << 24
_EXACT, _TOO_NARROW, _INEXACT = 0, 1, 2


@dataclass(frozen=True)
class Queries:
    """Test points: kernel coordinates ``x`` (m, k), features, and duals ``u`` (m,)."""

    x: Tensor
    design: Design
    u: Tensor

    def take(self, index: Tensor | slice) -> Queries:
        return Queries(self.x[index], self.design.take(index), self.u[index])


class WorkingSet:
    """The first ``size`` points of a sorted problem, of which the first ``n_elbow`` are its elbow.

    The elbow's system is factored once and eliminated, which leaves a tableau that all test points share, and each
    path carries only the few indices that it flips. Where that system is too ill-conditioned for this, a path runs
    without the elimination and carries the whole elbow.
    """

    def __init__(self, problem: Problem, vertex: Vertex, index: Tensor) -> None:
        self.index, self.part = index, problem.take(index)
        self.position, self.residual = vertex.position[index], vertex.residual[index]
        self._in_elbow, self._rounding = vertex.in_elbow[index].numpy(), problem.rounding
        self.n_basic = problem.design.width + int(self._in_elbow.sum())
        self.width = problem.design.width + len(index) + 1
        basic = self.part.saddle_columns(torch.arange(self.n_basic, device="cpu"))
        self._factors = torch.linalg.lu_factor_ex(basic[:, : self.n_basic].T)[:2]
        self._coupling = basic[:, self.n_basic :]
        self._rooms: dict[Precision, Floats] = {}
        self._tableau = None
        if self.width <= _STORED_TABLEAU_UP_TO:
            self._tableau = self._columns(np.empty(0, dtype=np.intp), np.arange(self.width - 1))

    def trace(self, couplings: Tensor, u: Tensor, eliminated: bool, precision: Precision) -> Paths:
        """Run the paths of test points with ``couplings`` (m, W), from ``Problem.couplings``."""
        count, d = len(u), self.part.design.width
        if precision not in self._rooms:
            self._rooms[precision] = rooms(
                self.position.numpy(), self.residual.numpy(), self._in_elbow, d, precision, self._rounding
            )
        room = np.repeat(self._rooms[precision][:, None], count, axis=1)
        push = couplings * u.sign()[:, None]
        drive, size = with_sizes((self._response(push) if eliminated else -push).numpy())
        flipped = np.tile(np.arange(0 if eliminated else self.n_basic), (count, 1))
        columns = self._columns if eliminated else self.part.tableau_columns
        return Paths(columns, drive, size, room, u.abs().numpy(), flipped, d, precision).run()

    def _columns(self, _: Indices, index: Indices) -> tuple[Floats, Floats]:
        if self._tableau is not None:
            return self._tableau[0][index], self._tableau[1][index]
        # In the elbow the held variable is ρ, which acts on its own equation alone.
        push = np.zeros((len(index), self.width))
        outside = index >= self.n_basic
        push[outside] = self.part.saddle_columns(torch.from_numpy(index[outside])).numpy()
        push[~outside, index[~outside]] = 1
        return with_sizes(self._response(torch.from_numpy(push)).numpy())

    def _response(self, push: Tensor) -> Tensor:
        """The change in η, the elbow's v and the others' ρ when ``push`` (m, W) is taken from every equation."""
        basic = torch.linalg.lu_solve(*self._factors, push[:, : self.n_basic].T).T
        others = torch.addmm(push[:, self.n_basic :], basic, self._coupling, beta=-1)
        return torch.cat([-basic, others], 1)


class CutoffSolver:
    """Traces S-paths from ``vertex``, the optimum of ``problem``, and verifies each against all n points."""

    def __init__(self, problem: Problem, vertex: Vertex) -> None:
        self._problem, self._vertex = problem, vertex
        self._v = vertex.position - problem.alpha
        self.unit = problem.unit(vertex.eta, problem.q - vertex.residual - problem.design.times(vertex.eta))
        self._kernel_size = float(problem.gram.diagonal(problem.gram.x).max().sqrt())
        # Where the cutoff jumps at u, the definition asks for its value just below.
        self._left_limit = 10 * TOLERANCE * problem.rounding

        self._side = 2 * (vertex.position > 0.5).double() - 1
        self._margin = (self._side * vertex.residual).masked_fill(vertex.in_elbow, -torch.inf)
        order = self._margin.argsort(stable=True)
        rank, _ = problem.design.rank_in_group(self._margin)
        rank -= torch.zeros_like(rank).index_add_(0, problem.design.group, vertex.in_elbow.long())[problem.design.group]
        self._by_need = order[rank[order].argsort(stable=True)]
        self._n_elbow = int(vertex.in_elbow.sum())
        self._widths = [max(_FIRST_WIDTH, 6 * problem.design.width, self._n_elbow)]
        while self._n_elbow + self._widths[-1] < len(problem):
            self._widths.append(_WIDENING * self._widths[-1])
        self._working_sets: dict[int, tuple[WorkingSet, Tensor]] = {}

        self._rings: list[tuple[float, Tensor, Problem]] = []
        start, size = self._n_elbow, 128
        while start < len(problem):
            index = order[start : start + size]
            self._rings.append((float(self._margin[index[0]]), index, problem.take(index)))
            start, size = start + size, min(2 * size, 2048)

    def cutoffs(self, queries: Queries) -> Tensor:
        """λ times the cutoffs, (m,)."""
        gram, u = self._problem.gram, queries.u
        queries = Queries(queries.x, queries.design, u - self._left_limit)
        change = torch.empty_like(u)
        pending = np.arange(len(u))
        for eliminated, precision in [(True, PRECISIONS[0]), *((False, each) for each in PRECISIONS)]:
            inexact = []
            for width in self._widths:
                outcome = self._attempt(queries, pending, width, eliminated, precision, change)
                inexact.append(pending[outcome == _INEXACT])
                pending = pending[outcome == _TOO_NARROW]
                if len(pending) == 0:
                    break
            pending = np.concatenate([pending, *inexact])
            if len(pending) == 0:
                plug_in = gram.times(queries.x, self._v) + queries.design.times(self._vertex.eta)
                return torch.where(change.isinf(), change.copysign(u), plug_in + change)
        raise SolverError(
            f"the cutoffs of {len(pending)} test points, first row {pending.min()}, do not meet their optimality "
            "conditions in float64. Try a larger lam, or fewer nearly dependent features."
        )

    def _attempt(
        self, queries: Queries, rows: Indices, width: int, eliminated: bool, precision: Precision, change: Tensor
    ) -> np.ndarray:
        """Trace ``rows`` on one working set, write their ``change`` from the plug-in estimate, and grade each."""
        if width not in self._working_sets:
            index = self._by_need[: self._n_elbow + width]
            outside_margin = self._margin.index_fill(0, index, torch.inf)
            self._working_sets[width] = WorkingSet(self._problem, self._vertex, index), outside_margin
        working, outside_margin = self._working_sets[width]
        slots = min(working.width, 128) + (0 if eliminated else working.n_basic)
        size = max(1, min(_BLOCK_ENTRIES // working.width, _STATE_ENTRIES // (working.width * slots)))
        outcomes = []
        for block in torch.from_numpy(rows).tensor_split(-(-len(rows) // size)):
            some = queries.take(block)
            couplings = working.part.couplings(some.x, some.design)
            paths = working.trace(couplings, some.u, eliminated, precision)
            change[block], outcome = self._verify(some, couplings, working, outside_margin, paths)
            outcomes.append(outcome)
        return np.concatenate(outcomes)

    def _verify(
        self, queries: Queries, couplings: Tensor, working: WorkingSet, outside_margin: Tensor, paths: Paths
    ) -> tuple[Tensor, np.ndarray]:
        """Check the ends of ``paths`` from the kernel itself, trusting nothing that the tableau gave."""
        problem, part, u = self._problem, working.part, queries.u
        d = problem.design.width
        position, in_elbow = read_rooms(paths.final_room[:, :, d:-1])
        dv, d_eta = torch.from_numpy(position) - working.position, torch.from_numpy(paths.final_moved)
        phi, k = couplings[:, :d], couplings[:, d:-1]
        touched = torch.from_numpy(np.flatnonzero((dv.numpy() != 0).any(0)))
        sources, weights = part.gram.x[touched], dv[:, touched]

        def kernel_change(target: Problem, rows: Tensor | slice, k: Tensor) -> Tensor:
            return torch.addmm(k * u[rows, None], weights[rows], target.gram.rows(sources))

        at_points, at_test, own = torch.zeros_like(dv), torch.zeros_like(u), problem.gram.diagonal(queries.x)
        if problem.gram.kernel is not None:
            at_points = kernel_change(part, slice(None), k)
            at_test = (k * dv).sum(1) + u * own
        linear_bound = problem.design.bound(d_eta, problem.column_sizes)
        tolerance = TOLERANCE * (self.unit + linear_bound)
        residual = working.residual - at_points - part.design.times(d_eta)
        imbalance = part.design.transposed_times(dv) + u[:, None] * phi
        exact = ~violations(position, residual.numpy(), tolerance.numpy()[:, None]).any(1)
        exact &= (imbalance.abs() <= TOLERANCE * (problem.rounding + phi.abs())).numpy().all(1)
        outcome = np.where(exact & (paths.status == Status.ARRIVED), _EXACT, _INEXACT)

        # By Cauchy–Schwarz in the kernel's space no residual moves further than this, so the rest need no look.
        norm = ((at_points * dv).sum(1) + u * at_test).abs_().add_(TOLERANCE).sqrt_()
        reach = (norm * self._kernel_size + linear_bound).numpy() * (outcome == _EXACT)
        for nearest, index, ring in self._rings:
            near = np.flatnonzero((reach >= nearest) & (outcome == _EXACT))
            if len(near) == 0:
                break
            rows = torch.from_numpy(near)
            shift = ring.design.times(d_eta[rows])
            if problem.gram.kernel is not None:
                shift += kernel_change(ring, rows, ring.gram.rows(queries.x[rows]))
            least = torch.addcmul(outside_margin[index], shift, self._side[index], value=-1).amin(1)
            outcome[near[~(least >= -tolerance[rows]).numpy()]] = _TOO_NARROW

        # The path ended just below u, so follow its last segment the rest of the way.
        rate = torch.from_numpy(paths.final_rate)
        rate[:, d:-1] *= torch.from_numpy(in_elbow)  # elsewhere it is the rate of ρ
        slope = own + (couplings * rate).sum(1) / (rate[:, -1] * u.sign())
        change = at_test + (phi * d_eta).sum(1) + self._left_limit * slope.nan_to_num_()
        rays = np.flatnonzero(paths.status == Status.RAY)
        if len(rays):
            change[rays] = torch.inf
            infeasible = self._infeasible(torch.from_numpy(paths.final_rate[rays, :d]), u[rays, None] * phi[rays])
            outcome[rays] = np.where(infeasible.numpy(), _EXACT, _TOO_NARROW)
        return change, outcome

    def _infeasible(self, direction: Tensor, load: Tensor) -> Tensor:
        """Farkas' test: whether a ray's ``direction`` (m, d) of η proves that no v in the box has Φᵀv = −``load``."""
        capacity = direction.new_zeros(len(direction))
        for start in range(0, len(self._problem), 4096):
            block = slice(start, start + 4096)
            along = self._problem.design.take(block).times(direction)
            capacity += along.clamp(min=0) @ self._problem.alpha[block]
            capacity -= along.clamp(max=0) @ (1 - self._problem.alpha[block])
        return (direction * load).sum(1) > capacity
