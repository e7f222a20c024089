"""Listening to a model's layers while it runs, and reading the embedding from one of them."""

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
#: The attributes in which a module keeps its forward hooks.
HOOKS = ("_forward_hooks", "_forward_pre_hooks")

# What may become of a layer's vectors, if it has several for each row. ``pooling`` has two further ways.
POSITIONS = "positions"  # each is kept, and they come as (rows, positions, ...)
FLAT = "flat positions"  # each is kept, and they come as (rows × positions, ...)
TIME_FIRST = "positions first"  # each is kept, and they come as (positions, rows, ...)
MEAN = "mean"  # they are averaged

#: The "input" and "output" of each layer at its last call, in the order of those calls.
Calls = dict[str, dict[str, Tensor]]
#: Gets a layer's name, input and output. It may return a tensor to take the place of the output.
Listener = Callable[[str, Tensor | None, Tensor | None], Tensor | None]


@dataclass(frozen=True)
class Tap:
    """A place in a model at which a tensor is read.

    Attributes:
        layer: the layer's name. Its last call counts.
        side: "input" or "output".
        pooled: whether the axes after the channels are averaged, as those of an image.
        tokens: what becomes of the layer's vectors, if it has several for each row.
        channels_first: whether those vectors lie along axis 1, and not along the last.
        rows_first: whether their first axis is the rows.
        width: their length, if some rows may have none, as in a mixture of experts. Otherwise 0.
    """

    layer: str
    side: str
    pooled: bool = False
    tokens: str | None = None
    channels_first: bool = False
    rows_first: bool = False
    width: int = 0

    def read(self, calls: Calls, output: Tensor) -> Tensor:
        """Return a vector for each row of the model's ``output``, or for each of its positions."""
        n_rows = output.shape[0]
        value = calls.get(self.layer, {}).get(self.side)
        if value is None:
            if self.width:  # no row was routed to this layer, so each pools nothing
                return output.new_zeros(n_rows, self.width, dtype=torch.float32)
            raise ValueError(f"layer {self.layer!r} gave no {self.side} tensor during forward; {REMEDY}")
        if self.tokens is None:
            return self._as_rows(value, n_rows)
        if self.tokens == POSITIONS:
            return value
        if self.tokens == TIME_FIRST:
            return value.transpose(0, 1)
        if self.tokens == FLAT:
            return value.reshape(n_rows, len(value) // max(n_rows, 1), value.shape[-1])

        axis = 1 if self.channels_first else -1
        value = value.movedim(axis, -1)
        if self.tokens in BY_GRADIENT:
            return pooled_by_gradient(value, calls[self.layer]["leaf"], axis, output, self.tokens, self.rows_first)
        return self._as_rows(value.flatten(1, -2).mean(1), n_rows)

    def _as_rows(self, value: Tensor, n_rows: int) -> Tensor:
        """Return a layer's tensor as one vector for each of ``n_rows`` predictions."""
        if self.pooled and value.ndim > 2:
            value = value.flatten(2).mean(2)
        if value.ndim == 2 and value.shape[0] == n_rows:
            return value
        if not has_rows(value, n_rows):
            raise ValueError(
                f"the {self.side} of layer {self.layer!r} has shape {tuple(value.shape)}, which is not one vector for "
                f"each of {n_rows} predictions; pass embed=, a function from (model, batch) to such vectors"
            )
        if value.is_sparse:
            return value
        width = value.numel() // n_rows if value.numel() else value.shape[-1]
        return value.reshape(n_rows, width)

    def __str__(self) -> str:
        place = f"{self.side} of {self.layer!r}"
        if self.tokens is None:
            return place
        if self.tokens == MEAN:
            return f"{place}, averaged over its tokens"
        if self.tokens in BY_GRADIENT:
            return f"{place}, pooled as the model pools its output"
        return f"{place}, at each position"


def has_rows(value: Tensor, n_rows: int) -> bool:
    """Return whether ``value`` is one vector per row, allowing for axes of length 1 and for a squeezed single row."""
    if value.is_nested:
        return False
    sizes = squeezed(value.shape)
    if n_rows == 1:
        return len(sizes) <= 1
    return sizes[:1] == [n_rows] and len(sizes) <= 2


class Hooks:
    """While it is entered, calls a ``listener`` after each layer of these ``names``, in this thread alone."""

    def __init__(self, layers: dict[str, nn.Module], names: Iterable[str], listener: Listener) -> None:
        self._listener = listener
        self._thread = threading.get_ident()
        self._layers = {name: layer_named(layers, name) for name in names}

    def __enter__(self) -> None:
        self._handles = [
            layer.register_forward_hook(self._hook(name), with_kwargs=True) for name, layer in self._layers.items()
        ]

    def __exit__(self, *_: Any) -> None:
        for handle in self._handles:
            handle.remove()

    def _hook(self, name: str) -> Callable[..., Any]:
        """Return a forward hook that shows a layer's first input and output to the listener, in our thread alone."""

        # Another thread may call a hook that is half added or removed, and then passes fewer arguments.
        def hook(_: nn.Module, *arguments: Any) -> Any:
            if threading.get_ident() != self._thread:
                return None
            args, kwargs, returned = arguments
            value = args[0] if args and type(args[0]) is Tensor else first_tensor([args, kwargs])
            output = returned if type(returned) is Tensor else first_tensor(returned)
            replacement = self._listener(name, _as_plain_tensor(value), _as_plain_tensor(output))
            if replacement is None or output is None or output.is_quantized:
                return None
            if type(returned) in (tuple, list):
                return type(returned)(replacement if item is output else item for item in returned)
            return replacement if returned is output else None

        hook.is_ours = True  # type: ignore[attr-defined]
        return hook


def users_hooks(hooks: dict[int, Any]) -> list[Any]:
    """Return a module's hooks, without those that a request in another thread has added for the length of its call."""
    return [hook for hook in list(hooks.values()) if not hasattr(hook, "is_ours")]


def recorder(calls: Calls, traced: str | None = None, outputs: bool = True) -> Listener:
    """Return a listener that fills ``calls`` with the layers' inputs, and with their ``outputs`` if those are wanted.

    From the layer ``traced`` on, gradients are kept. They lead back to that layer's output, recorded as its "leaf".
    """

    def record(name: str, value: Tensor | None, output: Tensor | None) -> Tensor | None:
        calls.pop(name, None)
        sides = calls[name] = {}
        if value is not None:
            sides["input"] = value.detach() if value.requires_grad else value
        if output is None:
            return None
        if outputs:
            sides["output"] = output.detach().clone()  # a later in-place activation would overwrite it
        if name != traced or not output.is_floating_point():
            return None
        torch.set_grad_enabled(True)  # for this thread, until the no_grad around the run ends
        sides["leaf"] = output.detach().requires_grad_()
        return sides["leaf"].clone()

    return record


def layer_named(layers: dict[str, nn.Module], name: str) -> nn.Module:
    """Return the layer of this ``name``, or raise if there is none that can be hooked."""
    layer = layers.get(name)
    if layer is not None and not isinstance(layer, torch.jit.ScriptModule):
        return layer
    if any(isinstance(module, torch.jit.ScriptModule) and name.startswith(path) for path, module in layers.items()):
        raise ValueError(
            f"layer={name!r} is TorchScript, which cannot be hooked; leave layer= out, or pass embed=, a function "
            "from (model, batch) to the embedding"
        )
    closest = difflib.get_close_matches(name, layers, n=5, cutoff=0)
    raise ValueError(f"the model has no layer {name!r}; for layer= the closest names are {closest}")


def _as_plain_tensor(value: Tensor | None) -> Tensor | None:
    if value is None:
        return None
    if value.is_quantized:
        return value.dequantize()
    if type(value) is Tensor or value.is_nested:
        return value
    return value.as_subclass(Tensor)
