"""Bounds on a cutoff that need no path. They hold where Φ has one level for each group and nothing else.

Let a test point z of some group have the dual u > 0. Let Δg be the change that it makes to λ times the fit, and Δf the
kernel's part of that change.

1. The group's duals must fall by u in all, and each dual moves against its Δg. So some row j of the group, whose dual
   falls, has ‖Δf‖² ≤ u·(Δf(z) − Δf(zⱼ)). That gives ‖Δf‖ ≤ u·D, where D is the largest distance between two points in
   the kernel's space. So Δg differs by at most u·D² between any two points of the group.
2. Let m be the least residual such that the group's rows with ρ ≤ m could give up more than u of their duals. Then not
   all of those rows rise by more than m. And since the rows with ρ < m cannot give up u, some row has risen by m.

Hence max(0, m − u·D²) ≤ Δg(z) ≤ m + u·D². For u < 0 the same holds downwards.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_speedcp._solver.kernels import RBF, Gram, InverseMultiquadric, Matern
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.quantile_regression import QuantileFit

# Far above the tolerance to which fits and cutoffs are verified.
_MARGIN = 1e-7


class Bounds(NamedTuple):
    """A lower and an upper bound for each of m points in each of G groups, both (m, G)."""

    floor: Tensor
    ceiling: Tensor


def has_bounds(fit: QuantileFit) -> bool:
    """Say whether ``cutoff_bounds`` holds for this fit."""
    return fit.problem.design.dense.shape[1] == 0 and fit.problem.design.n_groups > 0


def cutoff_bounds(fit: QuantileFit, z: Tensor, u: Tensor) -> Bounds:
    """Bound the cutoffs of the latent points ``z`` (m, k) in each of the G groups, at the duals ``u`` (m, G)."""
    regression = fit.regression
    gram = fit.problem.gram
    points = regression.chart(z)
    plug_in = gram.values(points, fit.weights)[:, None] + fit.vertex.eta
    squared_diameter = _squared_diameter(gram, points)

    fall = _bounds_on_a_move(fit, -u, 1 - fit.vertex.position, squared_diameter)
    rise = _bounds_on_a_move(fit, u, fit.vertex.position, squared_diameter)
    margin = _MARGIN * (1 + plug_in.abs())
    floor = plug_in + (rise.floor * (1 - _MARGIN) - fall.ceiling - margin)
    ceiling = plug_in + (rise.ceiling - fall.floor * (1 - _MARGIN) + margin)
    return Bounds(floor / regression.factor + regression.centre, ceiling / regression.factor + regression.centre)


def _squared_diameter(gram: Gram, points: Tensor) -> Tensor:
    """Bound D² for each of m test ``points``, as (m, 1)."""
    squared_norms = gram.diagonal(points)[:, None]
    largest = gram.diagonal(gram.x).max()
    is_built_in = gram.kernel is None or type(gram.kernel) in (RBF, Matern, InverseMultiquadric)
    if is_built_in and not isinstance(gram, LandmarkGram):
        return squared_norms + largest  # a kernel without negative values has no obtuse angles
    return (squared_norms.sqrt() + largest.sqrt()).square()


def _bounds_on_a_move(fit: QuantileFit, load: Tensor, spare: Tensor, squared_diameter: Tensor) -> Bounds:
    """Bound how far the fit moves at the test points in one direction.

    Args:
        fit: the calibration fit.
        load: how much the duals of each group must give up in that direction, (m, G). A negative load moves nothing.
        spare: how much each calibration point's dual can give up, (n,).
        squared_diameter: D², (m, 1).
    """
    vertex = fit.vertex
    design = fit.problem.design
    spare_in_elbow = spare.new_zeros(design.n_groups).index_add_(0, design.group, spare * vertex.in_elbow)
    # Past the elbow, the next point of a group can give up 1. Its residual is m, unless the load needs further points.
    gaps = vertex.residual.abs().masked_fill(vertex.in_elbow | (spare < 1), torch.inf)
    next_gap = spare.new_full((design.n_groups,), torch.inf).scatter_reduce_(0, design.group, gaps, "amin")

    load = (load + _MARGIN).clamp(min=0)
    may_pass_elbow = (load >= spare_in_elbow) & (load > 0)
    must_pass_elbow = load > spare_in_elbow + 2 * _MARGIN
    floor = (next_gap.where(must_pass_elbow, 0.0) - load * squared_diameter).clamp(min=0)
    ceiling = next_gap.where(may_pass_elbow, 0.0) + load * squared_diameter
    return Bounds(floor, ceiling.where(load < spare_in_elbow + 1, torch.inf))
