"""Split conformal prediction, and what the other baselines inherit from it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.baselines.quantiles import RankedScores
from torch_speedcp._calibrators.inputs import Rows, as_vector, require_length
from torch_speedcp._common.warning import warn

# How far a float32 copy of −α or 1 − α may stray.
_U_TOLERANCE = torch.finfo(torch.float32).eps


class Baseline(Calibrator):
    """A quantile of the calibration scores in the test point's group. Left as it is, this is split conformal."""

    _ranked: RankedScores

    def _check(self, rows: Rows) -> None:
        if rows.groups is not None and rows.groups.ndim == 2:
            raise ValueError(
                f"{type(self).__name__} calibrates each group by itself, so groups must be one label per row, not "
                "memberships; pass labels, or use SpeedCP for groups that overlap"
            )

    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        """Return each row's cutoff, and warn of infinite ones.

        ``share`` is the draw u + α, which lies in [0, 1]. At 1 it gives the largest cutoff, and with None it is drawn.
        """
        share = None
        if u is not None:
            share = _share_of(u, alpha, len(z))
        elif not randomize:
            share = torch.ones(len(z), dtype=torch.float64, device="cpu")
        cutoff = self._quantile(z, _labels(groups, len(z)), features, share, alpha)
        if cutoff.isinf().any():
            warn(
                f"some cutoffs are infinite: alpha={alpha:g} needs about {1 / alpha:.0f} calibration rows that count "
                "for a test point (in its group, and near it if they are weighted). Add rows or raise alpha."
            )
        return cutoff

    def _quantile(
        self, z: Tensor, labels: Tensor, features: Tensor | None, share: Tensor | None, alpha: float
    ) -> Tensor:
        """Return the cutoffs. ``share`` is u + α, or None where it is to be drawn."""
        return self._ranked.quantile(labels, self._draw(z) if share is None else share, alpha)

    def _rank(self, scores: Tensor, groups: Tensor | None) -> Tensor:
        """Keep the calibration scores, and return the order in which they are kept."""
        self._ranked, order = RankedScores.rank(scores, _labels(groups, len(scores)))
        return order

    def _group_labels(self) -> Tensor | None:
        return None if self._layout["groups"] is None else self._ranked.labels

    def _covariates(self, latent: Tensor, features: Tensor | None) -> Tensor:
        return latent if features is None else torch.cat([latent, features], 1)

    def _covariate_units(self, tuning: Rows) -> tuple[Tensor, Tensor]:
        """Return the tuning rows' covariates, and a unit for each column.

        Latent columns share one unit, which keeps their geometry. Each feature has its own.
        """
        covariates = self._covariates(self._latent_of(tuning.z), tuning.features)
        units = (covariates - covariates[0]).std(0)
        n_latent = len(units) - (0 if tuning.features is None else tuning.features.shape[1])
        units[:n_latent] = units[:n_latent].max()
        return covariates, units.where(units > 0, 1.0)

    def _settings(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "randomize": self.randomize, "seed": self.seed}

    def _state(self) -> dict[str, Any]:
        return {"ranked": dict(vars(self._ranked))}

    def _restore(self, state: dict[str, Any]) -> None:
        self._ranked = RankedScores(**state["ranked"])


class SplitCP(Baseline, kind="split"):
    """Split conformal prediction: the cutoff is the ⌈(n + 1)(1 − α)⌉-th smallest of the n calibration scores.

    It is infinite, with a warning, if that rank exceeds n. ``randomize`` chooses between that score and the one below
    it so that coverage is exactly 1 − α. With ``groups`` labels, each group is calibrated by itself (Mondrian
    conformal prediction). ``z`` and ``features`` are checked but not used, and every row calibrates.

    Args:
        alpha: the share of misses allowed.
        randomize: whether to draw the rank of the cutoff, for coverage of exactly 1 − α.
        seed: of the draws.

    Example:
        >>> import torch
        >>> from torch_speedcp.baselines import SplitCP
        >>> SplitCP(alpha=0.2).fit(torch.randn(300, 2), torch.rand(300)).cutoff(torch.zeros(3, 2)).shape
        torch.Size([3])
    """

    _uses_features = False
    _is_a_quantile = True

    def __init__(self, *, alpha: float = 0.1, randomize: bool = False, seed: int = 0) -> None:
        super().__init__(alpha=alpha, embedding=None, tune_fraction=0, randomize=randomize, seed=seed)

    def _learns(self) -> bool:
        return False

    def _learn(self, tuning: Rows | None) -> None:
        """There is nothing to learn."""

    def _calibrate(self, rows: Rows) -> None:
        self._rank(rows.scores, rows.groups)

    def _cutoffs_of_calibration_rows(self) -> Tensor:
        without_draws = torch.ones_like(self._ranked.scores)
        return self._ranked.quantile(self._ranked.labels, without_draws, self.alpha)

    def _in_latent_space(self, rows: Rows) -> Rows:
        """Return the rows unprojected. This method never uses the points, and a float64 copy could be large."""
        return rows


def _labels(groups: Tensor | None, n_rows: int) -> Tensor:
    return torch.zeros(n_rows, dtype=torch.int64, device="cpu") if groups is None else groups


def _share_of(u: Any, alpha: float, n_rows: int) -> Tensor:
    share = as_vector(u, "u") + alpha
    require_length(share, "u", n_rows)
    bad = ((share < -_U_TOLERANCE) | (share > 1 + _U_TOLERANCE)).nonzero()
    if len(bad):
        row = int(bad[0])
        raise ValueError(f"u must lie in [{-alpha:g}, {1 - alpha:g}], but row {row} has {share[row] - alpha:g}")
    return share.where(share < 1 - _U_TOLERANCE, 1.0).clamp_min(0)
