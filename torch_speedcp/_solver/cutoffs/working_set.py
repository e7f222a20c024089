"""The few calibration points that a test point's path touches, and the tableau that all such paths share."""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.cutoffs.exchange import exchange_paths
from torch_speedcp._solver.cutoffs.outside_points import Outside, Surroundings
from torch_speedcp._solver.cutoffs.verification import Ends, Verdict, verify
from torch_speedcp._solver.pivoting.engine import FALL, RISE, Outcome, Paths, Precision, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.pivoting.tableau import Tableau
from torch_speedcp._solver.problem import PRECISIONS, Points, Vertex

# Up to this width, a working set stores its matrices whole. A wider one computes their columns on demand.
_DENSE_UP_TO = 1600
#: The most steps of a path in product form. A longer path is traced again with slots, whose steps by then cost less.
MAX_UPDATES = 255


class Method(Enum):
    """How the paths on a working set find their directions."""

    EXCHANGE = auto()  # by the dual simplex method, which works only without a kernel
    UPDATED = auto()  # in product form, with the elbow's system eliminated in advance
    ELIMINATED = auto()  # with slots, and the elbow's system eliminated in advance
    DIRECT = auto()  # with slots that also hold the elbow, for when its system is too ill-conditioned to eliminate


class CoupledPoints(NamedTuple):
    """m test points as one working set sees them.

    Attributes:
        lifted: the points, lifted for the kernel, (m, ·).
        u: their duals, (m,).
        couplings: their rows [φ, k, 0] on the working set, (m, W).
        ring_kernel: their kernel rows in the first ring of points outside it, (m, r).
    """

    lifted: Floats
    u: Floats
    couplings: Floats
    ring_kernel: Floats

    def take(self, rows: Indices) -> CoupledPoints:
        """Return some of the points."""
        return CoupledPoints(self.lifted[rows], self.u[rows], self.couplings[rows], self.ring_kernel[rows])

    def push(self) -> Floats:
        """Return what each point subtracts from the equations, (m, W), while the clock runs from 0 to |u|."""
        return self.couplings * np.sign(self.u)[:, None]


class WorkingSet:
    """The w points that paths from the calibration fit are most likely to meet, beginning with its elbow.

    The elbow's system is eliminated once. That leaves a tableau of width W = d + w + 1 which all test points share, so
    that each path carries only what it changes.

    Args:
        around: all points, in order of need.
        vertex: the calibration fit.
        weights: the kernel's ``weights`` for the duals of ``vertex``.
        size: w, or more if the set is to hold all points.

    Attributes:
        index: the points' numbers in the whole problem, (w,).
        problem: the problem of these points alone.
        position: their positions in the calibration fit, (w,).
        room: the engine's rooms at the calibration fit, (2, W).
        conditions: the values of (Φᵀv, −ρ, 0) at the calibration fit, (W,).
        basic: the indices whose system is eliminated: η and the elbow, but for any levels and their keys.
        outside: all other points.
        kernel_sum: takes lifted test points to kᵀv, and to their kernel rows here and in the first ring.
    """

    def __init__(self, around: Surroundings, vertex: Vertex, weights: torch.Tensor, size: int) -> None:
        whole = around.problem
        self.index = around.by_need[:size]
        self.problem = whole.take(torch.from_numpy(self.index))
        self.n_linear = whole.design.width
        self.width = self.n_linear + len(self.index) + 1
        self.is_dense = self.width <= _DENSE_UP_TO

        self.eta = vertex.eta.numpy()
        self.position = vertex.position.numpy()[self.index]
        self._residual = vertex.residual.numpy()[self.index]
        self._in_elbow = vertex.in_elbow.numpy()[self.index]

        # What the check of a path's end needs, as ``verification.Start`` describes it.
        self.conditions = np.concatenate([around.imbalance, -self._residual, [0]])
        self.column_sizes = whole.design.column_sizes
        self.gauge = np.concatenate([around.gauge, np.zeros(self.width - len(around.gauge))])
        self.rounding = whole.rounding
        self.unit = around.unit

        self.room = self._room(PRECISIONS[0])
        # Take the positions as they are read back from the rooms, so that a dual that stays changes by exactly zero.
        read_back, _ = read_rooms(self.room, self.n_linear)
        self.position = np.where(np.abs(read_back - self.position) < 5e-16, read_back, self.position)

        n_elbow = int(self._in_elbow.sum())
        self._keys = np.arange(n_elbow - around.n_keys, n_elbow)
        self.basic = slice(around.n_keys, self.n_linear + n_elbow - around.n_keys)
        self.tableau = Tableau(self.problem, self._keys, self.basic)

        self.outside = Outside(around, self.problem, self.index, self.is_dense)
        self.kernel_sum = whole.gram.kernel_sum(weights, np.concatenate([self.index, self.outside.first_ring]))

    @cached_property
    def all_columns(self) -> Floats:
        """The tableau's columns as rows, (W − 1, W). Only for a set that ``is_dense``."""
        indices = np.arange(self.width - 1)
        return self.tableau.columns(indices, indices)

    @cached_property
    def saddle(self) -> Floats:
        """The matrix [[0, Φᵀ], [Φ, K]] with a column of zeros for the clock, (W − 1, W). Only if ``is_dense``."""
        return self.problem.saddle_columns(np.arange(self.width - 1))

    def saddle_with_first_ring(self) -> Floats:
        """Return ``saddle`` with a further column for each of the r points of the first ring, (W − 1, W + r)."""
        ring_saddle = self.outside.ring(0).saddle
        assert ring_saddle is not None
        return np.hstack([self.saddle, ring_saddle])

    def couple(self, points: Points, u: Floats) -> tuple[Floats, CoupledPoints]:
        """Compute each test point's kernel row. Returns λ times the fit at the points, (m,), and what paths need."""
        kernel_part, kernel_rows = self.kernel_sum(points.lifted)
        size = len(self.index)
        couplings = self.problem.couplings(points, kernel_rows[:, :size])
        plug_in = kernel_part + couplings[:, : self.n_linear] @ self.eta
        return plug_in, CoupledPoints(points.lifted, u, couplings, kernel_rows[:, size:])

    def trace(self, push: Floats, length: Floats, method: Method, precision: Precision, max_updates: int) -> Outcome:
        """Subtract ``push`` (m, W) times the clock from the equations, until the clock reads ``length`` (m,).

        A path in product form is stopped after ``max_updates`` steps.
        """
        n_paths = len(push)
        if method is Method.UPDATED:
            updates = Updates(self._columns, self.tableau.response(push))
            return Paths(updates, self.room[None].repeat(n_paths, 0), length, self.n_linear).run(max_updates)
        if method is Method.ELIMINATED:
            none_flipped = np.empty((n_paths, 0), np.intp)
            slots = Slots(self._columns, self.tableau.response(push), none_flipped, precision)
        else:
            tableau = self._tableau_of_keys_only
            flipped = np.arange(self.basic.start, self.basic.stop)[None].repeat(n_paths, 0)
            slots = Slots(tableau.columns, tableau.response(push), flipped, precision)
        return Paths(slots, self._room(precision)[None].repeat(n_paths, 0), length, self.n_linear).run()

    def exchange(self, push: Floats, length: Floats) -> Ends:
        """Follow the paths that ``trace`` would, by ``Method.EXCHANGE``."""
        d = self.n_linear
        rise = self.room[RISE, d:-1]
        fall = self.room[FALL, d:-1]
        widened_residual = -np.where(np.isinf(rise), fall, rise)
        phi = self.problem.design.matrix().numpy()
        return exchange_paths(phi, self.position, widened_residual, push[:, :d], length)

    def repair(self, room: Floats, conditions: Floats, precision: Precision) -> Outcome:
        """Carry on from ends that have drifted, with ``room`` (m, 2, W), until their true ``conditions`` (m, W) hold.

        Each end would be optimal if its residuals had the right signs. A further path moves such made-up residuals to
        the true ones.
        """
        d = self.n_linear
        position, in_elbow = read_rooms(room, d)
        made_up = np.where(position > 0.5, 1, -1) * np.abs(conditions[:, d:-1]) * ~in_elbow
        push = conditions.copy()
        push[:, :d] -= self.conditions[:d]
        push[:, d:-1] += made_up
        length = np.abs(push).max(1) + 1e-300
        slots = self._slots_at(in_elbow, push / length[:, None], precision)
        return Paths(slots, rooms(position, made_up, in_elbow, d, precision, self.rounding), length, d).run()

    def direction_at(self, room: Floats, push: Floats, precision: Precision) -> Floats:
        """Return the rates (m, W) at which ``push`` (m, W) would move the ends that have ``room`` (m, 2, W)."""
        _, in_elbow = read_rooms(room, self.n_linear)
        return self._slots_at(in_elbow, push, precision).rates(np.ones(len(push)))

    def verify(self, ends: Ends, points: CoupledPoints) -> Verdict:
        """Check the ``ends`` of the paths of ``points`` against all calibration points."""
        self_kernel = self.problem.gram.self_kernel(points.lifted)
        keeps_sides = partial(self.outside.keep_sides, points.lifted, points.u, points.ring_kernel)
        return verify(self, ends, points.u, points.couplings, self_kernel, keeps_sides)

    def effect(self, change: Floats) -> Floats:
        """Multiply each ``change`` (m, W − 1) in (η, v) by the saddle matrix, which gives (m, W)."""
        if self.is_dense and self.problem.gram.kernel is not None:
            return product(change, self.saddle)
        d = self.n_linear
        effect = np.zeros((len(change), self.width))
        if self.problem.design.n_groups <= 1:
            effect[:, :d] = product(change[:, d:], self.problem.design.matrix().numpy())
        else:
            effect[:, :d] = self.problem.design.transposed_times(torch.from_numpy(change[:, d:]))
        effect[:, d:-1] = self.problem.rise(change, self.problem)
        return effect

    @cached_property
    def _tableau_of_keys_only(self) -> Tableau:
        return Tableau(self.problem, self._keys)

    def _slots_at(self, in_elbow: Mask, push: Floats, precision: Precision) -> Slots:
        """Return the pivots of paths that start from other elbows, ``in_elbow`` (m, w)."""
        flipped = padded_indices(np.pad(in_elbow != self._in_elbow, ((0, 0), (self.n_linear, 0))))
        return Slots(self._columns, self.tableau.response(push), flipped, precision)

    def _room(self, precision: Precision) -> Floats:
        return rooms(self.position, self._residual, self._in_elbow, self.n_linear, precision, self.rounding)

    def _columns(self, ids: Indices, index: Indices) -> Floats:
        if self.is_dense:
            return self.all_columns.take(index, 0)
        return self.tableau.columns(ids, index)
