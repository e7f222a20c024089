"""Learns the difficulty: an estimate of how large an input's score will be, to serve as one linear feature."""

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
from torch_speedcp._calibrators.selection.smoother import (
    N_BUMPS,
    Smoother,
    SmootherCandidates,
    draw_bump_rows,
    pull_in_tails,
)
from torch_speedcp._solver.arrays import Floats, exp2_in_place, product

_RANK = 16
_BLOCK_ROWS = 512
_ROWS_PER_BUMP = 100
_LOG2_E = math.log2(math.e)
#: The features' joint spread, where the first principal component of the latent points has 1.
_FEATURE_WEIGHT = 3.0
#: A difficulty is kept if n·log(a constant's leave-one-out error / the regression's) is at least this.
_EVIDENCE = 3.0


class Formula(NamedTuple):
    """A difficulty, rearranged to take as few operations as possible.

    Let x = (inputs − ``centre``)·``to_covariates`` − ``origin``, which is in units of the bumps' width. The first
    column of x·``weights`` + ``offsets`` is the linear term. Each other column, less ‖x‖²/2, is the exponent of one
    bump, whose coefficient is in ``heights``. The sum is held between ``low`` and ``high``.

    Arrays with a further first axis of length t give t difficulties at once.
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
        """Return the difficulties (..., m, 1) of ``latent`` points (m, k) with ``features`` (..., m, f)."""
        inputs = latent
        if features is not None:
            if features.ndim == 3:
                latent = np.broadcast_to(latent, (len(features), *latent.shape))
            inputs = np.concatenate([latent, features[..., :_RANK]], -1)
        x = product(inputs - self.centre, self.to_covariates) - self.origin
        terms = product(x, self.weights) + self.offsets
        squared_norms = (x[..., None, :] @ x[..., None])[..., 0]
        bumps = exp2_in_place((terms[..., 1:] - 0.5 * squared_norms) * _LOG2_E)
        difficulties = terms[..., :1] + product(bumps, self.heights)
        return np.minimum(np.maximum(difficulties, self.low), self.high)

    @staticmethod
    def stacked(formulas: Sequence[Formula]) -> Formula:
        """Return one formula that evaluates all of ``formulas``, whose arrays must have the same shapes."""
        return Formula(*(np.stack(arrays) for arrays in zip(*formulas, strict=True)))


@dataclass(frozen=True)
class Difficulty:
    """A regression of the scores' square roots on the latent points' principal components and the first features.

    It averages over every tuning row, where a quantile is moved by the few above it, so it finds structure in far
    fewer rows. Its values are held between ``low`` and ``high``, their range on the tuning rows, which keeps a far
    input's cutoff finite. ``mean`` and ``projection`` give the principal components.
    """

    mean: Tensor
    projection: Tensor
    smoother: Smoother
    low: float
    high: float

    @cached_property
    def formula(self) -> Formula:
        """The same function, in the form that is quickest to evaluate."""
        smoother = self.smoother
        origin = smoother.origin.numpy()
        scale = smoother.units.numpy() * smoother.width
        n_covariates = len(origin)
        n_components = self.projection.shape[1]
        slopes, heights = np.split(smoother.coefficients.numpy(), [n_covariates])

        # Bumps of height 0 fill every formula to the same size, so that formulas can be stacked.
        padding = ((0, max(0, N_BUMPS - len(heights))), (0, 0))
        bumps = np.pad(smoother.bumps.numpy() / smoother.width, padding)

        # The features pass through unchanged, and their origin is taken off with the latent points' mean.
        for_features = torch.from_numpy(np.eye(n_covariates - n_components))
        is_component = np.arange(n_covariates) < n_components
        return Formula(
            centre=np.concatenate([self.mean.numpy(), origin[n_components:]])[None],
            to_covariates=torch.block_diag(self.projection, for_features).numpy() / scale,
            origin=(origin * is_component / scale)[None],
            weights=np.hstack([slopes * smoother.width, bumps.T]),
            offsets=np.concatenate([smoother.intercept.numpy(), -0.5 * np.square(bumps).sum(1)])[None],
            heights=np.pad(heights, padding),
            low=np.array([[self.low]]),
            high=np.array([[self.high]]),
        )

    def of(self, latent: Floats, features: Floats | None) -> Floats:
        """Return the difficulties (m, 1). Many rows are taken in blocks that fit the cache."""
        if len(latent) == 1:
            return self._of_one_row(latent, features)
        if len(latent) <= _BLOCK_ROWS:
            return self.formula(latent, features)
        difficulties = []
        for start in range(0, len(latent), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            difficulties.append(self.of(latent[block], None if features is None else features[block]))
        return np.concatenate(difficulties)

    def state_dict(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**state, "smoother": dict(vars(self.smoother))}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Difficulty:
        return Difficulty(**{**state, "smoother": Smoother(**state["smoother"])})

    def _of_one_row(self, latent: Floats, features: Floats | None) -> Floats:
        """Evaluate the formula with vectors and floats, whose calls cost less than those of matrices."""
        formula = self.formula
        inputs = latent[0] if features is None else np.concatenate([latent[0], features[0, :_RANK]])
        x = (inputs - formula.centre[0]).dot(formula.to_covariates) - formula.origin[0]
        terms = x.dot(formula.weights) + formula.offsets[0]
        bumps = np.exp2((terms[1:] - 0.5 * float(x.dot(x))) * _LOG2_E)
        difficulty = terms.item(0) + bumps.dot(formula.heights).item()
        return np.array([[min(max(difficulty, self.low), self.high)]])


class DifficultyLearner:
    """Learns difficulties on tuning rows. Most of the work does not depend on the scores.

    That work is kept, and serves the next call if it has the same rows, as the targets of one model usually do.
    """

    def __init__(self) -> None:
        self._last_inputs: _Inputs | None = None

    def learn(
        self, latent: Tensor, features: Tensor | None, scores: Tensor, generator: np.random.Generator
    ) -> Difficulty | None:
        """Return the difficulty of the ``scores`` (n,), or None if they show no dependence on the inputs."""
        n_rows = len(scores)
        targets = pull_in_tails((scores - scores.min()).sqrt())[:, None]
        if targets.min() == targets.max() or latent.shape[1] == 0:
            return None

        features = latent[:, :0] if features is None else features[:, :_RANK]
        bump_rows = draw_bump_rows(n_rows, generator, max(N_BUMPS, n_rows // _ROWS_PER_BUMP))
        if self._last_inputs is None or not self._last_inputs.are(latent, features, bump_rows):
            self._last_inputs = _Inputs(latent, features, bump_rows)
        pca = self._last_inputs.pca
        smoother, residuals, fitted = self._last_inputs.candidates.fit(targets)

        error_of_a_constant = targets.var() * n_rows / (n_rows - 1)
        if n_rows * (error_of_a_constant / residuals.square().mean()).log() < _EVIDENCE:
            return None
        return Difficulty(pca.mean_, pca.projection_, smoother, float(fitted.min()), float(fitted.max()))


class _Inputs:
    """The tuning rows' ``latent`` points (n, k) and ``features`` (n, f), made ready for regressions on them."""

    def __init__(self, latent: Tensor, features: Tensor, bump_rows: list[int]) -> None:
        self._latent = latent
        self._features = features
        self._bump_rows = bump_rows
        self.pca = PCA(_RANK).fit(latent)
        covariates = torch.cat([self.pca.transform(latent), features], 1)
        # Subtracting one row makes the deviation of a constant column exactly 0.
        units = (covariates - covariates[0]).std(0) * features.shape[1] ** 0.5 / _FEATURE_WEIGHT
        units[: self.pca.rank_] = 1
        self.candidates = SmootherCandidates(covariates, units.where(units > 0, 1.0), bump_rows)

    def are(self, latent: Tensor, features: Tensor, bump_rows: list[int]) -> bool:
        """Return whether these inputs were built from the same arguments, and so can be used again."""
        return bump_rows == self._bump_rows and latent.equal(self._latent) and features.equal(self._features)
