"""A small nonlinear regression that tunes itself, for learning how scores vary."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.kmeans import distances

N_BUMPS = 64
# Multiples of the median distance between bumps.
_WIDTHS = (1.0, 0.5, 0.25)
# Multiples of the design's largest squared singular value; the first gives a constant.
_PENALTIES = (math.inf, *(10 ** (-step / 2) for step in range(-2, 11)))
_BLOCK_ROWS = 2048
_TAIL = 0.01


@dataclass(frozen=True)
class Smoother:
    """Ridge regression on the covariates and on Gaussian bumps placed at some of the rows."""

    origin: Tensor
    units: Tensor
    bumps: Tensor
    width: float
    coefficients: Tensor
    intercept: Tensor

    def __call__(self, covariates: Tensor) -> Tensor:
        """Predictions (m, t)."""
        blocks = ((block - self.origin) / self.units for block in covariates.split(_BLOCK_ROWS))
        return torch.cat([_design(x, self.bumps, self.width) @ self.coefficients for x in blocks]) + self.intercept


def fit_smoother(
    covariates: Tensor, units: Tensor, targets: Tensor, generator: np.random.Generator, n_bumps: int = N_BUMPS
) -> tuple[Smoother, Tensor]:
    """The smoother of ``targets`` (n, t) with the least leave-one-out error, and its leave-one-out residuals."""
    origin = covariates.mean(0)
    x = (covariates - origin) / units
    bumps = x[generator.permutation(len(x))[:n_bumps].tolist()]
    gaps = torch.pdist(bumps)
    spacing = float(gaps[gaps > 0].median()) if gaps.any() else 1.0
    fits = []
    for used, width in [(bumps[:0], spacing), *((bumps, factor * spacing) for factor in _WIDTHS)]:
        coefficients, intercept, residuals = _ridge(_design(x, used, width), targets)
        fits.append((Smoother(origin, units, used, width, coefficients, intercept), residuals))
    return min(fits, key=lambda fit: float(fit[1].square().sum()))


def pull_in_tails(values: Tensor) -> Tensor:
    """Keeps a few extreme targets from deciding a least-squares fit."""
    return values.clamp(values.quantile(_TAIL), values.quantile(1 - _TAIL))


def _design(x: Tensor, bumps: Tensor, width: float) -> Tensor:
    return torch.cat([x, distances(x, bumps).square_().mul_(-0.5 / width**2).exp_()], 1)


def _ridge(design: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Coefficients, intercept and leave-one-out residuals at the best penalty, all from one eigendecomposition."""
    design_mean, target_mean = design.mean(0), targets.mean(0)
    design, centred = design - design_mean, targets - target_mean
    # No penalty is small enough for the squared matrix's rounding to matter.
    squares, directions = torch.linalg.eigh(design.T @ design)
    components = design @ directions
    # Covariates have unit spread, so a design much smaller than 1 is constant and must not be magnified.
    shrinkage = 1 / (squares + squares.new_tensor(_PENALTIES)[:, None] * max(float(squares[-1]), 1.0))
    weights = shrinkage.T[:, :, None] * (components.T @ centred)[:, None]
    leverage = components.square() @ shrinkage.T + 1 / len(design)
    fitted = (components @ weights.flatten(1)).unflatten(1, weights.shape[1:])
    residuals = (centred[:, None] - fitted) / (1 - leverage[:, :, None])
    best = int(residuals.square().sum((0, 2)).argmin())
    coefficients = directions @ weights[:, best]
    return coefficients, target_mean - design_mean @ coefficients, residuals[:, best]
