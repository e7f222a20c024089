"""What ``predict_set`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_tensor, squeezed
from torch_speedcp._model.inference import labels_of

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

    def covers(self, target: Any) -> Tensor:
        """Whether each interval holds its target, shaped like ``lower``."""
        target = as_tensor(target, "target")
        if squeezed(target.shape) != squeezed(self.lower.shape):
            raise ValueError(f"target has shape {tuple(target.shape)}; pass the intervals' {tuple(self.lower.shape)}")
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

    def covers(self, target: Any) -> Tensor:
        """Whether each set holds its label, shape (m,). The labels may be one-hot."""
        target, (n_rows, n_classes) = torch.atleast_1d(as_tensor(target, "target")), self.mask.shape
        if len(target) != n_rows:
            raise ValueError(f"target has {len(target)} rows; pass one for each of the {n_rows} sets")
        columns = labels_of(self.mask, target) - self.first_label
        for row in ((columns < 0) | (columns >= n_classes) | (columns != columns.round())).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"target is {float(columns[row]) + self.first_label:g} in row {row}, which is not a label of these "
                "sets; leave such rows out, or use metrics.Coverage(ignore_index=...)"
            )
        return self.mask.gather(1, columns.long()[:, None].to(self.mask.device))[:, 0]

    def __repr__(self) -> str:
        sets = [(row.nonzero()[:, 0] + self.first_label).tolist() for row in self.mask[:_ROWS_SHOWN]]
        shown = [f"{len(each)} labels" if len(each) > 6 else "{" + ", ".join(map(str, each)) + "}" for each in sets]
        return f"LabelSets({len(self.mask)} rows, {self.mask.shape[1]} classes, {_preview(shown, self.size, 'size')})"


def _preview(shown: list[str], sizes: Tensor, measure: str) -> str:
    more = ", ..." if sizes.numel() > len(shown) else ""
    return f"mean {measure} {float(sizes.float().mean()):.3g}: {', '.join(shown)}{more}"
