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


class SmootherFit(NamedTuple):
    """A ``smoother``, and on its own rows its leave-one-out ``residuals`` and its ``fitted`` values, both (n, t)."""

    smoother: Smoother
    residuals: Tensor
    fitted: Tensor


class SmootherCandidates:
    """The regressions among which a smoother is chosen. They do not depend on the targets, so they can serve many.

    Args:
        covariates: (n, p).
        units: the scale of each covariate, (p,).
        bump_rows: the rows at which the bumps stand.
    """

    def __init__(self, covariates: Tensor, units: Tensor, bump_rows: list[int]) -> None:
        self._origin = covariates.mean(0)
        self._units = units
        standardised = (covariates - self._origin) / units
        bumps = standardised[bump_rows]
        gaps = torch.pdist(bumps)
        spacing = float(gaps[gaps > 0].median()) if gaps.any() else 1.0

        # The first candidate has no bumps, and so is linear.
        self._bumps_and_widths = [(bumps[:0], spacing)] + [(bumps, factor * spacing) for factor in _WIDTHS]
        self._ridges = [_Ridge(_design(standardised, centres, width)) for centres, width in self._bumps_and_widths]

    def fit(self, targets: Tensor) -> SmootherFit:
        """Return the smoother of ``targets`` (n, t) that has the least leave-one-out error."""
        fits = [ridge.fit(targets) for ridge in self._ridges]
        best = min(range(len(fits)), key=lambda number: fits[number].error)
        fit = fits[best]
        centres, width = self._bumps_and_widths[best]
        smoother = Smoother(self._origin, self._units, centres, width, fit.coefficients, fit.intercept)
        return SmootherFit(smoother, fit.residuals, fit.fitted)


def draw_bump_rows(n_rows: int, generator: np.random.Generator, n_bumps: int = N_BUMPS) -> list[int]:
    """Choose the rows at which a smoother's bumps stand."""
    return generator.permutation(n_rows)[:n_bumps].tolist()


def fit_smoother(
    covariates: Tensor, units: Tensor, targets: Tensor, generator: np.random.Generator
) -> tuple[Smoother, Tensor]:
    """Return the smoother of ``targets`` (n, t) with the least leave-one-out error, and its leave-one-out residuals."""
    fit = SmootherCandidates(covariates, units, draw_bump_rows(len(covariates), generator)).fit(targets)
    return fit.smoother, fit.residuals


def pull_in_tails(values: Tensor) -> Tensor:
    """Winsorise ``values``, so that a few extreme ones cannot decide a least-squares fit."""
    return values.clamp(values.quantile(_TAIL), values.quantile(1 - _TAIL))


def _design(points: Tensor, bumps: Tensor, width: float) -> Tensor:
    """Return ``points`` beside the value of each bump at them."""
    return torch.cat([points, distances(points, bumps).square_().mul_(-0.5 / width**2).exp_()], 1)


class _RidgeFit(NamedTuple):
    """A ridge regression at one penalty.

    Attributes:
        coefficients: (d, t).
        intercept: (t,).
        fitted: the values on its own rows, (n, t).
        residuals: the leave-one-out residuals, (n, t).
        error: the sum of their squares.
    """

    coefficients: Tensor
    intercept: Tensor
    fitted: Tensor
    residuals: Tensor
    error: float


class _Ridge:
    """Ridge regressions on one ``design`` (n, d) at each of P penalties, from one eigendecomposition."""

    def __init__(self, design: Tensor) -> None:
        self._design_mean = design.mean(0)
        centred = design - self._design_mean
        # No penalty is small enough for the squared matrix's rounding to matter.
        eigenvalues, self._directions = torch.linalg.eigh(centred.T @ centred)
        self._components = centred @ self._directions
        # Covariates have unit spread, so a design much smaller than 1 is constant and must not be magnified.
        penalties = eigenvalues.new_tensor(_PENALTIES) * max(float(eigenvalues[-1]), 1.0)
        self._shrinkage = 1 / (eigenvalues[:, None] + penalties)  # (d, P)
        leverage = self._components.square() @ self._shrinkage + 1 / len(design)  # (n, P)
        self._left_out_share = 1 - leverage[:, :, None]

    def fit(self, targets: Tensor) -> _RidgeFit:
        """Fit ``targets`` (n, t) at the penalty that has the least leave-one-out error."""
        target_mean = targets.mean(0)
        centred = targets - target_mean
        weights = self._shrinkage[:, :, None] * (self._components.T @ centred)[:, None]  # (d, P, t)
        fitted = (self._components @ weights.flatten(1)).unflatten(1, weights.shape[1:])  # (n, P, t)
        residuals = (centred[:, None] - fitted) / self._left_out_share
        errors = residuals.square().sum((0, 2))
        best = int(errors.argmin())
        coefficients = self._directions @ weights[:, best]
        intercept = target_mean - self._design_mean @ coefficients
        best_fitted = fitted[:, best] + target_mean
        return _RidgeFit(coefficients, intercept, best_fitted, residuals[:, best], float(errors[best]))
