"""Randomly localised conformal prediction."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.baselines.localized import Localized
from torch_speedcp._calibrators.inputs import Rows, check_number
from torch_speedcp._calibrators.latent.kmeans import distances

# The bandwidth is sought between 2⁻¹⁰ and 2¹⁰ standard deviations, to within half a percent.
_LOG2_RANGE = 10.0
_BISECTIONS = 12
# A uniform draw can be exactly 0, whose normal quantile is infinite.
_SMALLEST_UNIFORM = 2.0**-54


class RLCP(Localized, kind="rlcp"):
    """Randomly localised conformal prediction with a Gaussian kernel (Hore and Barber, 2025).

    An anchor is drawn from N(test point, bandwidth²·I), and each score is weighted by that density between its point
    and the anchor. The guarantee rests on this draw, so it is always made: ``randomize`` and ``u`` only decide how much
    of the test point's own weight counts. With ``groups`` labels, only rows of the test point's group have weight.

    By default ``z`` is reduced by PCA, ``features`` join it as standardised coordinates, and the bandwidth is set on
    the tuning rows so that the weights have an effective sample size of ``effective_size``: by default 10/α, or half
    the calibration rows if that is less. With ``bandwidth`` given, ``z`` and ``features`` are used as they are, and
    every row calibrates unless an ``embedding`` needs fitting. ``bandwidth_`` is the one in use.

    Args:
        alpha: the share of misses allowed.
        bandwidth: the standard deviation of the anchor; tuned if None.
        effective_size: the effective number of rows that the weights should leave.
        embedding: maps ``z`` to the latent space, see ``torch_speedcp.embeddings``.
        tune_fraction: the share of rows held out to learn on.
        randomize: whether to draw the rank of the cutoff, for coverage of exactly 1 − α.
        seed: of the tuning split and the draws.

    Example:
        >>> import torch
        >>> from torch_speedcp.baselines import RLCP
        >>> RLCP(alpha=0.2).fit(torch.randn(300, 2), torch.rand(300)).cutoff(torch.zeros(3, 2)).shape
        torch.Size([3])
    """

    bandwidth_: float
    _units: Tensor | float

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        bandwidth: float | None = None,
        effective_size: float | None = None,
        embedding: Any = None,
        tune_fraction: float = 0.3,
        randomize: bool = True,
        seed: int = 0,
    ) -> None:
        if bandwidth is not None and effective_size is not None:
            raise ValueError("effective_size is a way to choose the bandwidth; pass only one of the two")
        super().__init__(
            alpha=alpha,
            effective_size=effective_size,
            embedding="pca" if embedding is None and bandwidth is None else embedding,
            tune_fraction=tune_fraction,
            randomize=randomize,
            seed=seed,
        )
        self.bandwidth = None if bandwidth is None else check_number(bandwidth, "bandwidth", 0, math.inf)

    def _learns(self) -> bool:
        return self.bandwidth is None

    def _learn(self, tuning: Rows | None) -> None:
        self._units = 1.0
        self.bandwidth_ = math.inf
        if self.bandwidth is not None and (self.embedding is None or self.embedding_ is not None):
            self.bandwidth_ = self.bandwidth
        elif tuning is not None:
            self._tune(tuning)

    def _is_weighted(self) -> bool:
        return self.bandwidth_ < math.inf

    def _tune(self, tuning: Rows) -> None:
        """Find by bisection the least bandwidth that is not too local."""
        _, units = self._covariate_units(tuning)
        latent_unit = float(units[0])
        self._units = units / latent_unit
        probe, n_rows = self._probe(tuning)
        low = -_LOG2_RANGE
        high = _LOG2_RANGE
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            self.bandwidth_ = latent_unit * 2**middle
            if self._is_too_local(probe, n_rows):
                low = middle
            else:
                high = middle
        self.bandwidth_ = latent_unit * 2**high

    def _place(self, latent: Tensor, features: Tensor | None) -> Tensor:
        return self._covariates(latent, features) / self._units

    def _draws_per_anchor(self, positions: Tensor) -> int:
        return positions.shape[1]

    def _log_weights(self, positions: Tensor, uniforms: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        noise = torch.special.ndtri(uniforms.clamp_min(_SMALLEST_UNIFORM))
        gaps = distances(positions + self.bandwidth_ * noise, others).div_(self.bandwidth_)
        return gaps.square_().mul_(-0.5), -0.5 * noise.square().sum(1)

    def _describe(self) -> list[str]:
        if self._positions is None:
            return ["weights: equal, so this is split conformal"]
        return [f"weights: Gaussian with bandwidth {self.bandwidth_:.3g}, around an anchor that is always random"]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "bandwidth": self.bandwidth}

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "bandwidth": self.bandwidth_, "units": self._units}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.bandwidth_ = state["bandwidth"]
        self._units = state["units"]
