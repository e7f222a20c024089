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
    """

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

    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        self._location, self._scale, self._floor = None, None, 1.0
        if tuning is None:
            self._rank(calibration.scores, calibration.groups)
            return
        covariates, units = self._covariate_units(tuning)
        generator = fitting_generator(self.seed, "scale")
        errors = tuning.scores[:, None]
        if errors.min() < 0:
            self._location, errors = fit_smoother(covariates, units, pull_in_tails(errors), generator)
        sizes = pull_in_tails(errors.abs())
        self._scale, _ = fit_smoother(covariates, units, sizes, generator)
        self._floor = _FLOOR * float(sizes.mean()) or 1.0
        location, scale = self._location_and_scale(self._scale, calibration.z, calibration.features)
        self._rank((calibration.scores - location) / scale, calibration.groups)

    def _quantile(
        self, z: Tensor, labels: Tensor, features: Tensor | None, share: Tensor | None, alpha: float
    ) -> Tensor:
        quantile = super()._quantile(z, labels, features, share, alpha)
        if self._scale is None:
            return quantile
        location, scale = self._location_and_scale(self._scale, z, features)
        margin = _TIE_MARGIN * (location.abs() + scale * quantile.abs())
        return location + scale * quantile + margin.where(quantile.isfinite(), 0.0)

    def _location_and_scale(self, smoother: Smoother, z: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor]:
        covariates = self._covariates(z, features)
        scale = smoother(covariates)[:, 0].clamp_min(self._floor)
        return torch.zeros_like(scale) if self._location is None else self._location(covariates)[:, 0], scale

    def _describe(self) -> list[str]:
        if self._scale is None:
            return ["learned: nothing, so this is split conformal"]
        return [f"learned: a scale{'' if self._location is None else ' and a location'}"]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "tune_fraction": self.tune_fraction}

    def _state(self) -> dict[str, Any]:
        smoothers = [None if part is None else dict(vars(part)) for part in (self._location, self._scale)]
        return {**super()._state(), "smoothers": smoothers, "floor": self._floor}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._location, self._scale = (None if part is None else Smoother(**part) for part in state["smoothers"])
        self._floor = state["floor"]
