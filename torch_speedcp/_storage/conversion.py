"""The one conversion that everything passes through before it is stored.

A default ``torch.load`` refuses a whole file if it finds a single NumPy number, enum or other object in it. Such values
reach our state from the user's options and from the model's attributes, so no state is written without this step.
"""

from __future__ import annotations

import enum
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

_BUILTIN_LEAVES = (type(None), bool, int, float, str)


def as_builtins(value: Any) -> Any:
    """Return ``value`` as builtins and plain CPU tensors, which ``torch.load(weights_only=True)`` accepts.

    Dicts, lists and tuples are copied, and their keys are converted too. A plain CPU tensor is not copied.

    Raises:
        TypeError: if some part has no such form.
    """
    if type(value) in _BUILTIN_LEAVES:
        return value
    if isinstance(value, Tensor):
        return value.detach().as_subclass(Tensor).cpu()
    if isinstance(value, Mapping):
        return {as_builtins(key): as_builtins(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(as_builtins(item) for item in value)
    if isinstance(value, list | range):
        return [as_builtins(item) for item in value]
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            return torch.from_numpy(value.copy())
        return as_builtins(value.tolist())
    return _as_builtin_leaf(value)


def _as_builtin_leaf(value: Any) -> Any:
    """Return an enum, a NumPy scalar or a subclass of a number or string as the plain Python value."""
    if isinstance(value, enum.Enum):
        return as_builtins(value.value)
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, str):
        return str(value)
    raise TypeError(
        f"{value!r} cannot be stored, since a file holds only numbers, text and tensors; pass one of those in place "
        f"of the {type(value).__name__}"
    )
