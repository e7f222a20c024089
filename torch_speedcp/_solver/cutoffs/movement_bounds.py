"""How far the fit can have moved at a calibration point, from how far it moved at a few anchors.

Let the fit move by δ = Φ·dη + f, with f in the kernel's space. For any weights c on the anchors A, δᵢ − cᵀδ_A is linear
in (f, dη), and so by Cauchy–Schwarz

    |δᵢ| ≤ leverageᵢ · reach,    reach² = ‖f‖² + ‖dη‖²/τ² + ‖δ_A‖²/σ²,
    leverageᵢ² = ‖kᵢ − cᵀk_A‖² + τ²‖φᵢ − cᵀΦ_A‖² + σ²‖c‖²

The best c makes the leverage the posterior deviation of a Gaussian process that is observed at the anchors with noise
σ. It does not depend on the test point, and a row whose residual is past its leverage times the reach needs no look.
"""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, product
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.problem import Problem

_MAX_ANCHORS = 256
_BLOCK_ENTRIES = 1 << 17
# The share of a variance that is added for rounding, and the least σ² that keeps the anchors' matrix well conditioned.
_SAFETY = 1e-8
# σ in typical moves. Any value gives a bound, and this one leaves the fewest points to look at.
_NOISE = 6.0


def leverages(problem: Problem, index: Indices, keys: Indices, move: float, of: Problem) -> tuple[Floats, Floats]:
    """The leverage of each point ``of`` a part of ``problem``, and the weights of the squares of (dη, δ_A) in reach².

    ``index`` are points near the fit, which typically moves by ``move``. With many groups a point's only anchor is its
    group's key, which is at ``index[keys]``; c = 1 then cancels the group's level.
    """
    d = problem.design.width
    if len(keys):
        gauge = np.zeros(d + len(index))
        gauge[len(keys) : d] = gauge[d + keys] = 1
        return _from_keys(problem.take(torch.from_numpy(index[keys])), of), gauge
    anchors = problem.take(torch.from_numpy(index[:_MAX_ANCHORS]))
    phi, kernel = anchors.design.matrix().numpy(), anchors.gram.block(anchors.points.lifted)
    noise = (_NOISE * max(move, 1e-9)) ** 2
    spread = float(kernel.max()) + 10 * noise
    covariance = kernel + spread * product(phi, phi.T)
    noise = max(noise, _SAFETY * float(covariance.trace()))
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariance + noise * np.eye(len(phi))))
    if failed:
        raise ValueError("kernel is not positive semi-definite on z; pass a kernel that is")
    # A point's covariances with the anchors are its kernel row, or its fewer features, and its φ, times ``loads``.
    is_low_rank = isinstance(problem.gram, LandmarkGram)
    loads = np.hstack([anchors.points.lifted if is_low_rank else np.eye(len(phi)), spread * phi])
    whitening = torch.linalg.solve_triangular(factor, torch.from_numpy(loads), upper=False)
    whitening = torch.linalg.qr(whitening, mode="r").R if is_low_rank else whitening
    variances = []
    for part in of.blocks(_BLOCK_ENTRIES // len(phi)):
        own_phi, lifted = part.design.matrix().numpy(), part.points.lifted
        prior = part.gram.own(lifted) + spread * np.square(own_phi).sum(1)
        known = np.hstack([lifted if is_low_rank else anchors.gram.block(lifted), own_phi])
        explained = product(known, whitening.numpy().T)
        variances.append(np.maximum(prior - np.einsum("ij,ij->i", explained, explained), 0) + _SAFETY * prior)
    gauge = np.concatenate([np.full(d, 1 / spread), np.full(len(phi), 1 / noise)])
    return np.sqrt(np.concatenate(variances)), gauge


def _from_keys(anchors: Problem, of: Problem) -> Floats:
    """The leverages at σ = τ = 1."""
    at_keys, variances = np.broadcast_to(anchors.gram.own(anchors.points.lifted), len(anchors)), []
    for part in of.blocks(_BLOCK_ENTRIES // len(anchors)):
        lifted, group, dense = part.points
        between = anchors.gram.block(lifted)[np.arange(len(group)), group]
        kernel_part = (1 + _SAFETY) * (part.gram.own(lifted) + at_keys[group]) - 2 * between
        variances.append(1 + kernel_part + np.square(dense - anchors.points.dense[group]).sum(1))
    return np.sqrt(np.concatenate(variances))
