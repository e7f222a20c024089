"""Matching a batch's inputs to the parameters of a model's ``forward``."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from torch_speedcp._model.reading.nested_tensors import is_graph

#: The usual names of a batch's target.
TARGET_KEYS = ("y", "label", "labels", "target", "targets")
ADVICE = "pass split_batch=, a function from a batch to (inputs, target)"
# A lone parameter with one of these names takes the batch as a whole.
_WHOLE_BATCH_NAMES = ("batch", "data", "graph", "sample", "inputs", "features")


class Call(NamedTuple):
    """The arguments of one call of ``forward``."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class SignatureMismatchError(ValueError):
    """One way to pass a batch does not fit the parameters of ``forward``. Another way may."""


@dataclass(frozen=True)
class Signature:
    """The named parameters of a ``forward``.

    Attributes:
        required: those without a default.
        optional: those with one.
        fillable: those that the items of a tuple may fill, in order. They end before the first optional one that is a
            setting, such as ``temperature=1.0``, or a target, such as ``labels=None``.
        takes_args: whether it has ``*args``.
        takes_kwargs: whether it has ``**kwargs``.
    """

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
        """Whether ``forward`` can be called with one positional argument."""
        if self.required:
            return len(self.required) == 1
        return self.takes_args or bool(self.optional)


def signature_of(module: nn.Module) -> Signature:
    if isinstance(module, torch.jit.ScriptModule):
        arguments = module.forward.schema.arguments[1:]  # type: ignore[attr-defined]
        required = tuple(argument.name for argument in arguments if not argument.has_default_value())
        optional = tuple(argument.name for argument in arguments if argument.has_default_value())
        return Signature(required, optional, required + optional, takes_args=False, takes_kwargs=False)
    module_class: type = type(module)
    return _class_signature(module_class)


@lru_cache(maxsize=64)
def _class_signature(module_class: Any) -> Signature:
    """Read the parameters of a class's ``forward``. One that cannot be inspected is taken to accept anything."""
    try:
        parameters = list(inspect.signature(module_class.forward).parameters.values())[1:]
    except (TypeError, ValueError, AttributeError):
        return Signature((), (), (), takes_args=True, takes_kwargs=True)
    kinds = {parameter.kind for parameter in parameters}
    starred = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = [parameter for parameter in parameters if parameter.kind not in starred]

    fillable = []
    for parameter in named:
        is_required = parameter.default is parameter.empty
        is_optional_input = parameter.default is None and parameter.name not in TARGET_KEYS
        if not (is_required or is_optional_input):
            break
        fillable.append(parameter.name)
    return Signature(
        required=tuple(parameter.name for parameter in named if parameter.default is parameter.empty),
        optional=tuple(parameter.name for parameter in named if parameter.default is not parameter.empty),
        fillable=tuple(fillable),
        takes_args=inspect.Parameter.VAR_POSITIONAL in kinds,
        takes_kwargs=inspect.Parameter.VAR_KEYWORD in kinds,
    )


def usual_call(inputs: Any, signature: Signature, only_key: str | None = None) -> Call:
    """Return the call that the signature suggests. ``only_key`` names the input of a dict that has just one."""
    needs_several = len(signature.required) > 1
    if isinstance(inputs, Tensor) and not needs_several:
        return Call((inputs,), {})
    if is_graph(inputs):
        return _graph_call(inputs, signature)
    if isinstance(inputs, Mapping):
        return _dict_call(inputs, signature, only_key)
    if isinstance(inputs, tuple | list) and (needs_several or signature.takes_args):
        return Call(tuple(inputs), {})
    if needs_several:
        _mismatch(f"forward takes {signature.required}, but the batch has one input")
    return Call((inputs,), {})


def named_inputs(call: Call) -> list[str]:
    """Return the names of the tensors that are passed by name.

    The assignment of nodes to graphs is left out, since a single graph has none.
    """
    return [name for name, value in call.kwargs.items() if isinstance(value, Tensor) and not name.startswith("batch")]


def ask_for_split_batch(cause: str) -> NoReturn:
    raise ValueError(f"{cause}; {ADVICE}")


def _mismatch(cause: str) -> NoReturn:
    raise SignatureMismatchError(f"{cause}; {ADVICE}")


def _dict_call(inputs: Mapping[str, Any], signature: Signature, only_key: str | None) -> Call:
    """Pass a dict to ``forward``: as keyword arguments if the names match, or else as one tensor or whole."""
    matching = {key: value for key, value in inputs.items() if key in signature.names}
    if set(signature.required) <= set(matching):
        if matching or signature.takes_kwargs:
            _require_no_near_miss(inputs, signature)
            return Call((), dict(inputs) if signature.takes_kwargs else matching)
    elif len(signature.required) == 1:
        (parameter,) = signature.required
        if only_key is not None and parameter not in ("batch", "sample"):
            return Call((inputs[only_key],), {})
        if parameter in _WHOLE_BATCH_NAMES:
            return Call((inputs,), {})
    _mismatch(f"forward takes {signature.names}, which does not match the keys {list(inputs)}")


def _require_no_near_miss(inputs: Mapping[str, Any], signature: Signature) -> None:
    """Raise rather than drop a tensor such as ``attention_mask``, which is probably meant for an optional ``mask``."""
    unfilled = sorted(set(signature.optional) - inputs.keys() - set(TARGET_KEYS))
    for key in inputs.keys() - set(signature.names):
        if not (isinstance(key, str) and isinstance(inputs[key], Tensor)):
            continue
        key_words = set(key.split("_"))
        for parameter in unfilled:
            parameter_words = set(parameter.split("_"))
            if key_words <= parameter_words or parameter_words <= key_words:
                ask_for_split_batch(f"the batch's {key!r} may or may not be meant for forward's {parameter!r}")


def _graph_call(graph: Any, signature: Signature) -> Call:
    """Pass a torch_geometric graph whole, or its attributes by name."""
    if len(signature.required) <= 1 and "edge_index" not in signature.optional:
        if signature.required in (("x",), ("x_dict",)):
            return Call((_graph_attribute(graph, signature.required[0]),), {})
        return Call((graph,), {})

    arguments = {}
    for name in signature.names:
        is_assignment = name.startswith("batch") and name != "batch_size"
        value = None
        if name not in TARGET_KEYS:
            value = _graph_attribute(graph, "batch" if is_assignment else name)
        if name in signature.required:
            may_be_none = is_assignment or name in ("edge_attr", "edge_weight")
            if value is None and not may_be_none:
                _mismatch(f"forward takes {name!r}, which the graph does not have")
            arguments[name] = value
        elif isinstance(value, Tensor | dict):
            arguments[name] = value
    return Call((), arguments)


def _graph_attribute(graph: Any, name: str) -> Any:
    """Return an attribute of a graph. A heterogeneous graph gives a dict, by type of node or edge."""
    if not hasattr(type(graph), "node_types"):
        return getattr(graph, name, None)
    attribute = name.removesuffix("_dict")
    by_type = graph.collect(attribute, allow_empty=True)
    if name == "edge_label_index" and len(by_type) == 1:  # link prediction is for one type of edge
        return next(iter(by_type.values()))
    return by_type or getattr(graph, attribute, None)
