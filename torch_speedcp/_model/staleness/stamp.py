"""A cheap test of whether anything that a model holds has changed."""

from __future__ import annotations

import operator
from collections.abc import Collection
from itertools import chain
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.module_utils import own_weights
from torch_speedcp._model.reading.embedding_hooks import HOOKS, users_hooks
from torch_speedcp._model.staleness.attributes import DATAMODULE, STANDARD, Key
from torch_speedcp._model.staleness.weights import as_array

_SAMPLED_VALUES, _MOST_MEMBERS, _DEEPEST = 64, 256, 3
_SAMPLED_DTYPES = (
    *(torch.float32, torch.float64, torch.float16, torch.bfloat16),
    *(torch.int64, torch.int32, torch.int8, torch.uint8, torch.bool),
)
_VERSION = operator.attrgetter("_version")


class Stamp:
    """Which objects the ``layers`` and the datamodule hold, but for the attributes ``skipped`` and ``unread``.

    For a tensor it also notes the address, the version counter, and a sample of the values, since fused optimisers
    and writes through ``.data`` leave the other two alone. ``marks`` has all this by attribute, and ``weight_marks``
    by the name of each weight. ``tensors`` are the other tensors, and ``has_scratch`` says that one was skipped.
    """

    def __init__(
        self, layers: dict[str, nn.Module], datamodule: Any, skipped: Collection[Key], unread: frozenset[str]
    ) -> None:
        self.marks: dict[Key, Any] = {}
        self.weight_marks: dict[str, Any] = {}
        self.tensors: dict[Key, Tensor] = {}
        self.has_scratch = False
        self._skipped, self._seen = skipped, set[int]()
        self._entries: list[tuple[dict[Any, Any], Any, Any]] = []
        self._sized: list[Any] = []
        self._lists: list[list[Any]] = []
        self._hooks: list[dict[int, Any]] = []
        self._scripts: list[nn.Module] = []
        self._dense: list[Tensor] = []
        self._arrays: list[np.ndarray] = []
        self._views: dict[Any, list[Tensor]] = {}
        for path, module in layers.items():
            if id(module) not in self._seen:
                self._add_module(path, module, unread | STANDARD)
        if datamodule is not None:
            self._add_table("", f"{DATAMODULE}.", vars(datamodule), vars(datamodule).keys() - {"trainer"}, 1)
        self._tables, self._names, self._values = map(list, zip(*self._entries, ({}, None, None), strict=True))
        self._counted = [each for each in self._dense if not each.is_inference()]
        self._items = list(chain.from_iterable(self._lists))  # kept alive, so that no other object gets their ids
        self._state, self._samples = self._state_now(), list(map(torch.cat, self._views.values()))
        self._bytes = list(map(np.ndarray.tobytes, self._arrays))

    def is_current(self) -> bool:
        return (
            all(map(operator.is_, map(dict.get, self._tables, self._names), self._values))
            and self._state_now() == self._state
            and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
            and all(map(torch.equal, map(torch.cat, self._views.values()), self._samples))
        )

    def changes_since(self, earlier: Stamp) -> set[Key]:
        return {
            key for key in self.marks.keys() | earlier.marks.keys() if self.marks.get(key) != earlier.marks.get(key)
        }

    def _state_now(self) -> list[Any]:
        return [
            *map(len, self._sized),
            *map(id, chain.from_iterable(self._lists)),
            *map(Tensor.data_ptr, self._dense),
            *map(_VERSION, self._counted),
            *[hook for hooks in self._hooks if hooks for hook in users_hooks(hooks)],
            *[each.data_ptr() for script in self._scripts for _, each in own_weights(script)],
        ]

    def _add_module(self, path: str, module: nn.Module, unread: frozenset[str]) -> None:
        self._seen.add(id(module))
        attributes, weights = vars(module), dict(own_weights(module))
        self.marks[path, "__class__"] = id(module)
        for name, weight in weights.items():
            self.weight_marks[f"{path}.{name}".lstrip(".")] = self._tensor_mark(weight)
        if isinstance(module, torch.jit.ScriptModule):  # its state lies outside Python
            self._scripts.append(module)
            return
        if "_packed_params" in attributes:  # a quantised layer replaces this as a whole
            self.weight_marks[f"{path}._packed_params"] = id(attributes["_packed_params"])
        for name in HOOKS:
            self._hooks.append(attributes[name])
            self.marks[path, name] = list(map(id, users_hooks(attributes[name])))
        for table in (module._parameters, module._buffers, module._modules):
            self._add_table(path, "", table, (table.keys() - weights.keys()) & module._buffers.keys(), 0)
            self._entries += [(table, name, table[name]) for name in table if (path, name) not in self._skipped]
        if not hasattr(type(module), "add_state"):  # a metric changes with every step
            self._add_table(path, "", attributes, attributes.keys() - unread, 0)

    def _add_table(self, path: str, prefix: str, table: dict[Any, Any], names: Any, depth: int) -> None:
        self._sized.append(table)
        for name in list(names):
            key, value = (path, f"{prefix}{name}"), dict.get(table, name)
            if key in self._skipped:
                parts: Any = (
                    value.values() if type(value) is dict else value if type(value) in (list, tuple) else [value]
                )
                self.has_scratch = self.has_scratch or any(isinstance(part, Tensor) for part in list(parts))
            else:
                self._entries.append((table, name, value))
                self.marks[key] = self._mark(key, value, depth)

    def _mark(self, key: Key, value: Any, depth: int) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return repr(value)
        if isinstance(value, Tensor):
            self.tensors[key] = value
            return self._tensor_mark(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            self._arrays.append(value[tuple(slice(None, None, _step(size, value.ndim)) for size in value.shape) or ...])
            return id(value), self._arrays[-1].tobytes()
        if (
            depth >= _DEEPEST
            or id(value) in self._seen
            or isinstance(value, nn.Module | type | FunctionType | ModuleType)
        ):
            return id(value)
        self._seen.add(id(value))
        members = value if isinstance(value, dict | list | tuple | set) else getattr(value, "__dict__", None)
        if not isinstance(members, dict | list | tuple | set):
            return id(value)
        if len(members) > _MOST_MEMBERS or isinstance(members, set):
            self._sized.append(members)
            return id(value), len(members)
        if isinstance(members, dict):
            self._add_table(key[0], f"{key[1]}.", members, members, depth + 1)
            return id(value)
        self._lists += [members] if isinstance(members, list) else []
        return [self._mark((key[0], f"{key[1]}.{place}"), item, depth + 1) for place, item in enumerate(list(members))]

    def _tensor_mark(self, tensor: Tensor) -> Any:
        if hasattr(tensor, "__tensor_flatten__"):  # it wraps others, as a quantised or a sharded weight does
            parts = [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]
            return [self._tensor_mark(part) for part in parts if isinstance(part, Tensor)]
        if tensor.layout is not torch.strided or tensor.is_nested or nn.parameter.is_lazy(tensor):
            return id(tensor)
        self._dense.append(tensor)
        mark = tensor.data_ptr(), tensor.is_inference() or tensor._version
        if tensor.dtype not in _SAMPLED_DTYPES or tensor.is_meta or not tensor.numel() or not mark[0]:
            return mark
        span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
        step = span // _SAMPLED_VALUES + 1
        view = tensor.detach().as_subclass(Tensor).as_strided([-(-span // step)], [step])
        if view.is_cpu:  # NumPy reads it several times faster
            self._arrays.append(as_array(view))
            return mark, self._arrays[-1].tobytes()
        self._views.setdefault((view.device, view.dtype), []).append(view)
        return mark, repr(view.tolist())


def _step(size: int, n_axes: int) -> int:
    return 1 + int(size / _SAMPLED_VALUES ** (1 / n_axes))
