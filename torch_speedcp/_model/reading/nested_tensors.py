"""Finding, replacing and comparing the tensors inside a batch or an output, whatever container holds them."""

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
_SCALAR_TYPES = (str, bytes, int, float, bool, type(None))
# How far two runs of a model may differ, relative to the largest value.
_ROUNDING = 1e-4
_ROUNDING_IN_HALF_PRECISION = 5e-2


def is_graph(value: Any) -> bool:
    """Return whether ``value`` is a graph of torch_geometric, without importing that package."""
    value_class = type(value)
    if value_class in (tuple, list, Tensor, dict):
        return False
    return any(base.__module__.startswith("torch_geometric.data") for base in value_class.__mro__)


def fields_of(value: Any) -> dict[str, Any] | None:
    """Return the named fields of a mapping, a named tuple, a dataclass or a plain object that holds tensors.

    For anything else the result is None.
    """
    if isinstance(value, Tensor) or type(value) in (tuple, list) or is_graph(value):
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | list):
        return dict(zip(value._fields, value, strict=True)) if hasattr(value, "_fields") else None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _attributes(value, [field.name for field in dataclasses.fields(value)])
    if isinstance(value, nn.Module | type):
        return None
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    fields = _attributes(value, [name for name in slots if not name.startswith("__")])
    return None if first_tensor(fields) is None else fields


def with_fields(value: Any, fields: dict[Any, Any]) -> Any:
    """Return a copy of ``value``, of the same type, that holds ``fields``. A mapping holds nothing else."""
    if type(value) is dict:
        return fields
    if isinstance(value, tuple):
        return value._replace(**fields)  # type: ignore[attr-defined]
    if isinstance(value, MutableMapping):
        return _mapping_with(value, fields)
    if isinstance(value, Mapping):
        try:
            return type(value)(fields)  # type: ignore[call-arg]
        except TypeError:
            return fields
    duplicate = copy.copy(value)
    for name, field in fields.items():
        object.__setattr__(duplicate, name, field)  # it may be a frozen dataclass
    return duplicate


def map_tensors(value: Any, function: Callable[[Tensor], Tensor], finish: Callable[[Any], Any] | None = None) -> Any:
    """Return a copy of ``value``, of the same types, with ``function`` applied to its tensors and numeric arrays.

    ``finish`` is then applied to each plain object, since such an object may hide further tensors from us.
    """
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([map_tensors(item, function, finish) for item in value])
    if type(value) is dict:
        return {key: map_tensors(item, function, finish) for key, item in value.items()}
    if isinstance(value, _SCALAR_TYPES):
        return value
    if isinstance(value, np.ndarray):
        is_numeric = value.dtype.kind in "biuf"
        return function(as_tensor(value.copy(), "an array of the batch")) if is_numeric else value
    if isinstance(value, PackedSequence):  # its batch sizes must stay on the CPU
        orders = map_tensors([value.sorted_indices, value.unsorted_indices], function)
        return PackedSequence(function(value.data), value.batch_sizes, *orders)
    if is_graph(value):
        return _map_graph(value, function, finish)
    return _map_object(value, function, finish)


def _map_object(value: Any, function: Callable[[Tensor], Tensor], finish: Callable[[Any], Any] | None) -> Any:
    """Do the work of ``map_tensors`` for a container of the user's own class, or for any other object."""
    fields = fields_of(value)
    if fields is not None and (isinstance(value, Mapping | tuple) or dataclasses.is_dataclass(value)):
        return with_fields(value, map_tensors(fields, function, finish))
    if isinstance(value, list):
        duplicate = copy.copy(value)
        duplicate[:] = map_tensors(list(value), function, finish)
        return duplicate
    if fields is not None:
        # The other objects that a plain object points to, such as its data set, are no part of the batch.
        contents = {name: field for name, field in fields.items() if isinstance(field, Tensor | tuple | list | dict)}
        value = with_fields(value, map_tensors(contents, function, finish))
    return value if finish is None else finish(value)


def tensors_in(value: Any) -> list[Tensor]:
    tensors: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    map_tensors(value, note)
    return tensors


def first_rows(value: Any, count: int, n_rows: int) -> Any:
    """Return a copy with the first ``count`` rows of each tensor that has ``n_rows``. Other tensors stay whole."""

    def shorten(tensor: Tensor) -> Tensor:
        if tensor.shape[:1] == (n_rows,):
            tensor = tensor[:count]
        return tensor.detach().clone()

    return map_tensors(value, shorten)


def first_tensor(value: Any) -> Tensor | None:
    """Return the first tensor in nested tuples, lists and mappings, if there is one."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        for item in value:
            if (tensor := first_tensor(item)) is not None:
                return tensor
    return None


def same_values(first: Tensor | None, second: Tensor, tolerance: float = 0.0) -> bool:
    """Return whether two tensors hold the same values, whatever their shapes. Large ones are compared on a sample."""
    if first is None or first.is_nested or first.is_sparse or first.numel() != second.numel():
        return False
    odd_stride = first.numel() // _COMPARED_VALUES | 1
    first = first.as_subclass(Tensor).flatten()[::odd_stride].float()
    second = second.as_subclass(Tensor).flatten()[::odd_stride].float().to(first.device)
    return torch.allclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)


def same_but_for_rounding(first: Tensor, second: Tensor) -> bool:
    """Return whether two runs of a model gave the same, as far as its precision can tell."""
    if first.shape != second.shape or first.numel() == 0:
        return first.shape == second.shape
    gaps = (first.float() - second.float()).nan_to_num(nan=0, posinf=torch.inf, neginf=torch.inf).abs()
    return bool(gaps.max() <= rounding_of(first, second))


def rounding_of(first: Tensor, second: Tensor, half: bool = False) -> float:
    """Return how far rounding may set two results apart. With ``half``, assume half precision whatever their dtypes."""
    largest = float(first.float().nan_to_num(0, 0, 0).abs().max())
    is_half = half or min(first.element_size(), second.element_size()) <= 2
    return largest * (_ROUNDING_IN_HALF_PRECISION if is_half else _ROUNDING)


def storage_address(tensor: Tensor) -> int:
    """Return a number that a tensor shares with its views. It is 0 for a sparse tensor."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


def _attributes(value: Any, declared: list[str]) -> dict[str, Any]:
    """Return those of the ``declared`` attributes that are set, and all that are in the object's ``__dict__``."""
    return {name: getattr(value, name) for name in declared if hasattr(value, name)} | getattr(value, "__dict__", {})


def _mapping_with(mapping: MutableMapping[Any, Any], fields: dict[Any, Any]) -> MutableMapping[Any, Any]:
    duplicate = copy.copy(mapping)
    # A mapping of the user's own may keep its items in a dict, which a shallow copy would share.
    for name, attribute in list(getattr(duplicate, "__dict__", {}).items()):
        if type(attribute) is dict:
            vars(duplicate)[name] = dict(attribute)
    for key in mapping.keys() - fields.keys():
        del duplicate[key]
    for key, field in fields.items():
        duplicate[key] = field
    return duplicate


def _map_graph(graph: Any, function: Callable[[Tensor], Tensor], finish: Callable[[Any], Any] | None) -> Any:
    """Return a shallow copy of a graph with ``function`` applied to its tensors.

    NumPy arrays are not turned into tensors, since the graph's own ``to`` leaves them alone too.
    """

    def map_attribute(attribute: Any) -> Any:
        if isinstance(attribute, Tensor):
            return function(attribute)
        return attribute if finish is None else finish(attribute)

    return copy.copy(graph).apply(map_attribute)
