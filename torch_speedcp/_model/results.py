"""What ``predict_set`` returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

_ROWS_SHOWN = 4


# Neither is frozen, since trainer.predict moves results to the CPU field by field.
@dataclass(eq=False, repr=False)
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

    def __repr__(self) -> str:
        bounds = zip(*(side.flatten()[:_ROWS_SHOWN].tolist() for side in (self.lower, self.upper)), strict=True)
        shown = [f"[{low:.4g}, {high:.4g}]" if low <= high else "empty" for low, high in bounds]
        return f"Intervals(shape {tuple(self.lower.shape)}, {_preview(shown, self.size, 'width')})"


@dataclass(eq=False, repr=False)
class LabelSets:
    """Prediction sets. ``mask`` (m, n_classes) is True for the labels in each set.

    Column j stands for the label ``first_label + j``. ``prediction`` (m,) is the most probable label. ``cutoff`` (m,)
    is in the units of ``scores`` (m, n_classes), which for the built-in scores are log-odds. ``latent`` (m, k) is the
    point that the kernel saw.
    """

    prediction: Tensor
    cutoff: Tensor
    mask: Tensor
    latent: Tensor
    scores: Tensor | None = None
    first_label: int = 0

    @property
    def size(self) -> Tensor:
        """The number of labels in each set."""
        return self.mask.sum(1)

    @property
    def labels(self) -> list[list[int]]:
        """Each set as a list of its labels."""
        return [(row.nonzero()[:, 0] + self.first_label).tolist() for row in self.mask.cpu()]

    def covers(self, target: Tensor) -> Tensor:
        """Whether each set holds its label, shape (m,)."""
        columns = target.to(self.mask.device).long().reshape(len(self.mask), 1) - self.first_label
        return self.mask.gather(1, columns)[:, 0]

    def __repr__(self) -> str:
        sets = [(row.nonzero()[:, 0] + self.first_label).tolist() for row in self.mask[:_ROWS_SHOWN]]
        shown = [f"{len(each)} labels" if len(each) > 6 else "{" + ", ".join(map(str, each)) + "}" for each in sets]
        return f"LabelSets({len(self.mask)} rows, {self.mask.shape[1]} classes, {_preview(shown, self.size, 'size')})"


def _preview(shown: list[str], sizes: Tensor, measure: str) -> str:
    more = ", ..." if sizes.numel() > len(shown) else ""
    return f"mean {measure} {float(sizes.float().mean()):.3g}: {', '.join(shown)}{more}"
