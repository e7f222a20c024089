"""The one path from a batch to the tensors that calibration and prediction both work on."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import numbered_groups
from torch_speedcp._calibrators.inputs import as_dense, as_tensor, in_order, squeezed
from torch_speedcp._calibrators.row_order import in_one_order
from torch_speedcp._common.warning import warn
from torch_speedcp._model.framework import Framework, installed
from torch_speedcp._model.module_utils import plain_name
from torch_speedcp._model.reading import devices
from torch_speedcp._model.reading.batch_format import BatchForm, split_by_user
from torch_speedcp._model.reading.edges import Voting, graph_in
from torch_speedcp._model.reading.embedding_hooks import Calls, Hooks, Tap, recorder
from torch_speedcp._model.reading.forward_arguments import Call, ask_for_split_batch
from torch_speedcp._model.reading.nested_tensors import map_tensors, storage_address, tensors_in
from torch_speedcp._model.reading.outputs import OutputKey, select
from torch_speedcp._model.reading.pooling import BY_GRADIENT
from torch_speedcp._model.runner import NOTHING, DefaultDtype, Runner
from torch_speedcp._sets.class_names import ClassNames, holds_text, numbered_target
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout, output_as_embedding


@dataclass(frozen=True)
class Code:
    """The user's functions, as ``ConformalHead`` describes them. They are never stored."""

    split_batch: Callable[[Any], Any] | None = None
    read_output: Callable[[Any], Any] | None = None
    embed: Callable[[Any, Any], Any] | None = None
    groups: Callable[[Any], Any] | None = None
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in self.names():
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function, not {getattr(self, name)!r}")

    def per_row_functions(self) -> dict[str, Callable[[Any], Any]]:
        """Return those of the functions "groups" and "features" that were given."""
        functions = {"groups": self.groups, "features": self.features}
        return {name: function for name, function in functions.items() if function is not None}

    def names(self) -> list[str]:
        """Return the names of the functions that were given."""
        return [name for name, function in vars(self).items() if function is not None]


@dataclass(frozen=True)
class Plan:
    """How to read a model, as the first calibration batch showed it. It is stored with the calibration.

    Attributes:
        form: how a batch is laid out after any batch hooks.
        named_inputs: the tensors that ``forward`` got by name, and which every later batch must have.
        output_key: where the prediction is in what ``forward`` returns.
        output_shape: the shape of one row's prediction.
        target_shape: the shape of one row's target.
        target_dtype: the name of the target's dtype.
        embedding: where the embedding is read. With None and no ``embed=``, the output serves.
        logits: where the logits are read, if the output is their softmax or sigmoid.
        layout: where the pixels or tokens are, if each of them gets a set.
        stage: the stage that the framework's hooks see.
        sets_default_dtype: whether the framework ran the model in a "true" precision.
        raw_form: how a batch is laid out before the hooks, if they change that.
        classes_vary: whether the classes are an input's positions, as for the start of an answer.
        padding: the input that rules some of those positions out.
        columns: the names of the input's columns, if it is a data frame.
        option_columns: those of the frames that the functions "groups" and "features" gave, by these names.
        autocast: the name of a dtype, if the model runs only under autocast.
        cpu_inputs: the inputs that a model on a GPU wants on the CPU. With None, inputs stay where they arrive.
        missing_mark: what takes the place of a target whose weight is 0.
        voting: how nodes get their neighbours' votes, with ``score="graph"``.
        classes: the names that a target may have in place of labels.
    """

    form: BatchForm
    named_inputs: list[str] = field(default_factory=list)
    output_key: OutputKey = None
    output_shape: list[int] = field(default_factory=list)
    target_shape: list[int] = field(default_factory=list)
    target_dtype: str = "float32"
    embedding: Tap | None = None
    logits: Tap | None = None
    layout: Layout | None = None
    stage: str | None = None
    sets_default_dtype: bool = False
    raw_form: BatchForm | None = None
    classes_vary: bool = False
    padding: str | None = None
    columns: list[str] | None = None
    option_columns: dict[str, list[str]] | None = None
    autocast: str | None = None
    cpu_inputs: list[str] | None = None
    missing_mark: float | None = None
    voting: Voting | None = None
    classes: ClassNames | None = None

    @cached_property
    def hooked_layers(self) -> list[str]:
        return [tap.layer for tap in (self.embedding, self.logits) if tap]

    @cached_property
    def traced_layer(self) -> str | None:
        """The layer from which on gradients are kept, to pool the embedding by them."""
        if self.embedding and self.embedding.tokens in BY_GRADIENT:
            return self.embedding.layer
        return None

    @cached_property
    def reads_layer_outputs(self) -> bool:
        return any(tap.side == "output" for tap in (self.embedding, self.logits) if tap)

    @cached_property
    def passes_tensors_on(self) -> bool:
        """Whether a bare tensor is simply the one argument of ``forward``."""
        return self.form == BatchForm(n_items=2) and not self.named_inputs

    @staticmethod
    def from_state(state: dict[str, Any]) -> Plan:
        values = dict(state)
        for name in ("embedding", "logits"):
            if tap := state[name]:
                values[name] = Tap(**{**tap, "layer": plain_name(tap["layer"])})
        for name in ("form", "raw_form"):
            if state.get(name):
                values[name] = BatchForm(**state[name])
        if state.get("layout"):
            values["layout"] = Layout(**state["layout"])
        if state.get("voting"):
            values["voting"] = Voting(**state["voting"])
        if state.get("classes"):
            values["classes"] = ClassNames(**state["classes"])
        return Plan(**values)


@dataclass(slots=True)
class Feed:
    """A batch that is ready for the model.

    Attributes:
        batch: the batch on the model's device, after any batch hooks.
        call: the arguments of ``forward``.
        target: the target on the CPU, if the batch has one.
        device: the model's device, and once the model has run, that of its output.
        unmoved: the same batch where it was before we moved it, which is usually the CPU.
    """

    batch: Any
    call: Call
    target: Tensor | None
    device: torch.device
    unmoved: Any

    def apply(self, function: Callable[[Any], Any]) -> Any:
        """Return what a function of the user's, such as ``groups``, gives for the batch."""
        return devices.apply_on_either_device(function, self.unmoved, self.device)


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a batch comes from.

    Attributes:
        loader: the number of its loader.
        hooked: whether it has been through the framework's batch hooks.
        stage: the stage that the model should see, if not the calibration's.
        progress: the epoch and step that the model should see, if not the present ones.
        given: the values of "groups" or "features", where the caller has passed them in place of the functions.
        first_row: the place of the batch's first row in those values, if they are for a whole loader.
    """

    loader: int = 0
    hooked: bool = False
    stage: str | None = None
    progress: dict[str, int] | None = None
    given: dict[str, Any] = field(default_factory=dict)
    first_row: int | None = None


class Reader:
    """Follows a ``plan`` to run a model on a batch, and to read its embedding and prediction."""

    def __init__(self, plan: Plan, code: Code, framework: Framework) -> None:
        self.plan = plan
        self.code = code
        self.framework = framework

    def read(self, runner: Runner, batch: Any, origin: Origin) -> tuple[Predictions, Feed]:
        """Run the model once, and return what it makes of ``batch`` as CPU tensors."""
        plan = self.plan
        if plan.traced_layer and runner.sharded:
            raise ValueError("this calibration pools by gradients, which sharded models bar; calibrate it sharded")
        calls = Calls()
        listener = recorder(calls, plan.traced_layer, plan.reads_layer_outputs)
        with runner.evaluating(), self.in_stage(runner, origin):
            feed = self.feed(runner, batch, origin)
            returned = self.forward(runner, feed.call, plan.hooked_layers, listener)
            output = self.prediction(returned, feed.call)
            if plan.traced_layer is not None:
                torch.set_grad_enabled(False)  # the listener has switched them on
            embedding = self._embedding(runner, feed, calls, output)
            rows = Predictions(as_tensor(embedding, "the embedding"), as_tensor(output, "the output"))
            if plan.logits:
                rows.logits = as_tensor(plan.logits.read(calls, output), "the logits")
            if self.code.groups or self.code.features:
                values = self._groups_and_features(feed, origin, len(rows))
                rows.groups = values.get("groups")
                rows.features = values.get("features")
            if plan.voting:
                rows.votes = plan.voting.votes(rows, graph_in(feed.unmoved, feed.call, runner.signature, len(rows)))
        feed.device = output.device
        return rows, feed

    def in_stage(self, runner: Runner, origin: Origin) -> AbstractContextManager[Any]:
        """Return a context in which the model sees itself being evaluated by its framework."""
        return self.framework.in_stage(runner.model, origin.stage or self.plan.stage, origin.progress)

    def feed(self, runner: Runner, batch: Any, origin: Origin) -> Feed:
        """Move ``batch`` to the model's device, and take it apart."""
        plan = self.plan
        if not origin.hooked and self.framework.has_hooks(runner.model):
            batch = unmoved = self.through_hooks(runner, batch, origin)
        elif type(batch) is Tensor and plan.passes_tensors_on:  # a server's usual request, where each step counts
            inputs = devices.moved(batch, runner.device)
            return Feed([inputs], Call((inputs,), {}), None, runner.device, [batch])
        else:
            unmoved = map_tensors(plan.form.restored(batch), lambda tensor: tensor)  # arrays become tensors
            batch = devices.to_device(unmoved, runner.device)

        if self.code.split_batch:
            inputs, target = self.split(batch, runner.device)
            call = plan.form.call_of_split_inputs(inputs, runner.signature)
        else:
            call = plan.form.call(batch, runner.signature, partial(self._stand_in, batch, plan.form))
            target = plan.form.target_of(unmoved)
        self._require_all_inputs(call, has_target=target is not None)
        if plan.columns:
            call = Call(tuple(in_order(value, plan.columns, "the input") for value in call.args), call.kwargs)

        if target is not None:
            if hasattr(target, "iloc"):
                target = in_one_order(inputs=_frame_among(call), target=target)["target"]
            target = as_target(target, plan.classes)
            if plan.missing_mark is not None:
                target = _with_missing_marked(target, plan.form.weight_of(unmoved), plan.missing_mark)
        return Feed(batch, call, target, runner.device, unmoved)

    def split(self, batch: Any, device: torch.device) -> tuple[Any, Any]:
        """Return the inputs and the target, as the user's ``split_batch`` gives them."""
        assert self.code.split_batch is not None
        if self.plan.form.split_prepares and isinstance(batch, Tensor):
            warn(
                "split_batch= changed the calibration inputs, but a lone tensor goes to forward as it is. Unless you "
                "have prepared it in the same way, the sets do not hold; pass the batch as the loader gives it."
            )
        return devices.apply_on_either_device(partial(split_by_user, split_batch=self.code.split_batch), batch, device)

    def forward(self, runner: Runner, call: Call, names: Sequence[str], listener: Any) -> Any:
        """Return what the model returns, with a ``listener`` on the layers of these ``names``.

        If the model complains of an input's device, other places are tried, and the plan keeps the one that works.
        That may first happen at a request, since the model may have been calibrated on a CPU.
        """
        try:
            return self._forward(runner, call, names, listener, self.plan.cpu_inputs)
        except Exception as error:
            if runner.device.type == "cpu" or runner.sharded or not devices.is_about_devices(error):
                raise
            for cpu_inputs in devices.likely_cpu_inputs(call):
                with suppress(Exception):
                    returned = self._forward(runner, call, names, listener, cpu_inputs)
                    self.plan = replace(self.plan, cpu_inputs=cpu_inputs)
                    return returned
            raise

    def prediction(self, returned: Any, call: Call) -> Tensor:
        """Return the prediction in what the model ``returned``, with the rows on its first axis."""
        plan = self.plan
        output = select(returned, self.code.read_output or plan.output_key)
        if output.is_quantized:
            output = output.dequantize()
        if plan.padding:
            is_padding = call.kwargs[plan.padding].to(output.device) == 0
            output = output.masked_fill(is_padding[..., None] if output.ndim == 3 else is_padding, -torch.inf)

        shape = plan.output_shape
        size_may_vary = plan.layout or plan.classes_vary
        if output.ndim == len(shape) + 1 and (size_may_vary or list(output.shape[1:]) == shape):
            return output
        if squeezed(output.shape) != squeezed(shape):
            raise ValueError(
                f"the output has shape {tuple(output.shape)}, but each row had shape {tuple(shape)} before"
            )
        return output.reshape(1, *shape)  # the model's squeeze() took the axis of rows from a batch of one

    def precision(self, runner: Runner) -> AbstractContextManager[Any]:
        """Return the context in which the model computes as it did when it was calibrated."""
        if self.plan.autocast:
            # Weights that are cast without gradients must not get into the cache of a training step around us.
            return torch.autocast(runner.device.type, getattr(torch, self.plan.autocast), cache_enabled=False)
        if self.plan.sets_default_dtype and runner.dtype != torch.get_default_dtype():
            return DefaultDtype(runner.dtype)
        return NOTHING

    def copy_for_model(self, runner: Runner, value: Any) -> Any:
        """Return a copy that the model may write to.

        Its floats get the model's dtype, as from a Trainer with a "true" precision, unless that is float32.
        """
        dtype = runner.dtype
        if dtype == torch.float32 or self.plan.autocast:
            return map_tensors(value, torch.clone)
        return map_tensors(value, lambda tensor: _cast_copy(tensor, dtype))

    def through_hooks(self, runner: Runner, batch: Any, origin: Origin) -> Any:
        """Return ``batch`` after the framework's batch hooks. They get a copy, with a stand-in for a missing target."""
        form = self.plan.raw_form or self.plan.form
        batch = form.restored(batch)
        if self.plan.raw_form and isinstance(batch, Tensor):
            raise ValueError("the model's batch hooks need a whole batch; pass it as the loader gives it")
        lacks_target = form.has_target_slot and form.target_of(batch) is None
        if lacks_target:
            batch = form.with_target(batch, self._stand_in(batch, form))
        batch = map_tensors(batch, torch.clone)
        if self.plan.sets_default_dtype:
            batch = self._cast_as_by_the_framework(batch, form, runner.dtype)
        batch = self.framework.transfer(batch, runner.model, runner.device, origin.loader)
        return self.plan.form.without_target(batch) if lacks_target else batch

    def state_dict(self) -> dict[str, Any]:
        return {"plan": asdict(self.plan), "code": self.code.names(), "datamodule": self.framework.datamodule_hooks}

    @staticmethod
    def from_state_dict(state: dict[str, Any], code: Code, datamodule: Any) -> Reader:
        """Rebuild a reader around the user's ``code`` and ``datamodule``, which must be those that it had."""
        missing = [f"{name}=" for name in state["code"] if name not in code.names()]
        framework = installed(datamodule if state["datamodule"] else None)
        if framework.datamodule_hooks != state["datamodule"]:
            missing.append(f"datamodule= (for its {', '.join(state['datamodule'])})")
        if missing:
            raise ValueError(
                f"this calibration used your own code, which is never stored; pass {', '.join(missing)} again"
            )
        unused: dict[str, Any] = {name: None for name in code.names() if name not in state["code"]}
        return Reader(Plan.from_state(state["plan"]), replace(code, **unused), framework)

    def matched_by_name(self, values: dict[str, Any], inputs: Any = None) -> dict[str, Any]:
        """Return groups and features with any frame's columns as they calibrated, and its rows as in ``inputs``."""
        aligned = in_one_order(inputs=inputs, **values)
        columns = self.plan.option_columns or {}
        return {name: in_order(aligned[name], columns.get(name), name) for name in values}

    def _groups_and_features(self, feed: Feed, origin: Origin, n_rows: int) -> dict[str, Tensor]:
        values = {
            name: _values_of(name, function, feed, origin, n_rows)
            for name, function in self.code.per_row_functions().items()
        }
        values = self.matched_by_name(values, _frame_among(feed.call))
        return {name: rows_of(value, n_rows, name) for name, value in values.items()}

    def _forward(
        self, runner: Runner, call: Call, names: Sequence[str], listener: Any, cpu_inputs: list[str] | None
    ) -> Any:
        if cpu_inputs is not None:
            call = devices.placed(call, runner.device, cpu_inputs)
        args = self.copy_for_model(runner, call.args)
        kwargs = self.copy_for_model(runner, call.kwargs) if call.kwargs else {}
        with Hooks(runner.layers, names, listener), self.precision(runner):
            return runner.forward(*args, **kwargs)

    def _require_all_inputs(self, call: Call, has_target: bool) -> None:
        plan = self.plan
        if missing := [name for name in plan.named_inputs if call.kwargs.get(name) is None]:
            raise ValueError(
                f"the calibration batches gave the model {missing}, so this batch must have that too; pass a batch as "
                "the loader gives it, or the inputs by these names"
            )
        if plan.form.teacher_forced and not has_target:
            n_encoder_inputs = max(len(plan.named_inputs), len(call.args))
            if len(tensors_in(call)) <= n_encoder_inputs:
                raise ValueError(
                    "each set is for a token given the labels before it; pass the batch with its labels, or with the "
                    "decoder's inputs so far, such as decoder_input_ids"
                )

    def _embedding(self, runner: Runner, feed: Feed, calls: Calls, output: Tensor) -> Tensor:
        if self.plan.embedding:
            return self.plan.embedding.read(calls, output)
        if self.code.embed is None:
            return output_as_embedding(output, self.plan.layout)
        with self.precision(runner):
            embedding = self.code.embed(runner.model, self.copy_for_model(runner, feed.batch))
        return rows_of(embedding, len(output), "embed")

    def _cast_as_by_the_framework(self, batch: Any, form: BatchForm, dtype: torch.dtype) -> Any:
        """Cast a batch's floating-point tensors to ``dtype``, as the framework does before its batch hooks.

        The target is not cast to half precision, since the sets must cover its exact value.
        """
        target = None
        if self.code.split_batch is None:
            target = form.target_of(batch)
        else:
            with suppress(Exception):  # it was written for what the hooks make of the batch
                _, target = self.code.split_batch(batch)
        kept_address = storage_address(target) if isinstance(target, Tensor) and dtype.itemsize < 4 else None

        def cast(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point() and storage_address(tensor) != kept_address:
                return tensor.to(dtype)
            return tensor

        return map_tensors(batch, cast)

    def _stand_in(self, batch: Any, form: BatchForm) -> Tensor:
        """Return zeros in the shape of the batch's target."""
        target = form.target_of(batch)
        if isinstance(target, Tensor):
            return torch.zeros_like(target)
        first_input = next(iter(tensors_in(batch)), torch.empty(0, device="cpu"))
        shape = self.plan.target_shape
        if self.plan.layout and shape:  # images and sentences vary in size
            if self.plan.layout.class_axis == -1:
                extent = first_input.shape[1 : 1 + len(shape)]
            else:
                extent = first_input.shape[-len(shape) :]
            shape = [1 if before == 1 else now for before, now in zip(shape, extent, strict=False)]
        zeros = torch.zeros(len(first_input), *shape, dtype=getattr(torch, self.plan.target_dtype), device="cpu")
        return devices.moved(zeros, first_input.device)


def as_target(target: Any, classes: ClassNames | None = None) -> Tensor:
    """Return a batch's target as one dense CPU tensor, with labels in place of any names."""
    if isinstance(target, list | tuple) and target and isinstance(target[0], Mapping):
        raise ValueError(
            f"each sample's target has the parts {list(target[0])}, as in object detection. There the predictions "
            "must first be matched with the true objects, so no set can be given; after matching them yourself, "
            "calibrate a ConformalLayer on the pairs, with each image as a subject"
        )
    if classes and isinstance(target, list) and target and isinstance(target[0], tuple) and holds_text(target):
        raise ValueError(
            "the target is a list of tuples of names, which the default collate_fn makes by turning the rows into "
            "columns; pass a collate_fn that gives a list of names for each row"
        )
    target = numbered_target(target, classes)
    try:
        return as_dense(target, "the target")
    except ValueError as error:
        ask_for_split_batch(f"{error}. If it has several parts, stack them into one tensor")


def rows_of(value: Any, n_rows: int, option: str) -> Tensor:
    """Return the result of the user's function ``option`` as a CPU tensor, which must have ``n_rows`` rows."""
    if option == "groups":
        value = numbered_groups(value)
    tensor = torch.atleast_1d(as_tensor(value, f"the result of {option}="))
    if tensor.shape[:1] != (n_rows,):
        raise ValueError(
            f"the result of {option}= has shape {tuple(tensor.shape)}, but must have a row for each of {n_rows} "
            "predictions"
        )
    return tensor


def weightless_targets(target: Tensor, weight: Any) -> Tensor | None:
    """Return which targets have the weight 0. None means that there is no weight for each row or target."""
    if weight is None:
        return None
    is_weightless = as_dense(weight, "the weight") == 0
    if squeezed(is_weightless.shape) == squeezed(target.shape):
        return is_weightless.reshape(target.shape)
    if is_weightless.numel() == len(is_weightless) == len(target):
        return is_weightless.reshape(-1, *[1] * (target.ndim - 1)).expand_as(target)
    return None


def _values_of(option: str, function: Callable[[Any], Any], feed: Feed, origin: Origin, n_rows: int) -> Any:
    """Return the batch's groups or features: those that the caller gave, or else the result of the ``function``."""
    if option not in origin.given:
        try:
            return feed.apply(function)
        except LookupError as error:
            error.add_note(
                f"The function {option}= got this batch. Pass all parts that it reads, or give predict_set each row's "
                f"values as {option}=."
            )
            raise
    values = origin.given[option]
    if origin.first_row is not None:
        if len(values) < origin.first_row + n_rows:
            raise ValueError(f"{option}= has {len(values)} rows, but the loader has more; pass one for each")
        values = values[origin.first_row : origin.first_row + n_rows]
    return values


def _frame_among(call: Call) -> Any:
    """Return the first of the model's inputs that is a pandas frame, or None."""
    return next((value for value in (*call.args, *call.kwargs.values()) if hasattr(value, "iloc")), None)


def _with_missing_marked(target: Tensor, weight: Any, mark: float) -> Tensor:
    if not target.is_floating_point():  # the mark may not fit a narrow integer
        target = target.long() if math.isfinite(mark) and mark == int(mark) else target.double()
    is_weightless = weightless_targets(target, weight)
    return target if is_weightless is None else target.masked_fill(is_weightless, mark)


def _cast_copy(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype, copy=True) if tensor.is_floating_point() else tensor.clone()
