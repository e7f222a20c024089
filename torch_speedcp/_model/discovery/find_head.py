"""Finding a model's head: the last layer with weights on the way to its prediction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_speedcp._model.reading.embedding_hooks import (
    FLAT,
    MEAN,
    POSITIONS,
    TIME_FIRST,
    Calls,
    Tap,
    has_rows,
    recorder,
)
from torch_speedcp._model.reading.nested_tensors import same_but_for_rounding, same_values
from torch_speedcp._model.reading.pooling import SHARES, WEIGHTS, token_rows, token_weights


class Rerun(Protocol):
    def __call__(self, names: list[str], listener: Callable[..., Any]) -> Tensor:
        """The prediction for the same batch again, with a listener on the named layers."""


def is_candidate(module: nn.Module) -> bool:
    """Linear layers and convolutions of any library, and whatever else multiplies by a matrix of its own."""
    if isinstance(module, torch.jit.ScriptModule | nn.Embedding | nn.EmbeddingBag | nn.LayerNorm):
        return False
    if _is_convolution(module) or (hasattr(module, "in_features") and hasattr(module, "out_features")):
        return True
    weight = module._parameters.get("weight")
    return weight is not None and (nn.parameter.is_lazy(weight) or weight.ndim >= 2)


class HeadFinder:
    """``order`` has the candidates in the order of their last calls, and ``calls`` the tensors of some of them."""

    def __init__(self, layers: dict[str, nn.Module], order: list[str], calls: Calls, output: Tensor, rerun: Rerun):
        self._layers, self._order, self._calls, self._output, self._rerun = layers, order, calls, output, rerun
        self.head = self._find()

    def sides(self, name: str) -> dict[str, Tensor]:
        if name not in self._calls:
            self._rerun([name], recorder(self._calls))
        return self._calls.get(name, {})

    def head_input(self) -> Tensor | None:
        return None if self.head is None else self.sides(self.head).get("input")

    def embedding(self, layer: str | None, has_positions: bool, by_gradient: bool) -> Tap | None:
        """None where the output has to serve. Tokens are pooled ``by_gradient``, or else by their mean."""
        name, n_rows = self.head if layer is None else layer, len(self._output)
        if name is None:
            return None
        sides = self.sides(name)
        gives_output = layer is None or layer == self.head or same_values(sides.get("output"), self._output)
        tap, value = Tap(name, "input" if gives_output else "output"), sides.get("input" if gives_output else "output")
        if value is None or value.is_nested:
            return None if layer is None else tap
        if has_positions and (order := self._other_order(sides.get("output"), value)):
            return replace(tap, tokens=order)
        if has_positions and value.ndim > 2 and len(value) == n_rows:
            fits = value.ndim - self._output.ndim in (0, 1)
            return replace(tap, tokens=POSITIONS) if fits or layer is not None else None
        parts = [self._layers[name]] if layer is None else self._layers[name].modules()
        channels_first = any(map(_is_convolution, parts)) or (layer is not None and value.ndim > 3)
        if channels_first and value.ndim > 2 and len(value) == n_rows:
            return replace(tap, pooled=True)
        if has_rows(value, n_rows):
            return tap
        found = None if has_positions else self._pooled(replace(tap, channels_first=channels_first), value, by_gradient)
        if found is None and layer is not None and "output" in sides and has_rows(sides["output"], n_rows):
            return Tap(name, "output")
        return found or (None if layer is None else tap)

    def logits(self) -> Tap | None:
        """The head, if the output is its softmax or sigmoid. Probabilities saturate, and logits do not."""
        output, n_rows = self._output, len(self._output)
        found = None if self.head is None else self.sides(self.head).get("output")
        if self.head is None or found is None or not output.is_floating_point() or found.numel() != output.numel():
            return None
        if not has_rows(found, n_rows):
            return None
        logits = found.reshape(n_rows, -1)
        forms = [logits.sigmoid(), nn.functional.logsigmoid(logits)]
        if logits.shape[1] > 1:
            forms += [logits.softmax(1), logits.log_softmax(1), logits.softmax(1).log()]
        tolerance = 4 * torch.finfo(output.dtype).eps
        if same_values(logits, output) or not any(same_values(form, output, tolerance) for form in forms):
            return None
        return Tap(self.head, "output")

    def _find(self) -> str | None:
        names = self._order[::-1]
        for name in names:
            if "input" in self._calls.get(name, {}) and same_values(self._calls[name].get("output"), self._output):
                return name
        return next((name for name in names if self._varies(name) and self._reaches_the_output(name)), None)

    def _varies(self, name: str) -> bool:
        """A layer that gets the same for every row is a side branch, even if it feeds the output."""
        value = self.sides(name).get("input")
        if value is None or value.is_nested:
            return False
        if value.is_sparse or len(self._output) == 1 or value.ndim == 0:
            return True
        return not (value.ndim == 1 or (len(value) in (1, len(self._output)) and bool((value == value[:1]).all())))

    def _reaches_the_output(self, name: str) -> bool:
        try:
            return not same_values(self._rerun([name], lambda _, __, output: _shaken(output)), self._output)
        except (RuntimeError, ValueError, IndexError, AssertionError):  # a later check noticed
            return True

    def _other_order(self, logits: Tensor | None, value: Tensor) -> str | None:
        """For a head that gets the tokens of all rows in one list, or with time as the first axis."""
        output = self._output
        if logits is None or logits.numel() != output.numel() or output.ndim > 3 or logits.ndim != value.ndim:
            return None

        def gives_output(values: Tensor) -> bool:
            """Before or after an activation, and with the classes last or first."""
            forms = [values, values.softmax(-1), values.log_softmax(-1), values.sigmoid()]
            return any(same_values(each, output, 1e-3) for form in forms for each in (form, form.transpose(1, 2)))

        if value.ndim == 2 and len(value) > len(output) and len(value) % len(output) == 0:
            return FLAT if gives_output(logits.reshape(len(output), -1, logits.shape[-1])) else None
        if value.ndim == 3 and value.shape[1] == len(output):
            is_plain = len(value) == len(output) and gives_output(logits)
            return TIME_FIRST if not is_plain and gives_output(logits.transpose(0, 1)) else None
        return None

    def _pooled(self, tap: Tap, value: Tensor, by_gradient: bool) -> Tap | None:
        """For a layer that runs per token, step or atom."""
        n_rows, axis = len(self._output), 1 if tap.channels_first else -1
        plain = replace(tap, tokens=MEAN) if value.ndim > 2 and len(value) == n_rows else None
        if not by_gradient:
            return plain
        try:
            (leaf, output), (other_leaf, other_output) = (self._traced(tap.layer, shaken) for shaken in (False, True))
            if leaf.movedim(axis, -1).shape[:-1] != value.movedim(axis, -1).shape[:-1]:
                return plain
            weights = token_weights(leaf, axis, output, WEIGHTS)
            is_linear = same_but_for_rounding(weights, token_weights(other_leaf, axis, other_output, WEIGHTS))
            way = WEIGHTS if is_linear and weights.max() > 1e-6 else SHARES
            counted = token_weights(leaf, axis, output, way) > 0
            rows, checked = (token_rows(leaf, axis, output, way, backwards=each)[counted] for each in (False, True))
        except (RuntimeError, KeyError):  # the rest of the model has no gradient
            return plain
        if not counted.any() or not torch.equal(rows, checked):
            return plain
        in_blocks = torch.arange(len(counted), device=rows.device) // max(1, len(counted) // n_rows)
        rows_first = bool(plain and n_rows > 1 and torch.equal(rows, in_blocks[counted]))
        is_routed = len(rows.unique()) < n_rows
        return replace(tap, tokens=way, rows_first=rows_first, width=value.shape[axis] * is_routed)

    def _traced(self, name: str, shaken: bool) -> tuple[Tensor, Tensor]:
        calls: Calls = {}
        record = recorder(calls, traced=name)
        output = self._rerun([name], lambda name, value, out: record(name, value, _shaken(out) if shaken else out))
        return calls[name]["leaf"], output


def _shaken(values: Tensor | None) -> Tensor | None:
    if values is None or values.is_nested or values.is_sparse or not values.is_floating_point():
        return None
    pattern = torch.arange(values.numel(), device=values.device).float().reshape(values.shape).mul(2.4).sin() + 0.5
    return values + (pattern * (1 + values.float().abs().mean())).to(values.dtype)


def _is_convolution(module: nn.Module) -> bool:
    return hasattr(module, "kernel_size") and hasattr(module, "in_channels") and hasattr(module, "stride")
