"""A private copy of a module tree that shares its weights.

Eval mode, hooks and the removal of ``torch.compile`` happen on the copy, so other threads see none of them.
"""

from __future__ import annotations

import functools
import operator
import types
from collections.abc import Collection
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.attributes import CONTAINERS, HOOKS, Notes
from torch_speedcp._model.isolation import Copies
from torch_speedcp._model.writes import Writes, same_tensor

_STANDARD = frozenset(vars(nn.Module())) | {"_compiled_call_impl", "predict_set"}
_CODE = (types.MethodType, types.FunctionType, functools.partial, nn.Module)
# These compute the same in either mode, and write to nothing.
_STATELESS = frozenset(
    getattr(nn, name)
    for name in "Linear Conv1d Conv2d Conv3d LayerNorm GroupNorm Identity Flatten ReLU GELU SiLU Tanh Sigmoid".split()  # noqa: SIM905
)
_HYPERPARAMETERS = frozenset(["_hparams"])


class Replica:
    """``root`` is the copy, ``layers`` has its modules by name, and ``pairs`` each original with its copy.

    ``settings`` are what else shapes their function, as in ``attributes``. TorchScript modules keep their state
    outside Python, so they are ``shared`` and not copied. Every copy has ``training = False`` to begin with.

    If only the layers ``hooked`` will be hooked or changed, torch's stateless layers need no copy and get none.
    """

    writes: Writes

    def __init__(self, model: nn.Module, unread: frozenset[str], hooked: Collection[str] | None = None) -> None:
        self._hooked = hooked
        self.layers: dict[str, nn.Module] = {}
        self.pairs: list[tuple[nn.Module, nn.Module]] = []
        self.shared: list[nn.Module] = []
        self._notes = Notes()
        self.settings = self._notes.found
        self.was_training = False
        self._unread = _with_standard(unread)
        self._copies: dict[int, Any] = {}
        self._links: list[tuple[dict[str, Any], str]] = []
        self.root = self._copy(model, "")
        for attributes, name in self._links:
            attributes[name] = self._relinked(attributes[name])

    def detach(self, parameters: bool) -> Copies:
        """Give the copy buffers, containers and helpers of its own, and perhaps ``parameters``, to write to."""
        copies = Copies()
        for _, twin in self.pairs:
            attributes, weight = vars(twin), copies.of if parameters else copies.view_of
            attributes["_parameters"] = {key: weight(value) for key, value in attributes["_parameters"].items()}
        for _, twin in self.pairs:
            attributes = vars(twin)
            attributes["_buffers"] = {key: copies.of(value) for key, value in attributes["_buffers"].items()}
            attributes.update({name: copies.of(attributes[name]) for name in attributes.keys() - self._unread})
        return copies

    def differs_from_the_model(self) -> bool:
        """Whether anything that ``detach`` copied has been written to."""
        for module, twin in self.pairs:
            for name in ("_buffers", "_parameters"):
                for key, ours in vars(twin)[name].items():
                    theirs = vars(module)[name].get(key)
                    if ours is not None and not same_tensor(ours, theirs):
                        return True
            for name in vars(module).keys() - self._unread:
                theirs, ours = vars(module)[name], vars(twin).get(name)
                if (
                    isinstance(theirs, list | dict | set)
                    and isinstance(ours, type(theirs))
                    and len(ours) != len(theirs)
                ):
                    return True
        return False

    def watch_writes(self, private: bool) -> None:
        self.writes = Writes(self.pairs, self._unread, private)

    def add_settings(self, name: str, owner: Any) -> None:
        """Give the root an attribute that the model lacks, and count its members among the settings."""
        vars(self.root)[name] = owner
        self._notes.members("", name, vars(owner), 0)

    def _copy(self, module: nn.Module, path: str) -> nn.Module:
        kind: type = type(module)
        attributes = module.__dict__
        if kind in _STATELESS:
            self._notes.stock_layer(path, kind, attributes)
            if self._hooked is not None and path not in self._hooked and _is_untouched(attributes):
                return module
        twin = self._copies.get(id(module))
        if twin is not None:
            self.layers.update({f"{path}.{name}" if name else path: each for name, each in twin.named_modules()})
            return twin
        methods = _compiled_methods(kind)
        if methods is None:
            self.shared.append(module)
            self.layers[path] = module
            return module
        attributes, children = attributes.copy(), attributes["_modules"]
        if "_orig_mod" in children:
            twin = self._copies[id(module)] = self._copy(children["_orig_mod"], path)
            return twin
        twin = self._copies[id(module)] = self.layers[path] = object.__new__(kind)
        object.__setattr__(twin, "__dict__", attributes)
        self.pairs.append((module, twin))
        self.was_training = self.was_training or attributes["training"]
        attributes["training"] = False
        attributes.pop("_compiled_call_impl", None)
        for name in HOOKS:
            if attributes[name]:
                self._links.append((attributes, name))
            attributes[name] = attributes[name].copy()
        for name, function in methods:
            attributes.setdefault(name, types.MethodType(function, twin))
        names = attributes.keys() - self._unread if kind not in _STATELESS or "forward" in attributes else set()
        self._links += [(attributes, name) for name in names if _holds_code(attributes[name])]
        self._notes.module(path, kind, attributes, names | (attributes.keys() & _HYPERPARAMETERS))
        prefix = f"{path}." if path else ""
        copies = attributes["_modules"] = {}
        for name, child in children.items():
            copies[name] = None if child is None else self._copy(child, prefix + name)
        return twin

    def _relinked(self, value: Any, depth: int = 0) -> Any:
        """``value`` with the copies in place of any originals that it refers to, and with nothing compiled."""
        if isinstance(value, nn.Module):
            return self._copies.get(id(value), value)
        if depth > 3:
            return value
        depth += 1
        if isinstance(value, types.MethodType):
            owner = self._relinked(value.__self__, depth) if isinstance(value.__self__, nn.Module) else value.__self__
            return types.MethodType(_uncompiled(value.__func__), owner)
        if type(value) is functools.partial:
            function, args, keywords = self._relinked((value.func, value.args, value.keywords), depth - 1)
            return functools.partial(function, *args, **keywords)
        if isinstance(value, types.FunctionType):
            inner = _uncompiled(value)
            return self._reclosed(value, depth) if inner is value else self._relinked(inner, depth)
        if type(value) in CONTAINERS or isinstance(value, dict):
            items = list(value.values() if isinstance(value, dict) else value)
            new = (
                [self._relinked(item, depth) for item in items]
                if items and isinstance(items[0], (*_CODE, tuple))
                else items
            )
            if not all(map(operator.is_, new, items)):
                return type(value)(zip(value, new, strict=True) if isinstance(value, dict) else new)
        return value

    def _reclosed(self, function: Any, depth: int) -> Any:
        cells = []
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:  # not assigned yet
                content = None
            new = self._relinked(content, depth) if isinstance(content, _CODE) else content
            cells.append(cell if new is content else types.CellType(new))
        if all(map(operator.is_, cells, function.__closure__ or ())):
            return function
        twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, tuple(cells))
        twin.__kwdefaults__ = function.__kwdefaults__
        return functools.update_wrapper(twin, function)


def overrides_train(kind: type[nn.Module]) -> bool:
    return kind.train is not nn.Module.train or kind.eval is not nn.Module.eval


@functools.lru_cache(maxsize=512)
def _compiled_methods(kind: type) -> list[tuple[str, Any]] | None:
    """A compiled graph never calls hooks that were added later, so the copy runs the plain functions.

    None for TorchScript, which has no plain ones.
    """
    if issubclass(kind, torch.jit.ScriptModule):
        return None
    methods = {name: value for each in reversed(kind.__mro__) for name, value in vars(each).items()}
    functions = {name: value for name, value in methods.items() if isinstance(value, types.FunctionType)}
    return [(name, _uncompiled(value)) for name, value in functions.items() if _uncompiled(value) is not value]


@functools.cache
def _with_standard(names: frozenset[str]) -> frozenset[str]:
    return _STANDARD | names


def _holds_code(value: Any) -> bool:
    if type(value) in CONTAINERS:
        value = next(iter(value.values() if type(value) is dict else value), None)
    return isinstance(value, _CODE)


def _is_untouched(attributes: dict[str, Any]) -> bool:
    """Whether a layer has no code of the user's or of the compiler's on it."""
    has_hooks = attributes["_forward_hooks"] or attributes["_forward_pre_hooks"]
    return not (has_hooks or "forward" in attributes or "_compiled_call_impl" in attributes)


def _uncompiled(function: Any) -> Any:
    return getattr(function, "_torchdynamo_orig_callable", function)
