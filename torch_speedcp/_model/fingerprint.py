"""Tells whether a model still has the weights that a calibration was made for."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.modules import device_and_dtype, layers_by_name, plain_name

_SAMPLED_VALUES = 64
_SAMPLED_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.int64, torch.int32, torch.bool)


class StaleCalibrationError(RuntimeError, ValueError):
    """The model is not the function that the calibration was made for."""


def digest(model: nn.Module) -> dict[str, str]:
    """A hash of each weight, by name. The device, a wider dtype and ``torch.compile`` do not change it.

    A module may leave frozen weights out of its state dict, so that is not the only source.
    """
    state = {plain_name(name): value for name, value in model.state_dict().items()}
    for path, module in layers_by_name(model).items():
        state |= {f"{path}.{name}".lstrip("."): tensor for name, tensor in _own_weights(module)}
    digests = {}
    for name, value in state.items():
        # A quantised layer packs its weights into a tuple.
        tensors = [each for each in (value if isinstance(value, tuple) else [value]) if _has_values(each)]
        if tensors:
            digests[name] = _hash([("", tensor) for tensor in tensors])[:16]
    return digests


@dataclass(slots=True)
class Match:
    """A model that fits a fingerprint. ``foreign`` are its weights that differ, none of which was in use."""

    device: torch.device
    dtype: torch.dtype
    foreign: list[str]


class Fingerprint:
    """The digest of the calibrated weights, and a cheap stamp that says when to compute it again.

    The stamp holds every tensor's address and version counter. Fused optimisers and writes through ``.data`` leave
    those alone, so it also holds a sample of each one's values. ``value`` is one string in format version 1.
    ``unused`` are the weights that took no part in the model's output.
    """

    def __init__(self, value: str | dict[str, str], unused: Sequence[str] = ()) -> None:
        self.value, self.unused = value, list(unused)
        self._stamp: tuple[list[Any], _Sample, Match | None, list[Any]] | None = None

    def match(self, model: nn.Module) -> Match | None:
        packed: list[Any] = []
        tensors, stamp = [each for each in _weights(model, [], packed) if each.layout is torch.strided], self._stamp
        versions = [(each.data_ptr(), each.is_inference() or each._version) for each in tensors] + list(map(id, packed))
        if stamp is None or versions != stamp[0] or not stamp[1].is_unchanged():
            sample, foreign = _Sample(tensors), self._foreign(model)
            match = None if foreign is None else Match(*device_and_dtype(model), foreign)
            stamp = self._stamp = versions, sample, match, packed
        return stamp[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (self.value, self.unused)

    def _foreign(self, model: nn.Module) -> list[str] | None:
        if isinstance(self.value, str):
            state = sorted(
                (plain_name(name), value) for name, value in model.state_dict().items() if _has_values(value)
            )
            return [] if _hash(state) == self.value else None
        found, unused = digest(model), set(self.unused)
        if any(found.get(name) != value and name not in unused for name, value in self.value.items()):
            return None
        return [name for name, value in found.items() if self.value.get(name) != value]


def _has_values(value: Any) -> bool:
    return isinstance(value, Tensor) and not nn.parameter.is_lazy(value)


def _hash(tensors: list[tuple[str, Tensor]]) -> str:
    total = hashlib.sha256()
    for name, value in tensors:
        value = value.detach().cpu()
        total.update(f"{name}{tuple(value.shape)}".encode())
        if value.layout != torch.strided:
            value = value.to_sparse_coo().coalesce()
            total.update(_array(value.indices().contiguous()).data)
            value = value.values()
        value = value.dequantize() if value.is_quantized else value.float() if value.is_floating_point() else value
        total.update(_array(value.contiguous()).reshape(-1).data)
    return total.hexdigest()


def _own_weights(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    passing = getattr(module, "_non_persistent_buffers_set", ())
    for name, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is not None and name not in passing:
            yield name, tensor


def _weights(module: nn.Module, found: list[Tensor], packed: list[Any]) -> list[Tensor]:
    """``packed`` gets the objects in which quantised layers hold their weights, and which they replace as a whole."""
    if "_packed_params" in module.__dict__:
        packed.append(module.__dict__["_packed_params"])
    for tensor in module._parameters.values():
        if type(tensor) is nn.Parameter or _has_values(tensor):
            found.append(tensor)  # type: ignore[arg-type]
    if len(module._buffers):
        found += [each for name, each in _own_weights(module) if name in module._buffers and _has_values(each)]
    for child in module._modules.values():
        if child is not None:
            _weights(child, found, packed)
    return found


class _Sample:
    """Evenly spaced entries of each tensor, as views, and the values that they had at first."""

    def __init__(self, tensors: list[Tensor]) -> None:
        # NumPy reads the CPU's several times faster. The others go by device and dtype, in operators that all have.
        self._arrays: list[np.ndarray] = []
        groups: dict[Any, list[Tensor]] = {}
        for tensor in tensors:
            if tensor.dtype in _SAMPLED_DTYPES and tensor.numel() and type(tensor) in (Tensor, nn.Parameter):
                span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
                step = span // _SAMPLED_VALUES + 1
                view = tensor.detach().as_strided([-(-span // step)], [step])
                if view.is_cpu:
                    self._arrays.append(_array(view))
                else:
                    groups.setdefault((view.device, view.dtype), []).append(view)
        self._groups = list(groups.values())
        self._bytes, self._values = [each.tobytes() for each in self._arrays], list(map(torch.cat, self._groups))

    def is_unchanged(self) -> bool:
        """Ask only while the tensors are at their old addresses."""
        return list(map(np.ndarray.tobytes, self._arrays)) == self._bytes and all(
            map(torch.equal, map(torch.cat, self._groups), self._values)
        )


def _array(tensor: Tensor) -> np.ndarray:
    """A view. ``Tensor.numpy`` would keep the user's tensor from ever being resized."""
    return np.from_dlpack(tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor)
