"""Tells whether a model still has the weights that a calibration was made for."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.modules import plain_name

_SAMPLED_VALUES = 64
_SAMPLED_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.int64, torch.int32, torch.bool)


class StaleCalibrationError(RuntimeError, ValueError):
    """The model's weights are not those that the calibration was made for."""


def digest(model: nn.Module) -> str:
    """SHA-256 of the state dict's tensors. The device, a wider dtype and ``torch.compile`` do not change it."""
    state = {plain_name(name): value for name, value in model.state_dict().items()}
    total = hashlib.sha256()
    for name, value in sorted(state.items()):
        if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
            continue
        value = value.detach().cpu()
        total.update(f"{name}{tuple(value.shape)}".encode())
        if value.layout != torch.strided:
            value = value.to_sparse_coo().coalesce()
            total.update(value.indices().contiguous().numpy())
            value = value.values()
        value = value.dequantize() if value.is_quantized else value.float() if value.is_floating_point() else value
        total.update(value.contiguous().numpy().reshape(-1))
    return total.hexdigest()


class Fingerprint:
    """The digest of the calibrated weights, and a cheap stamp that says when to compute it again.

    The stamp holds every tensor's address and version counter. Fused optimisers and writes through ``.data`` leave
    those alone, so it also holds a sample of each one's values.
    """

    def __init__(self, value: str) -> None:
        self.value = value
        self._stamp: tuple[list[tuple[int, int]], list[Tensor]] | None = None

    def matches(self, model: nn.Module) -> bool:
        versions, samples = stamp = _stamp(model)
        if self._stamp is None or versions != self._stamp[0] or not all(map(torch.equal, samples, self._stamp[1])):
            if digest(model) != self.value:
                self._stamp = None
                return False
            self._stamp = stamp
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (self.value,)


def _stamp(model: nn.Module) -> tuple[list[tuple[int, int]], list[Tensor]]:
    versions, samples = [], defaultdict(list)
    with torch.no_grad():
        for module in model.modules():
            for name, tensor in (*module._parameters.items(), *module._buffers.items()):
                if tensor is None or name in module._non_persistent_buffers_set or nn.parameter.is_lazy(tensor):
                    continue
                if tensor.layout == torch.strided:
                    versions.append((tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version))
                    if tensor.dtype in _SAMPLED_DTYPES and (size := tensor.numel()):
                        samples[tensor.device].append(tensor.take(_sample_index(size, tensor.device)))
    return versions, [torch.cat(each) for each in samples.values()]


@lru_cache(maxsize=256)
def _sample_index(size: int, device: torch.device) -> Tensor:
    return torch.arange(0, size, size // _SAMPLED_VALUES + 1, device=device)
