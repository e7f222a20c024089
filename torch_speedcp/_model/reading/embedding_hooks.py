"""Tapping the layer that holds a model's embedding."""

from __future__ import annotations

import difflib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.reading.nested_tensors import first_tensor
from torch_speedcp._model.reading.pooling import BY_GRADIENT, pooled_by_gradient

REMEDY = "name a module with layer=, or pass embed=, a function from (model, batch) to the embedding"
HOOKS = ("_forward_hooks", "_forward_pre_hooks")
POSITIONS, FLAT, TIME_FIRST, MEAN = "positions", "flat positions", "positions first", "mean"

#: The "input" and "output" of each layer at its last call, in the order of those calls.
Calls = dict[str, dict[str, Tensor]]


@dataclass(frozen=True)
class Tap:
    """The ``side`` ("input" or "output") of a layer at its last call. ``pooled`` averages the axes after channels.

    ``tokens`` is set where the layer has several vectors for each row. They are kept as positions, in one of three
    orders, averaged as their "mean", or pooled in one of the ways of ``pooling``.
    ``rows_first`` says that their first axis is the rows, and ``width`` is their length if some rows have none.
    """

    layer: str
    side: str
    pooled: bool = False
    tokens: str | None = None
    channels_first: bool = False
    rows_first: bool = False
    width: int = 0

    def read(self, calls: Calls, output: Tensor) -> Tensor:
        value, n_rows = calls.get(self.layer, {}).get(self.side), output.shape[0]
        if value is None and self.width:  # no row was routed to this layer, so each pools nothing
            return output.new_zeros(n_rows, self.width, dtype=torch.float32)
        if value is None:
            raise ValueError(f"layer {self.layer!r} gave no {self.side} tensor during forward; {REMEDY}")
        if self.tokens == FLAT:
            return value.reshape(n_rows, len(value) // max(n_rows, 1), value.shape[-1])
        if self.tokens in (POSITIONS, TIME_FIRST):
            return value if self.tokens == POSITIONS else value.transpose(0, 1)
        if self.tokens is not None:
            axis = 1 if self.channels_first else -1
            value = value.movedim(axis, -1)
            if self.tokens in BY_GRADIENT:
                leaf = calls[self.layer]["leaf"]
                return pooled_by_gradient(value, leaf, axis, output, self.tokens, self.rows_first)
            value = value.flatten(1, -2).mean(1)
        if self.pooled and value.ndim > 2:
            value = value.flatten(2).mean(2)
        if value.ndim == 2 and value.shape[0] == n_rows:
            return value
        if not has_rows(value, n_rows):
            raise ValueError(
                f"the {self.side} of layer {self.layer!r} has shape {tuple(value.shape)}, which is not one vector for "
                f"each of {n_rows} predictions; pass embed=, a function from (model, batch) to such vectors"
            )
        return value if value.is_sparse else value.reshape(n_rows, value.numel() // max(n_rows, 1) or value.shape[-1])

    def __str__(self) -> str:
        ways = {None: "", MEAN: ", averaged over its tokens"}
        ways |= dict.fromkeys((POSITIONS, FLAT, TIME_FIRST), ", at each position")
        return f"{self.side} of {self.layer!r}{ways.get(self.tokens, ', pooled as the model pools its output')}"


def has_rows(value: Tensor, n_rows: int) -> bool:
    """Whether ``value`` is one vector per row, allowing for axes of length 1 and for a squeezed single row."""
    if value.is_nested:
        return False
    sizes = squeezed(value.shape)
    return len(sizes) <= 1 if n_rows == 1 else sizes[:1] == [n_rows] and len(sizes) <= 2


class Hooks:
    """Calls ``listener(name, input, output)`` after each named layer, in this thread alone.

    The listener may return a tensor to take the place of the layer's first one.
    """

    def __init__(self, layers: dict[str, nn.Module], names: Iterable[str], listener: Callable[..., Any]) -> None:
        self._listener, self._thread = listener, threading.get_ident()
        self._layers = {name: layer_named(layers, name) for name in names}

    def __enter__(self) -> None:
        self._handles = [
            layer.register_forward_hook(self._hook(name), with_kwargs=True) for name, layer in self._layers.items()
        ]

    def __exit__(self, *_: Any) -> None:
        for handle in self._handles:
            handle.remove()

    def _hook(self, name: str) -> Callable[..., Any]:
        def hook(_: nn.Module, *given: Any) -> Any:
            if threading.get_ident() != self._thread:
                return None
            args, kwargs, returned = given
            value = args[0] if args and type(args[0]) is Tensor else first_tensor([args, kwargs])
            output = returned if type(returned) is Tensor else first_tensor(returned)
            new = self._listener(name, _plain(value), _plain(output))
            if new is None or output is None or output.is_quantized:
                return None
            if type(returned) in (tuple, list):
                return type(returned)(new if item is output else item for item in returned)
            return new if returned is output else None

        hook.is_ours = True  # type: ignore[attr-defined]
        return hook


def users_hooks(hooks: dict[int, Any]) -> list[Any]:
    """Without those that another thread has added for the length of its call."""
    return [hook for hook in list(hooks.values()) if not hasattr(hook, "is_ours")]


def recorder(calls: Calls, traced: str | None = None, outputs: bool = True) -> Callable[..., Any]:
    """A listener that fills ``calls``. From the layer ``traced`` on, gradients are kept, back to its "leaf"."""

    def record(name: str, value: Tensor | None, output: Tensor | None) -> Tensor | None:
        calls.pop(name, None)
        sides = calls[name] = {} if value is None else {"input": value.detach() if value.requires_grad else value}
        if output is None:
            return None
        if outputs:  # a later in-place activation would overwrite this
            sides["output"] = output.detach().clone()
        if name != traced or not output.is_floating_point():
            return None
        torch.set_grad_enabled(True)  # for this thread, until the no_grad around the run ends
        sides["leaf"] = output.detach().requires_grad_()
        return sides["leaf"].clone()

    return record


def layer_named(layers: dict[str, nn.Module], name: str) -> nn.Module:
    layer = layers.get(name)
    if layer is None or isinstance(layer, torch.jit.ScriptModule):
        if any(isinstance(each, torch.jit.ScriptModule) and name.startswith(path) for path, each in layers.items()):
            raise ValueError(
                f"layer={name!r} is TorchScript, which cannot be hooked; leave layer= out, or pass embed=, a function "
                "from (model, batch) to the embedding"
            )
        close = difflib.get_close_matches(name, layers, n=5, cutoff=0)
        raise ValueError(f"the model has no layer {name!r}; for layer= the closest names are {close}")
    return layer


def _plain(value: Tensor | None) -> Tensor | None:
    if value is None or (type(value) is Tensor and not value.is_quantized):
        return value
    return value.dequantize() if value.is_quantized else value if value.is_nested else value.as_subclass(Tensor)
