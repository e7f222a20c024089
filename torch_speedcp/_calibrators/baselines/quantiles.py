"""Conformal quantiles, plain and weighted, within the test point's group.

Let the test point have weight w, and all points together W. Its cutoff is the smallest calibration score with at
least (1 − α)·W − (1 − share)·w of weight at or below it. ``share`` is 1 for the classical rule and uniform on [0, 1]
for the randomised one. The cutoff is +∞ if no score reaches that weight, and −∞ if no weight is needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

# Lets (n + 1)(1 − α) count as whole where only the rounding of α says otherwise.
_ROUNDING = 4 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class RankedScores:
    """Calibration ``scores`` (n,) and their group ``labels`` (n,), sorted by label and then by score."""

    scores: Tensor
    labels: Tensor

    @classmethod
    def rank(cls, scores: Tensor, labels: Tensor) -> tuple[RankedScores, Tensor]:
        """The ranked scores, and the row that each came from."""
        order = scores.argsort(stable=True)
        order = order[labels[order].argsort(stable=True)]
        return cls(scores[order], labels[order]), order

    def quantile(self, labels: Tensor, share: Tensor, alpha: float | Tensor) -> Tensor:
        """Return the cutoffs under equal weights, in the shape to which the three arguments broadcast."""
        start, stop = self.spans(labels)
        rank = _needed_weight((stop - start + 1).double(), 1.0, share, alpha).ceil().long()
        return self.pick(start + rank - 1, start, stop)

    def weighted_quantile(
        self, log_weights: Tensor, own: Tensor, labels: Tensor, share: Tensor, alpha: float
    ) -> Tensor:
        """Cutoffs (m,), given the log-weights of the ranked scores (m, n) and each test point's ``own`` (m,)."""
        start, stop = self.spans(labels)
        log_weights = log_weights.masked_fill(labels[:, None] != self.labels, -torch.inf)
        largest = log_weights.amax(1).maximum(own)
        cumulative = log_weights.sub_(largest[:, None]).exp_().cumsum_(1)
        own = (own - largest).exp()
        needed = _needed_weight(cumulative[:, -1] + own, own, share, alpha)
        position = torch.searchsorted(cumulative, needed[:, None])[:, 0]
        return self.pick(position.where(needed > 0, -1), start, stop)

    def spans(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        labels = labels.contiguous()
        return torch.searchsorted(self.labels, labels), torch.searchsorted(self.labels, labels, right=True)

    def pick(self, position: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        inside = self.scores[position.clamp(0, len(self.scores) - 1)]
        return inside.where(position < stop, torch.inf).where(position >= start, -torch.inf)


def _needed_weight(total: Tensor, own: Tensor | float, share: Tensor, alpha: float | Tensor) -> Tensor:
    return (1 - alpha - _ROUNDING) * total - (1 - share) * own
