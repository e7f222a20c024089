"""The few calibration points that a test point's path touches, and the tableau that all such paths share."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.design import Design
from torch_speedcp._solver.engine import Ends, Paths, Precision, Status, read_rooms, rooms
from torch_speedcp._solver.exchange import exchange_paths
from torch_speedcp._solver.problem import Problem, Vertex, with_sizes
from torch_speedcp._solver.slots import Floats, Indices

_STORED_TABLEAU_UP_TO = 1500


class Method(Enum):
    EXCHANGE = auto()  # without a kernel only
    ELIMINATED = auto()
    DIRECT = auto()


@dataclass(frozen=True)
class Queries:
    """Test points: kernel coordinates ``x`` (m, k), features, and duals ``u`` (m,)."""

    x: Tensor
    design: Design
    u: Floats

    def take(self, rows: Indices) -> Queries:
        """``rows`` must ascend."""
        if len(rows) == len(self.u):
            return self
        index = torch.from_numpy(rows)
        return Queries(self.x[index], self.design.take(index), self.u[rows])


class WorkingSet:
    """The points ``index`` of a problem, which begin with the elbow of ``vertex``.

    The elbow's system is factored once and eliminated, which leaves a tableau that all test points share, and each
    path carries only the few indices that it flips. Where that system is too ill-conditioned for this, a path runs
    without the elimination and carries the whole elbow. W = d + len(index) + 1.
    """

    def __init__(self, problem: Problem, vertex: Vertex, index: Tensor) -> None:
        self.part, self.holds = problem.take(index), np.zeros(len(problem), dtype=bool)
        self.holds[index.numpy()] = True
        #: How far the fit may move before it crosses a point that is not held here.
        self.clearance = float(vertex.margin()[~self.holds].min(initial=np.inf))
        self.position, self.residual = vertex.position[index].numpy(), vertex.residual[index].numpy()
        self._in_elbow, self._rounding = vertex.in_elbow[index].numpy(), problem.rounding
        self.n_basic = problem.design.width + int(self._in_elbow.sum())
        self.width = problem.design.width + len(index) + 1
        basic = self.part.saddle_columns(torch.arange(self.n_basic, device="cpu"))
        self._factors = torch.linalg.lu_factor_ex(basic[:, : self.n_basic].T)[:2]
        self._coupling = basic[:, self.n_basic :]
        self._rooms: dict[Precision, Floats] = {}
        self._tableau = self._kernel = None
        if self.width <= _STORED_TABLEAU_UP_TO:
            self._tableau = self._columns(np.empty(0, dtype=np.intp), np.arange(self.width - 1))
            self._kernel = self.part.gram.rows(self.part.gram.x).numpy()

    def trace(self, couplings: Floats, u: Floats, method: Method, precision: Precision) -> Ends:
        """Run the paths of test points with ``couplings`` (m, W), from ``Problem.couplings``."""
        count, d, eliminated = len(u), self.part.design.width, method is Method.ELIMINATED
        if method is Method.EXCHANGE:
            return exchange_paths(self.part.design.matrix().numpy(), self.position, self.residual, couplings[:, :d], u)
        if precision not in self._rooms:
            self._rooms[precision] = rooms(self.position, self.residual, self._in_elbow, d, precision, self._rounding)
        room = self._rooms[precision][:, None].repeat(count, axis=1)
        push = couplings * np.sign(u)[:, None]
        drive, size = with_sizes(self._response(push) if eliminated else -push)
        flipped = np.arange(0 if eliminated else self.n_basic)[None].repeat(count, axis=0)
        columns = self._columns if eliminated else self.part.tableau_columns
        paths = Paths(columns, drive, size, room, np.abs(u), flipped, d, precision).run()
        return Ends(paths.status, *read_rooms(paths.final_room[:, :, d:-1]), paths.final_moved, paths.final_rate)

    def repair(self, ends: Ends, residual: Floats, imbalance: Floats, precision: Precision) -> Ends:
        """Carry on from ``ends`` that have drifted, until their true ``residual`` and ``imbalance`` are gone.

        Each end is optimal for residuals of the right sign, and the clock moves those to the true ones.
        """
        count, d = imbalance.shape
        guide = np.where(ends.position > 0.5, 1, -1) * np.abs(residual) * ~ends.in_elbow
        push = np.hstack([imbalance, guide - residual, np.zeros((count, 1))])
        length = np.abs(push).max(1) + 1e-300
        drive, size = with_sizes(self._response(push / length[:, None]))
        room = rooms(ends.position, guide, ends.in_elbow, d, precision, self._rounding)
        changed = ends.in_elbow != self._in_elbow
        flipped = np.sort(np.where(changed, np.arange(d, self.width - 1), self.width - 1))[:, : changed.sum(1).max()]
        paths = Paths(self._columns, drive, size, room, length, flipped, d, precision).run()
        status = np.where(paths.status == Status.ARRIVED.value, paths.status, Status.LOST.value)
        position, in_elbow = read_rooms(paths.final_room[:, :, d:-1])
        return Ends(status, position, in_elbow, ends.d_eta + paths.final_moved, np.zeros_like(ends.rate))

    def kernel_rows(self, points: Indices) -> Tensor:
        """The kernel between some of the points here and all of them."""
        if self._kernel is not None:
            return torch.from_numpy(self._kernel[points])
        return self.part.gram.rows(self.part.gram.x[torch.from_numpy(points)])

    def _columns(self, _: Indices, index: Indices) -> tuple[Floats, Floats]:
        if self._tableau is not None:
            return self._tableau[0][index], self._tableau[1][index]
        # In the elbow the held variable is ρ, which acts on its own equation alone.
        push = np.zeros((len(index), self.width))
        outside = index >= self.n_basic
        push[outside] = self.part.saddle_columns(torch.from_numpy(index[outside])).numpy()
        push[~outside, index[~outside]] = 1
        return with_sizes(self._response(push))

    def _response(self, push: Floats) -> Floats:
        """The change in η, the elbow's v and the others' ρ when ``push`` (m, W) is taken from every equation."""
        basic = torch.linalg.lu_solve(*self._factors, torch.from_numpy(push[:, : self.n_basic].T)).T
        response = np.negative(push)
        np.negative(basic.numpy(), out=response[:, : self.n_basic])
        response[:, self.n_basic :] += (basic @ self._coupling).numpy()
        return response
