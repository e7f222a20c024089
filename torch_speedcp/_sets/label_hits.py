"""Comparing sets of labels with their targets, which may be labels, one-hot rows or multilabel flags."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._sets.rows import by_row, is_ignored
from torch_speedcp._sets.task_types.labels import is_binary, labels_of

#: The label of a position that has none, as in torch's losses.
NO_LABEL = -100


class HasLabelMask(Protocol):
    """The fields of ``LabelSets`` that this module reads. That class imports this module, so it is not named here."""

    mask: Tensor
    first_label: int
    ignore_index: float | None
    multilabel: bool
    shift: int


class Hits(NamedTuple):
    """Which sets hold their target, and which have a target at all. Both are on the CPU, and shaped like ``size``."""

    covered: Tensor
    counted: Tensor


def label_hits(sets: HasLabelMask, target: Tensor, ignore_index: float | None) -> Hits:
    """Compare label sets with a CPU tensor of targets. An ignored target is neither counted nor covered."""
    mask = sets.mask.cpu()
    if sets.multilabel:
        return _multilabel_hits(mask, target, ignore_index)
    labels = true_labels(sets, target, ignore_index)
    counted = ~is_ignored(labels, ignore_index)
    columns = (labels - sets.first_label).where(counted, 0)
    is_bad = (columns < 0) | (columns >= mask.shape[-1]) | (columns != columns.round())
    if is_bad.any():
        last_label = sets.first_label + mask.shape[-1] - 1
        raise ValueError(
            f"target holds {float(labels[is_bad][0]):g} in row {int(is_bad.nonzero()[0, 0])}, which is not a label "
            f"from {sets.first_label} to {last_label}; leave such rows out, or use metrics.Coverage(ignore_index=...)"
        )
    in_set = mask.gather(-1, columns.long()[..., None])[..., 0]
    return Hits(in_set & counted, counted)


def true_labels(sets: HasLabelMask, target: Tensor, ignore_index: float | None = None) -> Tensor:
    """Return the label that each set is for, from a tensor of labels or of one-hot rows."""
    shape = sets.mask.shape[:-1]
    n_classes = sets.mask.shape[-1]
    if squeezed(target.shape) == squeezed(shape):
        missing = sets.ignore_index if ignore_index is None else ignore_index
        return shifted(target.reshape(shape).double(), sets.shift, missing)
    for class_axis in (1, -1):
        if target.ndim == sets.mask.ndim and target.movedim(class_axis, -1).shape == sets.mask.shape:
            one_hot = target.movedim(class_axis, -1).reshape(-1, n_classes)
            if len(shape) == 1 or (one_hot.sum(1) == 1).all():
                return labels_of(sets.mask.reshape(-1, n_classes), one_hot).reshape(shape) + sets.first_label
    raise ValueError(
        f"target has shape {tuple(target.shape)} but the result needs {tuple(shape)}; pass one for each set"
    )


def shifted(labels: Tensor, shift: int, missing: float | None) -> Tensor:
    """Give each position the label that stands ``shift`` places later. The last positions get ``missing``."""
    if not shift:
        return labels
    fill = NO_LABEL if missing is None else missing
    return torch.nn.functional.pad(labels[:, shift:].double(), (0, shift), value=fill)


def _multilabel_hits(mask: Tensor, target: Tensor, ignore_index: float | None) -> Hits:
    unknown = is_ignored(target, ignore_index)
    if squeezed(target.shape) != squeezed(mask.shape) or not is_binary(target[~unknown]):
        raise ValueError(f"target must be 0/1 flags of shape {tuple(mask.shape)}; set ignore_index for unknown labels")
    counted = ~by_row(unknown).all(1)
    not_needed = by_row(unknown | (target == 0))
    return Hits((mask | not_needed).all(1) & counted, counted)
