"""A cheap test, made before every request, of whether anything that a model holds has changed.

The stamp does not say what has changed. It holds scalars, addresses and a few bytes on the CPU, and none of the
model's objects. Reading it waits for a device twice at most, however many weights there are.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.framework import Framework
from torch_speedcp._model.host_copies import is_dense
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness import contents
from torch_speedcp._model.staleness.closed_objects import is_closed, unregistered_weights
from torch_speedcp._model.staleness.contents import DATAMODULE, LARGEST_SMALL_TENSOR, SCALAR_TYPES, Key
from torch_speedcp._model.staleness.tensor_marks import TensorMarks, WeightMarks


@dataclass(slots=True)
class _WatchedLayer:
    """A layer, the ``names`` of the attributes to read, and the ``skipped`` attributes, members and weights."""

    reference: weakref.ref[nn.Module]
    names: list[str]
    skipped: set[str]


@dataclass(slots=True)
class _Reading:
    """What one walk over the model has collected. It is dropped at once, since it holds the model's tensors.

    ``marks`` is a flat list of cheap values, such as scalars, types and ids. Two walks over an unchanged model give
    equal lists. ``plain_tensors`` are the tensors that are not weights.
    """

    layer_ids: frozenset[int]
    marks: list[Any] = field(default_factory=list)
    weights: list[Tensor] = field(default_factory=list)
    plain_tensors: list[Tensor] = field(default_factory=list)
    visited: set[int] = field(default_factory=set)

    def add_layer(self, layer: _WatchedLayer) -> None:
        module = layer.reference()
        if module is None:
            return
        attributes = module.__dict__
        marks = self.marks
        marks += (type(module), len(attributes))
        for name in layer.names:
            value = attributes.get(name)
            if type(value) in SCALAR_TYPES:
                marks.append(value)
            else:
                self.add_value(name, value, layer.skipped, depth=0)
        for name, parameter in module._parameters.items():
            if parameter is not None and name not in layer.skipped:
                self.weights.append(parameter)
        if module._modules:
            marks += map(id, module._modules.values())
        if module._buffers:
            self._add_buffers(module, layer.skipped)
        if attributes.get("_forward_pre_hooks") or attributes.get("_forward_hooks"):
            for name in HOOKS:
                marks += map(contents.identity_of, contents.hooks_in(attributes.get(name, {})))

    def _add_buffers(self, module: nn.Module, skipped: set[str]) -> None:
        for name, buffer in module._buffers.items():
            if name in skipped:
                continue
            if buffer is None or name in vars(module).get("_non_persistent_buffers_set", ()):
                self.add_value(name, buffer, skipped, depth=0)
            else:
                self.weights.append(buffer)

    def add_value(self, name: str, value: Any, skipped: set[str], depth: int) -> None:
        if contents.is_scalar(value):
            self.marks.append(value.item() if hasattr(value, "item") else value)
        elif isinstance(value, Tensor):
            self.plain_tensors.append(value)
            if not is_dense(value):
                self.marks.append(id(value))
        elif contents.is_collection_of_scalars(value):
            self.marks.append(tuple(value))
        elif contents.is_numeric_array(value):
            self.marks += (value.shape, contents.sample_of_array(value))
        elif isinstance(value, nn.Module):
            self.marks.append(id(value))
            if id(value) not in self.layer_ids:
                self.plain_tensors += unregistered_weights(value, self.layer_ids)
        elif isinstance(value, torch.ScriptObject):  # a quantised layer's packed weights
            self.weights.append(value)  # type: ignore[arg-type]
        else:
            self.marks.append(contents.identity_of(value))
            if is_closed(value, depth):
                self.marks.append(id(value))
            self._add_members(name, value, skipped, depth)

    def _add_members(self, name: str, value: Any, skipped: set[str], depth: int) -> None:
        holder = contents.holder_of_members(value)
        if holder is None or depth >= contents.DEEPEST or id(value) in self.visited:
            return
        self.visited.add(id(value))
        for member, item in contents.members_in(holder):
            member_name = f"{name}.{member}"
            if member_name not in skipped:
                self.marks.append(member_name)
                self.add_value(member_name, item, skipped, depth + 1)


class Stamp:
    """The state of a model and of its datamodule, without the attributes and weights that are ``skipped``.

    Attributes:
        weight_marks: equal in two stamps if the weights have not changed between them.
    """

    def __init__(self, layers: dict[str, nn.Module], framework: Framework, skipped: Iterable[Key]) -> None:
        skipped_by_layer = defaultdict(set)
        for path, name in skipped:
            skipped_by_layer[path].add(name)
        watched: dict[int, _WatchedLayer] = {}
        for path, module in layers.items():
            layer = watched.setdefault(id(module), _WatchedLayer(weakref.ref(module), [], set()))
            layer.skipped |= skipped_by_layer[path]
            names = contents.attribute_names(module, framework.bookkeeping)
            layer.names = [name for name in names if name not in layer.skipped]
        self._layers = list(watched.values())
        self._layer_ids = frozenset(watched)
        self._model = layers[""]
        self._framework = framework
        reading = self._read()
        self._marks = reading.marks
        self.weight_marks = WeightMarks(reading.weights)
        self._plain_marks = _marks_of_plain(reading.plain_tensors)

    def is_current(self) -> bool:
        """Return whether the model is as it was when this stamp was made."""
        reading = self._read()
        return (
            reading.marks == self._marks
            and self.weight_marks.are_those_of(reading.weights)
            and _marks_of_plain(reading.plain_tensors) == self._plain_marks
        )

    def expire(self) -> None:
        """Make ``is_current`` false from now on."""
        self._marks = []

    def _read(self) -> _Reading:
        reading = _Reading(self._layer_ids)
        for layer in self._layers:
            reading.add_layer(layer)
        reading.marks.append(self._framework.progress(self._model))
        if self._framework.datamodule is not None:
            reading.add_value(DATAMODULE, vars(self._framework.datamodule), self._layers[0].skipped, depth=0)
        return reading


def _marks_of_plain(tensors: list[Tensor]) -> tuple[list[Any], list[bytes]] | None:
    """Return marks of the tensors that are not weights.

    A small one is known by its values and not by its address, since ``forward`` may make an equal one in every pass.
    """
    if not tensors:
        return None
    dense = [tensor for tensor in tensors if is_dense(tensor)]
    large = [contents.version_of(tensor) for tensor in dense if tensor.numel() > LARGEST_SMALL_TENSOR]
    return [*large, *(tensor.shape for tensor in dense)], TensorMarks(dense).samples
