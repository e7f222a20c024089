"""Telling cheaply whether some tensors have been replaced or written to, without keeping any of them alive.

A tensor's *marks* are its address, torch's count of the writes to it, and a sample of its values.
"""

from __future__ import annotations

import ctypes
import operator
import weakref
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, UntypedStorage, nn

from torch_speedcp._model.host_copies import is_dense
from torch_speedcp._model.staleness import contents

_VERSION = operator.attrgetter("_version")
#: The ``struct`` format of an unsigned integer with this many bytes.
_FORMATS: dict[int, Any] = {1: "B", 2: "H", 4: "I", 8: "Q"}


class TensorMarks:
    """The addresses and version counters of some tensors, and samples of their values, with one read of each device.

    The samples are needed because fused optimisers and writes through ``.data`` leave the other two alone.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        self.versions: list[Any] = []
        samples: dict[torch.device, list[Tensor]] = defaultdict(list)
        with torch.no_grad():
            for tensor in tensors:
                _mark_tensor(tensor, self.versions, samples)
            self.samples = [_joined_bytes(rows) for rows in samples.values()]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorMarks) and self.versions == other.versions and self.samples == other.samples


class WeightMarks(TensorMarks):
    """The marks of a model's weights, which are tested before every request. On a CPU the test calls no torch operator.

    Sampling through torch would add up to a whole forward pass to a small network's request, and a lasting view would
    keep a weight's memory alive. So the samples are read by address, through *windows*, which are memoryviews that own
    nothing. That is safe because the windows are only read, and only while we hold storages that have just been seen at
    the same addresses and with the same sizes.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__(tensors)
        self._windows: list[memoryview] | None = None
        if all(map(_is_plain_cpu_memory, tensors)):
            storages = list(map(Tensor.untyped_storage, tensors))
            self._places = _places(tensors, storages)
            self._windows = list(map(_window_onto, tensors))
            self._window_bytes = list(map(memoryview.tobytes, self._windows))

    def are_those_of(self, tensors: list[Tensor]) -> bool:
        """Return whether ``tensors`` have these marks."""
        if self._windows is None:
            return TensorMarks(tensors) == self
        try:
            storages = list(map(Tensor.untyped_storage, tensors))  # these keep the memory alive while it is read
            is_in_place = _places(tensors, storages) == self._places
        except (RuntimeError, TypeError, ValueError):  # one of them is no longer a plain tensor
            return False
        return is_in_place and list(map(memoryview.tobytes, self._windows)) == self._window_bytes


class _SameObject:
    """Equal to another of its class if both were made for one object that is still alive."""

    def __init__(self, value: Any) -> None:
        self.reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.reference() is other.reference() is not None


def _mark_tensor(tensor: Any, versions: list[Any], samples: dict[torch.device, list[Tensor]]) -> None:
    if isinstance(tensor, Tensor) and contents.can_be_sampled(tensor):
        versions.append(contents.version_of(tensor))
        samples[tensor.device].append(contents.sample_of(tensor.as_subclass(Tensor)))
    elif isinstance(tensor, Tensor) and is_dense(tensor):
        # An empty shard must not seem to change on one rank alone, since all ranks have to hash the weights together.
        versions.append(contents.version_of(tensor))
    elif hasattr(type(tensor), "__tensor_flatten__"):  # it wraps others, as a quantised or a sharded weight does
        for name in tensor.__tensor_flatten__()[0]:
            if isinstance(getattr(tensor, name), Tensor):
                _mark_tensor(getattr(tensor, name), versions, samples)
    else:
        versions.append(_SameObject(tensor))


def _joined_bytes(samples: list[Tensor]) -> bytes:
    """Read samples from one device at once. They are joined as bytes, since a common dtype would round some."""
    samples_by_dtype = defaultdict(list)
    for sample in samples:
        samples_by_dtype[sample.dtype].append(sample)
    rows = [torch.cat(group).view(torch.uint8) for group in samples_by_dtype.values()]
    joined = rows[0] if len(rows) == 1 else torch.cat(rows)
    return joined.cpu().numpy().tobytes()


def _is_plain_cpu_memory(tensor: Any) -> bool:
    if type(tensor) not in (Tensor, nn.Parameter) or not contents.can_be_sampled(tensor):
        return False
    return tensor.is_cpu and tensor.numel() > 0 and tensor.itemsize in _FORMATS and not tensor.is_inference()


def _places(tensors: list[Tensor], storages: list[UntypedStorage]) -> list[int]:
    """Return the bounds of each tensor's memory, where the tensor starts in it, and the count of writes to it."""
    return [
        *map(UntypedStorage.data_ptr, storages),
        *map(UntypedStorage.nbytes, storages),
        *map(Tensor.data_ptr, tensors),
        *map(_VERSION, tensors),
    ]


def _window_onto(tensor: Tensor) -> memoryview:
    """Return a sample of a CPU tensor's memory. It owns nothing, so it may be read only while that memory is held."""
    (count,), (step,) = contents.sampling_of(tensor)
    n_bytes = ((count - 1) * step + 1) * tensor.itemsize
    memory = (ctypes.c_char * n_bytes).from_address(tensor.data_ptr())
    return memoryview(memory).cast("B").cast(_FORMATS[tensor.itemsize])[::step]
