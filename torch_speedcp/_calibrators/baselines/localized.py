"""What RLCP and PCP share: weights that come from a random anchor drawn near the test point.

Draw an anchor from a law that depends on the test point, and weight every point, the test point too, by the likelihood
that it would have given that anchor. Given the anchor, those are the odds of each being the test point, so the weighted
quantile covers with probability at least 1 − α.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.baselines.split import Baseline
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows, check_number

_BLOCK_ENTRIES = 2**18
_MAX_PROBE_ROWS = 1000
# By default, the weights leave about this many rows above the cutoff.
_ROWS_IN_TAIL = 10


class Localized(Baseline):
    """A weighted quantile of the calibration scores. A subclass says how the anchor is drawn."""

    # Where each ranked calibration row lies; None if the weights were dropped.
    _positions: Tensor | None

    def __init__(self, *, effective_size: float | None, **options: Any) -> None:
        super().__init__(**options)
        self.effective_size = (
            None if effective_size is None else check_number(effective_size, "effective_size", 1, math.inf)
        )

    @abstractmethod
    def _is_weighted(self) -> bool:
        """Return whether enough was learned to weigh the rows. Otherwise this is split conformal."""

    @abstractmethod
    def _place(self, latent: Tensor, features: Tensor | None) -> Tensor:
        """Return the positions (m, d) on which the law of the anchor depends."""

    @abstractmethod
    def _draws_per_anchor(self, positions: Tensor) -> int: ...

    @abstractmethod
    def _log_weights(self, positions: Tensor, uniforms: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """Draw each position's anchor; return its log-likelihood under ``others`` (m, n) and under itself (m,)."""

    def _calibrate(self, rows: Rows) -> None:
        order = self._rank(rows.scores, rows.groups)
        self._positions = self._place(rows.z, rows.features)[order] if self._is_weighted() else None

    def _quantile(
        self, z: Tensor, labels: Tensor, features: Tensor | None, share: Tensor | None, alpha: float
    ) -> Tensor:
        """Return each test point's weighted quantile. The points go in blocks, to bound the memory of the weights."""
        if self._positions is None:
            return super()._quantile(z, labels, features, share, alpha)
        positions = self._place(self._latent_of(z), features)
        n_draws = 1 + self._draws_per_anchor(positions)
        cutoff = positions.new_empty(len(positions))
        step = max(1, _BLOCK_ENTRIES // (len(self._positions) + n_draws))
        keys = self._draw_keys(z).to_dense()
        for start in range(0, len(positions), step):
            block = slice(start, start + step)
            uniforms = self._draws.uniform(keys[block], n_draws)
            log_weights, test_log_weight = self._log_weights(positions[block], uniforms[:, 1:], self._positions)
            block_share = uniforms[:, 0] if share is None else share[block]
            cutoff[block] = self._ranked.weighted_quantile(
                log_weights, test_log_weight, labels[block], block_share, alpha
            )
        return cutoff

    def _probe(self, tuning: Rows) -> tuple[Tensor, float]:
        """Return the positions of some tuning rows, and the number of calibration rows in an average group."""
        n_rows = self.n_calibration_ / (1 if tuning.groups is None else len(tuning.groups.unique()))
        if self.effective_size is not None and self.effective_size > n_rows:
            raise ValueError(
                f"effective_size={self.effective_size:g} exceeds the {n_rows:.0f} rows that calibrate a test point; "
                "lower it or add rows"
            )
        chosen = fitting_generator(self.seed, "probe").permutation(len(tuning))[:_MAX_PROBE_ROWS]
        probe = tuning.take(torch.from_numpy(chosen))
        return self._place(self._latent_of(probe.z), probe.features), n_rows

    def _is_too_local(self, probe: Tensor, n_rows: float) -> bool:
        """Return whether the present setting leaves fewer effective rows, out of ``n_rows``, than are wanted.

        The effective size is 1 / E[Σ wᵢ²]. By exchangeability that is 1 / E[the test point's own weight], a form that
        can be rescaled from the number of probe rows to the number of calibration rows.
        """
        uniforms = fitting_generator(self.seed, "anchors").random((self._draws_per_anchor(probe), len(probe)))
        log_weights, test_log_weight = self._log_weights(probe, torch.from_numpy(uniforms).T, probe)
        others = log_weights.fill_diagonal_(-torch.inf).logsumexp(1) + math.log(n_rows / (len(probe) - 1))
        wanted = self.effective_size or min(_ROWS_IN_TAIL / self.alpha, n_rows / 2)
        return float((test_log_weight - others).sigmoid().mean()) * wanted > 1

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "effective_size": self.effective_size, "tune_fraction": self.tune_fraction}

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "positions": self._positions}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._positions = state["positions"]
