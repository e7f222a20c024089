"""The few calibration points that a test point's path touches, and the tableau that all such paths share."""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property, partial

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, product
from torch_speedcp._solver.cutoffs.exchange import exchange_paths
from torch_speedcp._solver.cutoffs.outside_points import Outside, Surroundings
from torch_speedcp._solver.cutoffs.verification import Ends, Verdict, verify
from torch_speedcp._solver.pivoting.engine import Paths, Precision, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.pivoting.tableau import Tableau
from torch_speedcp._solver.problem import PRECISIONS, Points, Vertex

_DENSE_UP_TO = 1600
#: A longer path is traced again with slots, whose steps by then cost less.
MAX_UPDATES = 255


class Method(Enum):
    EXCHANGE = auto()  # without a kernel only
    UPDATED = auto()  # the elbow is eliminated, and the pivots are ``Updates``
    ELIMINATED = auto()  # the same with ``Slots``
    DIRECT = auto()  # each path carries the elbow in its ``Slots``, for when that system is too ill-conditioned


class WorkingSet:
    """The ``size`` points that paths from ``vertex`` need most, beginning with its elbow.

    The elbow's system is eliminated once, which leaves a tableau that all test points share, and each path carries
    only what it changes. W = d + size + 1.
    """

    def __init__(self, around: Surroundings, vertex: Vertex, weights: torch.Tensor, size: int) -> None:
        problem, index, n_keys = around.problem, around.by_need[:size], around.n_keys
        self.index, self.part, self.n_linear = index, problem.take(torch.from_numpy(index)), problem.design.width
        self.width, self.rounding, self.unit = self.n_linear + len(index) + 1, problem.rounding, around.unit
        self.position, residual = vertex.position.numpy()[index], vertex.residual.numpy()[index]
        self._in_elbow, self._residual = vertex.in_elbow.numpy()[index], residual
        n_elbow = int(self._in_elbow.sum())
        self._keys, self.basic = np.arange(n_elbow - n_keys, n_elbow), slice(n_keys, self.n_linear + n_elbow - n_keys)
        self.tableau = Tableau(self.part, self._keys, self.basic)
        self.room = self._room(PRECISIONS[0])
        # Read back as a path's end will be, so that a dual that did not move changes by exactly zero.
        read = read_rooms(self.room[:, self.n_linear : -1])[0]
        self.position = np.where(np.abs(read - self.position) < 5e-16, read, self.position)
        #: What the optimality conditions (Φᵀv, −ρ, 0) come to at ``vertex``, (W,).
        self.conditions = np.concatenate([around.imbalance, -residual, [0]])
        self.column_sizes, self.gauge = (
            problem.design.column_sizes,
            np.pad(around.gauge, (0, self.width - len(around.gauge))),
        )
        everything = np.arange(self.width - 1)
        self.stored = self.saddle = None
        if self.width <= _DENSE_UP_TO:
            self.stored, self.saddle = (
                self.tableau.columns(everything, everything),
                self.part.saddle_columns(everything),
            )
        self.outside = Outside(around, self.part, index, dense=self.saddle is not None)
        needed = np.concatenate([index, self.outside.first_ring])
        self.eta = vertex.eta.numpy()
        self.kernel_part = problem.gram.function(weights, needed)

    def meet(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """From one kernel row of each test point: kᵀv (m,), its couplings (m, W), and its kernel in the first ring."""
        kernel_part, kernel = self.kernel_part(points.lifted)
        size = len(self.index)
        return kernel_part, self.part.couplings(points, kernel[:, :size]), kernel[:, size:]

    def trace(self, push: Floats, length: Floats, method: Method, precision: Precision) -> Paths:
        """Take ``push`` (m, W) times the clock from every equation, until it reads ``length`` (m,)."""
        if method is Method.UPDATED:
            updates = Updates(self._columns, self.tableau.response(push))
            return Paths(updates, self.room[None].repeat(len(push), 0), length, self.n_linear).run(MAX_UPDATES)
        count = len(push)
        if method is Method.ELIMINATED:
            slots = Slots(self._columns, self.tableau.response(push), np.empty((count, 0), np.intp), precision)
        else:
            flipped = np.arange(self.basic.start, self.basic.stop)[None].repeat(count, 0)
            slots = Slots(self._direct.columns, self._direct.response(push), flipped, precision)
        return Paths(slots, self._room(precision)[None].repeat(count, 0), length, self.n_linear).run()

    def exchange(self, push: Floats, length: Floats) -> Ends:
        """The same by ``Method.EXCHANGE``."""
        rise, fall = self.room[:, self.n_linear : -1]
        residual = -np.where(np.isinf(rise), fall, rise)
        return exchange_paths(
            self.part.design.matrix().numpy(), self.position, residual, push[:, : self.n_linear], length
        )

    def repair(self, room: Floats, conditions: Floats, precision: Precision) -> Paths:
        """Carry on from ends ``room`` (m, 2, W) that have drifted, until their true ``conditions`` (m, W) hold.

        Each end is optimal for residuals of the right sign, and the clock moves those to the true ones.
        """
        d = self.n_linear
        position, in_elbow = read_rooms(room[:, :, d:-1])
        guide = np.where(position > 0.5, 1, -1) * np.abs(conditions[:, d:-1]) * ~in_elbow
        push = conditions.copy()
        push[:, :d] -= self.conditions[:d]
        push[:, d:-1] += guide
        length = np.abs(push).max(1) + 1e-300
        flipped = padded_indices(np.pad(in_elbow != self._in_elbow, ((0, 0), (d, 0))))
        slots = Slots(self._columns, self.tableau.response(push / length[:, None]), flipped, precision)
        return Paths(slots, rooms(position, guide, in_elbow, d, precision, self.rounding), length, d).run()

    def effect(self, change: Floats) -> Floats:
        """[[0, Φᵀ], [Φ, K]] times each ``change`` (m, W − 1) in (η, v), from the kernel itself: (m, W)."""
        if self.saddle is not None and self.part.gram.kernel is not None:
            return product(change, self.saddle)
        d, effect = self.n_linear, np.zeros((len(change), self.width))
        effect[:, :d] = self.part.design.transposed_times(torch.from_numpy(change[:, d:]))
        effect[:, d:-1] = self.part.rise(change, self.part)
        return effect

    def verify(self, ends: Ends, lifted: Floats, u: Floats, couplings: Floats, in_ring: Floats) -> Verdict:
        """For test points as ``meet`` describes them."""
        own = self.part.gram.own(lifted)
        return verify(self, ends, u, couplings, own, partial(self.outside.keep_sides, lifted, u, in_ring))

    @cached_property
    def _direct(self) -> Tableau:
        return Tableau(self.part, self._keys)

    def _room(self, precision: Precision) -> Floats:
        return rooms(self.position, self._residual, self._in_elbow, self.n_linear, precision, self.rounding)

    def _columns(self, ids: Indices, index: Indices) -> Floats:
        return self.tableau.columns(ids, index) if self.stored is None else self.stored.take(index, 0)
