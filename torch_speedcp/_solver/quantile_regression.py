"""Kernel quantile regression in the user's units: the fit, and the conformal cutoffs that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._common.progress import stage
from torch_speedcp._solver.arrays import Floats
from torch_speedcp._solver.cutoffs.s_path import CutoffSolver
from torch_speedcp._solver.fitting.exact_fit import Start, solve
from torch_speedcp._solver.kernels import Gram, KernelFunction, gram_of
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.linear_features import Basis
from torch_speedcp._solver.problem import Points, Problem, centre_and_scale

_TIE_TOLERANCE = 2e-12
_ROWS_FOR_A_STAGE = 1000


@dataclass(frozen=True)
class Sample:
    """Float64 ``z`` (n, k), ``scores`` (n,) and ``features`` (n, f); ``groups`` is (n,) or (n, g)."""

    z: Tensor
    scores: Tensor
    groups: Tensor | None
    features: Tensor | None
    intercept: bool


class QuantileRegression:
    """A sample in the solver's units: scores centred, Φ of full rank, and a kernel whose diagonal is near 1.

    With ``landmarks`` (r, k), which are points like z, the kernel is its low-rank form on them.
    """

    def __init__(
        self,
        sample: Sample,
        alpha: Tensor,
        kernel: KernelFunction | None,
        gamma: float | None,
        lam: float | None,
        landmarks: Tensor | None = None,
    ) -> None:
        n = len(sample.scores)
        self.sample = sample
        self.basis = Basis(n, sample.groups, sample.features, sample.intercept)
        gram, self.chart = gram_of(kernel, sample.z, gamma or 1.0)
        if landmarks is not None and kernel is not None:
            gram = LandmarkGram(Gram(kernel, self.chart(landmarks), gram.weight), gram.x)
        self.centre, self.scale = centre_and_scale(sample.scores, float(alpha.median()), self.basis.n_groups > 0)
        #: What turns a centred score into q. Without a kernel any value gives the same answer.
        self.factor = 1 / self.scale if kernel is None or lam is None else lam * gram.weight
        design, _ = self.basis(n, sample.groups, sample.features)
        self.problem = Problem(gram, design, (sample.scores - self.centre) * self.factor, alpha)


class QuantileFit:
    """The exact minimiser of Σ pinball(Sᵢ − g(zᵢ)) + (λ/2)‖g_kernel‖², at the levels 1 − ``alpha`` (n,).

    ``start`` is the vertex of a nearby fit, or of this one as it was stored; it is verified either way.
    """

    def __init__(self, regression: QuantileRegression, alpha: Tensor, start: Start | None = None) -> None:
        self.regression = regression
        self.problem = replace(regression.problem, alpha=alpha)
        with stage(f"Fitting {len(alpha):,} rows", float(len(alpha) >= _ROWS_FOR_A_STAGE)) as advance:
            self.vertex = solve(self.problem, start, advance)

    @property
    def duals(self) -> Tensor:
        return self.vertex.position - self.problem.alpha

    def plug_in(self, z: Tensor, features: Floats | None) -> Tensor:
        """g(z) for each row, (m,), where Φ has no groups."""
        regression, eta = self.regression, self.vertex.eta
        _, dense, _ = regression.basis.coordinates(len(z), None, features)
        n_levels = regression.basis.n_groups
        values = torch.from_numpy(dense) @ eta[n_levels:] + eta[:n_levels].sum()
        if self.problem.gram.kernel is not None:
            values += self.problem.gram.values(regression.chart(z), self.weights)
        return values / regression.factor + regression.centre

    @cached_property
    def weights(self) -> Tensor:
        return self.problem.gram.weights(self.duals)

    @property
    def fitted_values(self) -> Tensor:
        """g at the calibration rows, (n,)."""
        return self.regression.sample.scores - self.vertex.residual / self.regression.factor

    @np.errstate(all="ignore")
    def cutoffs(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> Floats:
        """sup{S : v_test(S) < u} for each row, (m,)."""
        regression = self.regression
        group, dense, outside = regression.basis.coordinates(len(z), groups, features)
        points = Points(self.problem.gram.lift(regression.chart.of_array(z)), group, dense)
        if len(u) == 1 and not outside[0] and (lone := self.solver.alone(points, u.item())) is not None:
            cutoff, scores, slack = lone / regression.factor + regression.centre, self.sorted_scores, self.slack
            below = scores.item(max(int(scores.searchsorted(cutoff + slack, "right")) - 1, 0))
            return np.array([below if abs(cutoff - below) <= slack else cutoff + slack])
        scaled, inside = np.copysign(np.inf, u), np.flatnonzero(~outside)
        scaled[inside] = self.solver.cutoffs(points.take(inside), u[inside])
        return onto_ties(scaled / regression.factor + regression.centre, self.slack, self.nearest_below)

    def prepare(self) -> None:
        """Build what nearly every request needs, so that the first takes no longer than the next."""
        _ = self.slack, self.sorted_scores
        for size in self.solver.sizes[:2]:
            self.solver.lone_path(size)
        for number in (1, 2):
            self.solver.working_set(self.solver.sizes[0]).outside.ring(number)

    def nearest_below(self, values: Floats) -> Floats:
        """The largest calibration score that is at most each of ``values``, or else the least."""
        return self.sorted_scores.take(self.sorted_scores.searchsorted(values, "right") - 1, mode="clip")

    @cached_property
    def slack(self) -> float:
        """The solver's tolerance, in the scores' unit."""
        return _TIE_TOLERANCE * self.solver.unit / self.regression.factor + 2e-15 * abs(self.regression.centre)

    @cached_property
    def sorted_scores(self) -> Floats:
        return np.sort(self.regression.sample.scores.numpy())

    @cached_property
    def solver(self) -> CutoffSolver:
        return CutoffSolver(self.problem, self.vertex, self.weights)


def onto_ties(cutoffs: Floats, slack: Floats | float, nearest_below: Callable[[Floats], Floats]) -> Floats:
    """Round up by the solver's tolerance, or onto a calibration score that lies within it.

    Scores can tie with the exact cutoff, and a cutoff one rounding error short would miss them all.
    """
    raised = cutoffs + slack
    below = nearest_below(raised)
    return np.where(np.abs(cutoffs - below) <= slack, below, raised)
