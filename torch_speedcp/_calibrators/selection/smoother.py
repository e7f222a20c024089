"""A small nonlinear regression that tunes itself, for learning how scores vary."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.kmeans import distances

N_BUMPS = 64
#: The bumps' widths that are tried, as multiples of the median distance between bumps.
_WIDTHS = (1.0, 0.5, 0.25)
#: The ridge penalties, as multiples of the design's largest squared singular value. The first gives a constant fit.
_PENALTIES = (math.inf, *(10 ** (-step / 2) for step in range(-2, 11)))
_BLOCK_ROWS = 2048
_TAIL = 0.01


@dataclass(frozen=True)
class Smoother:
    """A ridge regression on the covariates and on Gaussian bumps of one ``width``, which stand at some of the rows.

    The covariates are standardised by ``origin`` and ``units`` first, and ``bumps`` holds the centres on that scale.
    """

    origin: Tensor
    units: Tensor
    bumps: Tensor
    width: float
    coefficients: Tensor
    intercept: Tensor

    def __call__(self, covariates: Tensor) -> Tensor:
        """Return the predictions (m, t)."""
        predictions = []
        for block in covariates.split(_BLOCK_ROWS):
            standardised = (block - self.origin) / self.units
            predictions.append(_design(standardised, self.bumps, self.width) @ self.coefficients)
        return torch.cat(predictions) + self.intercept


class _RidgeFit(NamedTuple):
    """The ``coefficients`` (d, t), the ``intercept`` (t,) and the leave-one-out ``residuals`` (n, t)."""

    coefficients: Tensor
    intercept: Tensor
    residuals: Tensor


def fit_smoother(
    covariates: Tensor, units: Tensor, targets: Tensor, generator: np.random.Generator, n_bumps: int = N_BUMPS
) -> tuple[Smoother, Tensor]:
    """Return the smoother of ``targets`` (n, t) with the least leave-one-out error, and its leave-one-out residuals."""
    origin = covariates.mean(0)
    standardised = (covariates - origin) / units
    bumps = standardised[generator.permutation(len(covariates))[:n_bumps].tolist()]
    gaps = torch.pdist(bumps)
    spacing = float(gaps[gaps > 0].median()) if gaps.any() else 1.0

    # The first candidate has no bumps, and so is linear.
    candidates = [(bumps[:0], spacing)] + [(bumps, factor * spacing) for factor in _WIDTHS]
    fits = [_ridge(_design(standardised, centres, width), targets) for centres, width in candidates]
    errors = [float(fit.residuals.square().sum()) for fit in fits]
    best = min(range(len(fits)), key=errors.__getitem__)
    centres, width = candidates[best]
    return Smoother(origin, units, centres, width, fits[best].coefficients, fits[best].intercept), fits[best].residuals


def pull_in_tails(values: Tensor) -> Tensor:
    """Winsorise ``values``, so that a few extreme ones cannot decide a least-squares fit."""
    return values.clamp(values.quantile(_TAIL), values.quantile(1 - _TAIL))


def _design(points: Tensor, bumps: Tensor, width: float) -> Tensor:
    """Return ``points`` beside the value of each bump at them."""
    return torch.cat([points, distances(points, bumps).square_().mul_(-0.5 / width**2).exp_()], 1)


def _ridge(design: Tensor, targets: Tensor) -> _RidgeFit:
    """Fit a ridge regression at each of P penalties, from one eigendecomposition, and return the best fit."""
    design_mean = design.mean(0)
    target_mean = targets.mean(0)
    centred_design = design - design_mean
    centred_targets = targets - target_mean

    # No penalty is small enough for the squared matrix's rounding to matter.
    eigenvalues, directions = torch.linalg.eigh(centred_design.T @ centred_design)
    components = centred_design @ directions
    # Covariates have unit spread, so a design much smaller than 1 is constant and must not be magnified.
    penalties = eigenvalues.new_tensor(_PENALTIES) * max(float(eigenvalues[-1]), 1.0)
    shrinkage = 1 / (eigenvalues + penalties[:, None])  # (P, d)
    weights = shrinkage.T[:, :, None] * (components.T @ centred_targets)[:, None]  # (d, P, t)

    leverage = components.square() @ shrinkage.T + 1 / len(design)  # (n, P)
    fitted = (components @ weights.flatten(1)).unflatten(1, weights.shape[1:])  # (n, P, t)
    residuals = (centred_targets[:, None] - fitted) / (1 - leverage[:, :, None])
    best = int(residuals.square().sum((0, 2)).argmin())
    coefficients = directions @ weights[:, best]
    return _RidgeFit(coefficients, target_mean - design_mean @ coefficients, residuals[:, best])
