"""Signs that a model's own steps compare its output with the target in other terms than we do."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model.running import View
from torch_speedcp._model.steps import Enough, Verdict, comes_to_a_loss, run_step
from torch_speedcp._model.trial import Trial
from torch_speedcp._sets.labels import is_binary

ROWS_TO_JUDGE = 16
_LOSSES = {getattr(functional, f"{name}_loss") for name in ("mse", "l1", "smooth_l1", "huber", "nll")}
_LOSSES.add(functional.cross_entropy)
_EXITS = {Tensor.cpu, Tensor.detach, Tensor.item, Tensor.numpy, Tensor.tolist}
# On the scale of ``misfit``.
_POOR_FIT = 0.4


def warn_of_validation_units(trial: Trial) -> None:
    """A model may leave its output scaled while it validates, and a validation loader then has scaled targets."""
    reader, target = trial.reader, trial.feed.target
    if target is None or len(target) < ROWS_TO_JUDGE or target.numel() != trial.output.numel():
        return

    def as_validated(view: View) -> Tensor | None:
        if view.replica is None:
            return None
        view.replica.detach(parameters=False)
        with suppress(Exception):  # the hook may need more of a Trainer than it has here
            if reader.runner.host.enter_own_eval_mode(view.staged):
                return reader.prediction(reader.forward(view, trial.feed.call, trial.conditions.dtype, [], None))
        return None

    other, known = trial.run(as_validated), target.flatten().isfinite()
    if other is not None:
        ours, theirs = (misfit(each.cpu().flatten()[known], target.flatten()[known]) for each in (trial.output, other))
        if theirs < ours / 2:
            warnings.warn(
                "the targets fit what the model gives while it validates far better than what it gives in eval mode, "
                "so the two are in different units. Calibrate on a loader whose targets are not scaled.",
                CalibrationWarning,
                stacklevel=2,
            )


def warn_of_another_loss(trial: Trial, verdict: Verdict) -> None:
    """A step may convert the target, or add to the output, between the head and its loss."""
    target = trial.feed.target
    if not verdict.agrees or target is None or len(target) < ROWS_TO_JUDGE:
        return
    if target.numel() == trial.output.numel() and is_binary(target):  # logits are no poor fit to 0 and 1
        return
    ours = misfit(trial.output.cpu(), target)
    # Only a step that is likely to come to a loss may run past the head, since it is stopped there.
    if not ours > _POOR_FIT or not comes_to_a_loss(trial, verdict.step):
        return
    loss = _FirstLoss()
    run_step(trial, verdict.step, lambda view: [], None, around=loss)
    if loss.given is not None and _is_made_from(loss.given[1], target) and misfit(*loss.given) < min(ours, 1) / 3:
        warnings.warn(
            f"the loss in the model's {verdict.step} sees a far better fit than forward's output has to the batch's "
            "target, so the step converts one of them, as to other units. The sets hold the batch's targets but are "
            "too large; convert the target in split_batch= or the output in forward, as the step does.",
            CalibrationWarning,
            stacklevel=2,
        )


def misfit(output: Tensor, target: Tensor) -> float:
    """The model's error, where 1 is that of the best constant."""
    target = target.double()
    if output.numel() == target.numel():
        return float((output.double().flatten() - target.flatten()).square().mean() / target.var())
    if target.numel() != len(output):
        return 1.0
    target = target.flatten()
    return float(
        (output.flatten(1).argmax(1) != target).double().mean() / (target != target.mode().values).double().mean()
    )


def _is_made_from(converted: Tensor, target: Tensor) -> bool:
    """Whether labels are renumbered, or the numbers of each target keep their order."""
    if converted.numel() != target.numel():
        return False
    if not converted.is_floating_point():
        pairs = torch.stack([converted.flatten().double(), target.flatten().double()], 1)
        return len(pairs.unique(dim=0)) == len(target.unique())
    order = target.reshape(len(target), -1).argsort(0)
    steps = converted.reshape(order.shape).gather(0, order).diff(dim=0)
    return bool(((steps >= 0).all(0) | (steps <= 0).all(0)).all())


class _FirstLoss(TorchFunctionMode):
    """Ends a step at its first loss or report. Of one of torch's losses it keeps what that was ``given``."""

    given: tuple[Tensor, Tensor] | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LOSSES:
            self.given = args[0].detach().cpu(), args[1].detach().cpu()
        if func in _LOSSES or func in _EXITS:
            raise Enough
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.ndim == 0:
            raise Enough
        return result
