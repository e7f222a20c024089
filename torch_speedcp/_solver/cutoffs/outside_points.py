"""The calibration points outside a working set, and whether a path's end leaves each on its side of the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.cutoffs.movement_bounds import leverages
from torch_speedcp._solver.linear_features import rank_within
from torch_speedcp._solver.pivoting.tableau import choose_keys
from torch_speedcp._solver.problem import Problem, Vertex

_FIRST_RING, _LAST_RING = 96, 2048
_STORED_ENTRIES = 1 << 22
# Most duals are positive and lift the fit, so a point below it counts as this many times further.
_BELOW = 2.0
# A leverage bounds the worst move of a point, and this power of it best predicts the usual one.
_LEVERAGE_POWER = 0.8
_CANDIDATES = 8192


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
        self.n_keys, key_places = len(keys), np.arange(len(elbow) - len(keys), len(elbow))
        distance = self.margin * np.where(self.side > 0, 1, _BELOW)
        others = self._in_turns(distance.argsort(kind="stable")[len(elbow) :])
        candidates, move = others[:_CANDIDATES], float(self.margin[others[:n_near]].max(initial=0.0))
        if len(others) > n_near and len(elbow) and (problem.gram.kernel is not None or len(vertex.eta) > 1):
            leverage, _ = leverages(problem, elbow, key_places, move, problem.take(torch.from_numpy(candidates)))
            need = distance[candidates] / np.maximum(leverage, 1e-100) ** _LEVERAGE_POWER
            others[:_CANDIDATES] = self._in_turns(candidates[need.argsort(kind="stable")])
        self.by_need = np.concatenate([elbow, others])
        leverage, self.gauge = leverages(problem, self.by_need[: len(elbow) + n_near], key_places, move, problem)
        self.clearance = self.margin / np.maximum(leverage, 1e-100)
        self.by_clearance = self.clearance.argsort()

    def _in_turns(self, others: Indices) -> Indices:
        """Much the same order, but with a turn for each side of each group."""
        design = self.problem.design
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

    def holds(self, inside: Problem, kernel: Floats, u: Floats, change: Floats, tolerance: Floats) -> Mask:
        """Whether no point crosses the fit, for test points whose ``kernel`` rows here are given."""
        is_dense = self.saddle is not None and inside.gram.kernel is not None
        rise = product(change, self.saddle) if is_dense else self.part.rise(change, inside)  # type: ignore[arg-type]
        rise += kernel * u[:, None]
        rise *= self.side
        rise -= self.margin
        return rise.max(1, initial=-np.inf) <= tolerance


class Outside:
    """The points that the working set ``inside``, at ``index``, leaves out, in rings by their clearance."""

    def __init__(self, around: Surroundings, inside: Problem, index: Indices, dense: bool) -> None:
        held = np.zeros(len(around.by_clearance), dtype=bool)
        held[index] = True
        self.around, self._inside, self._dense = around, inside, dense
        self._order = around.by_clearance[~held[around.by_clearance]]
        self._edges, size = [0, _FIRST_RING], 2 * _FIRST_RING
        while self._edges[-1] < len(self._order):
            self._edges.append(self._edges[-1] + size)
            size = min(2 * size, _LAST_RING)
        clearances = np.append(around.clearance[self._order], np.inf)
        #: The least clearance in each ring, and then infinity.
        self.nearest: list[float] = clearances.take(self._edges, mode="clip").tolist()
        self._rings: dict[int, Ring] = {}
        #: The points that most paths have to look at.
        self.first_ring = self._order[:_FIRST_RING]

    def keep_sides(
        self,
        lifted: Floats,
        u: Floats,
        first_kernel: Floats | None,
        change: Floats,
        reach: Floats,
        tolerance: Floats,
    ) -> Mask:
        """Which paths take no point across the fit by more than ``tolerance``: (m,).

        The ``lifted`` test points have duals ``u``, and moved (η, v) by ``change`` (m, W − 1). ``first_kernel`` has
        their kernel rows in the first ring, or is None to skip that. Rings beyond a path's ``reach`` need no look.
        """
        kept = reach >= 0
        for number in range(first_kernel is None, len(self.nearest) - 1):
            near = np.flatnonzero(reach >= self.nearest[number])
            if len(near) == 0:
                break
            ring, rows = self.ring(number), slice(None) if len(near) == len(u) else near
            kernel = ring.part.gram.block(lifted[rows]) if number or first_kernel is None else first_kernel[rows]
            kept[rows] &= ring.holds(self._inside, kernel, u[rows], change[rows], tolerance[rows])
        return kept

    def ring(self, number: int) -> Ring:
        if number not in self._rings:
            around, inside, (start, stop) = (
                self.around,
                self._inside,
                np.take(self._edges, [number, number + 1], mode="clip"),
            )
            index = self._order[start:stop]
            part, saddle = around.problem.take(torch.from_numpy(index)), None
            if self._dense and stop * len(inside) <= _STORED_ENTRIES:
                saddle = np.vstack([part.design.matrix().numpy().T, part.gram.block(inside.points.lifted)])
            self._rings[number] = Ring(index, part, around.side[index], around.margin[index], saddle)
        return self._rings[number]
