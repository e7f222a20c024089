"""Undoing whatever a pass of the model writes: to its attributes, to what its hooks collect, and to random states."""

from __future__ import annotations

import functools
import random
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.host_copies import as_bytes, is_dense, on_host
from torch_speedcp._model.reading.embedding_hooks import HOOKS, users_hooks
from torch_speedcp._model.staleness import contents

# Counters, observers and running statistics are small. A larger tensor is copied if the model is known to write to it.
LARGEST_COPIED = 1 << 16
_DEEPEST = 5
_LONGEST_SEARCHED = 256


def reachable_from(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield the objects that ``roots`` lead to, through members, closures and global names, but not through modules."""
    visited: dict[int, Any] = {}
    pending = deque((root, 0) for root in roots)
    while pending:
        value, depth = pending.popleft()
        if type(value) in contents.SCALAR_TYPES or id(value) in visited:
            continue
        visited[id(value)] = value
        yield value
        if depth < _DEEPEST:
            pending.extend((item, depth + 1) for item in _referents(value))


class Snapshot:
    """All that a pass of the ``modules`` could write to, as it is now.

    Args:
        modules: the model's modules.
        written: objects that the model is known to write to. Their tensors are copied whatever their size.
        bookkeeping: the attributes of a module that belong to the framework.
        device: the device whose random state to keep, besides the CPU's.
    """

    def __init__(
        self, modules: list[nn.Module], written: list[Any], bookkeeping: frozenset[str], device: torch.device
    ) -> None:
        self._steps: list[Callable[[], Any]] = []
        self._copies: list[tuple[Tensor, Tensor]] = []
        self._keep_random_states(device)
        roots = list(written)
        for module in modules:
            roots += self._keep_module(module, bookkeeping)
        known_to_be_written = set(map(id, reachable_from(written)))
        for value in reachable_from(roots):
            self._keep(value, id(value) in known_to_be_written)

    def restore(self) -> None:
        """Put everything back. This may be called more than once."""
        for step in self._steps:
            step()
        flags = [(as_bytes(memory) != as_bytes(copy)).any() for memory, copy in self._copies]
        for (memory, copy), has_changed in zip(self._copies, on_host(flags), strict=True):
            if has_changed:
                with torch.inference_mode(memory.is_inference()):
                    memory.copy_(copy)

    def _keep_module(self, module: nn.Module, bookkeeping: frozenset[str]) -> list[Any]:
        """Keep the module's own tables, and return what they hold."""
        held = [*module._buffers.values(), *module._parameters.values()]
        if isinstance(module, torch.jit.ScriptModule):
            return held
        attributes = vars(module)
        # Another thread's request may be switching the mode, or the framework's attributes, at this moment.
        self._steps.append(functools.partial(_refill_dict, attributes, dict(attributes), bookkeeping | {"training"}))
        for table in (module._parameters, module._buffers, module._modules):
            self._steps.append(functools.partial(_refill_dict, table, dict(table)))
        for name in HOOKS:
            self._steps.append(functools.partial(_remove_new_hooks, attributes[name], set(attributes[name])))
            held += users_hooks(attributes[name])
        if hasattr(type(module), "add_state"):  # a metric that ``forward`` updates
            return held + [attributes.get(name) for name in attributes.get("_defaults", ())]
        return held + [attributes.get(name) for name in contents.attribute_names(module, bookkeeping)]

    def _keep(self, value: Any, is_written: bool) -> None:
        step = functools.partial
        if isinstance(value, Tensor):
            self._keep_tensor(value, is_written)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and (is_written or value.size <= LARGEST_COPIED):
                self._steps.append(step(np.copyto, value, value.copy()))
        elif isinstance(value, dict):
            self._steps.append(step(_refill_dict, value, dict(dict.items(value))))
        elif isinstance(value, list | deque | set):
            self._steps.append(step(_refill_collection, value, list(value)))
        elif isinstance(value, types.CellType):
            self._steps += [step(setattr, value, "cell_contents", item) for item in _referents(value)]
        elif isinstance(value, types.FunctionType):
            self._steps.append(step(value.__globals__.update, _globals_named_by(value)))
        elif isinstance(value, torch.Generator):
            self._steps.append(step(value.set_state, value.get_state()))
        elif isinstance(value, np.random.Generator):
            self._steps.append(step(setattr, value.bit_generator, "state", value.bit_generator.state))
        elif isinstance(value, np.random.RandomState):
            self._steps.append(step(value.set_state, value.get_state()))
        elif type(value) is random.Random:
            self._steps.append(step(value.setstate, value.getstate()))

    def _keep_tensor(self, tensor: Tensor, is_written: bool) -> None:
        if not is_dense(tensor):
            return
        memory = tensor.data
        self._steps.append(functools.partial(_point_back, tensor, memory))
        is_small_state = tensor.numel() <= LARGEST_COPIED and not isinstance(tensor, nn.Parameter)
        if is_written or is_small_state:
            self._copies.append((memory, memory.clone()))

    def _keep_random_states(self, device: torch.device) -> None:
        self._steps += [
            functools.partial(random.setstate, random.getstate()),
            functools.partial(np.random.set_state, np.random.get_state()),
            functools.partial(torch.set_rng_state, torch.get_rng_state()),
        ]
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device.type)
            self._steps.append(functools.partial(backend.set_rng_state, backend.get_rng_state(device), device))


def _referents(value: Any) -> list[Any]:
    """Return the objects through which ``value`` could hold or write state."""
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, types.BuiltinMethodType):  # such as a list's ``append``
        return [value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return [*(value.__closure__ or ()), *(value.__defaults__ or ()), *_globals_named_by(value).values()]
    if isinstance(value, types.CellType):
        try:
            return [value.cell_contents]
        except ValueError:  # the variable has no value yet
            return []
    if isinstance(value, dict):
        return list(dict.values(value))[:_LONGEST_SEARCHED]
    if isinstance(value, list | tuple | deque):
        return list(value)[:_LONGEST_SEARCHED]
    holder = contents.holder_of_members(value)
    return [holder, *contents.slot_values(value)]


def _globals_named_by(function: types.FunctionType) -> dict[str, Any]:
    """Return the global variables that a function of the user's mentions. A hook often collects into one."""
    if (function.__module__ or "").partition(".")[0] in ("torch", "torch_speedcp"):
        return {}
    return {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}


def _refill_dict(table: dict[Any, Any], before: dict[Any, Any], spared: frozenset[str] = frozenset()) -> None:
    """Give ``table`` its contents from ``before``, in place. The ``spared`` names stay as they are."""
    for name in table.keys() - before.keys() - spared:
        del table[name]
    for name, value in before.items():
        is_intact = name in table and dict.__getitem__(table, name) is value
        if not is_intact and name not in spared:
            table[name] = value


def _refill_collection(collection: Any, before: list[Any]) -> None:
    if list(map(id, collection)) == list(map(id, before)):
        return
    collection.clear()
    if isinstance(collection, set):
        collection.update(before)
    else:
        collection.extend(before)


def _remove_new_hooks(table: dict[int, Any], old_handles: set[int]) -> None:
    for handle in table.keys() - old_handles:
        if users_hooks({handle: table.get(handle)}):  # one of ours belongs to another thread's request
            table.pop(handle, None)


def _point_back(tensor: Tensor, memory: Tensor) -> None:
    """Make ``tensor`` use its old ``memory`` again, if a pass has assigned to its ``.data``."""
    if tensor.data_ptr() != memory.data_ptr() or tensor.shape != memory.shape:
        tensor.data = memory
