"""Putting a batch's tensors on the device where the model, or a function of the user's, can work with them.

A loader gives CPU tensors, and a model on a GPU wants most of them there. But ``pack_padded_sequence`` wants its
lengths on the CPU, and so does a function that uses NumPy or looks rows up in a table.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_speedcp._model.reading.forward_arguments import Call
from torch_speedcp._model.reading.nested_tensors import map_tensors, tensors_in

CPU = torch.device("cpu")
_MOST_TRIED_ALONE = 8

ResultT = TypeVar("ResultT")


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Return ``tensor`` on ``device``.

    Apple's device has no float64. Such a tensor stays where it is, since it is usually the target, whose digits count.
    """
    if tensor.device == device or _is_unsupported(tensor, device):
        return tensor
    return tensor.to(device)


def to_device(batch: Any, device: torch.device) -> Any:
    """Return a batch of the same structure, with its tensors and numeric arrays on ``device``."""
    if device.type == "cpu":
        return map_tensors(batch, lambda tensor: moved(tensor, device))
    return map_tensors(batch, lambda tensor: moved(tensor, device), lambda value: _moved_by_itself(value, device))


def apply_on_either_device(function: Callable[[Any], ResultT], batch: Any, device: torch.device) -> ResultT:
    """Return ``function(batch)``. If that fails, try the batch on the CPU and on the model's ``device``.

    The function may have been written for either place. If it fails in both, the first error is raised.
    """
    try:
        return function(batch)
    except Exception:
        for place in (CPU, device):
            if any(tensor.device != place for tensor in tensors_in(batch)):
                with suppress(Exception):
                    return function(to_device(batch, place))
        raise


def is_about_devices(error: Exception) -> bool:
    """Return whether ``error`` may say that a tensor is in the wrong place. All of torch's such errors name the CPU."""
    return "cpu" in str(error).lower() and not isinstance(error, torch.OutOfMemoryError)


def placed(call: Call, device: torch.device, cpu_inputs: Collection[str]) -> Call:
    """Return ``call`` with the tensors that ``cpu_inputs`` names on the CPU, and all others on ``device``."""

    def place(name: str, tensor: Tensor) -> Tensor:
        if name in cpu_inputs:
            return tensor.cpu()
        if _is_unsupported(tensor, device):
            tensor = tensor.float()
        return tensor.to(device)

    return _map_named_tensors(call, place)


def likely_cpu_inputs(call: Call) -> list[list[str]]:
    """Return guesses at which tensors of a failed ``call`` belong on the CPU, the likeliest first."""
    tensors: dict[str, Tensor] = {}
    _map_named_tensors(call, tensors.setdefault)
    like_lengths = [name for name, tensor in tensors.items() if tensor.ndim <= 1 and not tensor.is_floating_point()]
    others = [name for name in tensors if name not in like_lengths]

    guesses = [[name] for name in like_lengths[:_MOST_TRIED_ALONE]]
    if len(like_lengths) > 1:
        guesses.append(like_lengths)
    if any(tensor.device == CPU for tensor in tensors.values()):
        guesses.insert(0, [])
    guesses += [[name] for name in others[:_MOST_TRIED_ALONE]]
    if len(tensors) > 1:
        guesses.append(list(tensors))
    return guesses


def _map_named_tensors(call: Call, function: Callable[[str, Tensor], Tensor]) -> Call:
    """Apply ``function(name, tensor)``. The name "1/0" means the first tensor in the argument at position 1."""

    def map_argument(argument: int | str, value: Any) -> Any:
        numbers = itertools.count()
        return map_tensors(value, lambda tensor: function(f"{argument}/{next(numbers)}", tensor))

    args = tuple(map_argument(position, value) for position, value in enumerate(call.args))
    kwargs = {name: map_argument(name, value) for name, value in call.kwargs.items()}
    return Call(args, kwargs)


def _moved_by_itself(value: Any, device: torch.device) -> Any:
    """Call the ``to`` of an object that has one, such as a sparse adjacency matrix, as Lightning does."""
    if isinstance(value, torch.nn.Module | type) or not callable(getattr(value, "to", None)):
        return value
    duplicate = copy.copy(value)  # its method may work in place
    with suppress(TypeError):  # it has another purpose, or the device has no float64
        result = duplicate.to(device)
        return duplicate if result is None else result
    return value


def _is_unsupported(tensor: Tensor, device: torch.device) -> bool:
    return device.type == "mps" and tensor.dtype == torch.float64
