"""What shapes a module's function besides its weights, as builtins that can be stored, compared and put back.

A key is (layer, name). The name "config.width" is a member of an attribute, and "__class__" is the kind of a layer.
"""

from __future__ import annotations

import argparse
import copy
import dataclasses
import functools
import re
import types
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Key = tuple[str, str]
Values = dict[Key, Any]

HOOKS = ("_forward_hooks", "_forward_pre_hooks")
_KIND = "__class__"
_PLAIN = frozenset((bool, int, float, str, type(None)))
CONTAINERS = frozenset((list, tuple, dict))
_NAMES_OF_SETTINGS = frozenset(("config", "cfg", "args", "opt", "opts", "options", "params", "settings"))
_LONGEST_LIST, _LARGEST_TENSOR, _MOST_MEMBERS, _DEEPEST = 64, 256, 256, 3
_WORD, _SECRET = re.compile(r"([A-Za-z_]\w{0,23})?"), re.compile("key|token|secret|passw|auth", re.IGNORECASE)
_TENSOR, _ARRAY, _FUNCTION = "<tensor>", "<array>", "<function>"
_FUNCTIONS = {
    function: (_FUNCTION, place, name)
    for place, owner in (("torch", torch), ("functional", nn.functional))
    for name in "relu relu6 gelu silu elu selu mish leaky_relu tanh sigmoid softplus exp sin mean sum".split()  # noqa: SIM905
    if (function := getattr(owner, name, None)) is not None
}


class Notes:
    """Collects the attributes of a module tree in ``found``."""

    def __init__(self) -> None:
        self.found: Values = {}
        self._seen: set[int] = set()

    def stock_layer(self, path: str, kind: type, attributes: dict[str, Any]) -> None:
        """One of torch's own, which lists its settings."""
        self.found[path, _KIND] = kind.__name__
        for name in _constants(kind):
            self.found[path, name] = attributes.get(name)

    def module(self, path: str, kind: type, attributes: dict[str, Any], names: set[str]) -> None:
        self.found[path, _KIND] = _stock_name(kind)
        for name in HOOKS:
            if attributes[name]:
                self.found[path, name] = list(attributes[name])
        if hasattr(kind, "add_state"):  # a metric, which changes with every step
            return
        for name in names:
            self._note(path, name, attributes[name], 0)
        for name in attributes["_non_persistent_buffers_set"]:
            self._note(path, name, attributes["_buffers"].get(name), 0)

    def members(self, path: str, name: str, members: dict[Any, Any], depth: int) -> None:
        for member, part in list(members.items()):
            if type(member) is str and "." not in member:
                self._note(path, f"{name}.{member}", part, depth + 1)

    def _note(self, path: str, name: str, value: Any, depth: int) -> None:
        kind = type(value)
        if kind in _PLAIN or (kind in CONTAINERS and _is_plain(value)):
            self.found[path, name] = value
        elif kind is Tensor or kind is np.ndarray:
            if (described := _described(value)) is not None:
                self.found[path, name] = described
        elif isinstance(value, np.integer | np.floating | np.bool_):
            self.found[path, name] = float(value) if isinstance(value, np.floating) else value.item()
        elif isinstance(value, types.FunctionType | types.BuiltinFunctionType):
            if value in _FUNCTIONS:
                self.found[path, name] = _FUNCTIONS[value]
        elif depth < _DEEPEST and id(value) not in self._seen and (members := _members(name, value)):
            self._seen.add(id(value))
            self.members(path, name, members, depth)


def put_back(layers: dict[str, nn.Module], keys: list[Key], old: Values) -> None:
    """Give a replica's ``layers`` the ``old`` values of these ``keys``. The model's own objects stay as they are."""
    layers = {path: each for path, each in layers.items() if not isinstance(each, torch.jit.ScriptModule)}
    for path, name in sorted(keys, key=lambda key: key[1] != _KIND):
        module = layers.get(path)
        if name == _KIND:
            _put_kind_back(layers, path, old.get((path, name), "Identity"))
        elif module is None:
            continue
        elif name in HOOKS:
            hooks = vars(module)[name]
            vars(module)[name] = type(hooks)(list(hooks.items())[: len(old.get((path, name), ()))])
        elif (path, name) in old:
            _put_value_back(layers, module, name, old[path, name])
        elif hasattr(type(module), name):
            vars(module).pop(name, None)


def storable(values: Values) -> Values:
    """A copy that holds builtins alone. A layer's settings may have been given as NumPy's numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(plain, value))
        if isinstance(value, np.generic | Tensor):
            return value.tolist()
        return copy.copy(value)

    return {key: plain(value) for key, value in values.items()}


def private_keys(values: Values) -> set[Key]:
    """Of text that is neither a word nor a layer's name. A path, a password or a list of ids belongs in no file."""
    layers = {part for path, _ in values for part in path.split(".")}

    def is_private(name: str, value: Any) -> bool:
        parts = (*value, *value.values()) if type(value) is dict else value if type(value) in CONTAINERS else [value]
        texts = [part for part in parts if type(part) is str and part not in layers]
        return any(_SECRET.search(name) or not _WORD.fullmatch(text) for text in texts)

    return {key for key, value in values.items() if key[1] != _KIND and not _tag(value) and is_private(key[1], value)}


def same_but_for_precision(first: Any, second: Any) -> bool:
    """A tensor that a model in half precision has rounded is still the same."""
    if first == second or not _tag(first) == _tag(second) == _TENSOR:
        return bool(first == second)
    a, b = (torch.tensor(each[1], device="cpu") for each in (first, second))
    return a.is_floating_point() and any(torch.equal(a.to(half), b.to(half)) for half in (torch.bfloat16, torch.half))


def spoiled(value: Any) -> Any:
    """With NaN in place of each float, so that any use of it shows."""
    if type(value) in (list, tuple):
        return type(value)(map(spoiled, value))
    if type(value) is dict:
        return {key: spoiled(item) for key, item in value.items()}
    return torch.nan if type(value) is float else value


def in_words(key: Key, attributes: Values) -> str:
    value: Any = attributes.get(key)
    if key[1] in HOOKS:
        return f"{len(value or ())} hook(s)"
    return "not set" if key not in attributes else repr(value[-1] if _tag(value) else value)


@functools.lru_cache(maxsize=512)
def _stock_name(kind: type) -> str:
    """Empty for a class that is not torch's, which may be renamed and which we could not put back."""
    return kind.__name__ if getattr(nn, kind.__name__, None) is kind else ""


@functools.lru_cache(maxsize=512)
def _constants(kind: type) -> list[str]:
    shown_by_weights = ("in_features", "out_features", "in_channels", "out_channels", "kernel_size", "inplace")
    return [name for name in getattr(kind, "__constants__", ()) if name not in shown_by_weights]


def _is_plain(container: Any) -> bool:
    items = container.values() if type(container) is dict else ()
    kinds = set(map(type, (*container, *items))) if len(container) <= _LONGEST_LIST else {object}
    return kinds <= _PLAIN


def _described(values: Any) -> tuple[str, Any] | None:
    if type(values) is np.ndarray:
        is_small = values.size <= _LARGEST_TENSOR and values.dtype.kind in "biuf" and values.itemsize <= 8
        return (_ARRAY, values.tolist()) if is_small else None
    is_plain = values.layout is torch.strided and not (values.is_nested or values.is_meta or values.is_quantized)
    is_small = is_plain and values.numel() <= _LARGEST_TENSOR and not values.is_complex()
    return (_TENSOR, values.tolist()) if is_small else None


def _members(name: str, value: Any) -> dict[Any, Any] | None:
    """Of what holds settings: a dict, a namespace, a dataclass, a scaler, or an object that is named so."""
    if isinstance(value, nn.Module | type):
        return None
    holds_settings = isinstance(value, types.SimpleNamespace | argparse.Namespace) or dataclasses.is_dataclass(value)
    holds_settings = holds_settings or hasattr(type(value), "inverse_transform")
    if isinstance(value, dict) or holds_settings or name.rpartition(".")[2] in _NAMES_OF_SETTINGS:
        members = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        return members if len(members) <= _MOST_MEMBERS else None
    return None


def _tag(value: Any) -> str | None:
    return value[0] if type(value) is tuple and value and value[0] in (_TENSOR, _ARRAY, _FUNCTION) else None


def _put_kind_back(layers: dict[str, nn.Module], path: str, name: str) -> None:
    """Only a layer without weights can have been exchanged, added or removed unnoticed."""
    parent, _, own = path.rpartition(".")
    if name and path not in layers and parent in layers:
        layers[path] = layers[parent]._modules[own] = nn.Module().eval()
    module = layers.get(path)
    if name and module is not None and not (module._parameters or module._modules):
        module.__class__ = getattr(nn, name)
        vars(module).setdefault("inplace", False)


def _put_value_back(layers: dict[str, nn.Module], module: nn.Module, name: str, value: Any) -> None:
    first, *members = name.split(".")
    if first in module._buffers:
        vars(module)["_buffers"] = {**module._buffers, first: _like(module._buffers[first], value)}
        return
    now = vars(module).get(first)
    before = _with_member(now, members, value)
    for each in layers.values() if members else ():  # a configuration is shared among layers
        vars(each).update({key: before for key, own in vars(each).items() if own is now})
    vars(module)[first] = before


def _with_member(owner: Any, names: list[str], value: Any) -> Any:
    if not names:
        return _like(owner, value)
    twin = copy.copy(owner)
    members = twin if isinstance(twin, dict) else vars(twin)
    members[names[0]] = _with_member(members.get(names[0]), names[1:], value)
    return twin


def _like(now: Any, value: Any) -> Any:
    """A stored ``value``, in the dtype and on the device of what is there ``now``."""
    tag = _tag(value)
    if tag == _TENSOR:
        same_kind = isinstance(now, Tensor)
        return now.new_tensor(value[1]) if same_kind else torch.tensor(value[1], device="cpu")
    if tag == _ARRAY:
        return np.array(value[1], now.dtype if isinstance(now, np.ndarray) else None)
    if tag == _FUNCTION:
        return next(function for function, known in _FUNCTIONS.items() if known == value)
    return copy.copy(value)
