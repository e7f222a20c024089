"""One path from a batch to the tensors that calibration and prediction both work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_dense, as_tensor, in_order, squeezed
from torch_speedcp._model.framework import Framework, installed
from torch_speedcp._model.module_utils import plain_name
from torch_speedcp._model.reading.batch_format import BatchForm
from torch_speedcp._model.reading.embedding_hooks import Calls, Hooks, Tap, recorder
from torch_speedcp._model.reading.forward_arguments import Call, ask
from torch_speedcp._model.reading.nested_tensors import map_tensors, storage_address, tensors_in
from torch_speedcp._model.reading.outputs import OutputKey, select
from torch_speedcp._model.reading.pooling import BY_GRADIENT
from torch_speedcp._model.runner import NOTHING, DefaultDtype, Runner
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout, output_as_embedding

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Code:
    """The user's functions. They are never stored."""

    split_batch: Callable[[Any], Any] | None = None
    read_output: Callable[[Any], Any] | None = None
    embed: Callable[[Any, Any], Any] | None = None
    groups: Callable[[Any], Any] | None = None
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in self.names():
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function, not {getattr(self, name)!r}")

    def names(self) -> list[str]:
        return [name for name, function in vars(self).items() if function is not None]


@dataclass(frozen=True)
class Plan:
    """What a first batch showed about the model. The shapes leave out the axis of rows.

    With no ``embedding`` and no function for it, the output serves. ``stage`` is what the framework's hooks see, and
    ``sets_default_dtype`` says that it ran the model in a "true" precision. ``raw_form`` is that of a batch before the
    hooks, if they lay it out anew. Where the classes are an input's positions, as the start of an answer is,
    ``classes_vary`` in number and ``padding`` names the input that rules some out. ``columns`` are those of a frame.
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

    @cached_property
    def listening(self) -> tuple[list[str], str | None, bool]:
        """The layers to hook, the one from which gradients are kept, and whether any layer's output is wanted."""
        taps = [tap for tap in (self.embedding, self.logits) if tap]
        traced = self.embedding.layer if self.embedding and self.embedding.tokens in BY_GRADIENT else None
        return [tap.layer for tap in taps], traced, any(tap.side == "output" for tap in taps)

    @cached_property
    def passes_tensors_on(self) -> bool:
        """Whether a bare tensor is simply ``forward``'s one argument."""
        return self.form == BatchForm(2) and not self.named_inputs

    @staticmethod
    def from_state(state: dict[str, Any]) -> Plan:
        taps = {
            name: tap and Tap(**{**tap, "layer": plain_name(tap["layer"])})
            for name in ("embedding", "logits")
            for tap in [state[name]]
        }
        layout = state.get("layout") and Layout(**state["layout"])
        forms = {name: state.get(name) and BatchForm(**state[name]) for name in ("form", "raw_form")}
        return Plan(**{**state, "layout": layout, **forms, **taps})


@dataclass(slots=True)
class Feed:
    """A ``batch`` after the framework's hooks, the ``call`` of ``forward`` that it makes, and its ``target``.

    ``device`` is that of the output, once the model has run.
    """

    batch: Any
    call: Call
    target: Tensor | None
    device: torch.device = _CPU


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a batch comes from: the number of its loader, whether it has been through the framework's hooks, and the
    ``stage`` and ``progress`` that the model should see, if not the usual ones.
    """

    loader: int = 0
    hooked: bool = False
    stage: str | None = None
    progress: dict[str, int] | None = None


class Reader:
    def __init__(self, plan: Plan, code: Code, framework: Framework) -> None:
        self.plan, self.code, self.framework = plan, code, framework

    def read(self, runner: Runner, batch: Any, origin: Origin) -> tuple[Predictions, Feed]:
        """What the model makes of ``batch``."""
        plan, code, calls = self.plan, self.code, Calls()
        names, traced, keeps_outputs = plan.listening
        if traced and runner.sharded:
            raise ValueError("this calibration pools by gradients, which sharded models bar; calibrate it sharded")
        with runner.evaluating(), self.in_stage(runner, origin):
            feed = self.feed(runner, batch, origin)
            returned = self.forward(runner, feed.call, names, recorder(calls, traced, keeps_outputs))
            output = self.prediction(returned, feed.call)
            if traced is not None:
                torch.set_grad_enabled(False)
            n_rows, feed.device = output.shape[0], output.device
            rows = Predictions(
                as_tensor(self._embedding(runner, feed, calls, output), "the embedding"),
                as_tensor(output, "the output"),
                as_tensor(plan.logits.read(calls, output), "the logits") if plan.logits else None,
                rows_of(code.groups(feed.batch), n_rows, "groups") if code.groups else None,
                rows_of(code.features(feed.batch), n_rows, "features") if code.features else None,
            )
        return rows, feed

    def in_stage(self, runner: Runner, origin: Origin) -> AbstractContextManager[Any]:
        return self.framework.in_stage(runner.model, origin.stage or self.plan.stage, origin.progress)

    def feed(self, runner: Runner, batch: Any, origin: Origin) -> Feed:
        plan, form, signature = self.plan, self.plan.form, runner.signature
        if not origin.hooked and self.framework.has_hooks(runner.model):
            batch = self.through_hooks(runner, batch, origin)
        elif type(batch) is Tensor and plan.passes_tensors_on:  # a server's usual call, where each step counts
            batch = _moved(batch, runner.device)
            return Feed([batch], ((batch,), {}), None)
        else:
            batch = map_tensors(form.restored(batch), lambda tensor: _moved(tensor, runner.device))
        if self.code.split_batch:
            call, target = form.own_split(batch, self.code.split_batch, signature)
        else:
            call, target = form.call(batch, signature, lambda: self._stand_in(batch, form)), form.target_of(batch)
        if missing := [name for name in plan.named_inputs if call[1].get(name) is None]:
            raise ValueError(f"the calibration batches gave the model {missing}, so this batch must have that too")
        if (
            form.teacher_forced
            and target is None
            and len(tensors_in(call)) <= max(len(plan.named_inputs), len(call[0]))
        ):
            raise ValueError(
                "each set is for a token given the labels before it; pass the batch with its labels, or with the "
                "decoder's inputs so far, such as decoder_input_ids"
            )
        if plan.columns:
            call = tuple(in_order(each, plan.columns, "the input") for each in call[0]), call[1]
        if isinstance(target, list | tuple) and target and isinstance(target[0], Mapping):
            raise ValueError(
                f"each sample's target has the parts {list(target[0])}, as in object detection. There the predictions "
                "must first be matched with the true objects, so no set can be given; after matching them yourself, "
                "calibrate a ConformalLayer on the pairs, with each image as a subject"
            )
        try:
            return Feed(batch, call, None if target is None else as_dense(target, "the target"))
        except ValueError as error:
            ask(f"{error}. If it has several parts, stack them into one tensor")

    def forward(self, runner: Runner, call: Call, names: Sequence[str], listener: Any) -> Any:
        """What the model returns. It gets copies, since it may write to its inputs."""
        args, kwargs = [own_copy(each, runner.dtype) for each in call[0]], call[1] and own_copy(call[1], runner.dtype)
        with Hooks(runner.layers, names, listener), self.precision(runner.dtype):
            return runner.forward(*args, **kwargs)

    def prediction(self, returned: Any, call: Call) -> Tensor:
        """With its axis of rows, which ``squeeze()`` takes from a batch of one."""
        output, shape = select(returned, self.code.read_output or self.plan.output_key), self.plan.output_shape
        output = output.dequantize() if output.is_quantized else output
        if self.plan.padding:
            is_padding = call[1][self.plan.padding].to(output.device) == 0
            output = output.masked_fill(is_padding[..., None] if output.ndim == 3 else is_padding, -torch.inf)
        if output.ndim == len(shape) + 1 and (
            self.plan.layout or self.plan.classes_vary or list(output.shape[1:]) == shape
        ):
            return output
        if squeezed(output.shape) != squeezed(shape):
            raise ValueError(
                f"the output has shape {tuple(output.shape)}, but each row had shape {tuple(shape)} before"
            )
        return output.reshape(1, *shape)

    def precision(self, dtype: torch.dtype) -> AbstractContextManager[Any]:
        differs = self.plan.sets_default_dtype and dtype != torch.get_default_dtype()
        return DefaultDtype(dtype) if differs else NOTHING

    def through_hooks(self, runner: Runner, batch: Any, origin: Origin) -> Any:
        form, dtype = self.plan.raw_form or self.plan.form, runner.dtype
        batch = form.restored(batch)
        if self.plan.raw_form and isinstance(batch, Tensor):
            raise ValueError("the model's batch hooks need a whole batch; pass it as the loader gives it")
        lacks_target = bool(form.n_items or form.target_key) and form.target_of(batch) is None
        batch = map_tensors(
            form.with_target(batch, self._stand_in(batch, form)) if lacks_target else batch, torch.clone
        )
        if self.plan.sets_default_dtype:
            # The framework casts a batch before its hooks. The target keeps its digits, which the sets must cover.
            split_batch = self.code.split_batch
            target = self._target_before_hooks(batch) if split_batch else form.target_of(batch)
            exempt = storage_address(target) if isinstance(target, Tensor) and dtype.itemsize < 4 else None
            batch = map_tensors(batch, lambda each: each if storage_address(each) == exempt else _cast(each, dtype))
        batch = self.framework.transfer(batch, runner.model, runner.device, origin.loader)
        return self.plan.form.without_target(batch) if lacks_target else batch

    def state_dict(self) -> dict[str, Any]:
        return {"plan": asdict(self.plan), "code": self.code.names(), "datamodule": self.framework.datamodule_hooks}

    @staticmethod
    def from_state_dict(state: dict[str, Any], code: Code, datamodule: Any) -> Reader:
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

    def _embedding(self, runner: Runner, feed: Feed, calls: Calls, output: Tensor) -> Tensor:
        if self.plan.embedding:
            return self.plan.embedding.read(calls, output)
        if self.code.embed is None:
            return output_as_embedding(output, self.plan.layout)
        with self.precision(runner.dtype):
            return rows_of(self.code.embed(runner.model, own_copy(feed.batch, runner.dtype)), len(output), "embed")

    def _target_before_hooks(self, batch: Any) -> Any:
        try:
            return self.code.split_batch(batch)[1]  # type: ignore[misc]
        except Exception:  # it was written for what the hooks make of the batch
            return None

    def _stand_in(self, batch: Any, form: BatchForm) -> Tensor:
        """Zeros in the shape of the target."""
        target, shape = form.target_of(batch), self.plan.target_shape
        if isinstance(target, Tensor):
            return torch.zeros_like(target)
        first = next(iter(tensors_in(batch)), torch.empty(0, device="cpu"))
        if self.plan.layout and shape:  # images and sentences vary in size
            own = first.shape[1 : 1 + len(shape)] if self.plan.layout.class_axis == -1 else first.shape[-len(shape) :]
            shape = [1 if before == 1 else now for before, now in zip(shape, own, strict=False)]
        return torch.zeros(len(first), *shape, dtype=getattr(torch, self.plan.target_dtype), device=first.device)


def own_copy(value: Any, dtype: torch.dtype) -> Any:
    """With floats in the model's ``dtype``, unless that is float32, as a Trainer with a "true" precision has them."""
    if dtype == torch.float32:
        return map_tensors(value, torch.clone)
    return map_tensors(
        value, lambda tensor: tensor.to(dtype, copy=True) if tensor.is_floating_point() else tensor.clone()
    )


def rows_of(value: Any, n_rows: int, option: str) -> Tensor:
    tensor = as_tensor(value, f"the result of {option}=")
    if tensor.shape[:1] != (n_rows,):
        raise ValueError(
            f"the result of {option}= has shape {tuple(tensor.shape)}, but must have a row for each of {n_rows} "
            "predictions"
        )
    return tensor


def _moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Apple's device has no float64. A model there cannot want such a tensor, which is usually the target."""
    stays = tensor.device == device or (device.type == "mps" and tensor.dtype == torch.float64)
    return tensor if stays else tensor.to(device)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype) if tensor.is_floating_point() else tensor
