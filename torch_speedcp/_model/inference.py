"""What the calibration rows say about the task, the outputs and the labels. A doubt raises."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_speedcp._model.collection import Collected

_DEFAULT_IGNORE_INDEX = -100


def require_numbers(collected: Collected, classes: bool) -> None:
    rows = collected.rows
    checked = {"target": rows.target, "output": rows.output, "embedding": rows.embedding}
    for name, values in {**checked, "group": rows.groups, "feature": rows.features}.items():
        if values is None or values.is_sparse or not values.is_floating_point() or values.sum().isfinite():
            continue
        # A classifier may rule a label out with −inf.
        bad = ~values.isfinite() & ~(values.isneginf() & (name == "output" and classes))
        if bad.any():
            value = float(values[bad][0])
            found = "NaN" if math.isnan(value) else value
            raise ValueError(f"the {name} is {found} in {collected.where(bad)}; remove or repair such rows")


def ignore_index_of(model: nn.Module, given: int | None) -> int:
    """The given one, else that of the model's loss module, else torch's default."""
    if given is not None:
        return given
    found = {module.ignore_index for module in model.modules() if isinstance(module, nn.CrossEntropyLoss | nn.NLLLoss)}
    return found.pop() if len(found) == 1 else _DEFAULT_IGNORE_INDEX


def infer_task(output: Tensor, target: Tensor, ignore_index: int) -> str:
    width, target = output[0].numel(), target.double()
    kept = target[target != ignore_index]
    binary = bool(((kept == 0) | (kept == 1)).all())
    if target[0].numel() == 1 and width > 1:
        return "classification" if torch.equal(kept, kept.round()) else "regression"
    if width > 1 and binary and not _is_one_hot(target):
        raise ValueError(
            "the targets are several 0/1 flags per row, and multi-label sets are not supported; calibrate one flag at "
            'a time through read_output= and split_batch=, or pass task="regression"'
        )
    if width == 1 and kept.unique().tolist() in ([1, 2], [-1, 1]):
        raise ValueError(
            f"the targets {kept.unique().tolist()} may be two classes or two numbers; pass "
            'task="classification" (labels must be consecutive) or task="regression"'
        )
    return "classification" if binary else "regression"


def are_probabilities(collected: Collected, outputs: str | None) -> bool:
    """Whether the values that a classifier will be read from are probabilities. Their logarithms act as logits."""
    output = collected.rows.output
    if collected.rows.logits is not None or outputs is not None:
        return collected.rows.logits is None and outputs == "probabilities"
    if output.min() < 0 or output.max() > 1:
        return False
    return output[0].numel() == 1 or bool(((output.flatten(1).sum(1).float() - 1).abs() < 2e-2).all())


def labels_of(output: Tensor, target: Tensor) -> Tensor:
    """One label per row, as floats. One-hot targets count their columns from 0."""
    if sum(size > 1 for size in output.shape[1:]) > 1:
        raise ValueError(
            f"classification needs one vector of classes per row, but the output has shape {tuple(output.shape)}; "
            "flatten tokens or pixels into rows with read_output=, split_batch= and embed="
        )
    target = target.reshape(len(target), math.prod(target.shape[1:])).double()
    if target.shape[1] == 1:
        return target[:, 0]
    if target.shape[1] != math.prod(output.shape[1:]) or not _is_one_hot(target):
        raise ValueError(
            f"classification needs one label or a one-hot row, but the target has shape {tuple(target.shape)}"
        )
    return target.argmax(1).double()


def infer_first_label(collected: Collected, labels: Tensor) -> int:
    """1 if the labels only fit the outputs when counted from 1."""
    output = collected.rows.output.reshape(len(labels), -1)
    n_classes = max(2, output.shape[1])
    if labels.min() >= 1 and labels.max() == n_classes:
        return 1
    if labels.min() >= 1 and output.shape[1] > 1:
        # Neither end class was seen, so only the model's hits can tell.
        top = output.argmax(1)
        from_one, from_zero = int((top + 1 == labels).sum()), int((top == labels).sum())
        if from_one - from_zero > 3 * math.sqrt(from_one + from_zero):
            raise ValueError(
                f"the model matches {from_one} labels if they start at 1 and {from_zero} if they start at 0; "
                "say which with first_label="
            )
    return 0


def require_labels(collected: Collected, labels: Tensor, first_label: int) -> None:
    last = first_label + max(2, collected.rows.output[0].numel()) - 1
    bad = (labels < first_label) | (labels > last) | (labels != labels.round())
    if bad.any():
        raise ValueError(
            f"the label is {float(labels[bad][0]):g} in {collected.where(bad)}, but the outputs stand for "
            f'{first_label} to {last}; set ignore_index= or first_label=, or pass task="regression" for numbers'
        )


def _is_one_hot(target: Tensor) -> bool:
    return bool(((target == 0) | (target == 1)).all() and (target.flatten(1).sum(1) == 1).all())
