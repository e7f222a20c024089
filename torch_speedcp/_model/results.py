"""What ``predict_set`` returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Intervals:
    """Prediction intervals. ``lower > upper`` marks an empty interval; a bound may be infinite.

    ``prediction``, ``lower`` and ``upper`` are shaped like the model's point prediction. ``cutoff`` is (m,), or
    (m, n_targets) where each target is covered by itself. ``latent`` (m, k) is the point that the kernel saw.
    """

    prediction: Tensor
    cutoff: Tensor
    lower: Tensor
    upper: Tensor
    latent: Tensor

    @property
    def size(self) -> Tensor:
        """Each interval's width, which is 0 where it is empty."""
        return (self.upper - self.lower).where(self.upper > self.lower, 0.0)

    def covers(self, target: Tensor) -> Tensor:
        """Whether each interval holds its target, shaped like ``lower``."""
        target = target.to(self.lower.device).reshape(self.lower.shape)
        return (self.lower <= target) & (target <= self.upper)


@dataclass(frozen=True, eq=False)
class LabelSets:
    """Prediction sets. ``mask`` (m, n_classes) is True for the labels in each set.

    ``prediction`` (m,) is the most probable label, ``cutoff`` is (m,), and ``latent`` (m, k) is the point that the
    kernel saw.
    """

    prediction: Tensor
    cutoff: Tensor
    mask: Tensor
    latent: Tensor

    @property
    def size(self) -> Tensor:
        """The number of labels in each set."""
        return self.mask.sum(1)

    def covers(self, target: Tensor) -> Tensor:
        """Whether each set holds its label, shape (m,)."""
        return self.mask.gather(1, target.to(self.mask.device).long().reshape(-1, 1))[:, 0]
