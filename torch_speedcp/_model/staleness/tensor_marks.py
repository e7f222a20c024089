"""Telling cheaply whether some tensors have been replaced or written to, without keeping any of them alive."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.host_copies import is_dense
from torch_speedcp._model.staleness import contents


class TensorMarks:
    """The addresses and version counters of some tensors, and samples of their values, with one read of each device.

    The samples are needed because fused optimisers and writes through ``.data`` leave the other two alone.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        # The marks are tested before every request, so what can be worked out once is worked out here.
        self._are_plain = all(type(tensor) in (Tensor, nn.Parameter) and is_dense(tensor) for tensor in tensors)
        dense, self._others = self._unpacked(tensors)
        self._versions = list(map(contents.version_of, dense))
        self._samplers = _samplers_for(dense)
        self.samples = self._samples_of(dense)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TensorMarks):
            return NotImplemented
        return self._versions == other._versions and self._others == other._others and self.samples == other.samples

    def are_those_of(self, tensors: list[Tensor]) -> bool:
        """Return whether ``tensors`` have these marks. No device is read if their versions already differ."""
        dense, others = self._unpacked(tensors)
        try:
            versions = list(map(contents.version_of, dense))
            return versions == self._versions and others == self._others and self._samples_of(dense) == self.samples
        except (AttributeError, RuntimeError, ValueError):  # a tensor has become one of another kind or size
            return False

    def _unpacked(self, tensors: list[Tensor]) -> tuple[list[Tensor], list[_SameObject]]:
        """Return the dense tensors among and inside ``tensors``, and a token for each of any other kind."""
        if self._are_plain:
            return tensors, []
        dense = []
        others = []
        for tensor in _without_wrappers(tensors):
            if isinstance(tensor, Tensor) and is_dense(tensor):
                dense.append(tensor.as_subclass(Tensor))
            else:
                others.append(_SameObject(tensor))
        return dense, others

    def _samples_of(self, dense: list[Tensor]) -> list[bytes]:
        """Return the sampled values on each device."""
        with torch.set_grad_enabled(False):
            return [_read_together([sampler.row_of(dense) for sampler in samplers]) for samplers in self._samplers]


class _Sampler:
    """Samples tensors of one device and dtype, which it knows by their positions in a list."""

    def __init__(self, dense: list[Tensor], positions: list[int]) -> None:
        self._small = []
        self._large = []
        for position in positions:
            if dense[position].numel() <= contents.LARGEST_SMALL_TENSOR:
                self._small.append(position)
            else:
                self._large.append((position, *contents.sampling_of(dense[position])))

    def row_of(self, dense: list[Tensor]) -> Tensor:
        """Return all values of the small tensors and some of each large one."""
        rows = [dense[position].flatten() for position in self._small]
        rows += [dense[position].as_strided(size, stride) for position, size, stride in self._large]
        return torch.cat(rows)


class _SameObject:
    """Equal to another of its class if both were made for one object that is still alive."""

    def __init__(self, value: Any) -> None:
        self.reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.reference() is other.reference() is not None


def _samplers_for(dense: list[Tensor]) -> list[list[_Sampler]]:
    """Return, for each device, a sampler for each dtype."""
    positions: dict[torch.device, dict[torch.dtype, list[int]]] = defaultdict(lambda: defaultdict(list))
    for position, tensor in enumerate(dense):
        if tensor.data_ptr() != 0:  # an empty shard or an offloaded weight has no values
            positions[tensor.device][tensor.dtype].append(position)
    return [[_Sampler(dense, group) for group in by_dtype.values()] for by_dtype in positions.values()]


def _read_together(rows: list[Tensor]) -> bytes:
    """Read rows from one device at once. They are joined as bytes, since a common dtype would round some."""
    if len(rows) == 1 and rows[0].dtype is torch.float32:
        return rows[0].cpu().numpy().tobytes()
    return torch.cat([row.view(torch.uint8) for row in rows]).cpu().numpy().tobytes()


def _without_wrappers(tensors: list[Any]) -> Iterator[Any]:
    """Yield the tensors. For one that wraps others, as a quantised or a sharded weight does, yield those."""
    for tensor in tensors:
        if hasattr(type(tensor), "__tensor_flatten__"):
            members = [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]
            yield from _without_wrappers([member for member in members if isinstance(member, Tensor)])
        else:
            yield tensor
