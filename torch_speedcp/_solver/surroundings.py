"""The calibration points outside a working set, and whether a path's end leaves each on its side of the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.design import rank_within
from torch_speedcp._solver.problem import Problem, Vertex
from torch_speedcp._solver.reach import leverages
from torch_speedcp._solver.tableau import choose_keys

_FIRST_RING, _LAST_RING = 192, 2048
_STORED_ENTRIES = 1 << 22
# Most duals are positive and lift the fit, so a point below it counts as this many times further.
_BELOW = 2.0


class Surroundings:
    """All points as seen from ``vertex``, the optimum of ``problem``.

    ``unit`` is the size of the terms of a residual. ``by_need`` lists the elbow, with its ``n_keys`` keys last, and
    then the other points in the order in which paths are likely to meet them. ``clearance`` (n,) is the reach at which
    each could cross the fit, and ``gauge`` weighs the terms of that reach.
    """

    def __init__(self, problem: Problem, vertex: Vertex, n_near: int) -> None:
        self.problem, position, in_elbow = problem, vertex.position.numpy(), vertex.in_elbow.numpy()
        self.unit = problem.unit(vertex.eta, problem.q - vertex.residual - problem.design.times(vertex.eta))
        self.imbalance = problem.design.transposed_times(vertex.position - problem.alpha).numpy()
        self.side, self.margin = np.where(position > 0.5, 1.0, -1.0), vertex.margin()

        keys = choose_keys(problem, position, in_elbow)
        elbow = np.concatenate([np.setdiff1d(np.flatnonzero(in_elbow), keys), keys])
        self.by_need, self.n_keys = np.concatenate([elbow, self._others_by_need(len(elbow))]), len(keys)
        near, key_places = self.by_need[: len(elbow) + n_near], np.arange(len(elbow) - len(keys), len(elbow))
        leverage, self.gauge = leverages(problem, near, key_places, self.margin)
        self.clearance = self.margin / np.maximum(leverage, 1e-100)
        self.by_clearance = self.clearance.argsort()

    def _others_by_need(self, n_elbow: int) -> Indices:
        """By distance from the fit, but with a turn for each side of each group."""
        design, others = (
            self.problem.design,
            (self.margin * np.where(self.side > 0, 1, _BELOW)).argsort(kind="stable")[n_elbow:],
        )
        turn = rank_within(2 * design.group.numpy()[others] + (self.side[others] > 0))
        return others[np.minimum(np.arange(len(others)), 2 * max(design.n_groups, 1) * turn).argsort(kind="stable")]

    def infeasible(self, direction: Floats, load: Floats) -> Mask:
        """Farkas' test: whether a ray's ``direction`` (m, d) of η proves that no v in the box has Φᵀv = −``load``."""
        problem, capacity = self.problem, torch.zeros(len(direction), dtype=torch.float64, device="cpu")
        for part in problem.blocks(4096):
            along = part.design.times(torch.from_numpy(direction))
            capacity += along.clamp(min=0) @ part.alpha
            capacity -= along.clamp(max=0) @ (1 - part.alpha)
        return (direction * load).sum(1) > capacity.numpy()


@dataclass(frozen=True)
class Ring:
    """Points whose residuals have sign ``side`` and size ``margin``. ``saddle`` is the working set's effect on them."""

    index: Indices
    part: Problem
    side: Floats
    margin: Floats
    saddle: Floats | None


class Outside:
    """The points that the working set ``inside``, at ``index``, leaves out, in rings by their clearance."""

    def __init__(self, around: Surroundings, inside: Problem, index: Indices, dense: bool) -> None:
        held = np.zeros(len(around.by_clearance), dtype=bool)
        held[index] = True
        self.around, self._inside, self._dense = around, inside, dense
        self._order = around.by_clearance[~held[around.by_clearance]]
        self._edges, size = [0], _FIRST_RING
        while self._edges[-1] < len(self._order):
            self._edges.append(self._edges[-1] + size)
            size = min(2 * size, _LAST_RING)
        #: The least clearance in each ring.
        self.nearest: list[float] = around.clearance[self._order[self._edges[:-1]]].tolist()
        self._rings: dict[int, Ring] = {}

    def crosses(
        self, lifted: Floats, u: Floats, change: Floats, reach: Floats, tolerance: Floats, first: int = 0
    ) -> Mask:
        """Which paths take a point across the fit by more than ``tolerance``, from ring ``first`` on: (m,).

        The ``lifted`` test points have duals ``u``, and moved (η, v) by ``change`` (m, W − 1). Rings beyond a path's
        ``reach`` need no look.
        """
        crossed = np.zeros(len(u), dtype=bool)
        for number in range(first, len(self.nearest)):
            near = (reach >= self.nearest[number]).nonzero()[0]
            if len(near) == 0:
                break
            rows, ring = slice(None) if len(near) == len(u) else near, self.ring(number)
            rise = (
                ring.part.rise(change[rows], self._inside)
                if ring.saddle is None
                else product(change[rows], ring.saddle)
            )
            if ring.part.gram.kernel is not None:
                from_test = ring.part.gram.block(lifted[rows])
                rise += np.multiply(from_test, u[rows, None], out=from_test)
            rise *= ring.side
            rise -= ring.margin
            crossed[rows] |= ~(rise.max(1) <= tolerance[rows])
        return crossed

    def ring(self, number: int) -> Ring:
        if number not in self._rings:
            around, inside, stop = self.around, self._inside, self._edges[number + 1]
            index = self._order[self._edges[number] : stop]
            part, saddle = around.problem.take(torch.from_numpy(index)), None
            if self._dense and stop * len(inside) <= _STORED_ENTRIES:
                saddle = np.vstack([part.design.matrix().numpy().T, part.gram.block(inside.points.lifted)])
            self._rings[number] = Ring(index, part, around.side[index], around.margin[index], saddle)
        return self._rings[number]
