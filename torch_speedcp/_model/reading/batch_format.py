"""From a loader's batch to the arguments of ``forward`` and the target."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.forward_arguments import TARGET_KEYS, Call, Signature, ask, usual_call
from torch_speedcp._model.reading.graphs import as_batch_of_graphs, is_batch_of_graphs, labelled_node_type
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph, storage_address, tensors_in, with_fields

# Where a batch has no usual key, and forward does not take them, these hold a segmentation.
_SEGMENTATION_KEYS = ("mask", "masks", "seg", "segmentation")
_START, _END = "start_positions", "end_positions"
USUAL, WHOLE, ONE_KEY, IN_ORDER = "usual", "whole", "one key", "in order"


@dataclass(frozen=True)
class BatchForm:
    """How the calibration batches were laid out, which tells what a batch without its target means.

    ``n_items`` counts the items of a tuple, its target included; ``nested`` says that the first is a tuple itself, and
    ``weighted`` that the last is (target, weight). A batch with named parts has a ``target_key``, and an ``input_key``
    if it has just one input. A heterogeneous graph has its targets at a ``node_type``. A span of the input,
    such as an answer, starts at the target and ends at the ``end_key``.

    ``style`` says how ``forward`` gets the inputs: as its signature suggests, as one whole, by ``input_key`` alone, or
    as the fields before the target in their order.
    One that ``reads_target``, as for a loss, gets a stand-in, and a ``teacher_forced`` decoder the labels, of which
    each position sees only earlier ones. ``aside`` is the position or key of a part that holds the subjects, and is
    neither input nor target.

    ``split_prepares`` says that the user's ``split_batch`` computes new inputs, and does not just pick them.
    """

    n_items: int = 0
    nested: bool = False
    target_key: str | None = None
    input_key: str | None = None
    weighted: bool = False
    node_type: str | None = None
    batches_graphs: bool = False
    style: str = USUAL
    reads_target: bool = False
    aside: int | str | None = None
    teacher_forced: bool = False
    end_key: str | None = None
    split_prepares: bool = False

    @staticmethod
    def of(batch: Any, signature: Signature, subjects: int | str | None = None) -> BatchForm:
        """``subjects`` is the part that holds those. It is set aside unless ``forward`` needs it."""
        if isinstance(subjects, str) and subjects not in (*signature.names, *TARGET_KEYS):
            return replace(BatchForm.of(_without(batch, subjects), signature), aside=subjects)
        if isinstance(subjects, int) and subjects > 0 and len(batch) > max(2, len(signature.required) + 1):
            is_input = subjects < len(batch) - 1 and subjects < len(signature.fillable)
            if not is_input:
                return replace(BatchForm.of(_without(batch, subjects), signature), aside=subjects)
        if is_graph(batch):
            return BatchForm(node_type=labelled_node_type(batch), batches_graphs=is_batch_of_graphs(batch))
        fields = fields_of(batch)
        if hasattr(batch, "y") and not _target_keys(fields or {}, signature):  # a property, as a graph's is
            return BatchForm()
        if fields is not None and not (isinstance(batch, tuple) and _is_in_order(list(fields), signature)):
            keys = _target_keys(fields, signature)
            if not keys and isinstance(batch, Mapping) and {_START, _END} <= fields.keys():
                return BatchForm(target_key=_START, end_key=_END)
            if len(keys) != 1:
                ask(f"exactly one of the keys {TARGET_KEYS} must hold the target, but the batch has {list(fields)}")
            inputs = [key for key in fields if key != keys[0] and isinstance(fields[key], Tensor)]
            if not isinstance(batch, Mapping):  # a record also has fields that only the loss uses
                inputs = [key for key in fields if key in signature.names and fields[key] is not None] or inputs
            elif [key for key in inputs if key in signature.names] == list(signature.required):
                inputs = list(signature.required) or inputs
            return BatchForm(target_key=keys[0], input_key=inputs[0] if len(inputs) == 1 else None)
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise ValueError(
                f"a calibration batch needs inputs and a target, but this one is a lone {type(batch).__name__}; pass a "
                "loader or a list of batches, as [(x, y)], or say where the target is with split_batch="
            )
        n_inputs = len(batch) - 1
        required = [
            name for name in signature.required if name not in TARGET_KEYS or name in signature.required[:n_inputs]
        ]
        fits = len(required) <= n_inputs and (n_inputs <= len(signature.fillable) or signature.takes_args)
        if n_inputs > 1 and not fits:
            ask(f"the batch has {len(batch)} items and forward takes {signature.fillable}, so the target is unclear")
        return BatchForm(len(batch), isinstance(batch[0], tuple | list), weighted=_has_weights(batch[-1]))

    def before_hooks(self, raw: Any, hooked: Any) -> BatchForm | None:
        """The form of a ``raw`` batch, as far as that is plain; None if it has this one, as the ``hooked`` does."""
        fields, is_list = fields_of(raw), isinstance(raw, tuple | list)
        if self.n_items:
            is_same = is_list and len(raw) == len(hooked)
        else:
            is_same = self.target_key in (fields or ()) if self.target_key else is_graph(raw)
        if is_same:
            return None
        keys = [key for key in TARGET_KEYS if key in (fields or ())]
        if fields is not None and len(keys) == 1:
            inputs = [key for key in fields if key != keys[0] and isinstance(fields[key], Tensor)]
            return BatchForm(target_key=keys[0], input_key=inputs[0] if len(inputs) == 1 else None)
        return BatchForm(2, isinstance(raw[0], tuple | list)) if is_list and len(raw) == 2 else BatchForm()

    def readings(self, inputs: Any, signature: Signature) -> list[BatchForm]:
        """The ways in which ``forward`` may be meant to get ``inputs``, the likeliest first."""
        forms, fields = [self], fields_of(inputs)
        if fields is not None and not isinstance(inputs, Mapping) and self.target_key in fields:
            before = list(takewhile(lambda key: key != self.target_key, fields))
            if before and len(signature.required) <= len(before) <= len(signature.fillable):
                forms.append(replace(self, style=IN_ORDER, input_key=before[0]))
        if signature.takes_one and (fields is not None or isinstance(inputs, tuple | list) or is_graph(inputs)):
            forms.append(replace(self, style=WHOLE))
        if self.n_items or self.target_key:
            forms.append(replace(self, reads_target=True))
            forms += [replace(self, style=WHOLE, reads_target=True)] * signature.takes_one
        if signature.takes_one and fields is not None and self.target_key:
            keys = [key for key, value in fields.items() if isinstance(value, Tensor) and key != self.target_key]
            forms += [replace(self, style=ONE_KEY, input_key=key) for key in keys]
        return forms

    def from_names(self, inputs: dict[str, Any], signature: Signature) -> Any:
        """The batch that holds these ``inputs``, which are named as ``forward`` takes them."""
        if self.n_items:
            names = signature.names[: len(inputs)]
            if set(names) != inputs.keys():
                raise ValueError(f"forward takes {signature.names}, which does not match the inputs {list(inputs)}")
            items = [inputs[name] for name in names]
            return [items] if self.nested and self.n_items == 2 and items[1:] else items
        if len(inputs) == 1 and inputs.keys() == set(signature.required) and self.input_key not in inputs:
            return next(iter(inputs.values())) if self.input_key else inputs
        return inputs

    def restored(self, batch: Any) -> Any:
        """Bare inputs in the container that the calibration batches had."""
        if self.n_items == 0:
            if self.batches_graphs and is_graph(batch) and not is_batch_of_graphs(batch):
                return as_batch_of_graphs(batch)
            is_bare = self.input_key and self.target_key and not isinstance(batch, Mapping)
            return {self.input_key: batch} if is_bare and self.input_key not in (fields_of(batch) or ()) else batch
        if not isinstance(batch, tuple | list) or (self.nested and not isinstance(batch[0], tuple | list)):
            batch = [batch]
        if len(self.plain(batch)) not in (self.n_items, self.n_items - 1):
            raise ValueError(
                f"the calibration batches had {self.n_items - 1} input(s) and a target, but this batch has "
                f"{len(batch)} item(s); pass it as the loader gives it, with or without its target"
            )
        return batch

    def target_of(self, batch: Any) -> Any:
        """None if the batch has none."""
        if self.n_items:
            batch = self.plain(batch)
            target = batch[-1] if len(batch) == self.n_items else None
            return target[0] if self.weighted and isinstance(target, tuple | list) else target
        if self.target_key:
            fields = self._fields(batch)
            if self.end_key and fields.get(self.end_key) is not None:
                return torch.stack([fields[self.target_key].flatten(), fields[self.end_key].flatten()], 1)
            return fields.get(self.target_key)
        return getattr(batch if self.node_type is None else batch[self.node_type], "y", None)

    def with_target(self, batch: Any, target: Tensor) -> Any:
        """A tuple or a batch with named parts, with ``target`` in place of any that it has."""
        if self.n_items == 0:
            return with_fields(batch, self._fields(batch) | {self.target_key: target})
        batch = self.plain(batch)
        is_whole = len(batch) == self.n_items
        weights = batch[-1][1] if is_whole and self.weighted and isinstance(batch[-1], tuple | list) else None
        items = [*batch[: self.n_items - 1], (target, weights) if self.weighted else target]
        return batch._make(items) if is_whole and hasattr(batch, "_make") else items

    def inputs_of(self, batch: Any) -> Any:
        """The batch without its target, in its own type where that can be."""
        batch = self.plain(batch)
        if self.n_items:
            return batch[0] if self.n_items == 2 else tuple(batch[: self.n_items - 1])
        if self.target_key is None:
            return batch
        fields = {
            key: value for key, value in self._fields(batch).items() if key not in (self.target_key, self.end_key)
        }
        return with_fields(batch, fields if isinstance(batch, Mapping) else fields | {self.target_key: None})

    def without_target(self, batch: Any) -> Any:
        return batch[: self.n_items - 1] if self.n_items else self.inputs_of(batch)

    def call(self, batch: Any, signature: Signature, stand_in: Callable[[], Tensor]) -> Call:
        if self.teacher_forced:  # without labels, the batch has to bring the decoder's inputs itself
            target, plain = self.target_of(batch), replace(self, teacher_forced=False)
            return replace(plain, reads_target=target is not None).call(batch, signature, lambda: target)
        inputs = self.with_target(batch, stand_in()) if self.reads_target else self.inputs_of(batch)
        if self.style == WHOLE:
            return (inputs,), {}
        if self.style == IN_ORDER:
            fields = self._fields(inputs)
            return tuple(fields[key] for key in takewhile(lambda key: key != self.target_key, fields)), {}
        if self.style == ONE_KEY:
            return (self._fields(inputs)[self.input_key],), {}
        if self.n_items > 2 or (self.n_items and self.reads_target):
            return tuple(inputs), {}
        if self.target_key and not isinstance(inputs, Mapping):
            inputs = {
                key: value for key, value in self._fields(inputs).items() if key != self.target_key or self.reads_target
            }
        return usual_call(inputs, signature, None if self.reads_target else self.input_key)

    def own_split(self, batch: Any, split_batch: Callable[[Any], Any], signature: Signature) -> tuple[Call, Any]:
        """``split_batch(batch)`` gives (inputs, target): a tuple of inputs is passed by position, a dict by name."""
        if self.split_prepares and isinstance(batch, Tensor):
            warn(
                "split_batch= changed the calibration inputs, but a lone tensor goes to forward as it is. Unless you "
                "have prepared it in the same way, the sets do not hold; pass the batch as the loader gives it."
            )
        inputs, target = own_pair(batch, split_batch)
        if type(inputs) is tuple or (isinstance(inputs, tuple) and self.style == USUAL):
            return (tuple(inputs), {}), target
        return ((inputs,), {}) if self.style == WHOLE else usual_call(inputs, signature), target

    def plain(self, batch: Any) -> Any:
        """Without the part that is set aside."""
        if isinstance(self.aside, int):
            return _without(batch, self.aside) if len(batch) > self.n_items else batch
        return batch if self.aside is None or not isinstance(batch, Mapping) else _without(batch, self.aside)

    def _fields(self, batch: Any) -> dict[Any, Any]:
        fields = fields_of(batch)
        if fields is None:
            raise ValueError(
                f"the calibration batches had named parts, but this one is a {type(batch).__name__}; pass it as the "
                "loader gives it, with or without its target"
            )
        return fields


def own_pair(batch: Any, split_batch: Callable[[Any], Any]) -> tuple[Any, Any]:
    try:
        pair = (batch, None) if isinstance(batch, Tensor) else split_batch(batch)
    except LookupError as error:
        error.add_note("split_batch= got this batch. Pass all parts that it reads; a missing target needs a stand-in.")
        raise
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("split_batch must return (inputs, target), with None for a missing target")
    return pair[0], pair[1]


def are_prepared(inputs: Any, batch: Any) -> bool:
    """Whether some of the ``inputs`` are neither tensors of the ``batch`` nor slices or casts of them."""

    def is_taken_from(part: Tensor, own: Tensor) -> bool:
        if own is part or any(each.is_nested or each.layout != torch.strided for each in (own, part)):
            return own is part
        is_view = storage_address(own) == storage_address(part)
        return is_view or (own.numel() == part.numel() and torch.equal(own.flatten(), part.flatten().to(own)))

    return not all(any(is_taken_from(part, own) for part in tensors_in(batch)) for own in tensors_in(inputs))


def part_read_by(function: Callable[[Any], Any] | None, batch: Any) -> int | str | None:
    """The one item of a plain tuple or a dict that ``function`` looks up, if there is just one."""
    read: set[Any] = set()

    class Watched(dict if isinstance(batch, Mapping) else list):  # type: ignore[misc]
        def __getitem__(self, key: Any) -> Any:
            read.add(key % len(self) if isinstance(key, int) else key if isinstance(key, str) else None)
            return super().__getitem__(key)

    if function is not None and (type(batch) in (tuple, list) or isinstance(batch, Mapping)):
        with suppress(Exception):  # it fails again, and is reported, when the subjects are read
            function(Watched(batch))
    return read.pop() if len(read) == 1 else None


def _without(batch: Any, part: int | str) -> Any:
    if isinstance(part, int):
        return [*batch[:part], *batch[part + 1 :]]
    return with_fields(batch, {key: value for key, value in batch.items() if key != part})


def _target_keys(fields: dict[str, Any], signature: Signature) -> list[str]:
    usual = [key for key in TARGET_KEYS if key in fields]
    any_case = [key for key in fields if str(key).lower() in TARGET_KEYS]
    return usual or any_case or [key for key in _SEGMENTATION_KEYS if key in fields and key not in signature.names]


def _is_in_order(names: list[str], signature: Signature) -> bool:
    """Whether a named tuple says nothing against being read as a plain one, with its target last."""
    keys = _target_keys(dict.fromkeys(names), signature)
    if len(keys) != 1:
        return True
    matches_by_name = bool(signature.required) and set(signature.required) <= set(names)
    is_one_whole = len(names) > 2 and len(signature.fillable) == 1 and not signature.takes_args
    same_order = tuple(names[:-1]) == signature.fillable[: len(names) - 1]
    return keys == names[-1:] and (same_order or not (matches_by_name or is_one_whole))


def _has_weights(target: Any) -> bool:
    """Whether the last item of a batch is (target, weight), where the weight may be None."""
    if isinstance(target, Mapping):
        ask(f"the batch's last item has the parts {list(target)}, so the target is unclear")
    if not isinstance(target, tuple | list) or len(target) != 2 or not isinstance(target[0], Tensor):
        return False
    if target[1] is not None and not (isinstance(target[1], Tensor) and bool((target[1] >= 0).all())):
        ask("the batch's target has two parts, of which the second is no weight, so the target is unclear")
    return target[0].ndim > 0
