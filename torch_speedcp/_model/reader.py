"""One path from a batch to the tensors that calibration and prediction both work on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import as_tensor, squeezed
from torch_speedcp._model.batches import BatchForm, Call, named_inputs, own_split
from torch_speedcp._model.layers import Tap, candidates, embedding_tap, first_tensor, logits_tap, recording
from torch_speedcp._model.modules import device_and_dtype, entry_point, evaluating
from torch_speedcp._model.outputs import OutputKey, find_key, select
from torch_speedcp._model.transfer import Transfer, map_tensors


@dataclass(frozen=True)
class Code:
    """The user's functions. They are never stored."""

    split_batch: Callable[[Any], Any] | None = None
    read_output: Callable[[Any], Any] | None = None
    embed: Callable[[Any, Any], Any] | None = None
    groups: Callable[[Any], Any] | None = None
    features: Callable[[Any], Any] | None = None

    def names(self) -> list[str]:
        return [name for name, function in vars(self).items() if function is not None]


@dataclass(frozen=True)
class Observation:
    """One row per prediction. ``logits`` are there if ``output`` is their softmax or sigmoid."""

    output: Tensor
    logits: Tensor | None
    embedding: Tensor
    target: Tensor | None
    groups: Tensor | None
    features: Tensor | None

    def take(self, rows: Tensor) -> Observation:
        def picked(value: Tensor | None) -> Any:
            return None if value is None else value.index_select(0, rows.to(value.device))

        return Observation(*(picked(getattr(self, field.name)) for field in fields(self)))


@dataclass(frozen=True)
class Plan:
    """What a first batch showed about the model. The shapes leave out the axis of rows."""

    form: BatchForm
    named_inputs: list[str]
    output_key: OutputKey
    output_shape: list[int]
    target_shape: list[int]
    target_dtype: str
    embedding: Tap | None
    logits: Tap | None

    @staticmethod
    def from_state(state: dict[str, Any]) -> Plan:
        taps = {name: state[name] and Tap(**state[name]) for name in ("embedding", "logits")}
        return Plan(**{**state, "form": BatchForm(**state["form"]), **taps})


@dataclass(frozen=True)
class Reader:
    plan: Plan
    code: Code
    transfer: Transfer

    @staticmethod
    def probe(
        model: nn.Module,
        batch: Any,
        code: Code,
        transfer: Transfer,
        layer: str | None,
        output_key: OutputKey,
        stacked: bool,
    ) -> Reader:
        """Work out how to read ``model`` from one batch that has its target."""
        device, dtype = device_and_dtype(model)
        with evaluating(model, device):
            module, batch = entry_point(model), transfer(batch, model, device)
            form = BatchForm() if code.split_batch else BatchForm.of(batch, module)
            (args, kwargs), target = _split(batch, form, code, module, dtype)
            if target is None:
                raise ValueError(
                    "the calibration batches have no target; add one, or say where it is with split_batch="
                )
            with recording(model, candidates(model) + ([] if layer is None else [layer])) as calls:
                returned = module(*args, **kwargs)
            if output_key is None and code.read_output is None:
                fed = [sides["input"] for sides in calls.values() if "input" in sides]
                output_key = find_key(returned, target.to(device), fed, stacked)
            output, n_rows = select(returned, code.read_output or output_key), len(target)
            if n_rows == 1 and output.shape[:1] != (1,):
                output = output[None]
            if output.shape[:1] != (n_rows,):
                raise ValueError(
                    f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}, so their rows "
                    "do not pair up; line them up with read_output= or split_batch="
                )
            form.require_one_target(batch, module, output)
            embedding = None if code.embed else embedding_tap(model, calls, output, n_rows, layer)
            logits = logits_tap(model, calls, output, n_rows)
        shapes = list(output.shape[1:]), list(target.shape[1:])
        plan = Plan(
            form,
            named_inputs((args, kwargs)),
            output_key,
            *shapes,
            str(target.dtype).removeprefix("torch."),
            embedding,
            logits,
        )
        return Reader(plan, code, transfer)

    def read(self, model: nn.Module, batch: Any) -> tuple[Observation, Any]:
        """What ``model`` makes of ``batch``, and the batch as it reached the model."""
        plan, code = self.plan, self.code
        device, dtype = device_and_dtype(model)
        with evaluating(model, device):
            module, batch, stand_in = entry_point(model), plan.form.restored(batch), False
            if self.transfer.hooks(model):
                complete = plan.form.with_target(batch, lambda: self._stand_in_target(batch))
                batch, stand_in = complete, complete is not batch
            batch = self.transfer(batch, model, device)
            batch = plan.form.without_target(batch) if stand_in else batch
            (args, kwargs), target = _split(batch, plan.form, code, module, dtype)
            if missing := [name for name in plan.named_inputs if kwargs.get(name) is None]:
                raise ValueError(f"the calibration batches gave the model {missing}, so this batch must have that too")
            with recording(model, [tap.layer for tap in (plan.embedding, plan.logits) if tap]) as calls:
                output = self._with_rows(select(module(*args, **kwargs), code.read_output or plan.output_key))
            n_rows = len(output)

            def own(name: str, *arguments: Any) -> Any:
                function = getattr(code, name)
                return function and _rows_of(function(*arguments), n_rows, f"the result of {name}=")

            observation = Observation(
                output,
                plan.logits.read(calls, n_rows) if plan.logits else None,
                plan.embedding.read(calls, n_rows) if plan.embedding else own("embed", model, batch),
                target,
                own("groups", batch),
                own("features", batch),
            )
        return observation, batch

    def state_dict(self) -> dict[str, Any]:
        return {"plan": asdict(self.plan), "code": self.code.names(), "datamodule": self.transfer.datamodule_hooks}

    @staticmethod
    def from_state_dict(state: dict[str, Any], code: Code, datamodule: Any) -> Reader:
        missing = [f"{name}=" for name in state["code"] if name not in code.names()]
        transfer = Transfer(datamodule if state["datamodule"] else None)
        if transfer.datamodule_hooks != state["datamodule"]:
            missing.append(f"datamodule= (for its {', '.join(state['datamodule'])})")
        if missing:
            raise ValueError(
                f"this calibration used your own code, which is never stored; pass {', '.join(missing)} again"
            )
        unused: dict[str, Any] = {name: None for name in code.names() if name not in state["code"]}
        return Reader(Plan.from_state(state["plan"]), replace(code, **unused), transfer)

    def _with_rows(self, output: Tensor) -> Tensor:
        """The output with its axis of rows, which ``squeeze()`` takes from a batch of one."""
        shape = self.plan.output_shape
        if output.ndim == len(shape) + 1 and list(output.shape[1:]) == shape:
            return output
        if squeezed(output.shape) != squeezed(shape):
            raise ValueError(
                f"the output has shape {tuple(output.shape)}, but each row had shape {tuple(shape)} before"
            )
        return output.reshape(1, *shape)

    def _stand_in_target(self, batch: Any) -> Tensor:
        first = first_tensor(batch)
        n_rows = 0 if first is None else len(first)
        return torch.zeros(n_rows, *self.plan.target_shape, dtype=getattr(torch, self.plan.target_dtype), device="cpu")


def _split(
    batch: Any, form: BatchForm, code: Code, module: nn.Module, dtype: torch.dtype
) -> tuple[Call, Tensor | None]:
    call, target = own_split(batch, code.split_batch, module) if code.split_batch else form.split(batch, module)
    if dtype != torch.float32:  # as a Trainer with a "true" precision does
        call = map_tensors(call, lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)
    return call, None if target is None else torch.atleast_1d(as_tensor(target, "the target"))


def _rows_of(value: Any, n_rows: int, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.shape[:1] != (n_rows,):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must have a row for each of {n_rows} predictions"
        )
    return tensor
