"""From a loader's batch to the arguments of ``forward`` and the target."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

from torch import Tensor, nn

TARGET_KEYS = ("y", "label", "labels", "target", "targets")
_WHOLE_BATCH_NAMES = ("batch", "data", "graph", "sample", "inputs", "features")

Call = tuple[tuple[Any, ...], dict[str, Any]]


def is_graph(value: Any) -> bool:
    return any(kind.__module__.startswith("torch_geometric.data") for kind in type(value).__mro__)


@dataclass(frozen=True)
class Signature:
    """The named parameters of a ``forward``. ``fillable`` are those, in order, that a tuple's items may go to."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    fillable: tuple[str, ...]
    takes_args: bool
    takes_kwargs: bool


def _signature(module: Any) -> Signature:
    kind: Any = type(module)
    return _class_signature(kind)


@lru_cache(maxsize=64)
def _class_signature(kind: Any) -> Signature:
    try:
        parameters = list(inspect.signature(kind.forward).parameters.values())[1:]
    except (TypeError, ValueError, AttributeError):
        return Signature((), (), (), True, True)
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    fillable = []
    for each in named:
        if each.default is not each.empty and (each.default is not None or each.name in TARGET_KEYS):
            break
        fillable.append(each.name)
    return Signature(
        tuple(each.name for each in named if each.default is each.empty),
        tuple(each.name for each in named if each.default is not each.empty),
        tuple(fillable),
        any(each.kind == each.VAR_POSITIONAL for each in parameters),
        any(each.kind == each.VAR_KEYWORD for each in parameters),
    )


@dataclass(frozen=True)
class BatchForm:
    """How the calibration batches were laid out, which tells what a batch without its target means.

    ``n_items`` counts the items of a tuple, its target included, and ``nested`` says that the first is a tuple
    itself. A dict has a ``target_key``, and an ``input_key`` if it has just one input.
    """

    n_items: int = 0
    nested: bool = False
    target_key: str | None = None
    input_key: str | None = None

    @staticmethod
    def of(batch: Any, module: nn.Module) -> BatchForm:
        if is_graph(batch):
            return BatchForm()
        if isinstance(batch, Mapping):
            keys = [key for key in TARGET_KEYS if key in batch]
            if len(keys) != 1:
                _ask(f"exactly one of the keys {TARGET_KEYS} must hold the target, but the batch has {list(batch)}")
            inputs = [key for key in batch if key != keys[0] and isinstance(batch[key], Tensor)]
            return BatchForm(target_key=keys[0], input_key=inputs[0] if len(inputs) == 1 else None)
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            _ask(f"a calibration batch needs inputs and a target, but this one is a lone {type(batch).__name__}")
        signature, n_inputs = _signature(module), len(batch) - 1
        fits = len(signature.required) <= n_inputs and (n_inputs <= len(signature.fillable) or signature.takes_args)
        if n_inputs > 1 and not fits:
            _ask(f"the batch has {len(batch)} items and forward takes {signature.fillable}, so the target is unclear")
        return BatchForm(n_items=len(batch), nested=isinstance(batch[0], tuple | list))

    def restored(self, batch: Any) -> Any:
        """Bare inputs in the container that the calibration batches had."""
        if self.n_items == 0:
            return {self.input_key: batch} if self.input_key and isinstance(batch, Tensor) else batch
        if not isinstance(batch, tuple | list) or (self.nested and not isinstance(batch[0], tuple | list)):
            batch = [batch]
        if len(batch) not in (self.n_items, self.n_items - 1):
            raise ValueError(
                f"the calibration batches had {self.n_items - 1} input(s) and a target, but this batch has "
                f"{len(batch)} item(s); pass it as the loader gives it, with or without its target"
            )
        return batch

    def with_target(self, batch: Any, make: Callable[[], Tensor]) -> Any:
        """``batch`` with a stand-in target if it has none, for hooks that unpack one."""
        if self.n_items and len(batch) < self.n_items:
            return [*batch, make()]
        if self.target_key and isinstance(batch, Mapping) and self.target_key not in batch:
            return {**batch, self.target_key: make()}
        return batch

    def without_target(self, batch: Any) -> Any:
        if self.n_items:
            return batch[: self.n_items - 1]
        return {key: value for key, value in batch.items() if key != self.target_key}

    def require_one_target(self, batch: Any, module: nn.Module, output: Tensor) -> None:
        """In (x, y, weight), y would fit an optional parameter of ``forward`` as well as a mask does."""
        for position in range(max(1, len(_signature(module).required)), self.n_items - 1):
            item = batch[position]
            has_rows = isinstance(item, Tensor) and item.shape[:1] == output.shape[:1] and item.numel() > 0
            if has_rows and output.numel() % item.numel() == 0:
                _ask(f"item {position} of the batch, of shape {tuple(item.shape)}, could be the target or an input")

    def split(self, batch: Any, module: nn.Module) -> tuple[Call, Any]:
        """The call and the target, which is None if the batch has none."""
        if self.n_items:
            inputs, target = batch[: self.n_items - 1], batch[-1] if len(batch) == self.n_items else None
            return _call(inputs[0], module) if len(inputs) == 1 else (tuple(inputs), {}), target
        if isinstance(batch, Mapping) and not is_graph(batch):
            return _call(self.without_target(batch), module, self.input_key), batch.get(self.target_key)
        return _call(batch, module), getattr(batch, "y", None)


def own_split(batch: Any, split_batch: Callable[[Any], Any], module: nn.Module) -> tuple[Call, Any]:
    """``split_batch(batch)`` gives (inputs, target): a tuple of inputs is passed by position, a dict by name."""
    pair = (batch, None) if isinstance(batch, Tensor) else split_batch(batch)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("split_batch must return (inputs, target), with None for a missing target")
    inputs, target = pair
    return (tuple(inputs), {}) if isinstance(inputs, tuple) else _call(inputs, module), target


def _call(inputs: Any, module: nn.Module, only_key: str | None = None) -> Call:
    signature = _signature(module)
    if is_graph(inputs):
        return _graph_call(inputs, signature)
    if isinstance(inputs, Mapping):
        return _dict_call(inputs, signature, only_key)
    if isinstance(inputs, tuple | list) and (len(signature.required) > 1 or signature.takes_args):
        return tuple(inputs), {}
    if len(signature.required) > 1:
        _ask(f"forward takes {signature.required}, but the batch has one input")
    return (inputs,), {}


def _dict_call(inputs: Mapping[str, Any], signature: Signature, only_key: str | None) -> Call:
    named = {key: value for key, value in inputs.items() if key in signature.required + signature.optional}
    if set(signature.required) <= set(named):
        if named or signature.takes_kwargs:
            _require_no_near_miss(inputs, signature)
            return (), dict(inputs) if signature.takes_kwargs else named
    elif len(signature.required) == 1:
        if only_key is None or signature.required[0] in ("batch", "sample"):
            if signature.required[0] in _WHOLE_BATCH_NAMES:
                return (inputs,), {}
        else:
            return (inputs[only_key],), {}
    _ask(f"forward takes {signature.required + signature.optional}, which does not match the keys {list(inputs)}")


def _require_no_near_miss(inputs: Mapping[str, Any], signature: Signature) -> None:
    """A tensor under ``attention_mask`` is probably meant for an optional ``mask``, and must not be dropped."""
    unused = [key for key in inputs.keys() - {*signature.required, *signature.optional} if isinstance(key, str)]
    for key in unused:
        for name in sorted(set(signature.optional) - inputs.keys() - set(TARGET_KEYS)):
            words, wanted = set(key.split("_")), set(name.split("_"))
            if isinstance(inputs[key], Tensor) and (words <= wanted or wanted <= words):
                _ask(f"the batch's {key!r} may or may not be meant for forward's {name!r}")


def named_inputs(call: Call) -> list[str]:
    """The tensors passed by name, apart from the assignment of nodes to graphs, which a lone graph lacks."""
    return [name for name, value in call[1].items() if isinstance(value, Tensor) and not name.startswith("batch")]


def _graph_call(graph: Any, signature: Signature) -> Call:
    if len(signature.required) <= 1 and "edge_index" not in signature.optional:
        return (graph.x if signature.required == ("x",) else graph,), {}
    arguments = {}
    for name in signature.required + signature.optional:
        is_assignment = name.startswith("batch") and name != "batch_size"
        value = getattr(graph, "batch" if is_assignment else name, None) if name not in TARGET_KEYS else None
        if name in signature.required:
            if value is None and not (is_assignment or name in ("edge_attr", "edge_weight")):
                _ask(f"forward takes {name!r}, which the graph does not have")
            arguments[name] = value
        elif isinstance(value, Tensor):
            arguments[name] = value
    return (), arguments


def _ask(cause: str) -> NoReturn:
    raise ValueError(f"{cause}; pass split_batch=, a function from a batch to (inputs, target)")
