"""From a batch's inputs to the arguments of ``forward``."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_speedcp._model.reading.nested_tensors import is_graph

TARGET_KEYS = ("y", "label", "labels", "target", "targets")
_WHOLE_BATCH_NAMES = ("batch", "data", "graph", "sample", "inputs", "features")
ADVICE = "pass split_batch=, a function from a batch to (inputs, target)"
_MISMATCH = "forward takes"

Call = tuple[tuple[Any, ...], dict[str, Any]]


@dataclass(frozen=True)
class Signature:
    """The named parameters of a ``forward``. ``fillable`` are those, in order, that a tuple's items may go to."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    fillable: tuple[str, ...]
    takes_args: bool
    takes_kwargs: bool

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.optional

    @property
    def takes_one(self) -> bool:
        """Whether one argument by position would do."""
        return len(self.required) == 1 or (not self.required and (self.takes_args or bool(self.optional)))


def signature_of(module: Any) -> Signature:
    if isinstance(module, torch.jit.ScriptModule):
        arguments = module.forward.schema.arguments[1:]  # type: ignore[attr-defined]
        required = tuple(each.name for each in arguments if not each.has_default_value())
        optional = tuple(each.name for each in arguments if each.has_default_value())
        return Signature(required, optional, required + optional, False, False)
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


def usual_call(inputs: Any, signature: Signature, only_key: str | None = None) -> Call:
    """What the signature suggests. ``only_key`` names a dict's one tensor."""
    if isinstance(inputs, Tensor) and len(signature.required) <= 1:
        return (inputs,), {}
    if is_graph(inputs):
        return _graph_call(inputs, signature)
    if isinstance(inputs, Mapping):
        return _dict_call(inputs, signature, only_key)
    if isinstance(inputs, tuple | list) and (len(signature.required) > 1 or signature.takes_args):
        return tuple(inputs), {}
    if len(signature.required) > 1:
        ask(f"{_MISMATCH} {signature.required}, but the batch has one input")
    return (inputs,), {}


def named_inputs(call: Call) -> list[str]:
    """The tensors passed by name, apart from the assignment of nodes to graphs, which a lone graph lacks."""
    return [name for name, value in call[1].items() if isinstance(value, Tensor) and not name.startswith("batch")]


def ask(cause: str) -> NoReturn:
    raise ValueError(f"{cause}; {ADVICE}")


def is_mismatch(error: Exception) -> bool:
    """Whether ``error`` says only that this way to call ``forward`` does not fit, so that another may."""
    return isinstance(error, ValueError) and str(error).startswith(_MISMATCH)


def _dict_call(inputs: Mapping[str, Any], signature: Signature, only_key: str | None) -> Call:
    named = {key: value for key, value in inputs.items() if key in signature.names}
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
    ask(f"{_MISMATCH} {signature.names}, which does not match the keys {list(inputs)}")


def _require_no_near_miss(inputs: Mapping[str, Any], signature: Signature) -> None:
    """A tensor under ``attention_mask`` is probably meant for an optional ``mask``, and must not be dropped."""
    for key in inputs.keys() - set(signature.names):
        if isinstance(key, str) and isinstance(inputs[key], Tensor):
            for name in sorted(set(signature.optional) - inputs.keys() - set(TARGET_KEYS)):
                words, wanted = set(key.split("_")), set(name.split("_"))
                if words <= wanted or wanted <= words:
                    ask(f"the batch's {key!r} may or may not be meant for forward's {name!r}")


def _graph_call(graph: Any, signature: Signature) -> Call:
    if len(signature.required) <= 1 and "edge_index" not in signature.optional:
        (name,) = signature.required or ("",)
        return (_graph_part(graph, name) if name in ("x", "x_dict") else graph,), {}
    arguments = {}
    for name in signature.names:
        is_assignment = name.startswith("batch") and name != "batch_size"
        value = _graph_part(graph, "batch" if is_assignment else name) if name not in TARGET_KEYS else None
        if name in signature.required:
            if value is None and not (is_assignment or name in ("edge_attr", "edge_weight")):
                ask(f"{_MISMATCH} {name!r}, which the graph does not have")
            arguments[name] = value
        elif isinstance(value, Tensor | dict):
            arguments[name] = value
    return (), arguments


def _graph_part(graph: Any, name: str) -> Any:
    """A heterogeneous graph gives a dict with the part of each type of node or edge."""
    if hasattr(type(graph), "node_types"):
        name = name.removesuffix("_dict")
        return graph.collect(name, allow_empty=True) or getattr(graph, name, None)
    return getattr(graph, name, None)
