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
        """Return the ranked scores, and the row that each came from."""
        order = scores.argsort(stable=True)
        order = order[labels[order].argsort(stable=True)]
        return cls(scores[order], labels[order]), order

    def quantile(self, labels: Tensor, share: Tensor, alpha: float | Tensor) -> Tensor:
        """Return the cutoffs under equal weights, in the shape to which the three arguments broadcast."""
        start, stop = self.spans(labels)
        rank = _needed_weight((stop - start + 1).double(), 1.0, share, alpha).ceil().long()
        return self.pick(start + rank - 1, start, stop)

    def weighted_quantile(
        self, log_weights: Tensor, test_log_weight: Tensor, labels: Tensor, share: Tensor, alpha: float
    ) -> Tensor:
        """Return the cutoffs (m,) of test points that each weigh the calibration scores in their own way.

        Args:
            log_weights: the logarithms of the ranked scores' weights, (m, n).
            test_log_weight: the logarithm of the weight that each test point gives to itself, (m,).
            labels: the test points' groups, (m,). Scores of other groups get no weight.
            share: as the module describes it, (m,).
            alpha: the miscoverage.
        """
        start, stop = self.spans(labels)
        log_weights = log_weights.masked_fill(labels[:, None] != self.labels, -torch.inf)
        # Each row's largest weight is scaled to 1, so that they cannot all underflow.
        largest = log_weights.amax(1).maximum(test_log_weight)
        cumulative = log_weights.sub_(largest[:, None]).exp_().cumsum_(1)
        test_weight = (test_log_weight - largest).exp()
        needed = _needed_weight(cumulative[:, -1] + test_weight, test_weight, share, alpha)
        position = torch.searchsorted(cumulative, needed[:, None])[:, 0]
        return self.pick(position.where(needed > 0, -1), start, stop)

    def spans(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return where the scores of each label's group start, and the position just past their end."""
        labels = labels.contiguous()
        return torch.searchsorted(self.labels, labels), torch.searchsorted(self.labels, labels, right=True)

    def pick(self, position: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        """Return the score at each position, or −∞ before the group's span and +∞ past it."""
        inside = self.scores[position.clamp(0, len(self.scores) - 1)]
        return inside.where(position < stop, torch.inf).where(position >= start, -torch.inf)


def _needed_weight(total: Tensor, test_weight: Tensor | float, share: Tensor, alpha: float | Tensor) -> Tensor:
    return (1 - alpha - _ROUNDING) * total - (1 - share) * test_weight
