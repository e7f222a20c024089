"""Telling whether a model still has the weights that a calibration was made for."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._model.module_utils import layers_by_name, own_weights, plain_name

_SKETCH_BLOCK = 1 << 20
_FREQUENCIES = (0.7, 1.3, 2.4)


class StaleCalibrationError(RuntimeError, ValueError):
    """The model is not the function that the calibration was made for."""


@dataclass
class Fingerprint:
    """``digests`` has a hash of each weight by name; in format version 1 it is one hash of them all.

    ``unused`` weights took no part in the output. ``rewritten`` ones are changed by the model itself as it runs, and
    so are also known by sketches of the values that they were seen to have.
    """

    digests: str | dict[str, str]
    unused: Sequence[str] = ()
    rewritten: dict[str, list[list[float]]] = field(default_factory=dict)

    def differing(self, model: nn.Module) -> list[str] | None:
        """The weights that are new, or unused and changed. None if any other has changed."""
        if isinstance(self.digests, str):
            state = sorted((plain_name(name), each) for name, each in model.state_dict().items() if _has_values(each))
            return [] if _hash(state) == self.digests else None
        found, expected = digest(model), {plain_name(name): value for name, value in self.digests.items()}
        changed = {name for name in found.keys() | expected.keys() if found.get(name) != expected.get(name)}
        for name, now in sketches(model, changed & self.rewritten.keys()).items():
            if any(same_sketch(now, each, 1e-5) for each in self.rewritten[name]):
                changed.remove(name)
        if (changed & expected.keys()) - set(map(plain_name, self.unused)):
            return None
        return sorted(changed & found.keys())


def digest(model: nn.Module) -> dict[str, str]:
    """A hash of each weight, by name. The device, a wider dtype and a wrapper do not change it.

    A module may leave frozen weights out of its state dict, so that is not the only source.
    """
    state = {plain_name(name): value for name, value in model.state_dict().items()} | weights_by_name(model)
    digests, known = {}, dict[int, str]()
    for name, value in state.items():
        # A quantised layer packs its weights into a tuple.
        tensors = [each for each in (value if isinstance(value, tuple) else [value]) if _has_values(each)]
        if tensors:
            digests[name] = known[id(value)] = known.get(id(value)) or _hash([("", each) for each in tensors])[:16]
    return digests


def weights_by_name(model: nn.Module) -> dict[str, Tensor]:
    layers = layers_by_name(model).items()
    return {f"{path}.{name}".lstrip("."): tensor for path, module in layers for name, tensor in own_weights(module)}


def sketch(tensor: Tensor) -> list[float]:
    """The norm and a few fixed projections, by which values can be compared up to rounding."""
    total = torch.zeros(1 + len(_FREQUENCIES), dtype=torch.float64, device="cpu")
    for number, block in enumerate(tensor.detach().flatten().split(_SKETCH_BLOCK)):
        values = block.cpu().double().nan_to_num(0, 0, 0)
        places = torch.arange(len(values), dtype=torch.float64, device="cpu").add_(number + 1).pow_(1.5)
        total += torch.stack([values @ values, *(values @ (places * each).sin_() for each in _FREQUENCIES)])
    return [float(total[0].sqrt()), *total[1:].tolist()]


def sketches(model: nn.Module, names: set[str]) -> dict[str, list[float]]:
    """Of the named weights. An embedding with ``max_norm`` is taken as it will be once every row has been used."""
    found, layers = {}, layers_by_name(model) if names else {}
    for name, weight in weights_by_name(model).items() if names else ():
        module = layers[name.rpartition(".")[0]]
        if name in names and weight.layout == torch.strided and not weight.is_quantized:
            limited = weight.detach().renorm(module.norm_type, 0, module.max_norm) if limits_rows(module) else weight  # type: ignore[arg-type]
            found[name] = sketch(limited)
    return found


def limits_rows(module: nn.Module) -> bool:
    """Whether it shortens each row of its weight at that row's first use."""
    return isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.max_norm is not None


def same_sketch(first: list[float], second: list[float], tolerance: float) -> bool:
    return all(abs(a - b) <= tolerance * first[0] for a, b in zip(first, second, strict=True))


class UsedTensors(TorchFunctionMode):
    """Collects the ``ids`` of the tensors that this thread passes to operators."""

    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for a weight's shape, dtype or device is no use of it.
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in ("__get__", "is_floating_point", "size"):
            for value in (*args, *(kwargs or {}).values()):
                self.ids.update(map(id, value if isinstance(value, tuple | list) else [value]))
        return result


def as_array(tensor: Tensor) -> np.ndarray:
    """A view. ``Tensor.numpy`` would keep the user's tensor from ever being resized."""
    if tensor.is_floating_point() and tensor.dtype not in (torch.float32, torch.float64):
        tensor = tensor.view(torch.int16)
    return np.from_dlpack(tensor)


def _has_values(value: Any) -> bool:
    return isinstance(value, Tensor) and not nn.parameter.is_lazy(value)


def _hash(tensors: list[tuple[str, Tensor]]) -> str:
    total = hashlib.sha256()
    for name, tensor in tensors:
        total.update(f"{name}{tuple(tensor.shape)}".encode())
        for part in _plain_parts(tensor.detach()):
            total.update(as_array(part.contiguous()).reshape(-1).data)
    return total.hexdigest()


def _plain_parts(tensor: Tensor) -> Iterator[Tensor]:
    tensor = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor  # all ranks take part in this
    if hasattr(tensor, "__tensor_flatten__"):
        for name in tensor.__tensor_flatten__()[0]:
            yield from _plain_parts(getattr(tensor, name))
        return
    value = tensor.cpu()
    if value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce()
        yield value.indices()
        value = value.values()
    yield value.dequantize() if value.is_quantized else value.float() if value.is_floating_point() else value
