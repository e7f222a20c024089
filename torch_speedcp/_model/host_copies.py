"""Reading many tensors from a device at once.

Each read makes the host wait for the device, so tensors are packed into a few large buffers before they are read.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

# The packed buffer is all that this adds to the device's memory, and only while it is read.
_BYTES_PER_READ = 1 << 26


def is_dense(tensor: Tensor) -> bool:
    """Return whether a tensor's values lie in ordinary strided memory."""
    if type(tensor) is not Tensor and (torch.nn.parameter.is_lazy(tensor) or hasattr(tensor, "__tensor_flatten__")):
        return False
    return tensor.layout is torch.strided and not (tensor.is_nested or tensor.is_quantized or tensor.is_meta)


def on_host(tensors: Iterable[Tensor]) -> Iterator[Tensor]:
    """Yield the values of dense ``tensors`` on the CPU, in order. One that is there already is not copied."""
    waiting: list[Tensor] = []
    n_bytes = 0
    for tensor in tensors:
        if waiting and n_bytes + tensor.nbytes > _BYTES_PER_READ:
            yield from _read_together(waiting)
            waiting = []
            n_bytes = 0
        waiting.append(tensor.detach().as_subclass(Tensor))
        n_bytes += tensor.nbytes
    yield from _read_together(waiting)


def as_bytes(tensor: Tensor) -> Tensor:
    """Return the values of a dense tensor as one row of bytes."""
    row = tensor.reshape(-1)
    if row.stride() != (1,):
        row = row.clone(memory_format=torch.contiguous_format)
    return row.view(torch.uint8)


def _read_together(tensors: list[Tensor]) -> list[Tensor]:
    """Copy tensors to the CPU with one read of each device."""
    n_elsewhere = sum(not tensor.is_cpu for tensor in tensors)
    if n_elsewhere <= 1:  # there is nothing to pack
        return [tensor.cpu() for tensor in tensors]
    results = list(tensors)
    for device in {tensor.device for tensor in tensors if not tensor.is_cpu}:
        indices = [index for index, tensor in enumerate(tensors) if tensor.device == device]
        packed = torch.cat([as_bytes(tensors[index]) for index in indices]).cpu()
        pieces = packed.split([tensors[index].nbytes for index in indices])
        for index, piece in zip(indices, pieces, strict=True):
            results[index] = torch.empty(tensors[index].shape, dtype=tensors[index].dtype, device="cpu")
            as_bytes(results[index]).copy_(piece)
    return results
