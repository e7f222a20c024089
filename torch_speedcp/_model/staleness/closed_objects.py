"""Telling apart the objects whose members are not watched one by one.

Such an object is *closed*: a frame, a slice, a configuration with slots, a large table, a bound method, a network that
is kept in a plain list, or anything that is nested too deeply. The stamp knows it by its address. When that changes, a
sample of its content tells an equal object, such as a deep copy, from another one.
"""

from __future__ import annotations

import datetime
import decimal
import fractions
import functools
import pathlib
import types
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.staleness import contents

_VALUE_TYPES = (
    complex,
    slice,
    range,
    pathlib.PurePath,
    datetime.date,
    datetime.timedelta,
    decimal.Decimal,
    fractions.Fraction,
)
_CALLABLE_HOLDERS = (types.MethodType, functools.partial)
_TYPES_WITH_CONTENT = (*_VALUE_TYPES, *_CALLABLE_HOLDERS, bytes, Tensor, nn.Module)
_MOST_OBJECTS = 1024


@dataclass
class ContentSample:
    """A bounded sample of what a closed object holds.

    Attributes:
        marks: its kinds of object, its sizes and its scalars.
        rows: some values of each of its tensors. They are still on their device, so that all can be read at once.
    """

    marks: list[Any] = field(default_factory=list)
    rows: list[Tensor] = field(default_factory=list)

    def checksum(self, host_rows: list[Tensor]) -> int:
        """Return a number that stands for the content in this process. ``host_rows`` are the ``rows`` on the CPU."""
        rounded = [row.to(torch.bfloat16) if row.is_floating_point() else row for row in host_rows]
        return hash(repr([self.marks, [row.tolist() for row in rounded]]))


def is_closed(value: Any, depth: int) -> bool:
    """Return whether ``value`` is closed, so that watching its members at this ``depth`` would miss some content."""
    if isinstance(value, _TYPES_WITH_CONTENT):
        return True
    holder = contents.holder_of_members(value)
    if holder is not None:
        return depth >= contents.DEEPEST or len(holder) > contents.MOST_MEMBERS or bool(contents.slot_values(value))
    return _is_frame(value) or isinstance(value, np.ndarray) or bool(contents.slot_values(value))


def sample_content(value: Any, layer_ids: Collection[int]) -> ContentSample:
    """Walk through the first objects that ``value`` leads to. The model's own layers are watched elsewhere."""
    sample = ContentSample()
    visited: dict[int, Any] = {}
    pending = deque([value])
    for _ in range(_MOST_OBJECTS):
        if not pending:
            break
        item = pending.popleft()
        if isinstance(item, str | bytes):
            sample.marks.append(hash(item))
        elif contents.is_scalar(item) or isinstance(item, _VALUE_TYPES):
            sample.marks.append(repr(item))
        elif id(item) not in visited and id(item) not in layer_ids:
            visited[id(item)] = item
            pending += _open(item, sample, layer_ids)
    return sample


def unregistered_weights(module: nn.Module, layer_ids: Collection[int]) -> list[Tensor]:
    """Return the parameters and buffers of a network that the model holds without having it among its layers."""
    parts = [part for part in module.modules() if id(part) not in layer_ids]
    return [weight for part in parts for weight in (*part.parameters(recurse=False), *part.buffers(recurse=False))]


def _open(value: Any, sample: ContentSample, layer_ids: Collection[int]) -> list[Any]:
    """Add what can be said of ``value`` itself to the sample, and return the objects that it holds."""
    if isinstance(value, Tensor):
        _add_tensor(value, sample)
        return []
    if isinstance(value, torch.dtype | torch.device):
        return []
    sample.marks.append(type(value).__qualname__)
    if isinstance(value, nn.Module):
        for weight in unregistered_weights(value, layer_ids):
            _add_tensor(weight, sample)
        return []
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, contents.CODE_TYPES):
        sample.marks.append(id(value))  # code is not copied along with a model
        return []
    if _is_frame(value):
        return [value.shape, value.iloc[:: _step_through(len(value))].to_numpy()]
    if isinstance(value, np.ndarray):
        return [value.shape, value.flat[:: _step_through(value.size)].tolist()]
    if isinstance(value, list | tuple):
        return [len(value), *value[:: _step_through(len(value))]]
    if isinstance(value, dict):
        entries = list(islice(dict.items(value), contents.MOST_MEMBERS))
        return [len(value), *(item for entry in entries for item in entry)]
    return [contents.holder_of_members(value), *contents.slot_values(value)]


def _add_tensor(tensor: Tensor, sample: ContentSample) -> None:
    if nn.parameter.is_lazy(tensor) or tensor.is_nested:
        return
    sample.marks.append(tuple(tensor.shape))
    parts = [tensor.detach()]
    if tensor.layout is torch.sparse_coo:
        parts = [tensor._indices(), tensor._values()]  # noqa: SLF001 (the public ones need a coalesced tensor)
    elif tensor.layout is torch.sparse_csr:
        parts = [tensor.col_indices(), tensor.detach().values()]
    for part in filter(contents.can_be_sampled, parts):
        if part.is_complex():
            part = torch.view_as_real(part.resolve_conj())
        # Sampling by position, and not by address, gives the same values in any memory format.
        sample.rows.append(part.flatten()[:: _step_through(part.numel())].clone())


def _step_through(n_items: int) -> int:
    """Return an odd step that samples a few hundred of ``n_items`` at most."""
    return n_items // contents.MOST_MEMBERS | 1


def _is_frame(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") and hasattr(type(value), "iloc")
