"""Finding a model's head, which is the last layer with weights on the way to its prediction.

The head's input is the embedding. Where the head runs once for each token, pixel or atom, this module also finds how
its inputs line up with the rows of the prediction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor, nn

from torch_speedcp._model.reading.embedding_hooks import (
    FLAT,
    MEAN,
    POSITIONS,
    TIME_FIRST,
    Calls,
    Listener,
    Tap,
    has_rows,
    recorder,
)
from torch_speedcp._model.reading.nested_tensors import same_but_for_rounding, same_values
from torch_speedcp._model.reading.pooling import SHARES, WEIGHTS, token_rows, token_weights


class Rerun(Protocol):
    """A function that runs the model once more, so that we can listen to other layers."""

    def __call__(self, names: list[str], listener: Listener) -> Tensor:
        """Return the prediction for the same batch again, with a listener on the named layers."""


def is_candidate(module: nn.Module) -> bool:
    """Return whether ``module`` could be a head: a linear layer or convolution, or anything else with a matrix."""
    if isinstance(module, torch.jit.ScriptModule | nn.Embedding | nn.EmbeddingBag | nn.LayerNorm):
        return False
    if _is_convolution(module) or (hasattr(module, "in_features") and hasattr(module, "out_features")):
        return True
    weight = module._parameters.get("weight")
    return weight is not None and (nn.parameter.is_lazy(weight) or weight.ndim >= 2)


class HeadFinder:
    """Finds the ``head`` from one run of a model, and runs it again where that is not enough.

    Args:
        layers: the model's layers by name.
        order: the candidates for the head, in the order of their last calls.
        calls: the inputs and outputs of some of them.
        output: the model's prediction.
        rerun: runs the model on the same batch again.
    """

    def __init__(self, layers: dict[str, nn.Module], order: list[str], calls: Calls, output: Tensor, rerun: Rerun):
        self._layers = layers
        self._calls = calls
        self._output = output
        self._rerun = rerun
        self.head = self._find_head(order[::-1])

    def head_input(self) -> Tensor | None:
        return None if self.head is None else self._sides(self.head).get("input")

    def embedding(self, layer: str | None, has_positions: bool, by_gradient: bool) -> Tap | None:
        """Return where the embedding is read, or None if the output has to serve.

        Args:
            layer: the layer that the user named, if any. Its tap is returned even if it is unfit, and then explains
                that when it is read.
            has_positions: whether each pixel or token gets a set, and so needs an embedding of its own.
            by_gradient: whether tokens may be pooled by gradients. Otherwise they are averaged.
        """
        if layer is None:
            if self.head is None:
                return None
            is_convolution = _is_convolution(self._layers[self.head])
            return self._lined_up(Tap(self.head, "input"), is_convolution, has_positions, by_gradient)

        sides = self._sides(layer)
        gives_the_output = layer == self.head or same_values(sides.get("output"), self._output)
        tap = Tap(layer, "input" if gives_the_output else "output")
        value = sides.get(tap.side)
        if value is None or value.is_nested:
            return tap
        channels_first = value.ndim > 3 or any(map(_is_convolution, self._layers[layer].modules()))
        if lined_up := self._lined_up(tap, channels_first, has_positions, by_gradient):
            return lined_up
        if has_positions and self._is_a_map(value):
            return replace(tap, tokens=POSITIONS)
        if "output" in sides and has_rows(sides["output"], len(self._output)):
            return Tap(layer, "output")
        return tap

    def logits(self) -> Tap | None:
        """Return the head's output if the prediction is its softmax or sigmoid, since probabilities saturate."""
        output = self._output
        if self.head is None or not output.is_floating_point():
            return None
        head_output = self._sides(self.head).get("output")
        if head_output is None or head_output.numel() != output.numel() or not has_rows(head_output, len(output)):
            return None
        logits = head_output.reshape(len(output), -1)
        if same_values(logits, output):
            return None
        activations = [logits.sigmoid(), nn.functional.logsigmoid(logits)]
        if logits.shape[1] > 1:
            activations += [logits.softmax(1), logits.log_softmax(1), logits.softmax(1).log()]
        tolerance = 4 * torch.finfo(output.dtype).eps
        if any(same_values(activation, output, tolerance) for activation in activations):
            return Tap(self.head, "output")
        return None

    def _sides(self, name: str) -> dict[str, Tensor]:
        """Return the "input" and "output" of a layer, as far as it has them."""
        if name not in self._calls:
            self._rerun([name], recorder(self._calls))
        return self._calls.get(name, {})

    def _find_head(self, last_first: list[str]) -> str | None:
        for name in last_first:
            sides = self._calls.get(name, {})
            if "input" in sides and same_values(sides.get("output"), self._output):
                return name
        for name in last_first:
            if self._input_varies(name) and self._reaches_the_output(name):
                return name
        return None

    def _input_varies(self, name: str) -> bool:
        """Return whether the input of a layer differs between rows.

        A layer that gets the same for every row is a side branch, even if it feeds the output.
        """
        value = self._sides(name).get("input")
        if value is None or value.is_nested:
            return False
        n_rows = len(self._output)
        if value.is_sparse or n_rows == 1 or value.ndim == 0:
            return True
        if value.ndim == 1:
            return False
        return len(value) not in (1, n_rows) or bool((value != value[:1]).any())

    def _reaches_the_output(self, name: str) -> bool:
        try:
            output = self._rerun([name], lambda name, value, output: _perturbed(output))
        except (RuntimeError, ValueError, IndexError, AssertionError):  # a later check in the model noticed
            return True
        return not same_values(output, self._output)

    def _is_a_map(self, value: Tensor) -> bool:
        """Return whether ``value`` has the rows on its first axis, and several vectors for each."""
        return value.ndim > 2 and len(value) == len(self._output)

    def _lined_up(self, tap: Tap, channels_first: bool, has_positions: bool, by_gradient: bool) -> Tap | None:
        """Return ``tap``, set to pool or reorder its tensor into one vector for each prediction, or else None."""
        sides = self._sides(tap.layer)
        value = sides.get(tap.side)
        if value is None or value.is_nested:
            return None
        if has_positions:
            if order := self._unusual_order(sides.get("output"), value):
                return replace(tap, tokens=order)
            if self._is_a_map(value):
                return replace(tap, tokens=POSITIONS) if value.ndim - self._output.ndim in (0, 1) else None
        if channels_first and self._is_a_map(value):
            return replace(tap, pooled=True)
        if has_rows(value, len(self._output)):
            return tap
        if has_positions:
            return None
        tap = replace(tap, channels_first=channels_first)
        if by_gradient and (pooled := self._pooled_by_gradient(tap, value)):
            return pooled
        return replace(tap, tokens=MEAN) if self._is_a_map(value) else None

    def _unusual_order(self, logits: Tensor | None, value: Tensor) -> str | None:
        """Return the order of a layer that gets the tokens of all rows in one list, or with time as the first axis."""
        output = self._output
        if logits is None or logits.numel() != output.numel() or output.ndim > 3 or logits.ndim != value.ndim:
            return None
        n_rows = len(output)
        if value.ndim == 2 and len(value) > n_rows and len(value) % n_rows == 0:
            return FLAT if self._is_the_output(logits.reshape(n_rows, -1, logits.shape[-1])) else None
        if value.ndim == 3 and value.shape[1] == n_rows:
            has_rows_first = len(value) == n_rows and self._is_the_output(logits)
            if not has_rows_first and self._is_the_output(logits.transpose(0, 1)):
                return TIME_FIRST
        return None

    def _is_the_output(self, logits: Tensor) -> bool:
        """Return whether ``logits`` (rows, positions, classes) are the output, up to an activation and a transpose."""
        for values in (logits, logits.softmax(-1), logits.log_softmax(-1), logits.sigmoid()):
            if same_values(values, self._output, 1e-3) or same_values(values.transpose(1, 2), self._output, 1e-3):
                return True
        return False

    def _pooled_by_gradient(self, tap: Tap, value: Tensor) -> Tap | None:
        """For a layer that runs per token, step or atom: return a tap that pools as the model does, if one can."""
        axis = 1 if tap.channels_first else -1
        try:
            leaf, output = self._run_with_gradients(tap.layer, perturbed=False)
            if leaf.movedim(axis, -1).shape[:-1] != value.movedim(axis, -1).shape[:-1]:
                return None
            other_leaf, other_output = self._run_with_gradients(tap.layer, perturbed=True)
            weights = token_weights(leaf, axis, output, WEIGHTS)
            is_linear = same_but_for_rounding(weights, token_weights(other_leaf, axis, other_output, WEIGHTS))
            way = WEIGHTS if is_linear and weights.max() > 1e-6 else SHARES
            counts = token_weights(leaf, axis, output, way) > 0
            rows = token_rows(leaf, axis, output, way)[counts]
            rows_counted_backwards = token_rows(leaf, axis, output, way, backwards=True)[counts]
        except (RuntimeError, KeyError):  # the rest of the model has no gradient
            return None
        if not counts.any() or not torch.equal(rows, rows_counted_backwards):  # some token reaches several rows
            return None

        n_rows = len(self._output)
        rows_in_blocks = torch.arange(len(counts), device=rows.device) // max(1, len(counts) // n_rows)
        rows_first = self._is_a_map(value) and n_rows > 1 and torch.equal(rows, rows_in_blocks[counts])
        some_rows_have_none = len(rows.unique()) < n_rows
        return replace(tap, tokens=way, rows_first=rows_first, width=value.shape[axis] if some_rows_have_none else 0)

    def _run_with_gradients(self, layer: str, perturbed: bool) -> tuple[Tensor, Tensor]:
        """Return the layer's output and the prediction, which has gradients with respect to it."""
        calls = Calls()
        record = recorder(calls, traced=layer)

        def listener(name: str, value: Tensor | None, output: Tensor | None) -> Tensor | None:
            return record(name, value, _perturbed(output) if perturbed else output)

        prediction = self._rerun([layer], listener)
        return calls[layer]["leaf"], prediction


def _perturbed(values: Tensor | None) -> Tensor | None:
    """Return clearly different values, without drawing a random number."""
    if values is None or values.is_nested or values.is_sparse or not values.is_floating_point():
        return None
    places = torch.arange(values.numel(), device=values.device).float().reshape(values.shape)
    pattern = (2.4 * places).sin() + 0.5
    return values + (pattern * (1 + values.float().abs().mean())).to(values.dtype)


def _is_convolution(module: nn.Module) -> bool:
    return hasattr(module, "kernel_size") and hasattr(module, "in_channels") and hasattr(module, "stride")
