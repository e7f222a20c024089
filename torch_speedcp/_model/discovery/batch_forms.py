"""Working out from a calibration batch where its target is, and in which ways ``forward`` may take the rest.

Nothing here runs the model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._model.reading.batch_format import IN_ORDER, ONE_KEY, WHOLE, BatchForm, without_item
from torch_speedcp._model.reading.devices import CPU, to_device
from torch_speedcp._model.reading.forward_arguments import TARGET_KEYS, Signature, ask_for_split_batch
from torch_speedcp._model.reading.graphs import is_batch_of_graphs, is_heterogeneous
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph, storage_address, tensors_in

# These hold a segmentation, if a batch has no usual key for its target and forward does not take them.
_SEGMENTATION_KEYS = ("mask", "masks", "seg", "segmentation")
_SPAN_START = "start_positions"
_SPAN_END = "end_positions"


def forms_of(batch: Any, signature: Signature, subjects: Callable[[Any], Any] | None) -> list[BatchForm]:
    """Return the ways to read a batch that has its target, the likeliest first.

    ``subjects`` is the user's function. The item that it reads is set aside, unless ``forward`` needs it.
    """
    if is_graph(batch):
        forms = _graph_forms(batch, signature)
    else:
        forms = [_form_with_subjects(batch, signature, _item_read_by(subjects, batch))]
    return [variant for form in forms for variant in _with_each_style(form, form.inputs_of(batch), signature)]


def forms_of_split(batch: Any, inputs: Any, signature: Signature) -> list[BatchForm]:
    """Return the ways to pass the ``inputs`` that the user's ``split_batch`` gave for ``batch``."""
    return _with_each_style(BatchForm(split_prepares=_are_computed(inputs, batch)), inputs, signature)


def form_before_hooks(form: BatchForm, raw: Any, hooked: Any) -> BatchForm | None:
    """Return the form of a ``raw`` batch, as far as that is plain, if the batch hooks lay it out anew.

    ``form`` is that of the ``hooked`` batch. None means that the raw batch has it too.
    """
    fields = fields_of(raw)
    is_tuple = isinstance(raw, tuple | list)
    if form.n_items:
        is_same = is_tuple and len(raw) == len(hooked)
    elif form.target_key:
        is_same = form.target_key in (fields or ())
    else:
        is_same = is_graph(raw)
    if is_same:
        return None

    keys = [key for key in TARGET_KEYS if key in (fields or ())]
    if fields is not None and len(keys) == 1:
        return BatchForm(target_key=keys[0], input_key=_only(_other_tensor_keys(fields, keys[0])))
    if is_tuple and len(raw) == 2:
        return BatchForm(n_items=2, nested=isinstance(raw[0], tuple | list))
    return BatchForm()


def _with_each_style(form: BatchForm, inputs: Any, signature: Signature) -> list[BatchForm]:
    """Return ``form``, followed by its variants for the other ways in which ``forward`` could take the inputs."""
    forms = [form]
    fields = fields_of(inputs)
    if fields is not None and not isinstance(inputs, Mapping) and form.target_key in fields:
        keys = form.keys_before_target(fields)
        if keys and len(signature.required) <= len(keys) <= len(signature.fillable):
            forms.append(replace(form, style=IN_ORDER, input_key=keys[0]))
    has_parts = fields is not None or isinstance(inputs, tuple | list) or is_graph(inputs)
    if signature.takes_one and has_parts:
        forms.append(replace(form, style=WHOLE))
    if form.has_target_slot:
        forms.append(replace(form, reads_target=True))
        if signature.takes_one:
            forms.append(replace(form, style=WHOLE, reads_target=True))
    if signature.takes_one and fields is not None and form.target_key:
        forms += [replace(form, style=ONE_KEY, input_key=key) for key in _other_tensor_keys(fields, form.target_key)]
    return forms


def _form_with_subjects(batch: Any, signature: Signature, subjects: int | str | None) -> BatchForm:
    if subjects is not None and _is_only_for_subjects(batch, subjects, signature):
        return replace(_form_of(without_item(batch, subjects), signature), aside=subjects)
    return _form_of(batch, signature)


def _is_only_for_subjects(batch: Any, item: int | str, signature: Signature) -> bool:
    if isinstance(item, str):
        return item not in (*signature.names, *TARGET_KEYS)
    has_a_spare_item = len(batch) > max(2, len(signature.required) + 1)
    is_input = item == 0 or item < min(len(batch) - 1, len(signature.fillable))
    return has_a_spare_item and not is_input


def _form_of(batch: Any, signature: Signature) -> BatchForm:
    fields = fields_of(batch)
    if hasattr(batch, "y") and not _target_keys(fields or {}, signature):  # a property, as a graph's is
        return BatchForm()
    if fields is None or (isinstance(batch, tuple) and _reads_as_plain_tuple(list(fields), signature)):
        return _tuple_form(batch, signature)
    return _named_form(fields, isinstance(batch, Mapping), signature)


def _named_form(fields: dict[str, Any], is_mapping: bool, signature: Signature) -> BatchForm:
    """Return the form of a batch with named fields, exactly one of which must have a target's name."""
    keys = _target_keys(fields, signature)
    if not keys and is_mapping and {_SPAN_START, _SPAN_END} <= fields.keys():
        return BatchForm(target_key=_SPAN_START, end_key=_SPAN_END)
    if len(keys) != 1:
        ask_for_split_batch(
            f"exactly one of the keys {TARGET_KEYS} must hold the target, but the batch has {list(fields)}"
        )
    inputs = _other_tensor_keys(fields, keys[0])
    if not is_mapping:  # a record also has fields that only the loss uses
        inputs = [key for key in fields if key in signature.names and fields[key] is not None] or inputs
    elif signature.required and [key for key in inputs if key in signature.names] == list(signature.required):
        inputs = list(signature.required)
    return BatchForm(target_key=keys[0], input_key=_only(inputs))


def _tuple_form(batch: Any, signature: Signature) -> BatchForm:
    """Return the form of a batch that is a tuple of inputs and then a target, if ``forward`` can take those inputs."""
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise ValueError(
            f"a calibration batch needs inputs and a target, but this one is a lone {type(batch).__name__}; pass a "
            "loader or a list of batches, as [(x, y)], or say where the target is with split_batch="
        )
    n_inputs = len(batch) - 1
    needs_more = any(name not in TARGET_KEYS for name in signature.required[n_inputs:])
    takes_fewer = n_inputs > len(signature.fillable) and not signature.takes_args
    if n_inputs > 1 and (needs_more or takes_fewer):
        ask_for_split_batch(
            f"the batch has {len(batch)} items and forward takes {signature.fillable}, so the target is unclear"
        )
    return BatchForm(n_items=len(batch), nested=isinstance(batch[0], tuple | list), weighted=_has_weights(batch[-1]))


def _graph_forms(graph: Any, signature: Signature) -> list[BatchForm]:
    """Return the forms that a graph may have, the likeliest first.

    A graph may have both ``y`` and ``edge_label``, as one that was split for link prediction keeps its ``y``.
    """
    plain = BatchForm(batches_graphs=is_batch_of_graphs(graph))
    if is_heterogeneous(graph):
        edge_types = [list(name) for name in graph.edge_types if "edge_label" in graph[name]]
        link_forms = [replace(plain, predicts_links=True, edge_type=edge_types[0])] if len(edge_types) == 1 else []
        y_forms = _heterogeneous_y_forms(graph, plain, is_needed=not link_forms)
    else:
        link_forms = [replace(plain, predicts_links=True)] if "edge_label" in graph else []
        y_forms = [plain] if "y" in graph or not link_forms else []
    is_split_for_links = any("edge_label_index" in store for store in graph.stores)
    if is_split_for_links or any(name.startswith("edge_label_index") for name in signature.required):
        return link_forms + y_forms
    return y_forms + link_forms


def _heterogeneous_y_forms(graph: Any, plain: BatchForm, is_needed: bool) -> list[BatchForm]:
    if "y" in graph.stores[0]:  # a target of the whole graph
        return [plain]
    node_types = [name for name in graph.node_types if "y" in graph[name]]
    if len(node_types) == 1:
        return [replace(plain, node_type=node_types[0])]
    if is_needed:
        ask_for_split_batch(
            f"one type of node must hold the target as y, or one type of edge as edge_label, but {len(node_types)} of "
            f"{graph.node_types} have a y"
        )
    return []


def _target_keys(fields: dict[str, Any], signature: Signature) -> list[str]:
    usual = [key for key in TARGET_KEYS if key in fields]
    in_any_case = [key for key in fields if str(key).lower() in TARGET_KEYS]
    segmentations = [key for key in _SEGMENTATION_KEYS if key in fields and key not in signature.names]
    return usual or in_any_case or segmentations


def _other_tensor_keys(fields: dict[str, Any], target_key: str) -> list[str]:
    return [key for key, value in fields.items() if key != target_key and isinstance(value, Tensor)]


def _only(keys: list[str]) -> str | None:
    return keys[0] if len(keys) == 1 else None


def _reads_as_plain_tuple(names: list[str], signature: Signature) -> bool:
    """Return whether a named tuple's ``names`` say nothing against reading it by position, with the target last."""
    keys = _target_keys(dict.fromkeys(names), signature)
    if len(keys) != 1:
        return True
    if keys != names[-1:]:
        return False
    if tuple(names[:-1]) == signature.fillable[: len(names) - 1]:
        return True
    matches_by_name = bool(signature.required) and set(signature.required) <= set(names)
    is_taken_whole = len(names) > 2 and len(signature.fillable) == 1 and not signature.takes_args
    return not (matches_by_name or is_taken_whole)


def _has_weights(last: Any) -> bool:
    """Return whether the last item of a batch is (target, weight), where the weight may be None."""
    if isinstance(last, Mapping):
        ask_for_split_batch(f"the batch's last item has the parts {list(last)}, so the target is unclear")
    if not isinstance(last, tuple | list) or len(last) != 2 or not isinstance(last[0], Tensor):
        return False
    target, weight = last
    if weight is not None and not (isinstance(weight, Tensor) and bool((weight >= 0).all())):
        ask_for_split_batch(
            "the batch's target has two parts, of which the second is no weight, so the target is unclear"
        )
    return target.ndim > 0


def _item_read_by(function: Callable[[Any], Any] | None, batch: Any) -> int | str | None:
    """Return the position or key that ``function`` looks up in a plain tuple or a dict, if there is just one."""
    if function is None or not (type(batch) in (tuple, list) or isinstance(batch, Mapping)):
        return None
    looked_up: set[int | str | None] = set()

    class WatchedDict(dict[Any, Any]):
        """A dict that records which keys are looked up."""

        def __getitem__(self, key: Any) -> Any:
            looked_up.add(key if isinstance(key, str) else None)
            return super().__getitem__(key)

    class WatchedList(list[Any]):
        """A list that records which positions are looked up."""

        def __getitem__(self, key: Any) -> Any:
            looked_up.add(key % len(self) if isinstance(key, int) else None)
            return super().__getitem__(key)

    batch = to_device(batch, CPU)
    with suppress(Exception):  # it fails again, and is reported, when the subjects are read
        function(WatchedDict(batch) if isinstance(batch, Mapping) else WatchedList(batch))
    return looked_up.pop() if len(looked_up) == 1 else None


def _are_computed(inputs: Any, batch: Any) -> bool:
    """Return whether some of the ``inputs`` are neither tensors of the ``batch`` nor slices or casts of them."""
    sources = tensors_in(batch)
    return not all(any(_is_taken_from(tensor, source) for source in sources) for tensor in tensors_in(inputs))


def _is_taken_from(tensor: Tensor, source: Tensor) -> bool:
    if tensor is source:
        return True
    if any(value.is_nested or value.layout != torch.strided for value in (tensor, source)):
        return False
    if storage_address(tensor) == storage_address(source):
        return True
    return tensor.numel() == source.numel() and torch.equal(tensor.flatten(), source.flatten().to(tensor))
