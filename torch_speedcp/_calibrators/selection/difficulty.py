"""A learned estimate of how large an input's score will be, to serve as one linear feature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.selection.smoother import N_BUMPS, Smoother, fit_smoother, pull_in_tails
from torch_speedcp._solver.arrays import Floats, exp2_in_place, product

_RANK = 16
_BLOCK_ROWS = 512
_ROWS_PER_BUMP = 100
_LOG2_E = math.log2(math.e)
#: The features' joint spread, where the first principal component of the latent points has 1.
_FEATURE_WEIGHT = 3.0
#: n·log of the ratio of leave-one-out errors, a constant's over the regression's, that counts as evidence.
_EVIDENCE = 3.0


class Formula(NamedTuple):
    """A difficulty in as few operations as possible. Arrays with a first axis of length t give t difficulties at once.

    With x = (inputs − ``centre``)·``to_covariates`` − ``origin``, in units of the bumps' width, x·``weights`` +
    ``offsets`` holds the linear term and then each bump's exponent but for −‖x‖²/2.
    """

    centre: Floats
    to_covariates: Floats
    origin: Floats
    weights: Floats
    offsets: Floats
    heights: Floats
    low: Floats
    high: Floats

    def __call__(self, latent: Floats, features: Floats | None) -> Floats:
        """(..., m, 1), from ``latent`` (m, k) and ``features`` (..., m, f)."""
        if features is not None:
            latent = latent if features.ndim == 2 else np.broadcast_to(latent, (len(features), *latent.shape))
            latent = np.concatenate([latent, features[..., :_RANK]], -1)
        x = product(latent - self.centre, self.to_covariates) - self.origin
        terms = product(x, self.weights) + self.offsets
        bumps = exp2_in_place((terms[..., 1:] - 0.5 * (x[..., None, :] @ x[..., None])[..., 0]) * _LOG2_E)
        return np.minimum(np.maximum(terms[..., :1] + product(bumps, self.heights), self.low), self.high)

    @staticmethod
    def stacked(formulas: Sequence[Formula]) -> Formula:
        return Formula(*map(np.stack, zip(*formulas, strict=True)))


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

    @cached_property
    def formula(self) -> Formula:
        smoother, rank = self.smoother, self.projection.shape[1]
        origin, scale = smoother.origin.numpy(), smoother.units.numpy() * smoother.width
        slopes, heights = np.split(smoother.coefficients.numpy(), [len(origin)])
        unused = ((0, max(0, N_BUMPS - len(heights))), (0, 0))
        bumps = np.pad(smoother.bumps.numpy() / smoother.width, unused)
        to_covariates = torch.block_diag(self.projection, torch.from_numpy(np.eye(len(origin) - rank))).numpy()
        return Formula(
            np.concatenate([self.mean.numpy(), origin[rank:]])[None],
            to_covariates / scale,
            (origin * (np.arange(len(origin)) < rank) / scale)[None],
            np.hstack([slopes * smoother.width, bumps.T]),
            np.concatenate([smoother.intercept.numpy(), -0.5 * np.square(bumps).sum(1)])[None],
            np.pad(heights, unused),
            np.array([[self.low]]),
            np.array([[self.high]]),
        )

    def of(self, latent: Floats, features: Floats | None) -> Floats:
        """(m, 1), in blocks that fit the cache."""
        if len(latent) == 1:  # the formula again, with vectors and floats for speed
            centre, to_covariates, origin, weights, offsets, heights, *_ = self.formula
            inputs = latent[0] if features is None else np.concatenate([latent[0], features[0, :_RANK]])
            x = (inputs - centre[0]).dot(to_covariates) - origin[0]
            terms = x.dot(weights) + offsets[0]
            value = terms.item(0) + np.exp2((terms[1:] - 0.5 * float(x.dot(x))) * _LOG2_E).dot(heights).item()
            return np.array([[min(max(value, self.low), self.high)]])
        if len(latent) <= _BLOCK_ROWS:
            return self.formula(latent, features)
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(latent), _BLOCK_ROWS))
        return np.concatenate([self.of(latent[rows], None if features is None else features[rows]) for rows in blocks])

    def state_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "smoother": dict(vars(self.smoother))
        }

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
    n_bumps = max(N_BUMPS, n // _ROWS_PER_BUMP)
    smoother, residuals = fit_smoother(covariates, units.where(units > 0, 1.0), targets, generator, n_bumps)
    if n * (targets.var() * n / (n - 1) / residuals.square().mean()).log() < _EVIDENCE:
        return None
    fitted = smoother(covariates)
    return Difficulty(pca.mean_, pca.projection_, smoother, float(fitted.min()), float(fitted.max()))


def _covariates(components: Tensor, features: Tensor | None) -> Tensor:
    return components if features is None else torch.cat([components, features[:, :_RANK]], 1)
