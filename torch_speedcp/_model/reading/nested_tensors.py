"""The tensors inside a batch or an output, whatever holds them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_speedcp._calibrators.inputs import as_tensor

_COMPARED_VALUES = 1 << 20
_ATOMS = (str, bytes, int, float, bool, type(None))


def is_graph(value: Any) -> bool:
    kind = type(value)
    if kind in (tuple, list, Tensor, dict):
        return False
    return any(each.__module__.startswith("torch_geometric.data") for each in kind.__mro__)


def fields_of(value: Any) -> dict[str, Any] | None:
    """The named parts of a dict, a named tuple, a dataclass or a plain object that holds tensors."""
    if isinstance(value, Tensor) or type(value) in (tuple, list) or is_graph(value):
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | list):
        return dict(zip(value._fields, value, strict=True)) if hasattr(value, "_fields") else None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        return {name: getattr(value, name) for name in names} | getattr(value, "__dict__", {})
    if isinstance(value, nn.Module | type):
        return None
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
    parts = {name: getattr(value, name) for name in slots if hasattr(value, name)} | getattr(value, "__dict__", {})
    return parts if any(first_tensor(part) is not None for part in parts.values()) else None


def with_fields(value: Any, fields: dict[Any, Any]) -> Any:
    """A copy of ``value``, of the same type, that holds ``fields``. A mapping holds nothing else."""
    if type(value) is dict:
        return fields
    if isinstance(value, tuple):
        return value._replace(**fields)  # type: ignore[attr-defined]
    if isinstance(value, Mapping) and not isinstance(value, MutableMapping):
        try:
            return type(value)(fields)  # type: ignore[call-arg]
        except TypeError:
            return fields
    twin = copy.copy(value)
    if not isinstance(value, Mapping):
        for name, part in fields.items():
            object.__setattr__(twin, name, part)
        return twin
    # A mapping of the user's own may keep its items in a dict, which a shallow copy would share.
    for name, part in list(getattr(twin, "__dict__", {}).items()):
        if type(part) is dict:
            vars(twin)[name] = dict(part)
    for name in value.keys() - fields.keys():
        del twin[name]
    for name, part in fields.items():
        twin[name] = part
    return twin


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of ``value``, of the same types, with ``function`` applied to its tensors and numeric arrays."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([map_tensors(item, function) for item in value])
    if type(value) is dict:
        return {key: map_tensors(item, function) for key, item in value.items()}
    if isinstance(value, _ATOMS):
        return value
    if isinstance(value, np.ndarray):
        return function(as_tensor(value.copy(), "an array of the batch")) if value.dtype.kind in "biuf" else value
    if isinstance(value, PackedSequence):  # its batch sizes must stay on the CPU
        data, _, *orders = value
        return PackedSequence(function(data), value.batch_sizes, *map_tensors(orders, function))
    if is_graph(value):
        return copy.copy(value).apply(lambda item: function(item) if isinstance(item, Tensor) else item)
    if (fields := fields_of(value)) is not None:
        # What a plain object points to, such as its data set, is no part of the batch.
        nests = isinstance(value, Mapping | tuple) or dataclasses.is_dataclass(value)
        own = {name: part for name, part in fields.items() if nests or isinstance(part, Tensor | tuple | list | dict)}
        return with_fields(value, fields | map_tensors(own, function))
    if isinstance(value, list):
        twin = copy.copy(value)
        twin[:] = map_tensors(list(value), function)
        return twin
    return value


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(value, note)
    return found


def first_rows(value: Any, count: int, n_rows: int) -> Any:
    """Copies of the first ``count`` rows of each tensor that has ``n_rows``, and of all others whole."""
    return map_tensors(value, lambda each: (each[:count] if each.shape[:1] == (n_rows,) else each).detach().clone())


def first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple | list) else ()
    return next((found for found in map(first_tensor, items) if found is not None), None)


def same_values(a: Tensor | None, b: Tensor, tolerance: float = 0.0) -> bool:
    if a is None or a.is_nested or a.is_sparse or a.numel() != b.numel():
        return False
    a, b = (each.as_subclass(Tensor).flatten()[:: each.numel() // _COMPARED_VALUES | 1].float() for each in (a, b))
    return torch.allclose(a, b, tolerance, tolerance, equal_nan=True)


def same_but_for_rounding(a: Tensor, b: Tensor) -> bool:
    """Whether two runs of a model gave the same, as far as its precision can tell."""
    if a.shape != b.shape or a.numel() == 0:
        return a.shape == b.shape
    return bool((a.float() - b.float()).nan_to_num(0, torch.inf, torch.inf).abs().max() <= rounding_of(a, b))


def rounding_of(a: Tensor, b: Tensor, half: bool = False) -> float:
    """With ``half``, that of half precision whatever their dtypes."""
    size = float(a.float().nan_to_num(0, 0, 0).abs().max())
    return size * (5e-2 if half or min(a.element_size(), b.element_size()) <= 2 else 1e-4)


def storage_address(tensor: Tensor) -> int:
    """The same for a tensor and its views. It is 0 for a sparse one."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
