"""How far we look into what a model holds. The stamp, the survey and the undoing of a pass all follow these rules."""

from __future__ import annotations

import argparse
import enum
import functools
import sys
import types
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.host_copies import is_dense
from torch_speedcp._model.reading.embedding_hooks import users_hooks

#: A layer's name and an attribute's name. The attribute "config.width" is the member "width" of "config".
Key = tuple[str, str]

#: The attributes of the datamodule and of the Trainer are listed under these names, as if the model had them.
DATAMODULE = "<datamodule>"
TRAINER = "<trainer>"
#: The attribute that stands for a layer's class.
KIND = "__class__"

SCALAR_TYPES = frozenset((bool, int, float, str, type(None)))
#: A tensor or an array with up to this many values is known by all of them, and a larger one by a sketch.
LARGEST_SMALL_TENSOR = 256
#: Members of an attribute are watched to this depth, in containers of up to this many members.
DEEPEST = 3
MOST_MEMBERS = 256

_STANDARD_ATTRIBUTES = frozenset(vars(nn.Module())) | {"_compiled_call_impl", "predict_set"}
_MOST_SCALARS = 4096
_SAMPLED_VALUES = 64
# Loggers, locks, optimisers, loaders and the like change all the time, and other threads may be using them.
_MACHINERY = sys.stdlib_module_names.union(
    ["torch", "torch_speedcp", "lightning", "pytorch_lightning", "torchmetrics", "pandas"],
    ["tqdm", "rich", "loguru", "wandb", "mlflow", "tensorboard", "tensorboardX"],
)
CODE_TYPES = (types.FunctionType, types.BuiltinFunctionType, types.MethodDescriptorType, np.ufunc, type, enum.Enum)


def attribute_names(module: nn.Module, bookkeeping: frozenset[str]) -> list[str]:
    """Return the names of a module's plain attributes, without torch's own and the framework's ``bookkeeping``."""
    is_metric = hasattr(type(module), "add_state")  # it changes with every step
    if is_metric or isinstance(module, torch.jit.ScriptModule):
        return []
    return sorted(vars(module).keys() - _STANDARD_ATTRIBUTES - bookkeeping)


def hooks_in(table: dict[int, Any]) -> list[Any]:
    """Return the hooks that are part of the model. Ours are not, and neither are those that shard it."""
    hooks = users_hooks(table)
    return [hook for hook in hooks if not (getattr(hook, "__module__", None) or "").startswith("torch.distributed")]


def is_scalar(value: Any) -> bool:
    """Return whether this is None, a number or text, of Python or of NumPy."""
    return type(value) in SCALAR_TYPES or isinstance(value, np.integer | np.floating | np.bool_ | np.str_)


def is_collection_of_scalars(value: Any) -> bool:
    """Return whether this is a list, a tuple or a set that is short enough to copy, and holds only scalars."""
    if not isinstance(value, list | tuple | set | frozenset) or len(value) > _MOST_SCALARS:
        return False
    return SCALAR_TYPES.issuperset(map(type, value)) or all(map(is_scalar, value))


def is_numeric_array(value: Any) -> bool:
    """Return whether this is a NumPy array that a tensor could stand for."""
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.itemsize <= 8


def holder_of_members(value: Any) -> dict[Any, Any] | list[Any] | tuple[Any, ...] | None:
    """Return the container in which ``value`` keeps its members, or None if we do not look inside it."""
    if isinstance(value, dict | list | tuple):
        return value
    if isinstance(value, functools.partial):
        return value.keywords
    if isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return vars(value)
    if isinstance(value, (nn.Module, Tensor, *CODE_TYPES)) or _is_machinery(type(value)):  # type: ignore[arg-type]
        return None
    attributes = getattr(value, "__dict__", None)
    return attributes if isinstance(attributes, dict) else None


def members_in(holder: dict[Any, Any] | list[Any] | tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """Return the keys or positions in a container with their values, or none if it is so large that it is data."""
    if len(holder) > MOST_MEMBERS:
        return []
    if isinstance(holder, dict):
        return list(dict.items(holder))
    return list(enumerate(holder))


def slot_values(value: Any) -> list[Any]:
    """Return what an object of the user's keeps in ``__slots__``."""
    values = []
    for slot in _slots_of(type(value)):  # type: ignore[arg-type]
        with suppress(AttributeError):  # it has no value yet
            values.append(slot.__get__(value))
    return values


def identity_of(value: Any) -> Any:
    """Return a token that tells code from other code, and any other object from one of another class.

    The token does not keep ``value`` alive.
    """
    if isinstance(value, types.MethodType):
        return identity_of(value.__func__)
    if isinstance(value, functools.partial):
        return identity_of(value.func)
    if isinstance(value, types.FunctionType):
        return weakref.ref(value)
    return value if isinstance(value, CODE_TYPES) else type(value)


def sample_of(tensor: Tensor) -> Tensor:
    """Return a row with all values of a small dense tensor, or with some from all over a large one."""
    if tensor.numel() <= LARGEST_SMALL_TENSOR:
        return tensor.flatten()
    return tensor.as_strided(*sampling_of(tensor))


def sampling_of(tensor: Tensor) -> tuple[tuple[int], tuple[int]]:
    """Return the size and the stride of a row that samples a dense tensor's memory, or covers it if it is small."""
    span = tensor.numel()
    if not tensor.is_contiguous():
        span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    if span <= LARGEST_SMALL_TENSOR:
        return (span,), (1,)
    # An odd step visits every column of a table whose width is a power of two.
    step = span // _SAMPLED_VALUES | 1
    return ((span - 1) // step + 1,), (step,)


def sample_of_array(array: np.ndarray) -> bytes:
    """Return all values of a small array, or some from all over a large one."""
    if array.size <= LARGEST_SMALL_TENSOR:
        return array.tobytes()
    return array.flat[:: array.size // _SAMPLED_VALUES | 1].tobytes()


def can_be_sampled(tensor: Tensor) -> bool:
    """Return whether a tensor has values in memory. A library that offloads weights may have freed them."""
    return is_dense(tensor) and tensor.data_ptr() != 0


def version_of(tensor: Tensor) -> tuple[int, int]:
    """Return a dense tensor's address and the count of writes to it. Writes through ``.data`` are not counted."""
    return tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version


@functools.lru_cache(maxsize=1024)
def _slots_of(kind: type) -> list[types.MemberDescriptorType]:
    owners = [owner for owner in kind.__mro__ if "__slots__" in vars(owner) and not _is_machinery(owner)]
    members = [member for owner in owners for member in vars(owner).values()]
    return [member for member in members if isinstance(member, types.MemberDescriptorType)]


@functools.lru_cache(maxsize=1024)
def _is_machinery(kind: type) -> bool:
    package = kind.__module__.partition(".")[0]
    return package in _MACHINERY and not kind.__module__.startswith("torch.distributions")
