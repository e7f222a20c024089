"""A learned estimate of how large an input's score will be, to serve as one linear feature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.projections import PCA
from torch_speedcp._calibrators.smoother import Smoother, fit_smoother, pull_in_tails

_RANK = 16
#: The features' joint spread, where the first principal component of the latent points has 1.
_FEATURE_WEIGHT = 3.0
#: n·log of the ratio of leave-one-out errors, a constant's over the regression's, that counts as evidence.
_EVIDENCE = 3.0


@dataclass(frozen=True)
class Difficulty:
    """A regression of the scores' square roots on the latent points and the first features.

    It averages over every tuning row, where a quantile is moved by the few above it, so it finds structure in far
    fewer rows. Its values are held to their range on the tuning rows, which keeps a far input's cutoff finite.
    """

    mean: Tensor
    projection: Tensor
    smoother: Smoother
    low: float
    high: float

    def __call__(self, latent: Tensor, features: Tensor | None) -> Tensor:
        """(m, 1)."""
        return self.smoother(_covariates((latent - self.mean) @ self.projection, features)).clamp(self.low, self.high)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "smoother": dict(vars(self.smoother))}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Difficulty:
        return Difficulty(**{**state, "smoother": Smoother(**state["smoother"])})


def learn_difficulty(
    latent: Tensor, features: Tensor | None, scores: Tensor, generator: np.random.Generator
) -> Difficulty | None:
    """None where the scores show no dependence on the inputs."""
    n, targets = len(scores), pull_in_tails((scores - scores.min()).sqrt())[:, None]
    if targets.min() == targets.max() or latent.shape[1] == 0:
        return None
    pca = PCA(_RANK).fit(latent)
    covariates = _covariates(pca.transform(latent), features)
    units = (covariates - covariates[0]).std(0) * (covariates.shape[1] - pca.rank_) ** 0.5 / _FEATURE_WEIGHT
    units[: pca.rank_] = 1
    smoother, residuals = fit_smoother(covariates, units.where(units > 0, 1.0), targets, generator)
    if n * (targets.var() * n / (n - 1) / residuals.square().mean()).log() < _EVIDENCE:
        return None
    fitted = smoother(covariates)
    return Difficulty(pca.mean_, pca.projection_, smoother, float(fitted.min()), float(fitted.max()))


def _covariates(components: Tensor, features: Tensor | None) -> Tensor:
    return components if features is None else torch.cat([components, features[:, :_RANK]], 1)
