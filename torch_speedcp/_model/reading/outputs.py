"""Finding the prediction in what a model returns, which may be a tuple, a dict or an object of several tensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.reading.nested_tensors import fields_of, same_values

_KEYS = ("logits", "logit", "prediction", "predictions", "pred", "preds", "y_hat", "y_pred", "output", "out", "probs")
_PAIRS = (("mean", "std"), ("mean", "variance"), ("mean", "log_variance"), ("loc", "scale"), ("lower", "upper"))
_SPAN = ("start_logits", "end_logits")

#: None for the whole output, a position or a name for one of its tensors, or a list of those for tensors to stack.
OutputKey = int | str | list[Any] | None


def find_key(
    output: Any, target: Tensor, layer_inputs: list[Tensor], stacked: bool, node_type: str | None
) -> OutputKey:
    """Return where the prediction is in ``output``, or raise if that is unclear.

    Args:
        output: what the model returned.
        target: the batch's target.
        layer_inputs: the matrices that went into the model's layers, and so are hidden features.
        stacked: whether the score wants several numbers for each target, such as a mean and a spread.
        node_type: the type of node that has the targets, in a heterogeneous graph.
    """
    if isinstance(output, Tensor):
        return None
    tensors = _tensors_by_key(output)
    key = _key_by_name(tensors, target, stacked, node_type)
    if key is None:
        key = _key_of_a_map(tensors, target)
    if key is not None:
        return key

    candidates = _likely_predictions(tensors, target, layer_inputs, stacked)
    if len(candidates) == 1:
        return next(iter(candidates))
    is_a_stack = all(isinstance(key, int) and tensor.numel() == target.numel() for key, tensor in candidates.items())
    if stacked and candidates and is_a_stack:
        return list(candidates)
    shapes = {key: tuple(tensor.shape) for key, tensor in tensors.items()}
    raise ValueError(
        f"the model returns a {type(output).__name__} with the tensors {shapes}, so the prediction is unclear; "
        "pass read_output=, a position, a name, or a function from the output to one tensor"
    )


def select(output: Any, key: OutputKey | Callable[[Any], Any]) -> Tensor:
    """Return the prediction that ``key`` picks from ``output``. Several tensors are stacked along a new last axis."""
    if callable(key):
        output = key(output)
    elif isinstance(key, list):
        output = tuple(select(output, single_key) for single_key in key)
    elif key is not None:
        output = _look_up(output, key)
    if key is not None and isinstance(output, tuple | list) and all(isinstance(item, Tensor) for item in output):
        output = torch.stack([tensor.reshape(output[0].shape) for tensor in output], -1)
    if not isinstance(output, Tensor):
        raise ValueError(f"the prediction must be a tensor, not a {type(output).__name__}; set read_output=")
    return output if type(output) is Tensor else output.as_subclass(Tensor)


def _look_up(output: Any, key: int | str) -> Any:
    try:
        if isinstance(key, int) or isinstance(output, Mapping):
            return output[key]
        return getattr(output, key)
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError(
            f"read_output={key!r} is not in the model's output, which has {list(_tensors_by_key(output))}"
        ) from error


def _key_by_name(tensors: dict[Any, Tensor], target: Tensor, stacked: bool, node_type: str | None) -> OutputKey:
    """Return the key or keys of the prediction, if the names of the outputs tell which they are, or else None."""
    if node_type in tensors:
        return node_type
    if target.shape[1:] == (2,) and set(_SPAN) <= set(tensors):
        return list(_SPAN)
    if stacked:
        for pair in _PAIRS:
            if set(pair) <= set(tensors):
                return list(pair)
    usual = [key for key in _KEYS if key in tensors]
    if "logits" in usual or len(usual) == 1:
        return usual[0]
    return None


def _key_of_a_map(tensors: dict[Any, Tensor], target: Tensor) -> OutputKey:
    """Return the key of the one tensor that has the target's pixels, if the others have at most a vector per row."""
    extent = squeezed(target.shape[1:])
    if len(extent) < 2:
        return None
    maps = [key for key, tensor in tensors.items() if squeezed(tensor.shape[2:]) == extent]
    if len(maps) == 1 and all(tensor.ndim <= 2 for key, tensor in tensors.items() if key not in maps):
        return maps[0]
    return None


def _likely_predictions(
    tensors: dict[Any, Tensor], target: Tensor, layer_inputs: list[Tensor], stacked: bool
) -> dict[Any, Tensor]:
    """Return the tensors that are left when losses, hidden features and those of an unfit shape are ruled out."""
    if len(tensors) == 1:
        return tensors
    most_axes = max(2, target.ndim) + stacked
    candidates = {}
    for key, tensor in tensors.items():
        is_a_loss = tensor.ndim == 0 and target.numel() != 1
        if not tensor.is_floating_point() or is_a_loss or tensor.ndim > most_axes:
            continue
        if not any(same_values(hidden, tensor) for hidden in layer_inputs):
            candidates[key] = tensor

    if not candidates:  # a sequence model's logits have one axis more than its labels
        return {key: tensor for key, tensor in tensors.items() if tensor.shape[:-1] == target.shape}
    is_regression = target.is_floating_point() and not torch.equal(target, target.round())
    of_the_targets_size = {key: tensor for key, tensor in candidates.items() if tensor.numel() == target.numel()}
    return of_the_targets_size if is_regression and of_the_targets_size else candidates


def _tensors_by_key(output: Any) -> dict[Any, Tensor]:
    items: Iterable[tuple[Any, Any]]
    if isinstance(output, Mapping):
        items = output.items()
    elif isinstance(output, tuple | list):
        items = zip(getattr(output, "_fields", range(len(output))), output, strict=True)
    else:
        fields = fields_of(output) or {}
        items = [*fields.items(), ("logits", getattr(output, "logits", None))]  # the logits may be a property
    return {key: value for key, value in items if isinstance(value, Tensor)}
