"""A cheap test, made before every request, of whether anything that a model holds has changed.

The stamp does not say what has changed. It holds scalars, addresses and a few bytes on the CPU, and none of the
model's objects. Reading it waits for a device twice at most, however many weights there are.
"""

from __future__ import annotations

import operator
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
from torch_speedcp._model.staleness.contents import DATAMODULE, LARGEST_SMALL_TENSOR, SCALAR_TYPES, Key


_VERSION = operator.attrgetter("_version")


class TensorMarks:
    """The addresses and version counters of some tensors, and samples of their values.

    The samples are needed because fused optimisers and writes through ``.data`` leave the other two alone.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        self.versions: list[Any] = []
        samples: dict[torch.device, list[Tensor]] = defaultdict(list)
        with torch.no_grad():
            for tensor in tensors:
                _mark_tensor(tensor, self.versions, samples)
            self.samples = [_joined_bytes(rows) for rows in samples.values()]
        # Ordinary weights on one device are sampled in the same way for as long as they stay in place.
        self._samplings = None
        if len(samples) == 1 and all(map(_is_ordinary, tensors)):
            self._samplings = [None if _is_a_short_row(tensor) else contents.sampling_of(tensor) for tensor in tensors]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorMarks) and self.versions == other.versions and self.samples == other.samples

    def are_those_of(self, tensors: list[Tensor]) -> bool:
        """Return whether ``tensors`` have these marks."""
        if self._samplings is None:
            return TensorMarks(tensors) == self
        try:
            if list(zip(map(Tensor.data_ptr, tensors), map(_VERSION, tensors), strict=True)) != self.versions:
                return False
            with torch.set_grad_enabled(False):
                rows = [
                    tensor if sampling is None else tensor.as_strided(*sampling)
                    for tensor, sampling in zip(tensors, self._samplings, strict=True)
                ]
                return _joined_bytes(rows) == self.samples[0]
        except (RuntimeError, TypeError, ValueError):  # one of them has been replaced by another kind of tensor
            return False


@dataclass(slots=True)
class _WatchedLayer:
    """A layer, the attributes of it to read, and the attributes, members and weights to leave out."""

    reference: weakref.ref[nn.Module]
    names: list[str]
    skipped: set[str]


@dataclass(slots=True)
class _Reading:
    """What one walk over the model has collected. It is dropped at once, since it holds the model's tensors."""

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
        for name, parameter in attributes["_parameters"].items():
            if parameter is not None and name not in layer.skipped:
                self.weights.append(parameter)
        if attributes["_modules"]:
            marks += map(id, attributes["_modules"].values())
        if attributes["_buffers"]:
            self._add_buffers(module, layer.skipped)
        if attributes["_forward_pre_hooks"] or attributes["_forward_hooks"]:
            for name in HOOKS:
                marks += map(contents.identity_of, contents.hooks_in(attributes[name]))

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
        elif contents.is_collection_of_scalars(value):
            self.marks.append(tuple(value))
        elif contents.is_numeric_array(value):
            self.marks += (value.shape, contents.sample_of_array(value))
        elif isinstance(value, nn.Module):
            self.marks.append(id(value))
        elif isinstance(value, torch.ScriptObject):  # a quantised layer's packed weights
            self.weights.append(value)  # type: ignore[arg-type]
        else:
            self.marks.append(contents.identity_of(value))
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
        self._model = layers[""]
        self._framework = framework
        reading = self._read()
        self._marks = reading.marks
        self.weight_marks = TensorMarks(reading.weights)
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
        reading = _Reading()
        for layer in self._layers:
            reading.add_layer(layer)
        reading.marks.append(self._framework.progress(self._model))
        if self._framework.datamodule is not None:
            reading.add_value(DATAMODULE, vars(self._framework.datamodule), self._layers[0].skipped, depth=0)
        return reading


class _SameObject:
    """Equal to another of its class if both were made for one object that is still alive."""

    def __init__(self, value: Any) -> None:
        self.reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.reference() is other.reference() is not None


def _marks_of_plain(tensors: list[Tensor]) -> tuple[list[Any], list[bytes]] | None:
    """A small tensor is known by its values alone, since ``forward`` may make an equal one in every pass."""
    if not tensors:
        return None
    dense = [tensor for tensor in tensors if is_dense(tensor)]
    large = [contents.version_of(tensor) for tensor in dense if tensor.numel() > LARGEST_SMALL_TENSOR]
    return [*large, *(tensor.shape for tensor in dense)], TensorMarks(dense).samples


def _mark_tensor(tensor: Any, versions: list[Any], samples: dict[torch.device, list[Tensor]]) -> None:
    if isinstance(tensor, Tensor) and contents.can_be_sampled(tensor):
        versions.append(contents.version_of(tensor))
        sample = contents.sample_of(tensor.as_subclass(Tensor))
        if sample.itemsize == 1:  # floats of eight bits cannot be joined with other dtypes
            sample = sample.view(torch.uint8)
        samples[tensor.device].append(sample)
    elif hasattr(type(tensor), "__tensor_flatten__"):  # it wraps others, as a quantised or a sharded weight does
        for name in tensor.__tensor_flatten__()[0]:
            if isinstance(getattr(tensor, name), Tensor):
                _mark_tensor(getattr(tensor, name), versions, samples)
    else:
        versions.append(_SameObject(tensor))


def _joined_bytes(samples: list[Tensor]) -> bytes:
    joined = torch.cat(samples).cpu()
    if joined.dtype is not torch.float32:  # NumPy lacks some of the others
        joined = joined.view(torch.uint8)
    return joined.numpy().tobytes()


def _is_ordinary(tensor: Any) -> bool:
    if type(tensor) not in (Tensor, nn.Parameter) or not contents.can_be_sampled(tensor) or tensor.is_inference():
        return False
    return tensor.itemsize > 1 and (tensor.is_contiguous() or tensor.numel() > LARGEST_SMALL_TENSOR)


def _is_a_short_row(tensor: Tensor) -> bool:
    return tensor.ndim == 1 and len(tensor) <= LARGEST_SMALL_TENSOR
