"""Split conformal prediction on scores divided by a learned scale."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.baselines.split import Baseline
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.selection.smoother import Smoother, fit_smoother, pull_in_tails

_FLOOR = 0.2
# Dividing and multiplying back must not round a cutoff to just below a score that ties with it.
_TIE_MARGIN = 1e-10


class NormalizedSplitCP(Baseline, kind="normalized_split"):
    """Split conformal prediction on (S − location(z)) / scale(z), with both learned on the tuning rows.

    If no tuning score is negative, as with absolute residuals, the location is 0 and the scale is the expected score.
    Otherwise, as with log-odds, the location is the expected score and the scale its expected absolute error. Each is
    a ridge regression on linear and Gaussian terms of the embedding and ``features``, tuned by leave-one-out error,
    with the extreme 1% of its targets at either end pulled in. The scale is at least a fifth of its mean.

    With ``groups`` labels, each group takes its own quantile of the normalised scores.

    Args:
        alpha: the share of misses allowed.
        embedding: maps ``z`` to the latent space, see ``torch_speedcp.embeddings``.
        tune_fraction: the share of rows held out to learn on.
        randomize: whether to draw the rank of the cutoff, for coverage of exactly 1 − α.
        seed: of the tuning split and the draws.

    Example:
        >>> import torch
        >>> from torch_speedcp.baselines import NormalizedSplitCP
        >>> NormalizedSplitCP(alpha=0.2).fit(torch.randn(300, 2), torch.rand(300)).cutoff(torch.zeros(3, 2)).shape
        torch.Size([3])
    """

    _is_a_quantile = True
    _location: Smoother | None
    _scale: Smoother | None
    _floor: float

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        embedding: Any = "pca",
        tune_fraction: float = 0.3,
        randomize: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(alpha=alpha, embedding=embedding, tune_fraction=tune_fraction, randomize=randomize, seed=seed)

    def _learns(self) -> bool:
        return True

    def _learn(self, tuning: Rows | None) -> None:
        """Fit a smoother of the scores' size. If scores can be negative, fit one of their location first."""
        self._location = None
        self._scale = None
        self._floor = 1.0
        if tuning is None:
            return
        covariates, units = self._covariate_units(tuning)
        generator = fitting_generator(self.seed, "scale")
        errors = tuning.scores[:, None]
        if errors.min() < 0:
            self._location, errors = fit_smoother(covariates, units, pull_in_tails(errors), generator)
        sizes = pull_in_tails(errors.abs())
        self._scale, _ = fit_smoother(covariates, units, sizes, generator)
        self._floor = _FLOOR * float(sizes.mean()) or 1.0

    def _calibrate(self, rows: Rows) -> None:
        scores = rows.scores
        learned = self._location_and_scale(rows.z, rows.features)
        if learned is not None:
            location, scale = learned
            scores = (scores - location) / scale
        self._rank(scores, rows.groups)

    def _quantile(
        self, z: Tensor, labels: Tensor, features: Tensor | None, share: Tensor | None, alpha: float
    ) -> Tensor:
        quantile = super()._quantile(z, labels, features, share, alpha)
        learned = self._location_and_scale(self._latent_of(z), features)
        if learned is None:
            return quantile
        location, scale = learned
        margin = _TIE_MARGIN * (location.abs() + scale * quantile.abs())
        return location + scale * quantile + margin.where(quantile.isfinite(), 0.0)

    def _location_and_scale(self, latent: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor] | None:
        if self._scale is None:
            return None
        covariates = self._covariates(latent, features)
        scale = self._scale(covariates)[:, 0].clamp_min(self._floor)
        if self._location is None:
            return torch.zeros_like(scale), scale
        return self._location(covariates)[:, 0], scale

    def _describe(self) -> list[str]:
        if self._scale is None:
            return ["learned: nothing, so this is split conformal"]
        if self._location is None:
            return ["learned: a scale"]
        return ["learned: a scale and a location"]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "tune_fraction": self.tune_fraction}

    def _state(self) -> dict[str, Any]:
        smoothers = [None if smoother is None else dict(vars(smoother)) for smoother in (self._location, self._scale)]
        return {**super()._state(), "smoothers": smoothers, "floor": self._floor}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        location, scale = state["smoothers"]
        self._location = None if location is None else Smoother(**location)
        self._scale = None if scale is None else Smoother(**scale)
        self._floor = state["floor"]
