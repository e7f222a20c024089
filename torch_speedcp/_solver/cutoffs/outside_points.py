"""The calibration points outside a working set, and whether a path's end leaves each on its side of the fit.

A point's *clearance* says how far a path must move the solution before that point could cross the fit. The points are
sorted by it into *rings*, so that a short path needs a look at the first ring at most.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.cutoffs.movement_bounds import leverages
from torch_speedcp._solver.cutoffs.verification import Moves
from torch_speedcp._solver.linear_features import rank_within
from torch_speedcp._solver.pivoting.tableau import choose_keys
from torch_speedcp._solver.problem import Problem, Vertex

# Rings double in size, from the first to the largest.
_FIRST_RING = 96
_LARGEST_RING = 2048
# The rings of one working set store matrices of at most this many entries in all.
_STORED_ENTRIES = 1 << 22
# Most duals are positive and lift the fit, so a point below the fit counts as this many times further from it.
_BELOW = 2.0
# A leverage bounds the worst move of a point, and this power of it best predicts the usual move.
_LEVERAGE_POWER = 0.8
# Only this many points nearest to the fit are ordered with regard to their leverage.
_CANDIDATES = 8192
_TINY_LEVERAGE = 1e-100
_BLOCK_ROWS = 4096


class Surroundings:
    """All calibration points, ordered by how soon a test point's path can meet them.

    Args:
        problem: the calibration problem.
        vertex: its optimum.
        n_near: how many points beside the elbow the first working set holds.

    Attributes:
        unit: the size of the terms of a residual.
        imbalance: Φᵀv at the optimum, which is zero but for rounding, (d,).
        side: 1 for a point above the fit and −1 for one below, (n,).
        margin: how far each residual is from changing its sign, and −∞ in the elbow, (n,).
        by_need: the elbow, with its ``n_keys`` keys last, and then the other points, the likeliest to be met first.
        clearance: the least reach of a path at which each point could cross the fit, (n,).
        by_clearance: the points in order of rising clearance.
        gauge: the weights of the squares of dη and of the first points' moves in the squared reach.
    """

    def __init__(self, problem: Problem, vertex: Vertex, n_near: int) -> None:
        position = vertex.position.numpy()
        in_elbow = vertex.in_elbow.numpy()
        self.problem = problem
        self.unit = problem.unit(vertex.eta, problem.q - vertex.residual - problem.design.times(vertex.eta))
        self.imbalance = problem.design.transposed_times(vertex.position - problem.alpha).numpy()
        self.side = np.where(position > 0.5, 1.0, -1.0)
        self.margin = vertex.margin()

        keys = choose_keys(problem, position, in_elbow)
        elbow = np.concatenate([np.setdiff1d(np.flatnonzero(in_elbow), keys), keys])
        key_places = np.arange(len(elbow) - len(keys), len(elbow))
        self.n_keys = len(keys)

        # A first order, by distance from the fit, tells how far the fit typically moves.
        distance = self.margin * np.where(self.side > 0, 1, _BELOW)
        others = self._in_turns(distance.argsort(kind="stable")[len(elbow) :])
        typical_move = float(self.margin[others[:n_near]].max(initial=0.0))

        # Unless all points move alike, those that move more are met sooner.
        moves_unevenly = problem.gram.kernel is not None or problem.design.width > 1
        if len(others) > n_near and len(elbow) and moves_unevenly:
            candidates = others[:_CANDIDATES]
            targets = problem.take(torch.from_numpy(candidates))
            leverage = leverages(problem, elbow, key_places, typical_move, targets).of_points
            distance_in_moves = distance[candidates] / np.maximum(leverage, _TINY_LEVERAGE) ** _LEVERAGE_POWER
            others[:_CANDIDATES] = self._in_turns(candidates[distance_in_moves.argsort(kind="stable")])
        self.by_need = np.concatenate([elbow, others])

        bounds = leverages(problem, self.by_need[: len(elbow) + n_near], key_places, typical_move, problem)
        self.gauge = bounds.gauge
        self.clearance = self.margin / np.maximum(bounds.of_points, _TINY_LEVERAGE)
        self.by_clearance = self.clearance.argsort()

    def infeasible(self, direction: Floats, load: Floats) -> Mask:
        """Return whether each ray's ``direction`` (m, d) of η proves that no v in the box has Φᵀv = −``load``.

        Such a proof is a Farkas certificate, and means that the cutoff is infinite.
        """
        capacity = torch.zeros(len(direction), dtype=torch.float64, device="cpu")
        for block in self.problem.blocks(_BLOCK_ROWS):
            along = block.design.times(torch.from_numpy(direction))
            capacity += along.clamp(min=0) @ block.alpha
            capacity -= along.clamp(max=0) @ (1 - block.alpha)
        return (direction * load).sum(1) > capacity.numpy()

    def _in_turns(self, points: Indices) -> Indices:
        """Move ``points`` forwards where that is needed for each side of each group to have its turn."""
        design = self.problem.design
        n_queues = 2 * max(design.n_groups, 1)
        turn = rank_within(2 * design.group.numpy()[points] + (self.side[points] > 0))
        return points[np.minimum(np.arange(len(points)), n_queues * turn).argsort(kind="stable")]


@dataclass(frozen=True)
class Ring:
    """r points outside a working set that have similar clearances.

    Attributes:
        index: their numbers in the whole problem, (r,).
        problem: the problem of these points alone.
        side: the signs of their residuals, (r,).
        margin: the sizes of their residuals, (r,).
        saddle: takes a change in (η, v) on the working set to the fit's rise here, (W − 1, r), if it is stored.
    """

    index: Indices
    problem: Problem
    side: Floats
    margin: Floats
    saddle: Floats | None

    def holds(self, inside: Problem, kernel_rows: Floats, u: Floats, change: Floats, tolerance: Floats) -> Mask:
        """Say for each of m paths whether no point of the ring crosses the fit by more than ``tolerance`` (m,).

        The test points have ``kernel_rows`` (m, r) here and duals ``u`` (m,). Their paths have moved (η, v) of the
        working set ``inside`` by ``change`` (m, W − 1).
        """
        if self.saddle is not None and inside.gram.kernel is not None:
            rise = product(change, self.saddle)
        else:
            rise = self.problem.rise(change, inside)
        rise += kernel_rows * u[:, None]
        rise *= self.side
        rise -= self.margin
        return rise.max(1, initial=-np.inf) <= tolerance


class Outside:
    """The points that a working set leaves out, in rings of rising clearance. A ring is built when it is first needed.

    Args:
        around: all points.
        inside: the problem of the working set.
        index: the working set's points.
        is_dense: whether the working set stores its matrices, so that the first rings should too.

    Attributes:
        nearest: the least clearance in each ring, and then infinity.
        first_ring: the points of the first ring, at which most paths have to look.
    """

    def __init__(self, around: Surroundings, inside: Problem, index: Indices, is_dense: bool) -> None:
        is_inside = np.zeros(len(around.by_clearance), dtype=bool)
        is_inside[index] = True
        self._around = around
        self._inside = inside
        self._is_dense = is_dense
        self._order = around.by_clearance[~is_inside[around.by_clearance]]
        self._rings: dict[int, Ring] = {}

        self._edges = [0, _FIRST_RING]
        size = 2 * _FIRST_RING
        while self._edges[-1] < len(self._order):
            self._edges.append(self._edges[-1] + size)
            size = min(2 * size, _LARGEST_RING)
        clearances = np.append(around.clearance[self._order], np.inf)
        self.nearest: list[float] = clearances.take(self._edges, mode="clip").tolist()
        self.first_ring = self._order[:_FIRST_RING]

    def keep_sides(self, lifted: Floats, u: Floats, first_kernel_rows: Floats | None, moves: Moves) -> Mask:
        """Say for each of m paths whether it takes no point across the fit. Rings beyond its reach need no look.

        Args:
            lifted: the test points, (m, ·).
            u: their duals, (m,).
            first_kernel_rows: their kernel rows in the first ring, or None if the caller has checked that ring.
            moves: how their paths have moved the fit.
        """
        kept = moves.reach >= 0  # false for NaN
        first_number = 1 if first_kernel_rows is None else 0
        for number in range(first_number, len(self.nearest) - 1):
            within_reach = (moves.reach >= self.nearest[number]).nonzero()[0]
            if len(within_reach) == 0:
                break
            rows = slice(None) if len(within_reach) == len(u) else within_reach
            ring = self.ring(number)
            if number == 0 and first_kernel_rows is not None:
                kernel_rows = first_kernel_rows[rows]
            else:
                kernel_rows = ring.problem.gram.block(lifted[rows])
            kept[rows] &= ring.holds(self._inside, kernel_rows, u[rows], moves.change[rows], moves.tolerance[rows])
        return kept

    def ring(self, number: int) -> Ring:
        """Return a ring by its ``number``, from 0. Those past the last are empty."""
        if number not in self._rings:
            start, stop = np.take(self._edges, [number, number + 1], mode="clip")
            index = self._order[start:stop]
            problem = self._around.problem.take(torch.from_numpy(index))
            saddle = None
            if self._is_dense and stop * len(self._inside) <= _STORED_ENTRIES:
                saddle = np.vstack([problem.design.matrix().numpy().T, problem.gram.block(self._inside.points.lifted)])
            self._rings[number] = Ring(index, problem, self._around.side[index], self._around.margin[index], saddle)
        return self._rings[number]
