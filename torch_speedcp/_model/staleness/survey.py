"""A list of everything that a model holds besides its weights, with each value in a form that can be compared.

A survey holds the model's objects, so it lives for one check only. Only its descriptions of the values outlive it,
in the ``Record`` of ``attributes.py``.
"""

from __future__ import annotations

import argparse
import copy
import dataclasses
import types
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.framework import Framework
from torch_speedcp._model.host_copies import on_host
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness import contents
from torch_speedcp._model.staleness.closed_objects import ContentSample, is_closed, sample_content
from torch_speedcp._model.staleness.contents import DATAMODULE, KIND, LARGEST_SMALL_TENSOR, TRAINER, Key
from torch_speedcp._model.staleness.weights import HALF_DTYPES

#: A small tensor, a small array or one of torch's functions is described by a tuple that starts with its tag.
TENSOR = "<tensor>"
ARRAY = "<array>"
FUNCTION = "<function>"
_FUNCTION_NAMES = "relu relu6 gelu silu elu selu mish leaky_relu tanh sigmoid softplus exp sin mean sum"
KNOWN_FUNCTIONS = {
    getattr(owner, name): (FUNCTION, owner_name, name)
    for owner_name, owner in (("torch", torch), ("functional", nn.functional))
    for name in _FUNCTION_NAMES.split()
    if hasattr(owner, name)
}
_DATAMODULES_TRAINER = ("", f"{DATAMODULE}.trainer")
_NAMES_OF_SETTINGS = frozenset(("config", "cfg", "args", "opt", "opts", "options", "params", "settings"))


@dataclass(frozen=True)
class Opaque:
    """Describes code, hooks, a class or another object. A file holds at most its ``summary``.

    Attributes:
        identity: what tells it from another in this process, such as its class or a weak reference to a function.
        summary: the name of one of torch's layers, or a list with an entry for each hook.
        checksum: a hash of a sample of its content, if its members are not watched (see ``closed_objects.py``).
    """

    identity: Any
    summary: Any = field(default=None, compare=False)
    checksum: int | None = None


@dataclass(frozen=True)
class Items:
    """The identity of a list or a tuple that holds more than scalars. Its items are described by themselves."""

    count: int


@dataclass(frozen=True)
class Large:
    """Describes a large tensor or array cheaply. The same values at another address get another description."""

    shape: tuple[int, ...]
    version: Any
    sample: bytes


@dataclass(slots=True)
class Slot:
    """The place where the model keeps a value, which is ``holder[member]``.

    Attributes:
        parent: the slot of the container or object that this is a member of.
        is_setting: whether this is an attribute of a module, or part of something that holds settings.
    """

    holder: Any
    member: Any
    value: Any
    parent: Slot | None = None
    is_setting: bool = True


class Survey:
    """The attributes of a model and of its datamodule, without those that are ``skipped``.

    Attributes:
        slots: where each value is kept.
        values: a description of each value, which shares nothing with the model.
    """

    def __init__(self, layers: dict[str, nn.Module], framework: Framework, skipped: Collection[Key] = ()) -> None:
        self.layers = layers
        self.datamodule = framework.datamodule
        self.slots: dict[Key, Slot] = {}
        self.values: dict[Key, Any] = {}
        self.skipped = skipped
        self._visited: set[int] = set()
        self._layer_names = {id(module): path for path, module in reversed(layers.items())}
        self._parameters = {id(parameter) for parameter in layers[""].parameters()}
        self._tensors: dict[Key, Tensor] = {}
        self._closed: dict[Key, ContentSample] = {}
        for path, module in layers.items():
            if self._layer_names[id(module)] == path and not isinstance(module, torch.jit.ScriptModule):
                self._add_layer(path, module, framework)
        for name, count in framework.progress(layers[""]).items():
            self.values["", f"{TRAINER}.{name}"] = count
        if framework.datamodule is not None:
            self._add_members(("", DATAMODULE), Slot(None, None, vars(framework.datamodule)), depth=0)
        self._describe_tensors()

    def written_since(self, earlier: Survey) -> set[Key]:
        """Return the keys whose values differ between the two surveys."""
        written = self.values.keys() ^ earlier.values.keys()
        for key in self.values.keys() & earlier.values.keys():
            before = earlier.values[key]
            now = self.values[key]
            if type(before) is dict and type(now) is dict and before.keys() == now.keys():
                continue  # its members have keys of their own
            if not same_value(before, now):
                written.add(key)
        return written

    def _add_layer(self, path: str, module: nn.Module, framework: Framework) -> None:
        attributes = vars(module)
        kind = type(module)
        # A class that is not torch's may be renamed, and could not be built from its name.
        stock_name = kind.__name__ if getattr(nn, kind.__name__, None) is kind else ""
        self.values[path, KIND] = Opaque((kind.__module__, kind.__qualname__), stock_name)
        for name in HOOKS:
            hooks = contents.hooks_in(attributes[name])
            if hooks and (path, name) not in self.skipped:
                self.values[path, name] = Opaque(list(map(contents.identity_of, hooks)), list(range(len(hooks))))
        for name in contents.attribute_names(module, framework.bookkeeping):
            self._add((path, name), Slot(attributes, name, attributes.get(name)), depth=0)
        if not hasattr(kind, "add_state"):
            for name in sorted(attributes["_non_persistent_buffers_set"]):
                self._add((path, name), Slot(module._buffers, name, module._buffers.get(name)), depth=0)

    def _add(self, key: Key, slot: Slot, depth: int) -> None:
        value = slot.value
        if key in self.skipped or key == _DATAMODULES_TRAINER:
            return
        # Weights, also packed ones, have their digests. Another dtype or device is no change.
        if id(value) in self._parameters or isinstance(value, torch.ScriptObject | torch.dtype | torch.device):
            return
        self.slots[key] = slot
        if contents.is_scalar(value):
            self.values[key] = value.item() if isinstance(value, np.generic) else value
        elif isinstance(value, Tensor) and contents.can_be_sampled(value) and not value.is_complex():
            self._tensors[key] = value
        elif contents.is_numeric_array(value):
            self.values[key] = _described_array(value)
        elif contents.is_collection_of_scalars(value):
            self.values[key] = copy.copy(value)
        else:
            self.values[key] = self._described_object(value)
            if isinstance(self.values[key], Opaque) and is_closed(value, depth):
                self._closed[key] = sample_content(value, self._layer_names.keys())
            self._add_members(key, slot, depth)

    def _add_members(self, key: Key, slot: Slot, depth: int) -> None:
        holder = contents.holder_of_members(slot.value)
        if holder is None or depth >= contents.DEEPEST or id(slot.value) in self._visited:
            return
        self._visited.add(id(slot.value))
        path, name = key
        are_settings = slot.is_setting and _holds_settings(name, slot.value)
        for member, item in contents.members_in(holder):
            is_setting = are_settings and type(member) is str
            self._add((path, f"{name}.{member}"), Slot(holder, member, item, slot, is_setting), depth + 1)

    def _described_object(self, value: Any) -> Any:
        if type(value) is dict and contents.is_collection_of_scalars([*value, *value.values()]):
            return dict(value)
        if isinstance(value, types.FunctionType | types.BuiltinFunctionType) and value in KNOWN_FUNCTIONS:
            return KNOWN_FUNCTIONS[value]
        if id(value) in self._layer_names:
            return Opaque(self._layer_names[id(value)])
        if isinstance(value, list | tuple):
            return Opaque(Items(len(value)))
        return Opaque(contents.identity_of(value))

    def _describe_tensors(self) -> None:
        """Describe all tensors at once, so that a device is read only once."""
        rows = [row for content in self._closed.values() for row in content.rows]
        samples = on_host([*rows, *(contents.sample_of(tensor.detach()) for tensor in self._tensors.values())])
        for key, content in self._closed.items():
            checksum = content.checksum([next(samples) for _ in content.rows])
            self.values[key] = dataclasses.replace(self.values[key], checksum=checksum)
        for (key, tensor), sample in zip(self._tensors.items(), samples, strict=True):
            if tensor.numel() <= LARGEST_SMALL_TENSOR:
                self.values[key] = (TENSOR, sample.reshape(tensor.shape).tolist())
            else:
                sampled_bytes = sample.to(torch.float64, copy=True).numpy().tobytes()
                self.values[key] = Large(tuple(tensor.shape), contents.version_of(tensor), sampled_bytes)


def tag_of(value: Any) -> str | None:
    """Return the tag of a described tensor, array or function, and None for any other value."""
    if type(value) is tuple and len(value) > 1 and value[0] in (TENSOR, ARRAY, FUNCTION):
        return value[0]
    return None


def same_value(old: Any, now: Any) -> bool:
    """Return whether two descriptions are of the same value, up to rounding. ``old`` may come from a file."""
    if isinstance(now, Opaque) and now.summary is not None and not isinstance(old, Opaque):
        return len(old) == len(now.summary) if isinstance(old, list) else old == now.summary
    if old == now or repr(old) == repr(now):  # NaN does not equal itself
        return True
    if not tag_of(old) == tag_of(now) == TENSOR:
        return False
    first = torch.tensor(old[1], device="cpu")
    second = torch.tensor(now[1], device="cpu")
    if not (first.is_floating_point() and second.is_floating_point()):
        return False
    return any(torch.equal(first.to(half), second.to(half)) for half in HALF_DTYPES)


def is_within(key: Key, keys: Collection[Key]) -> bool:
    """Return whether ``key`` is one of ``keys``, or a member of one."""
    path, name = key
    while name:
        if (path, name) in keys:
            return True
        name = name.rpartition(".")[0]
    return False


def _described_array(array: np.ndarray) -> Any:
    if array.size <= LARGEST_SMALL_TENSOR:
        return (ARRAY, array.tolist())
    return Large(array.shape, None, contents.sample_of_array(array))


def _holds_settings(name: str, value: Any) -> bool:
    """Return whether this is a dict, a namespace, a dataclass, a scaler, or an object that is named like settings."""
    if isinstance(value, dict | types.SimpleNamespace | argparse.Namespace) or dataclasses.is_dataclass(value):
        return True
    return hasattr(type(value), "inverse_transform") or name.rpartition(".")[2] in _NAMES_OF_SETTINGS
