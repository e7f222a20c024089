"""Kernel quantile regression in the user's units: the fit, and the conformal cutoffs that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.design import Basis
from torch_speedcp._solver.fit import solve
from torch_speedcp._solver.kernels import KernelFunction, gram_of
from torch_speedcp._solver.problem import Problem, Vertex, centre_and_scale
from torch_speedcp._solver.s_path import CutoffSolver
from torch_speedcp._solver.slots import Floats
from torch_speedcp._solver.working_set import Queries

_TIE_TOLERANCE = 2e-12


@dataclass(frozen=True)
class Sample:
    """Float64 ``z`` (n, k), ``scores`` (n,) and ``features`` (n, f); ``groups`` is (n,) or (n, g)."""

    z: Tensor
    scores: Tensor
    groups: Tensor | None
    features: Tensor | None
    intercept: bool


class Regression:
    """A sample in the solver's units: scores centred, Φ of full rank, and a kernel whose diagonal is near 1."""

    def __init__(
        self, sample: Sample, alpha: Tensor, kernel: KernelFunction | None, gamma: float | None, lam: float | None
    ) -> None:
        n = len(sample.scores)
        self.sample = sample
        self.basis = Basis(n, sample.groups, sample.features, sample.intercept)
        gram, self.chart = gram_of(kernel, sample.z, gamma or 1.0)
        self.centre, self.scale = centre_and_scale(sample.scores, float(alpha.median()), self.basis.n_groups > 0)
        #: What turns a centred score into q. Without a kernel any value gives the same answer.
        self.factor = 1 / self.scale if kernel is None or lam is None else lam * gram.weight
        design, _ = self.basis(n, sample.groups, sample.features)
        self.problem = Problem(gram, design, (sample.scores - self.centre) * self.factor, alpha)


class QuantileFit:
    """The exact minimiser of Σ pinball(Sᵢ − g(zᵢ)) + (λ/2)‖g_kernel‖², at the levels 1 − ``alpha`` (n,).

    ``start`` is the vertex of a nearby fit, or of this one as it was stored; it is verified either way.
    """

    def __init__(self, regression: Regression, alpha: Tensor, start: Vertex | None = None) -> None:
        self.regression = regression
        self.problem = replace(regression.problem, alpha=alpha)
        self.vertex = solve(self.problem, start)

    @property
    def duals(self) -> Tensor:
        return self.vertex.position - self.problem.alpha

    def cutoffs(self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Tensor) -> Tensor:
        """sup{S : v_test(S) < u} for each row, (m,)."""
        regression = self.regression
        design, outside = regression.basis(len(z), groups, features)
        queries = Queries(regression.chart(z), design, u.numpy())
        scaled, inside = np.copysign(np.inf, queries.u), np.flatnonzero(~outside.numpy())
        if len(inside):
            scaled[inside] = self._solver.cutoffs(queries.take(inside))
        return torch.from_numpy(self._onto_ties(scaled / regression.factor + regression.centre))

    def _onto_ties(self, cutoffs: Floats) -> Floats:
        """Round up by the solver's tolerance, or onto a calibration score that lies within it.

        Scores can tie with the exact cutoff, and a cutoff one rounding error short would miss them all.
        """
        scores = self._sorted_scores
        slack = _TIE_TOLERANCE * self._solver.unit / self.regression.factor + 2e-15 * abs(self.regression.centre)
        raised = cutoffs + slack
        below = scores[np.maximum(scores.searchsorted(raised, "right") - 1, 0)]
        return np.where(np.abs(cutoffs - below) <= slack, below, raised)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    @cached_property
    def _sorted_scores(self) -> Floats:
        return np.sort(self.regression.sample.scores.numpy())

    @cached_property
    def _solver(self) -> CutoffSolver:
        return CutoffSolver(self.problem, self.vertex)
