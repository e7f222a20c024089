"""Finding the prediction in what a model returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.reading.nested_tensors import fields_of, same_values

_KEYS = ("logits", "logit", "prediction", "predictions", "pred", "preds", "y_hat", "y_pred", "output", "out", "probs")
_PAIRS = (("mean", "std"), ("mean", "variance"), ("mean", "log_variance"), ("loc", "scale"), ("lower", "upper"))
_SPAN = ("start_logits", "end_logits")

#: None for the whole output, a position or a name for one part, or a list of those for parts to stack.
OutputKey = int | str | list[Any] | None


def find_key(
    output: Any, target: Tensor, layer_inputs: list[Tensor], stacked: bool, node_type: str | None
) -> OutputKey:
    """Which part of ``output`` is the prediction. ``stacked`` asks for several numbers per target."""
    if isinstance(output, Tensor):
        return None
    parts = _parts(output)
    if node_type in parts:
        return node_type
    if target.shape[1:] == (2,) and set(_SPAN) <= set(parts):
        return list(_SPAN)
    if stacked:
        for pair in _PAIRS:
            if set(pair) <= set(parts):
                return list(pair)
    named = [key for key in _KEYS if key in parts]
    if "logits" in named or len(named) == 1:
        return named[0]
    if len(positions := squeezed(target.shape[1:])) > 1:
        dense = [key for key, part in parts.items() if squeezed(part.shape[2:]) == positions]
        if len(dense) == 1 and all(part.ndim <= 2 for key, part in parts.items() if key not in dense):
            return dense[0]
    if len(parts) > 1:
        # Hidden features are known by their having been fed to a layer, and a loss by its having no rows.
        parts = {
            key: part
            for key, part in parts.items()
            if part.is_floating_point()
            and (part.ndim > 0 or target.numel() == 1)
            and part.ndim <= max(2, target.ndim) + stacked
            and not any(same_values(fed, part) for fed in layer_inputs)
        }
    if len(parts) > 1 and target.is_floating_point() and not torch.equal(target, target.round()):
        parts = {key: part for key, part in parts.items() if part.numel() == target.numel()} or parts
    if not parts:  # a sequence model's logits have one axis more than its labels
        parts = {key: part for key, part in _parts(output).items() if part.shape[:-1] == target.shape}
    if len(parts) == 1:
        return next(iter(parts))
    if (
        stacked
        and len(parts) > 1
        and all(isinstance(key, int) and t.numel() == target.numel() for key, t in parts.items())
    ):
        return list(parts)
    shapes = {key: tuple(part.shape) for key, part in _parts(output).items()}
    raise ValueError(
        f"the model returns a {type(output).__name__} with the tensors {shapes}, so the prediction is unclear; "
        "pass read_output=, a position, a name, or a function from the output to one tensor"
    )


def select(output: Any, key: OutputKey | Callable[[Any], Any]) -> Tensor:
    if callable(key):
        output = key(output)
    elif isinstance(key, list):
        output = tuple(select(output, each) for each in key)
    elif key is not None:
        try:
            output = output[key] if isinstance(key, int) or isinstance(output, Mapping) else getattr(output, key)
        except (LookupError, AttributeError, TypeError) as error:
            raise ValueError(
                f"read_output={key!r} is not in the model's output, which has {list(_parts(output))}"
            ) from error
    if isinstance(output, tuple | list) and key is not None and all(isinstance(part, Tensor) for part in output):
        output = torch.stack([part.reshape(output[0].shape) for part in output], -1)
    if not isinstance(output, Tensor):
        raise ValueError(f"the prediction must be a tensor, not a {type(output).__name__}; set read_output=")
    return output if type(output) is Tensor else output.as_subclass(Tensor)


def _parts(output: Any) -> dict[Any, Tensor]:
    items: Any
    if isinstance(output, Mapping):
        items = output.items()
    elif isinstance(output, tuple | list):
        items = zip(getattr(output, "_fields", range(len(output))), output, strict=True)
    else:
        items = [*(fields_of(output) or {}).items(), ("logits", getattr(output, "logits", None))]
    return {key: part for key, part in items if isinstance(part, Tensor)}
