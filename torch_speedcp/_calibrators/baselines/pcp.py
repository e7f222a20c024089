"""Posterior conformal prediction."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.baselines.localized import Localized
from torch_speedcp._calibrators.baselines.mixture import fit_components, memberships
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows, check_count
from torch_speedcp._calibrators.selection.smoother import Smoother, fit_smoother

_DECILES = tuple(tenth / 10 for tenth in range(1, 10))
_MAX_PRECISION = 500
# Added to every membership, so that all have logarithms.
_MEMBERSHIP_FLOOR = 1e-3


class PCP(Localized, kind="pcp"):
    """Posterior conformal prediction (Zhang and Candès, arXiv:2409.19712).

    The score's distribution given the embedding and ``features`` is modelled as a mixture with memberships π(z).
    Counts L are drawn from Multinomial(precision, π(test point)), and score i is weighted by ∏ₖ πₖ(zᵢ)^Lₖ. The
    guarantee rests on this draw, so it is always made: ``randomize`` and ``u`` only decide how much of the test point's
    own weight counts. With ``groups`` labels, only rows of the test point's group have weight.

    The chance that the score is below each of its deciles is regressed on the covariates, and those profiles are
    factored into ``n_components`` shared ones; by default, components are added while each explains a further 5% of
    the variance. ``precision`` defaults to the largest, from 1 to 500, whose weights keep an effective sample size of
    ``effective_size``: by default 10/α, or half the calibration rows if that is less. The values in use are
    ``n_components_`` and ``precision_``.

    The authors' code refits the mixture on the calibration rows for every test point. Here it is learned once, on the
    tuning rows, which keeps the guarantee and lets test points be batched.

    Args:
        alpha: the share of misses allowed.
        n_components: the size of the mixture; chosen on the tuning rows if None.
        precision: the number of counts that are drawn; tuned if None.
        effective_size: the effective number of rows that the weights should leave.
        embedding: maps ``z`` to the latent space, see ``torch_speedcp.embeddings``.
        tune_fraction: the share of rows held out to learn on.
        randomize: whether to draw the rank of the cutoff, for coverage of exactly 1 − α.
        seed: of the tuning split and the draws.

    Example:
        >>> import torch
        >>> from torch_speedcp.baselines import PCP
        >>> PCP(alpha=0.2).fit(torch.randn(300, 2), torch.rand(300)).cutoff(torch.zeros(3, 2)).shape
        torch.Size([3])
    """

    precision_: int
    _mixture: tuple[Smoother, Tensor] | None

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        n_components: int | None = None,
        precision: int | None = None,
        effective_size: float | None = None,
        embedding: Any = "pca",
        tune_fraction: float = 0.3,
        randomize: bool = True,
        seed: int = 0,
    ) -> None:
        if precision is not None and effective_size is not None:
            raise ValueError("effective_size is a way to choose the precision; pass only one of the two")
        super().__init__(
            alpha=alpha,
            effective_size=effective_size,
            embedding=embedding,
            tune_fraction=tune_fraction,
            randomize=randomize,
            seed=seed,
        )
        self.n_components = None if n_components is None else check_count(n_components, "n_components", 1)
        self.precision = None if precision is None else check_count(precision, "precision", 1)

    @property
    def n_components_(self) -> int:
        """The number of components, which is 1 if the tuning rows showed no variation to model."""
        self._require_fit()
        return 1 if self._mixture is None else len(self._mixture[1])

    def _learns(self) -> bool:
        return True

    def _learn(self, tuning: Rows | None) -> None:
        self._mixture = None
        self.precision_ = self.precision or 1
        if tuning is not None:
            generator = fitting_generator(self.seed, "mixture")
            covariates, units = self._covariate_units(tuning)
            below = tuning.scores[:, None] <= tuning.scores.quantile(tuning.scores.new_tensor(_DECILES))
            smoother, _ = fit_smoother(covariates, units, below.double(), generator)
            self._mixture = smoother, fit_components(smoother(covariates).clamp(0, 1), self.n_components, generator)
            if self.precision is None and self.n_components_ > 1:
                self._tune_precision(tuning)

    def _is_weighted(self) -> bool:
        return self.n_components_ > 1

    def _tune_precision(self, tuning: Rows) -> None:
        probe, n_rows = self._probe(tuning)
        low = 1
        high = _MAX_PRECISION + 1
        while high - low > 1:
            self.precision_ = (low + high) // 2
            if self._is_too_local(probe, n_rows):
                high = self.precision_
            else:
                low = self.precision_
        self.precision_ = low

    def _place(self, latent: Tensor, features: Tensor | None) -> Tensor:
        """Return the logarithms of the memberships."""
        assert self._mixture is not None
        smoother, components = self._mixture
        profiles = smoother(self._covariates(latent, features)).clamp(0, 1)
        floored = memberships(profiles, components) + _MEMBERSHIP_FLOOR
        return (floored / floored.sum(1, keepdim=True)).log()

    def _draws_per_anchor(self, positions: Tensor) -> int:
        return self.precision_

    def _log_weights(self, positions: Tensor, uniforms: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        drawn = torch.searchsorted(positions[:, :-1].exp().cumsum(1), uniforms.contiguous())
        counts = torch.zeros_like(positions).scatter_add_(1, drawn, torch.ones_like(uniforms))
        return counts @ others.T, (counts * positions).sum(1)

    def _describe(self) -> list[str]:
        if self._positions is None:
            return ["weights: equal, so this is split conformal"]
        return [f"weights: {self.n_components_} components, from {self.precision_} counts that are always random"]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "n_components": self.n_components, "precision": self.precision}

    def _state(self) -> dict[str, Any]:
        mixture = None if self._mixture is None else [dict(vars(self._mixture[0])), self._mixture[1]]
        return {**super()._state(), "mixture": mixture, "precision": self.precision_}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        mixture = state["mixture"]
        self._mixture = None if mixture is None else (Smoother(**mixture[0]), mixture[1])
        self.precision_ = state["precision"]
