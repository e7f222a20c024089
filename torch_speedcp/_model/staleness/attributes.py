"""What shapes a module's function besides its weights, as builtins that can be stored, compared and put back.

A key is (layer, name). The name "config.width" is a member of an attribute, and "__class__" is the kind of a layer.
"""

from __future__ import annotations

import argparse
import copy
import dataclasses
import re
import types
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.reading.embedding_hooks import HOOKS, users_hooks

Key = tuple[str, str]
Values = dict[Key, Any]

#: Attributes of the datamodule and of the Trainer stand under these names, at the root.
DATAMODULE, TRAINER = "<datamodule>", "<trainer>"
STANDARD = frozenset(vars(nn.Module())) | {"_compiled_call_impl", "predict_set"}
_KIND = "__class__"
_PLAIN = frozenset((bool, int, float, str, type(None)))
_CONTAINERS = frozenset((list, tuple, dict))
_NAMES_OF_SETTINGS = frozenset(("config", "cfg", "args", "opt", "opts", "options", "params", "settings"))
_LONGEST_LIST, _LARGEST_TENSOR, _MOST_MEMBERS, _DEEPEST = 64, 256, 256, 3
_WORD, _SECRET = re.compile(r"([A-Za-z_]\w{0,23})?"), re.compile("key|token|secret|passw|auth", re.IGNORECASE)
_ABSENT, _HALVES = object(), (torch.bfloat16, torch.half)
_TENSOR, _ARRAY, _FUNCTION = "<tensor>", "<array>", "<function>"
_FUNCTIONS = {
    function: (_FUNCTION, place, name)
    for place, owner in (("torch", torch), ("functional", nn.functional))
    for name in "relu relu6 gelu silu elu selu mish leaky_relu tanh sigmoid softplus exp sin mean sum".split()  # noqa: SIM905
    if (function := getattr(owner, name, None)) is not None
}


def attributes_of(
    layers: dict[str, nn.Module], datamodule: Any, progress: dict[str, int], unread: frozenset[str]
) -> Values:
    """The small settings of the ``layers``, but for those that are ``unread``."""
    found: Values = {("", f"{TRAINER}.{name}"): value for name, value in progress.items()}
    seen: set[int] = set()

    def note(path: str, name: str, value: Any, depth: int) -> None:
        if (plain := _as_stored(value)) is not _ABSENT:
            found[path, name] = plain
        elif depth < _DEEPEST and id(value) not in seen and (members := _members(name, value)):
            seen.add(id(value))
            for member, part in list(members.items()):
                if type(member) is str and "." not in member:
                    note(path, f"{name}.{member}", part, depth + 1)

    for path, module in layers.items():
        if id(module) in seen or isinstance(module, torch.jit.ScriptModule):
            continue
        seen.add(id(module))
        own, kind = vars(module), type(module)
        # A class that is not torch's may be renamed, and could not be put back.
        found[path, _KIND] = kind.__name__ if getattr(nn, kind.__name__, None) is kind else ""
        found |= {(path, name): list(range(len(hooks))) for name in HOOKS if (hooks := users_hooks(own[name]))}
        if not hasattr(kind, "add_state"):  # a metric changes with every step
            for name in sorted(own.keys() - STANDARD - unread):
                note(path, name, own[name], 0)
            for name in own["_non_persistent_buffers_set"]:
                note(path, name, own["_buffers"].get(name), 0)
    if datamodule is not None:
        note("", DATAMODULE, vars(datamodule), 0)
    return found


def changed_keys(found: Values, stored: Values) -> list[Key]:
    def differs(key: Key) -> bool:
        now, old = found.get(key, _ABSENT), stored.get(key, _ABSENT)
        if key[1] in HOOKS:
            return len(found.get(key, ())) != len(stored.get(key, ()))
        if now == old or not _tag(now) == _tag(old) == _TENSOR:
            return bool(now != old)
        # A tensor that a model in half precision has rounded is still the same.
        a, b = (torch.tensor(each[1], device="cpu") for each in (now, old))
        return not (a.is_floating_point() and any(torch.equal(a.to(half), b.to(half)) for half in _HALVES))

    return sorted(filter(differs, found.keys() | stored.keys()))


@contextmanager
def put_back(layers: dict[str, nn.Module], datamodule: Any, keys: list[Key], old: Values) -> Iterator[None]:
    """The model has the ``old`` values of these ``keys`` inside this context, and its own again after it."""
    owners: dict[str, Any] = dict(layers)
    with ExitStack() as undo:

        def swap(table: dict[str, Any], name: str, value: Any) -> None:
            undo.callback(_set, table, name, table.get(name, _ABSENT))
            _set(table, name, value)

        for path, name in sorted(keys, key=lambda key: key[1] != _KIND):
            module, (parent, _, own) = owners.get(path), path.rpartition(".")
            if name == _KIND:
                # Only a layer without weights can have been exchanged, added or removed unnoticed.
                kind = getattr(nn, old.get((path, name), "Identity"), None)
                if path and kind and parent in owners and not (module and (module._parameters or module._modules)):
                    owners[path] = kind().eval()
                    swap(vars(owners[parent]), "_modules", {**owners[parent]._modules, own: owners[path]})
            elif module is None or isinstance(module, torch.jit.ScriptModule) or name.startswith(TRAINER):
                continue
            elif name in HOOKS:
                hooks = vars(module)[name]
                swap(vars(module), name, type(hooks)(list(hooks.items())[: len(old.get((path, name), ()))]))
            elif (path, name) in old:
                *way, last = name.split(".")
                table = module._buffers if name in module._buffers else vars(module)
                for step in way:
                    holder = datamodule if step == DATAMODULE else table.get(step)
                    table = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
                if last in table or not way:
                    swap(table, last, _like(table.get(last), old[path, name]))
            elif hasattr(type(module), name):
                swap(vars(module), name, _ABSENT)
        yield


def _set(table: dict[str, Any], name: str, value: Any) -> None:
    if value is _ABSENT:
        table.pop(name, None)
    else:
        dict.__setitem__(table, name, value)  # a configuration may be read-only


def _as_stored(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN or (kind in _CONTAINERS and _is_plain(value)):
        return value
    if kind is Tensor or kind is np.ndarray:
        return _described(value) or _ABSENT
    if isinstance(value, np.integer | np.floating | np.bool_):
        return float(value) if isinstance(value, np.floating) else value.item()
    is_function = isinstance(value, types.FunctionType | types.BuiltinFunctionType)
    return _FUNCTIONS.get(value, _ABSENT) if is_function else _ABSENT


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
        parts = (*value, *value.values()) if type(value) is dict else value if type(value) in _CONTAINERS else [value]
        texts = [part for part in parts if type(part) is str and part not in layers]
        return any(_SECRET.search(name) or not _WORD.fullmatch(text) for text in texts)

    return {key for key, value in values.items() if key[1] != _KIND and not _tag(value) and is_private(key[1], value)}


def in_words(key: Key, attributes: Values) -> str:
    value: Any = attributes.get(key)
    if key[1] in HOOKS:
        return f"{len(value or ())} hook(s)"
    return "not set" if key not in attributes else repr(value[-1] if _tag(value) else value)


def _is_plain(container: Any) -> bool:
    items = container.values() if type(container) is dict else ()
    kinds = set(map(type, (*container, *items))) if len(container) <= _LONGEST_LIST else {object}
    return all(kind in _PLAIN or issubclass(kind, np.integer) for kind in kinds)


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
