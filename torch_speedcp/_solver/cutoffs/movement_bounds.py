"""How far the fit can have moved at a calibration point, given how far it has moved at a few *anchors*.

Let the fit move by δ = Φ·dη + f, with f in the kernel's space. For any weights c on the anchors A, the difference
δᵢ − cᵀδ_A is linear in (f, dη). So for any τ and σ, the Cauchy–Schwarz inequality gives

    |δᵢ| ≤ leverageᵢ · reach
    reach²     = ‖f‖² + ‖dη‖²/τ² + ‖δ_A‖²/σ²
    leverageᵢ² = ‖kᵢ − cᵀk_A‖² + τ²‖φᵢ − cᵀΦ_A‖² + σ²‖c‖²

The *reach* belongs to a path, and the *leverage* to a calibration point. A point whose residual is larger than their
product cannot have crossed the fit, and needs no look.

The best c makes the leverage the posterior standard deviation of a Gaussian process with the covariance K + τ²ΦΦᵀ that
is observed at the anchors with noise σ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, dots, product
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.problem import Problem

_MAX_ANCHORS = 256
_BLOCK_ENTRIES = 1 << 17
# This share of a variance is added for rounding. It also sets the least σ², for a well-conditioned covariance.
_SAFETY = 1e-8
# σ, in typical moves. Any value gives a valid bound, and this one leaves the fewest points to look at.
_NOISE = 6.0


class Leverages(NamedTuple):
    """The leverages ``of_points``, and their ``gauge``: the weights of the squares of (dη, δ_A) in reach²."""

    of_points: Floats
    gauge: Floats


def leverages(problem: Problem, near: Indices, key_places: Indices, typical_move: float, targets: Problem) -> Leverages:
    """Return the leverage of each point of ``targets``.

    Args:
        problem: the calibration problem.
        near: the points near the fit, of which the first become the anchors.
        key_places: where in ``near`` the groups' keys are. If there are keys, a point's only anchor is its group's key.
        typical_move: about how far a path moves the fit.
        targets: some points of ``problem``, or all.
    """
    d = problem.design.width
    if len(key_places):
        gauge = np.zeros(d + len(near))
        gauge[len(key_places) : d] = 1  # the slopes; c = 1 on the key cancels the level
        gauge[d + key_places] = 1
        return Leverages(_leverages_from_keys(problem.take(torch.from_numpy(near[key_places])), targets), gauge)

    anchors = problem.take(torch.from_numpy(near[:_MAX_ANCHORS]))
    anchor_phi = anchors.design.matrix().numpy()
    anchor_kernel = anchors.gram.block(anchors.points.lifted)
    sigma_squared = (_NOISE * max(typical_move, 1e-9)) ** 2
    tau_squared = float(anchor_kernel.max()) + 10 * sigma_squared
    covariance = anchor_kernel + tau_squared * product(anchor_phi, anchor_phi.T)
    sigma_squared = max(sigma_squared, _SAFETY * float(covariance.trace()))
    cholesky, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariance + sigma_squared * np.eye(len(anchors))))
    if failed:
        raise ValueError("kernel is not positive semi-definite on z; pass a kernel that is")

    variances = _posterior_variances(anchors, cholesky, tau_squared, targets)
    gauge = np.concatenate([np.full(d, 1 / tau_squared), np.full(len(anchors), 1 / sigma_squared)])
    return Leverages(np.sqrt(variances), gauge)


def _posterior_variances(anchors: Problem, cholesky: torch.Tensor, tau_squared: float, targets: Problem) -> Floats:
    """Return the process's variance at ``targets``, given the ``cholesky`` factor of its covariance at the anchors."""
    # A point's covariances with the anchors are ``loads`` times its description. That is its kernel row at the anchors,
    # or its features if the kernel is of low rank, followed by its φ.
    is_low_rank = isinstance(anchors.gram, LandmarkGram)
    kernel_loads = anchors.points.lifted if is_low_rank else np.eye(len(anchors))
    loads = np.hstack([kernel_loads, tau_squared * anchors.design.matrix().numpy()])
    whitening = torch.linalg.solve_triangular(cholesky, torch.from_numpy(loads), upper=False)
    if is_low_rank:
        whitening = torch.linalg.qr(whitening, mode="r").R  # the same norms from fewer rows

    variances = []
    for block in targets.blocks(_BLOCK_ENTRIES // len(anchors)):
        phi = block.design.matrix().numpy()
        lifted = block.points.lifted
        description = np.hstack([lifted if is_low_rank else anchors.gram.block(lifted), phi])
        explained = product(description, whitening.numpy().T)
        prior = block.gram.self_kernel(lifted) + tau_squared * np.einsum("ij,ij->i", phi, phi)
        variances.append(np.maximum(prior - dots(explained, explained), 0) + _SAFETY * prior)
    return np.concatenate(variances)


def _leverages_from_keys(keys: Problem, targets: Problem) -> Floats:
    """Return the leverages for σ = τ = 1 and the weight c = 1 on the key of each point's group."""
    key_self_kernel = np.broadcast_to(keys.gram.self_kernel(keys.points.lifted), len(keys))
    variances = []
    for block in targets.blocks(_BLOCK_ENTRIES // len(keys)):
        lifted, group, dense = block.points
        kernel_with_key = keys.gram.block(lifted)[np.arange(len(group)), group]
        kernel_term = (1 + _SAFETY) * (block.gram.self_kernel(lifted) + key_self_kernel[group]) - 2 * kernel_with_key
        linear_term = np.square(dense - keys.points.dense[group]).sum(1)
        variances.append(1 + kernel_term + linear_term)
    return np.sqrt(np.concatenate(variances))
