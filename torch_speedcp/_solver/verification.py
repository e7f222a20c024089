"""The check of an S-path's end against all n points, from the kernel itself and trusting nothing of the tableau."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import from_numpy

from torch_speedcp._solver.engine import Ends, Status
from torch_speedcp._solver.problem import TOLERANCE, Problem, Vertex, violations
from torch_speedcp._solver.slots import Floats, Indices, Mask
from torch_speedcp._solver.working_set import Queries, WorkingSet

_FIRST_RING, _LAST_RING = 128, 2048
# Each dual that a path moves ends up to one widening of its bounds from where it is recorded, in units of TOLERANCE.
_DRIFT_PER_POINT = 0.05


class Grade(IntEnum):
    EXACT = 0
    TOO_NARROW = 1  # a point outside the working set changed sides
    INEXACT = 2


@dataclass(frozen=True)
class Verdict:
    """Each path's ``Grade``, its cutoff's ``change`` from the plug-in estimate and that cutoff's ``slope`` in u.

    ``residual`` (m, w) is the true ρ of the working set, and ``imbalance`` (m, d) the true Φᵀv + u·φ.
    """

    grade: np.ndarray
    change: Floats
    slope: Floats
    residual: Floats
    imbalance: Floats


@dataclass(frozen=True)
class _Ring:
    """Points whose residuals, of sign ``side``, lie ``nearest`` or further from zero."""

    nearest: float
    index: Indices
    side: Floats
    part: Problem


class Verifier:
    """Grades paths that start from ``vertex``, the optimum of ``problem``.

    ``unit`` is the size of the terms of a residual.
    """

    def __init__(self, problem: Problem, vertex: Vertex) -> None:
        self._problem = problem
        self.unit = problem.unit(vertex.eta, problem.q - vertex.residual - problem.design.times(vertex.eta))
        self._kernel_size = float(problem.gram.diagonal(problem.gram.x).max().sqrt())
        self._imbalance = problem.design.transposed_times(vertex.position - problem.alpha).numpy()
        side = np.where(vertex.position.numpy() > 0.5, 1.0, -1.0)
        self.margin = vertex.margin()
        order = self.margin.argsort(kind="stable")
        self._rings: list[_Ring] = []
        start, size = int(vertex.in_elbow.sum()), _FIRST_RING
        while start < len(problem):
            index = order[start : start + size]
            self._rings.append(_Ring(self.margin[index[0]], index, side[index], problem.take(from_numpy(index))))
            start, size = start + size, min(2 * size, _LAST_RING)

    def check(self, queries: Queries, couplings: Floats, working: WorkingSet, ends: Ends) -> Verdict:
        problem, u, d = self._problem, queries.u, self._problem.design.width
        position, dv, d_eta = ends.position, ends.position - working.position, ends.d_eta
        phi, k = couplings[:, :d], couplings[:, d:-1]
        residual = working.residual - working.part.design.times(from_numpy(d_eta)).numpy()
        reach = problem.design.bound(d_eta)
        drift = _DRIFT_PER_POINT * np.count_nonzero(dv, axis=1)
        tolerance = TOLERANCE * (self.unit + reach + drift)
        change, own, touched = _dots(phi, d_eta), problem.gram.diagonal(queries.x).numpy(), np.arange(0)
        if problem.gram.kernel is not None:
            touched = np.flatnonzero(dv.any(0))
            at_points = (from_numpy(dv[:, touched]) @ working.kernel_rows(touched)).numpy() + k * u[:, None]
            at_test = _dots(k, dv) + u * own
            residual -= at_points
            change += at_test
            # By Cauchy–Schwarz in the kernel's space no residual moves further than this, so the rest need no look.
            reach += self._kernel_size * np.sqrt(np.abs(_dots(at_points, dv) + u * at_test) + TOLERANCE)
        imbalance = working.part.design.transposed_times(from_numpy(dv)).numpy() + u[:, None] * phi
        exact = (ends.status == Status.ARRIVED.value) & ~violations(position, residual, tolerance[:, None]).any(1)
        exact &= (np.abs(imbalance) <= TOLERANCE * (problem.rounding + drift[:, None] + np.abs(phi))).all(1)
        grade = np.where(exact, Grade.EXACT.value, Grade.INEXACT.value)

        for ring in self._rings:
            near = np.flatnonzero(exact & (reach >= max(ring.nearest, working.clearance)))
            if len(near) == 0:
                break
            shift = ring.part.design.times(from_numpy(d_eta[near]))
            if problem.gram.kernel is not None:
                sources = np.concatenate([working.part.gram.x.numpy()[touched], queries.x.numpy()[near]])
                from_points, from_test = ring.part.gram.rows(from_numpy(sources)).tensor_split([len(touched)])
                shift.addmm_(from_numpy(dv[near[:, None], touched]), from_points)
                shift.addcmul_(from_test, from_numpy(u[near, None]))
            crossed = near[~(self._least_margin(ring, working, shift.numpy()) >= -tolerance[near])]
            grade[crossed], exact[crossed] = Grade.TOO_NARROW.value, False

        rate = ends.rate
        rate[:, d:-1] *= ends.in_elbow  # elsewhere it is the rate of ρ
        with np.errstate(all="ignore"):
            du = rate[:, -1] * np.sign(u)
            slope = own + _dots(couplings, rate) / du
            # The elbow's system is symmetric, so the last direction also says what its remaining errors cost.
            refinement = (_dots(rate[:, :d], imbalance + self._imbalance) - _dots(rate[:, d:-1], residual)) / du
        change += np.where(np.isfinite(refinement), refinement, 0.0)
        rays = np.flatnonzero(ends.status == Status.RAY.value)
        if len(rays):
            change[rays] = np.copysign(np.inf, u[rays])
            infeasible = self._infeasible(rate[rays, :d], u[rays, None] * phi[rays])
            grade[rays] = np.where(infeasible, Grade.EXACT.value, Grade.TOO_NARROW.value)
        return Verdict(grade, change, np.where(np.isfinite(slope), slope, 0.0), residual, imbalance)

    def _least_margin(self, ring: _Ring, working: WorkingSet, shift: Floats) -> Floats:
        """Among the ring's points outside the working set, after the fit has risen by ``shift``, which is consumed."""
        margin = np.where(working.holds[ring.index], np.inf, self.margin[ring.index])
        return np.subtract(margin, np.multiply(shift, ring.side, out=shift), out=shift).min(1)

    def _infeasible(self, direction: Floats, load: Floats) -> Mask:
        """Farkas' test: whether a ray's ``direction`` (m, d) of η proves that no v in the box has Φᵀv = −``load``."""
        capacity = torch.zeros(len(direction), dtype=torch.float64, device="cpu")
        for start in range(0, len(self._problem), 4096):
            block = slice(start, start + 4096)
            along = self._problem.design.take(block).times(from_numpy(direction))
            capacity += along.clamp(min=0) @ self._problem.alpha[block]
            capacity -= along.clamp(max=0) @ (1 - self._problem.alpha[block])
        return _dots(direction, load) > capacity.numpy()


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
