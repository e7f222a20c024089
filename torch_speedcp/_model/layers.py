"""Finding and tapping the layer that holds a model's embedding."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.modules import layers_by_name

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_REMEDY = "name a module with layer=, or pass embed=, a function from (model, batch) to the embedding"


@dataclass(frozen=True)
class Tap:
    """The ``side`` ("input" or "output") of a layer at its last call. ``pooled`` averages the axes after channels."""

    layer: str
    side: str
    pooled: bool = False

    def read(self, calls: dict[str, dict[str, Tensor]], n_rows: int) -> Tensor:
        value = calls.get(self.layer, {}).get(self.side)
        if value is None:
            raise ValueError(f"layer {self.layer!r} gave no {self.side} tensor during forward; {_REMEDY}")
        if self.pooled and value.ndim > 2:
            value = value.flatten(2).mean(2)
        if not has_rows(value, n_rows):
            raise ValueError(
                f"the {self.side} of layer {self.layer!r} has shape {tuple(value.shape)}, which is not one vector for "
                f"each of {n_rows} predictions; {_REMEDY}"
            )
        return value if value.is_sparse else value.reshape(n_rows, value.numel() // max(n_rows, 1) or value.shape[-1])


def has_rows(value: Tensor, n_rows: int) -> bool:
    """Whether ``value`` is one vector per row, allowing for axes of length 1 and for a squeezed single row."""
    if value.is_nested:
        return False
    sizes = squeezed(value.shape)
    return len(sizes) <= 1 if n_rows == 1 else sizes[:1] == [n_rows] and len(sizes) <= 2


def is_linear(module: nn.Module) -> bool:
    kind = type(module)
    from_graphs = kind.__module__.startswith("torch_geometric") and kind.__name__ in ("Linear", "HeteroLinear")
    return isinstance(module, nn.Linear) or from_graphs


def candidates(model: nn.Module) -> list[str]:
    """The layers to watch on a first batch: every linear one, and the last few convolutions."""
    layers = {module: name for name, module in reversed(layers_by_name(model).items())}
    convolutions = [name for module, name in layers.items() if isinstance(module, _CONVOLUTIONS)]
    return [name for module, name in layers.items() if is_linear(module)] + convolutions[:2]


@contextmanager
def recording(model: nn.Module, names: Iterable[str]) -> Iterator[dict[str, dict[str, Tensor]]]:
    """Yields the input and output of each named layer, in the order of their last calls."""
    layers, calls, handles = layers_by_name(model), {}, []  # type: ignore[var-annotated]

    def record(name: str, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        calls.pop(name, None)
        sides = {"input": first_tensor([args, kwargs]), "output": first_tensor(output)}
        # A later in-place activation would overwrite the output.
        calls[name] = {side: t.clone() if side == "output" else t for side, t in sides.items() if t is not None}

    try:
        for name in dict.fromkeys(names):
            if name not in layers:
                close = difflib.get_close_matches(name, layers, n=5, cutoff=0)
                raise ValueError(f"the model has no layer {name!r}; for layer= the closest names are {close}")
            handles.append(layers[name].register_forward_hook(partial(record, name), with_kwargs=True))
        yield calls
    finally:
        for handle in handles:
            handle.remove()


def first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value
    items = value.values() if hasattr(value, "values") else value if isinstance(value, tuple | list) else ()
    return next((found for found in map(first_tensor, items) if found is not None), None)


def same_values(a: Tensor | None, b: Tensor, tolerance: float = 0.0) -> bool:
    if a is None or a.is_nested or a.is_sparse or a.numel() != b.numel():
        return False
    return torch.allclose(a.flatten().float(), b.flatten().float(), tolerance, tolerance, equal_nan=True)


def last_linear(model: nn.Module, calls: dict[str, dict[str, Tensor]], output: Tensor, n_rows: int) -> str | None:
    """The linear layer that gave the output, or else the last to run with one row per prediction."""
    layers = layers_by_name(model)
    names = [
        name
        for name, sides in reversed(calls.items())
        if is_linear(layers[name]) and "input" in sides and has_rows(sides["input"], n_rows)
    ]
    return next((name for name in names if same_values(calls[name].get("output"), output)), names[0] if names else None)


def embedding_tap(
    model: nn.Module, calls: dict[str, dict[str, Tensor]], output: Tensor, n_rows: int, layer: str | None
) -> Tap:
    layers, head = layers_by_name(model), last_linear(model, calls, output, n_rows)
    if layer is not None:
        sides = calls.get(layer, {})
        side = "input" if layer == head or same_values(sides.get("output"), output) else "output"
        has_channels = any(isinstance(part, _CONVOLUTIONS) for part in layers[layer].modules())
        return Tap(layer, side, side in sides and sides[side].ndim > (2 if has_channels else 3))
    last = next(reversed(calls), None)
    if (
        last is not None
        and isinstance(layers[last], _CONVOLUTIONS)
        and calls[last]["output"].shape[1:2] == output.shape[1:2]
    ):
        return Tap(last, "input", pooled=True)
    if head is None:
        raise ValueError(f"no linear layer ran with one row per prediction, so the embedding is unclear; {_REMEDY}")
    return Tap(head, "input")


def logits_tap(model: nn.Module, calls: dict[str, dict[str, Tensor]], output: Tensor, n_rows: int) -> Tap | None:
    """The last linear layer, if the output is its softmax or sigmoid. Probabilities saturate, and logits do not."""
    head = last_linear(model, calls, output, n_rows)
    if head is None or not output.is_floating_point() or calls[head]["output"].numel() != output.numel():
        return None
    logits = calls[head]["output"].reshape(n_rows, -1)
    forms = [logits.sigmoid(), nn.functional.logsigmoid(logits)]
    if logits.shape[1] > 1:
        forms += [logits.softmax(1), logits.log_softmax(1), logits.softmax(1).log()]
    tolerance = 4 * torch.finfo(output.dtype).eps
    if same_values(logits, output) or not any(same_values(form, output, tolerance) for form in forms):
        return None
    return Tap(head, "output")
