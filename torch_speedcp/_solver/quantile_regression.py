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

# A cutoff and a score count as tied within this share of the size of a residual's terms.
_TIE_TOLERANCE = 2e-12
# A smaller fit is over too soon to report its progress.
_ROWS_FOR_A_STAGE = 1000


@dataclass(frozen=True)
class Sample:
    """The rows that a quantile regression is fitted to. All floats are float64 on the CPU.

    Attributes:
        z: the latent points that the kernel compares, (n, k).
        scores: (n,).
        groups: labels (n,), or memberships (n, g).
        features: further columns of Φ, (n, f).
        intercept: whether Φ has an intercept.
    """

    z: Tensor
    scores: Tensor
    groups: Tensor | None
    features: Tensor | None
    intercept: bool


class QuantileRegression:
    """A sample turned into the solver's ``Problem``: scores centred, Φ of full rank, and a kernel diagonal near 1.

    Args:
        sample: the rows.
        alpha: each row's miscoverage level, (n,).
        kernel: the kernel, or None for a linear quantile regression.
        gamma: the kernel's inverse squared bandwidth.
        lam: the penalty λ.
        landmarks: latent points (r, k). If they are given, the kernel is replaced by its low-rank form on them.

    Attributes:
        basis: takes a point's groups and features to its row of Φ.
        chart: takes a latent point to the point that the kernel sees.
        centre, scale: the scores' quantile, and their spread around it.
        factor: the solver's q is (score − ``centre``)·``factor``.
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
        design, _ = self.basis(n, sample.groups, sample.features)
        gram, self.chart = gram_of(kernel, sample.z, gamma or 1.0)
        if landmarks is not None and kernel is not None:
            gram = LandmarkGram(Gram(kernel, self.chart(landmarks), gram.weight), gram.x)

        self.centre, self.scale = centre_and_scale(sample.scores, float(alpha.median()), self.basis.n_groups > 0)
        if kernel is None or lam is None:
            self.factor = 1 / self.scale  # without a kernel, any factor gives the same answer
        else:
            self.factor = lam * gram.weight
        self.problem = Problem(gram, design, (sample.scores - self.centre) * self.factor, alpha)


class QuantileFit:
    """The exact minimiser g of Σ pinball(Sᵢ − g(zᵢ)) + (λ/2)‖g_kernel‖².

    Args:
        regression: the rows, the kernel and λ.
        alpha: each row's miscoverage level, (n,). The pinball loss is that of the quantile 1 − α.
        start: the solution of a similar problem, or of this one as it was stored. It is verified either way.
    """

    def __init__(self, regression: QuantileRegression, alpha: Tensor, start: Start | None = None) -> None:
        self.regression = regression
        self.problem = replace(regression.problem, alpha=alpha)
        with stage(f"Fitting {len(alpha):,} rows", float(len(alpha) >= _ROWS_FOR_A_STAGE)) as advance:
            self.vertex = solve(self.problem, start, advance)

    @property
    def duals(self) -> Tensor:
        """v, (n,)."""
        return self.vertex.position - self.problem.alpha

    @property
    def fitted_values(self) -> Tensor:
        """g at the calibration rows, (n,)."""
        return self.regression.sample.scores - self.vertex.residual / self.regression.factor

    @cached_property
    def weights(self) -> Tensor:
        """The kernel's part of the fit, in the form that ``Gram.values`` takes."""
        return self.problem.gram.weights(self.duals)

    @cached_property
    def solver(self) -> CutoffSolver:
        """The tracer of test points' paths from this fit."""
        return CutoffSolver(self.problem, self.vertex, self.weights)

    @cached_property
    def slack(self) -> float:
        """The solver's tolerance, in the scores' unit."""
        return _TIE_TOLERANCE * self.solver.unit / self.regression.factor + 2e-15 * abs(self.regression.centre)

    @cached_property
    def sorted_scores(self) -> Floats:
        """The calibration scores in rising order."""
        return np.sort(self.regression.sample.scores.numpy())

    def prepare(self) -> None:
        """Build what nearly every request needs, so that the first request takes no longer than the next."""
        self.solver.prepare()
        self._onto_tie(0.0)  # sorts the scores

    def plug_in(self, z: Tensor, features: Floats | None) -> Tensor:
        """Return g at the latent points ``z`` (m, k), as (m,). The fit must have no groups."""
        regression = self.regression
        n_levels = regression.basis.n_groups
        dense = regression.basis.coordinates(len(z), None, features).dense
        values = torch.from_numpy(dense) @ self.vertex.eta[n_levels:] + self.vertex.eta[:n_levels].sum()
        if self.problem.gram.kernel is not None:
            values += self.problem.gram.values(regression.chart(z), self.weights)
        return values / regression.factor + regression.centre

    @np.errstate(all="ignore")
    def cutoffs(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> Floats:
        """Return each test point's cutoff, sup{S : v_test(S) < u}, as (m,).

        Args:
            z: the latent points, (m, k).
            groups: (m,) or (m, g), like the sample's.
            features: (m, f), like the sample's.
            u: the dual at which each point's cutoff is taken, (m,).
        """
        regression = self.regression
        group, dense, outside = regression.basis.coordinates(len(z), groups, features)
        points = Points(self.problem.gram.lift(regression.chart.of_array(z)), group, dense)
        if np.count_nonzero(outside):
            # Nothing can balance the dual of a point outside the span of Φ.
            scaled = np.copysign(np.inf, u)
            inside = np.flatnonzero(~outside)
            scaled[inside] = self.solver.cutoffs(points.take(inside), u[inside])
        else:
            lone_cutoff = self.solver.alone(points, u.item()) if len(u) == 1 else None
            if lone_cutoff is not None:
                return np.array([self._onto_tie(lone_cutoff / regression.factor + regression.centre)])
            scaled = self.solver.cutoffs(points, u)
        return onto_ties(scaled / regression.factor + regression.centre, self.slack, self._nearest_below)

    def _nearest_below(self, values: Floats) -> Floats:
        """Return the largest calibration score that is at most each of the ``values``, or else the least score."""
        return self.sorted_scores.take(self.sorted_scores.searchsorted(values, "right") - 1, mode="clip")

    def _onto_tie(self, cutoff: float) -> float:
        """Do what ``onto_ties`` does for one cutoff, on floats, whose arithmetic costs a tenth of an array's."""
        raised = cutoff + self.slack
        n_below = int(self.sorted_scores.searchsorted(raised, "right"))
        score = self.sorted_scores.item(max(n_below - 1, 0))
        return score if abs(cutoff - score) <= self.slack else raised


def onto_ties(cutoffs: Floats, slack: Floats | float, nearest_below: Callable[[Floats], Floats]) -> Floats:
    """Round ``cutoffs`` up by the solver's tolerance ``slack``, or onto a calibration score that lies within it.

    Scores can tie with the exact cutoff, and a cutoff that fell one rounding error short would miss them all.
    """
    raised = cutoffs + slack
    scores = nearest_below(raised)
    return np.where(np.abs(cutoffs - scores) <= slack, scores, raised)
