"""Telling whether a model still has the weights that a calibration was made for."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._model.host_copies import is_dense, on_host
from torch_speedcp._model.module_utils import layers_by_name, own_weights, plain_name

#: The norm of a tensor and three fixed projections of it.
Sketch = list[float]

HALF_DTYPES = (torch.bfloat16, torch.float16)
_SKETCH_BLOCK = 1 << 20
_FREQUENCIES = (0.7, 1.3, 2.4)
_DIGEST_LENGTH = 16
_REWRITING_TOLERANCE = 1e-5
_HALF_TOLERANCE = 2e-2


class StaleCalibrationError(RuntimeError, ValueError):
    """The model is not the function that the calibration was made for, so the guarantee would not hold.

    Undo the change to the model, or calibrate again.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalHead, StaleCalibrationError
        >>> model = torch.nn.Linear(2, 1)
        >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(model)
        >>> model.reset_parameters()
        >>> try:
        ...     predictor(torch.randn(3, 2))
        ... except StaleCalibrationError:
        ...     print("calibrate again")
        calibrate again
    """


@dataclass
class WeightChanges:
    """How a model differs from a fingerprint that it still matches.

    Attributes:
        foreign: weights that are new, or were unused and have changed. The model is stale if a pass uses one.
        doubtful: buffers that have changed, perhaps only because the model wrote to them.
    """

    foreign: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)


@dataclass
class Fingerprint:
    """What identifies a model's weights.

    Attributes:
        digests: a hash of each weight by name. In format version 1 it is one hash of them all.
        unused: the weights that took no part in the output.
        rewritten: for each weight that the model writes to as it runs, sketches of the values that it was seen to have.
        carried: the buffers in which the model carries state from one pass to the next. They may hold anything.
        rounded: for each weight, its hashes after rounding to each of ``HALF_DTYPES``.
        has_packed_objects: False for older formats, which left out the weights of a quantised recurrent layer.
    """

    digests: str | dict[str, str]
    unused: Sequence[str] = ()
    rewritten: dict[str, list[Sketch]] = field(default_factory=dict)
    carried: Sequence[str] = ()
    rounded: dict[str, list[str]] = field(default_factory=dict)
    has_packed_objects: bool = True

    @staticmethod
    def of(model: nn.Module) -> Fingerprint:
        """Hash the model's weights, as they are and as they would be in half precision."""
        digests = {}
        rounded = {}
        for name, tensors in _host_weights(model):
            digests[name] = _digest_of(tensors)
            if all(tensor.is_floating_point() and is_dense(tensor) for tensor in tensors):
                halves = [half for half in HALF_DTYPES if half != tensors[0].dtype]
                rounded[name] = [_digest_of([tensor.to(half).float() for tensor in tensors]) for half in halves]
        return Fingerprint(digests, rounded=rounded)

    @property
    def written(self) -> list[str]:
        """All the weights that the model writes to as it runs."""
        return [*self.rewritten, *self.carried]

    def state_dict(self) -> dict[str, Any]:
        """Return the keys that describe the weights in a stored calibration."""
        return {
            "weights": self.digests,
            "unused_weights": list(self.unused),
            "rewritten_weights": self.rewritten,
            "carried_weights": list(self.carried),
            "rounded_weights": self.rounded,
            "has_packed_objects": self.has_packed_objects,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Fingerprint:
        """Read the fingerprint in a stored calibration of any version."""
        return Fingerprint(
            digests=state["weights"],
            unused=state.get("unused_weights", ()),
            rewritten=state.get("rewritten_weights", {}),
            carried=state.get("carried_weights", ()),
            rounded=state.get("rounded_weights", {}),
            has_packed_objects=state.get("has_packed_objects", False),
        )

    def differing(self, model: nn.Module) -> WeightChanges | None:
        """Return the changes that the calibration can live with, or None if the model has other weights."""
        if isinstance(self.digests, str):
            return WeightChanges() if _digest_of_version_1(model) == self.digests else None
        expected = {plain_name(name): value for name, value in self.digests.items()}
        present = digest(model, self.has_packed_objects)
        changed = {name for name in present.keys() | expected.keys() if present.get(name) != expected.get(name)}
        changed -= {name for name in changed if present.get(name) in self.rounded.get(name, ())}
        changed -= set(self.carried)
        for name, now in sketches(model, changed & self.rewritten.keys()).items():
            tolerance = _REWRITING_TOLERANCE if weights_by_name(model)[name].itemsize > 2 else _HALF_TOLERANCE
            if any(same_sketch(now, seen, tolerance) for seen in self.rewritten[name]):
                changed.remove(name)

        weights = weights_by_name(model)
        doubtful = {name for name in changed & self.rewritten.keys() if _is_buffer(weights.get(name))}
        changed -= doubtful
        unused = set(map(plain_name, self.unused))
        foreign = changed & present.keys()
        # The use of a weight can be watched only if it is a parameter or a buffer.
        if (changed & expected.keys()) - unused or foreign - weights.keys():
            return None
        return WeightChanges(sorted(foreign), sorted(doubtful))


def digest(model: nn.Module, with_packed_objects: bool = True) -> dict[str, str]:
    """Return a hash of each weight by name. The device, a wider dtype and a wrapper do not change it."""
    return {name: _digest_of(tensors) for name, tensors in _host_weights(model, with_packed_objects)}


def weights_by_name(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and persistent buffers, also those that a module leaves out of its state dict."""
    layers = layers_by_name(model).items()
    return {f"{path}.{name}".lstrip("."): tensor for path, module in layers for name, tensor in own_weights(module)}


def sketch(tensor: Tensor) -> Sketch:
    """Return the norm and a few fixed projections of a CPU tensor, by which values can be compared up to rounding."""
    total = torch.zeros(1 + len(_FREQUENCIES), dtype=torch.float64, device="cpu")
    for number, block in enumerate(tensor.detach().flatten().split(_SKETCH_BLOCK)):
        values = block.double().nan_to_num(0, 0, 0)
        positions = torch.arange(len(values), dtype=torch.float64, device="cpu").add_(number + 1).pow_(1.5)
        projections = [values @ (positions * frequency).sin_() for frequency in _FREQUENCIES]
        total += torch.stack([values @ values, *projections])
    return [float(total[0].sqrt()), *total[1:].tolist()]


def sketches(model: nn.Module, names: Collection[str]) -> dict[str, Sketch]:
    """Sketch the named weights. An embedding with ``max_norm`` is taken as it will be once every row has been used."""
    if not names:
        return {}
    layers = layers_by_name(model)
    weights = {name: weight for name, weight in weights_by_name(model).items() if name in names and is_dense(weight)}
    results = {}
    for name, values in zip(weights, on_host(weights.values()), strict=True):
        module: Any = layers[name.rpartition(".")[0]]
        if limits_rows(module):
            values = values.renorm(module.norm_type, 0, module.max_norm)
        results[name] = sketch(values)
    return results


def same_sketch(first: Sketch, second: Sketch, tolerance: float) -> bool:
    """Return whether two sketches agree, up to ``tolerance`` times the first one's norm."""
    return all(abs(a - b) <= tolerance * first[0] for a, b in zip(first, second, strict=True))


def limits_rows(module: nn.Module) -> bool:
    """Return whether a module shortens each row of its weight at that row's first use."""
    return isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.max_norm is not None


class UsedTensors(TorchFunctionMode):
    """Collects the ``ids`` of the tensors that this thread passes to operators."""

    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        # Asking for a weight's shape, dtype or device is no use of it.
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in ("__get__", "is_floating_point", "size"):
            for argument in (*args, *kwargs.values()):
                self.ids.update(map(id, argument if isinstance(argument, tuple | list) else [argument]))
        return result


def _is_buffer(weight: Tensor | None) -> bool:
    return weight is not None and not isinstance(weight, nn.Parameter)


def _host_weights(model: nn.Module, with_packed_objects: bool = True) -> Iterator[tuple[str, list[Tensor]]]:
    """Yield each weight's name and its tensors, of which a packed weight has several. Dense ones are on the CPU."""
    state = {plain_name(name): value for name, value in model.state_dict().items()} | weights_by_name(model)
    tensors_by_name = {name: _tensors_in(value, with_packed_objects) for name, value in state.items()}
    dense = on_host(tensor for tensors in tensors_by_name.values() for tensor in tensors if is_dense(tensor))
    for name, tensors in tensors_by_name.items():
        if tensors:
            yield name, [next(dense) if is_dense(tensor) else tensor for tensor in tensors]


def _tensors_in(value: Any, with_packed_objects: bool) -> list[Tensor]:
    """Return the tensors in an entry of a state dict. A quantised layer packs its own into tuples and C++ objects."""
    if isinstance(value, Tensor):
        return [] if nn.parameter.is_lazy(value) else [value]
    if isinstance(value, torch.ScriptObject) and with_packed_objects:
        return _tensors_in_packed(value)
    if isinstance(value, tuple):
        return [item for item in value if isinstance(item, Tensor)]
    return []


def _tensors_in_packed(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, torch.ScriptObject) and value._has_method("__getstate__"):  # type: ignore[attr-defined]  # noqa: SLF001
        return _tensors_in_packed(value.__getstate__())
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in _tensors_in_packed(item)]
    return []


def _digest_of(tensors: Iterable[Tensor]) -> str:
    return _hash([("", tensor) for tensor in tensors])[:_DIGEST_LENGTH]


def _digest_of_version_1(model: nn.Module) -> str:
    state = {plain_name(name): value for name, value in model.state_dict().items()}
    names = sorted(name for name, value in state.items() if isinstance(value, Tensor) and _tensors_in(value, False))
    return _hash([(name, state[name]) for name in names])


def _hash(named_tensors: list[tuple[str, Tensor]]) -> str:
    total = hashlib.sha256()
    for name, tensor in named_tensors:
        total.update(f"{name}{tuple(tensor.shape)}".encode())
        for values in _plain_values(tensor.detach()):
            # ``Tensor.numpy`` would keep the user's tensor from ever being resized.
            total.update(np.from_dlpack(values.contiguous()).reshape(-1).data)
    return total.hexdigest()


def _plain_values(tensor: Tensor) -> Iterator[Tensor]:
    """Yield the dense CPU tensors that make up ``tensor``, with floats in single precision."""
    if hasattr(tensor, "full_tensor"):
        tensor = tensor.full_tensor()  # all ranks take part in this
    if hasattr(tensor, "__tensor_flatten__"):
        for name in tensor.__tensor_flatten__()[0]:
            yield from _plain_values(getattr(tensor, name))
        return
    values = tensor.cpu()
    if values.layout != torch.strided:
        values = values.to_sparse_coo().coalesce()
        yield values.indices()
        values = values.values()
    if values.is_quantized:
        yield values.dequantize()
    elif values.is_floating_point():
        yield values.float()
    else:
        yield values
