"""Bounds on a cutoff that need no path, where Φ is one level for each group and nothing else.

Let a test point of group y have dual u > 0, and let Δg be the change that it makes to λ times the fit, of which Δf is
the kernel's part. The group's duals must fall by u in all, and each dual moves against its Δg. So some row j of the
group whose dual falls has ‖Δf‖² ≤ u·(Δf(z) − Δf(zⱼ)), which gives ‖Δf‖ ≤ u·D for the largest distance D between two
points in the kernel's space. If the rows with ρ ≤ m could give up more than u, not all of them rise by more than m.
If those with ρ < m cannot, one that falls has risen by m. Hence max(0, m − u·D²) ≤ Δg(z) ≤ m + u·D² for the least
such m. For u < 0 the same holds downwards.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._solver.kernels import RBF, InverseMultiquadric, Matern
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.quantile_regression import QuantileFit

# Far above the tolerance to which fits and cutoffs are verified.
_MARGIN = 1e-7


def has_bounds(fit: QuantileFit) -> bool:
    return fit.problem.design.dense.shape[1] == 0 and fit.problem.design.n_groups > 0


def cutoff_bounds(fit: QuantileFit, z: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Floors and ceilings (m, G) on the cutoffs of latent points ``z`` (m, k) in each group, at duals ``u`` (m, G)."""
    problem, vertex, regression = fit.problem, fit.vertex, fit.regression
    x, group, n_groups = regression.chart(z), problem.design.group, problem.design.n_groups
    plug_in = problem.gram.values(x, fit.weights)[:, None] + vertex.eta
    # No distance exceeds the sum of two norms, and a kernel with no negative value has right or acute angles.
    own, largest = problem.gram.diagonal(x)[:, None], problem.gram.diagonal(problem.gram.x).max()
    is_acute = problem.gram.kernel is None or type(problem.gram.kernel) in (RBF, Matern, InverseMultiquadric)
    is_acute = is_acute and not isinstance(problem.gram, LandmarkGram)
    reach = own + largest if is_acute else (own.sqrt() + largest.sqrt()).square()
    moves = []
    for sign, spare in ((-1, 1 - vertex.position), (1, vertex.position)):
        at_hand = spare.new_zeros(n_groups).index_add_(0, group, spare * vertex.in_elbow)
        gaps = vertex.residual.abs().masked_fill(vertex.in_elbow | (spare < 1), torch.inf)
        nearest = spare.new_full((n_groups,), torch.inf).scatter_reduce_(0, group, gaps, "amin")
        load = (sign * u + _MARGIN).clamp(min=0)
        most = nearest.where(load >= at_hand, 0.0).where(load > 0, 0.0) + load * reach
        least = (nearest.where(load > at_hand + 2 * _MARGIN, 0.0) - load * reach).clamp(min=0)
        moves.append((least, most.where(load < at_hand + 1, torch.inf)))
    (least_fall, most_fall), (least_rise, most_rise) = moves
    margin = _MARGIN * (1 + plug_in.abs())
    floor, ceiling = least_rise * (1 - _MARGIN) - most_fall - margin, most_rise - least_fall * (1 - _MARGIN) + margin
    return tuple((plug_in + each) / regression.factor + regression.centre for each in (floor, ceiling))  # type: ignore[return-value]
