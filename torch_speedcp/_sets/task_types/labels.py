"""Class labels, in the forms in which users have them."""

from __future__ import annotations

import math

from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._sets.rows import Examples, by_row

_ORDINAL_ADVICE = (
    "lambda out: -out.sigmoid().cummin(1).values.diff(prepend=out.new_ones(len(out), 1), "
    "append=out.new_zeros(len(out), 1))"
)


def labels_of(output: Tensor, target: Tensor) -> Tensor:
    """Return one label for each row, as floats. One-hot targets count their columns from 0."""
    if len(squeezed(output.shape[1:])) > 1:
        raise ValueError(
            f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}, which is neither one "
            "label for each row nor one for each position; give them the same positions with read_output="
        )
    target = by_row(target).double()
    if target.shape[1] == 1:
        return target[:, 0]
    if target.shape[1] != math.prod(output.shape[1:]) or not is_one_hot(target):
        raise ValueError(
            f"classification needs one label or a one-hot row, but the target has shape {tuple(target.shape)}; turn "
            'soft labels into classes with argmax, or pass task="multilabel" for several 0/1 flags'
        )
    return target.argmax(1).double()


def infer_first_label(rows: Examples) -> int:
    """Return 1 if the labels fit the outputs only when they are counted from 1, and otherwise 0."""
    output = by_row(rows.output)
    labels = rows.target
    n_classes = max(2, output.shape[1])
    if labels.min() >= 1 and labels.max() == n_classes:
        return 1
    if labels.min() >= 1 and output.shape[1] > 1:
        # Neither end class was seen, so only the model's hits can tell.
        top = output.argmax(1)
        from_one = int((top + 1 == labels).sum())
        from_zero = int((top == labels).sum())
        if from_one - from_zero > 3 * math.sqrt(from_one + from_zero):
            raise ValueError(
                f"the model matches {from_one} labels if they start at 1 and {from_zero} if they start at 0; "
                "say which with first_label="
            )
    return 0


def require_labels(rows: Examples, first_label: int) -> None:
    """Refuse a label that none of the outputs stands for."""
    labels = rows.target
    n_outputs = rows.output[0].numel()
    last = first_label + max(2, n_outputs) - 1
    bad = (labels < first_label) | (labels > last) | (labels != labels.round())
    if bad.any() and n_outputs > 1 and _have_one_class_too_many(labels, n_outputs):
        raise ValueError(
            f"the labels run from {float(labels.min()):g} to {float(labels.max()):g} in {rows.name}, which is one "
            f"class more than the {n_outputs} outputs. If the last marks a missing label, set ignore_index=. If this "
            "is an ordinal head, whose outputs are the log-odds of exceeding each class, give every class its chance: "
            f"read_output={_ORDINAL_ADVICE}. For CORN, put cumprod(1) in place of cummin(1).values"
        )
    if bad.any():
        raise ValueError(
            f"the label is {float(labels[bad][0]):g} in {rows.where(bad)}, but the outputs stand for "
            f"{first_label} to {last}; number the classes so, or set first_label=. If it marks a missing label, set "
            'ignore_index=, and for numbers pass task="regression"'
        )


def _have_one_class_too_many(labels: Tensor, n_outputs: int) -> bool:
    """Return whether the labels are whole numbers from 0 or 1 that span one class more than there are outputs."""
    least = float(labels.min())
    return least in (0, 1) and float(labels.max()) == least + n_outputs and bool((labels == labels.round()).all())


def is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def is_one_hot(target: Tensor) -> bool:
    return is_binary(target) and bool((by_row(target).sum(1) == 1).all())
