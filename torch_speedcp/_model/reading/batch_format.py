"""Taking a batch apart into the arguments of ``forward`` and the target, once its form is known.

``discovery/batch_forms.py`` works the form out from the first calibration batch.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._model.reading.forward_arguments import Call, Signature, usual_call
from torch_speedcp._model.reading.graphs import as_batch_of_graphs, is_batch_of_graphs
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph, with_fields

# The styles in which ``forward`` may get the inputs.
USUAL = "usual"  # as its signature suggests
WHOLE = "whole"  # all in one argument
ONE_KEY = "one key"  # only the field ``input_key``
IN_ORDER = "in order"  # the fields that come before the target, by position


@dataclass(frozen=True)
class BatchForm:
    """How the calibration batches were laid out. That also tells what a batch without its target means.

    A batch is a tuple (``n_items`` is set), has named fields (``target_key`` is set), or is a graph (neither is).

    Attributes:
        n_items: the number of items in the tuple, the last of which is the target.
        nested: whether the tuple's first item is a tuple itself.
        target_key: the field that holds the target.
        input_key: the field that holds the input, if there is just one.
        weighted: whether the tuple's last item is (target, weight).
        weight_key: the field that holds the targets' weights.
        node_type: the type of node that holds the targets of a heterogeneous graph.
        batches_graphs: whether the model was given batches of graphs, and not single ones.
        style: how ``forward`` gets the inputs.
        reads_target: whether ``forward`` needs a target, as to compute a loss. It then gets a stand-in.
        aside: the position or key of an item that holds the subjects, and is neither input nor target.
        teacher_forced: whether the model is a decoder that gets the labels, and reads only those before a position.
        end_key: the field where a span ends, such as an answer. The span starts at the target.
        split_prepares: whether the user's ``split_batch`` computes new inputs, and does not just pick them.
        predicts_links: whether a graph's target is its ``edge_label``, and not its ``y``.
        edge_type: the type of edge that holds that label in a heterogeneous graph.
    """

    n_items: int = 0
    nested: bool = False
    target_key: str | None = None
    input_key: str | None = None
    weighted: bool = False
    weight_key: str | None = None
    node_type: str | None = None
    batches_graphs: bool = False
    style: str = USUAL
    reads_target: bool = False
    aside: int | str | None = None
    teacher_forced: bool = False
    end_key: str | None = None
    split_prepares: bool = False
    predicts_links: bool = False
    edge_type: list[str] | None = None

    @property
    def has_target_slot(self) -> bool:
        """Whether the target has a position or a key, so that another can be put in its place."""
        return bool(self.n_items or self.target_key)

    def from_names(self, inputs: dict[str, Any], signature: Signature) -> Any:
        """Return the batch that holds these ``inputs``, which are named as ``forward`` takes them."""
        if self.n_items:
            names = signature.names[: len(inputs)]
            if set(names) != inputs.keys():
                raise ValueError(f"forward takes {signature.names}, which does not match the inputs {list(inputs)}")
            items = [inputs[name] for name in names]
            if self.nested and self.n_items == 2 and len(items) > 1:
                return [items]
            return items
        is_the_only_input = len(inputs) == 1 and inputs.keys() == set(signature.required)
        if is_the_only_input and self.input_key and self.input_key not in inputs:
            return next(iter(inputs.values()))
        return inputs

    def restored(self, batch: Any) -> Any:
        """Return ``batch`` in the container that the calibration batches had, if it is only their bare input."""
        if self.n_items:
            return self._restored_tuple(batch)
        if self.batches_graphs and is_graph(batch) and not is_batch_of_graphs(batch):
            return as_batch_of_graphs(batch)
        may_be_bare = self.input_key and self.target_key and not isinstance(batch, Mapping)
        if may_be_bare and self.input_key not in (fields_of(batch) or ()):
            is_wrapped = isinstance(batch, list | tuple) and len(batch) == 1 and isinstance(batch[0], Tensor)
            return {self.input_key: batch[0] if is_wrapped else batch}  # a TensorDataset wraps its one tensor
        return batch

    def target_of(self, batch: Any) -> Any:
        """Return the batch's target, or None if it has none. For a span it is the start and the end, (rows, 2)."""
        if self.n_items:
            last = self._last_item(batch)
            return last[0] if self.weighted and isinstance(last, tuple | list) else last
        if self.target_key:
            fields = self._fields(batch)
            if self.end_key and fields.get(self.end_key) is not None:
                return torch.stack([fields[self.target_key].flatten(), fields[self.end_key].flatten()], 1)
            return fields.get(self.target_key)
        if (self.node_type or self.edge_type) and not is_graph(batch):  # its inputs were passed by name
            return None
        if self.predicts_links:
            edges = batch if self.edge_type is None else batch[tuple(self.edge_type)]
            return getattr(edges, "edge_label", None)
        nodes = batch if self.node_type is None else batch[self.node_type]
        return getattr(nodes, "y", None)

    def weight_of(self, batch: Any) -> Any:
        """Return the weights of the batch's targets, or None if it has none."""
        if self.weight_key:
            return self._fields(batch).get(self.weight_key)
        last = self._last_item(batch) if self.weighted else None
        return last[1] if isinstance(last, tuple | list) else None

    def with_target(self, batch: Any, target: Tensor) -> Any:
        """Return a tuple or a batch with named fields, with ``target`` in place of any that it has."""
        if not self.n_items:
            return with_fields(batch, self._fields(batch) | {self.target_key: target})
        last = (target, self.weight_of(batch)) if self.weighted else target
        batch = self.without_subjects(batch)
        items = [*batch[: self.n_items - 1], last]
        if len(batch) == self.n_items and hasattr(batch, "_make"):  # a named tuple
            return batch._make(items)
        return items

    def without_target(self, batch: Any) -> Any:
        """Return a batch of the same form that has no target."""
        return batch[: self.n_items - 1] if self.n_items else self.inputs_of(batch)

    def without_subjects(self, batch: Any) -> Any:
        """Return the batch without the item that is set ``aside``."""
        if isinstance(self.aside, int):
            return without_item(batch, self.aside) if len(batch) > self.n_items else batch
        if self.aside is not None and isinstance(batch, Mapping):
            return without_item(batch, self.aside)
        return batch

    def inputs_of(self, batch: Any) -> Any:
        """Return the batch's inputs, in the batch's own type where that can be."""
        batch = self.without_subjects(batch)
        if self.n_items == 2:
            return batch[0]
        if self.n_items:
            return tuple(batch[: self.n_items - 1])
        if self.target_key is None:
            return batch
        target_keys = (self.target_key, self.end_key)
        fields = {key: value for key, value in self._fields(batch).items() if key not in target_keys}
        if not isinstance(batch, Mapping):  # a record cannot lose a field
            fields[self.target_key] = None
        return with_fields(batch, fields)

    def call(self, batch: Any, signature: Signature, stand_in: Callable[[], Tensor]) -> Call:
        """Return the arguments of ``forward``. ``stand_in`` makes the target for a model that ``reads_target``."""
        if self.teacher_forced:
            # Without labels, the batch has to bring the decoder's inputs itself.
            labels = self.target_of(batch)
            form = replace(self, teacher_forced=False, reads_target=labels is not None)
            return form.call(batch, signature, lambda: labels)

        inputs = self.with_target(batch, stand_in()) if self.reads_target else self.inputs_of(batch)
        if self.style == WHOLE:
            return Call((inputs,), {})
        if self.style == IN_ORDER:
            fields = self._fields(inputs)
            return Call(tuple(fields[key] for key in self.keys_before_target(fields)), {})
        if self.style == ONE_KEY:
            return Call((self._fields(inputs)[self.input_key],), {})
        if self.n_items > 2 or (self.n_items and self.reads_target):
            return Call(tuple(inputs), {})
        if self.target_key and not isinstance(inputs, Mapping):
            inputs = self._fields(inputs)
            if not self.reads_target:
                del inputs[self.target_key]
        return usual_call(inputs, signature, None if self.reads_target else self.input_key)

    def call_of_split_inputs(self, inputs: Any, signature: Signature) -> Call:
        """Return the arguments for the ``inputs`` that ``split_batch`` gave: a tuple by position, a dict by name."""
        if type(inputs) is tuple or (isinstance(inputs, tuple) and self.style == USUAL):
            return Call(tuple(inputs), {})
        if self.style == WHOLE:
            return Call((inputs,), {})
        return usual_call(inputs, signature)

    def keys_before_target(self, fields: dict[Any, Any]) -> list[Any]:
        """Return the names of the fields that come before the target, in order."""
        return list(takewhile(lambda key: key != self.target_key, fields))

    def _last_item(self, batch: Any) -> Any:
        """Return the tuple's item that holds the target, or None if the batch came without it."""
        batch = self.without_subjects(batch)
        return batch[-1] if len(batch) == self.n_items else None

    def _restored_tuple(self, batch: Any) -> Any:
        """Wrap a bare input in a list, and check that the batch has the items that calibration batches had."""
        is_bare = not isinstance(batch, tuple | list) or (self.nested and not isinstance(batch[0], tuple | list))
        if is_bare:
            batch = [batch]
        if len(self.without_subjects(batch)) not in (self.n_items, self.n_items - 1):
            raise ValueError(
                f"the calibration batches had {self.n_items - 1} input(s) and a target, but this batch has "
                f"{len(batch)} item(s); pass it as the loader gives it, with or without its target"
            )
        return batch

    def _fields(self, batch: Any) -> dict[Any, Any]:
        fields = fields_of(batch)
        if fields is None:
            raise ValueError(
                f"the calibration batches had named parts, but this one is a {type(batch).__name__}; pass it as the "
                "loader gives it, with or without its target"
            )
        return fields


def split_by_user(batch: Any, split_batch: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the inputs and the target that the user's ``split_batch`` gives. A lone tensor is the input itself."""
    if isinstance(batch, Tensor):
        return batch, None
    try:
        pair = split_batch(batch)
    except LookupError as error:
        error.add_note("split_batch= got this batch. Pass all parts that it reads; a missing target needs a stand-in.")
        raise
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("split_batch must return (inputs, target), with None for a missing target")
    inputs, target = pair
    return inputs, target


def without_item(batch: Any, item: int | str) -> Any:
    """Return a tuple without the item at a position, or a mapping without that under a key."""
    if isinstance(item, int):
        return [*batch[:item], *batch[item + 1 :]]
    return with_fields(batch, {key: value for key, value in batch.items() if key != item})
