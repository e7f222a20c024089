"""Calibrating a model: read the held-out data, and fit a ``ConformalLayer`` on it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from torch_speedcp._common.warning import warn
from torch_speedcp._model.data import loaders, samplers
from torch_speedcp._model.data.collect import Collector
from torch_speedcp._model.discovery.probe import Findings, probe
from torch_speedcp._model.discovery.step_inputs import StepInputs
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.framework import Framework
from torch_speedcp._model.module_utils import random_state_kept
from torch_speedcp._model.predictor import Binding
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Origin, Plan, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.sharding import require_data_parallel
from torch_speedcp._model.staleness.baseline import Baseline
from torch_speedcp._model.staleness.monitor import Monitor
from torch_speedcp._model.staleness.weights import digest
from torch_speedcp._sets import fitting
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.layer import layer_around
from torch_speedcp._sets.rows import Examples
from torch_speedcp._sets.scores import CQR
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.pixels_and_tokens import LEAST_POSITIONS

_CALIBRATION = "the calibration loader"
_TUNING = "the tuning loader"
# To settle how a model is read, up to so many further batches are looked at.
_LOOKED_AHEAD = 1000


@dataclass(frozen=True)
class Sources:
    """The data of one calibration.

    Attributes:
        calibration: the held-out loader, or several.
        tuning: further held-out data to learn on, or None.
        training: the model's training data, or None.
        training_is_given: whether the user named that data, and not a Trainer.
        framework: what treats the batches on their way to the model.
        watched: records of the module's own steps, as a Trainer ran them.
    """

    calibration: Any
    tuning: Any
    training: Any
    training_is_given: bool
    framework: Framework
    watched: list[StepInputs]


@dataclass(frozen=True)
class HeldOut:
    """What one pass over the sources gave. ``parts`` has the calibration rows, and then any tuning rows.

    The ``collector`` has the reader, and the options as they are once the model is known.
    """

    collector: Collector
    findings: Findings
    parts: list[Examples]
    training: Examples | None


def calibrate(model: nn.Module, sources: Sources, options: Options, ranks: Ranks) -> Binding:
    """Calibrate a model on held-out data, and return the result without attaching it to the model.

    Every rank runs the model on its share of the batches. Rank 0 fits, and all ranks get the same result.
    """
    require_data_parallel(model, ranks.size)
    runner = Runner(model)
    _share_buffers(model, ranks)
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        random_state_kept(runner.device),
        Baseline(runner, sources.framework) as baseline,
    ):
        held_out = read_held_out(runner, sources, options, ranks)
        collector = held_out.collector
        findings = held_out.findings
        reader = collector.reader
        settings = collector.options.settings

        def monitor_of_this_rank() -> Monitor | None:
            return None if collector.first is None else baseline.monitor(reader, *collector.first, findings.called)

        monitor = _agreed_monitor(ranks.each(monitor_of_this_rank), reader, model, ranks)
        calibration = _fit_on_rank_0(settings, held_out.parts, held_out.training, findings.plan, ranks)
    return Binding(reader, layer_around(settings, calibration), monitor, str(Runner(model).dtype))


def read_held_out(
    runner: Runner, sources: Sources, options: Options, ranks: Ranks, always_with_training: bool = False
) -> HeldOut:
    """Find out how to read the model, and run it over the sources.

    The training rows are read only for a score that learns from them, unless ``always_with_training``.
    """
    framework = sources.framework
    options = replace(options, settings=_with_the_loss_in_mind(options.settings, runner.model))
    reused = ranks.each(lambda: _warn_of_reused_rows(sources, options, ranks))
    shares = {_CALIBRATION: loaders.shares_of(sources.calibration, ranks, framework, _CALIBRATION)}
    if sources.tuning is not None:
        shares[_TUNING] = loaders.shares_of(sources.tuning, ranks, framework, _TUNING)
    findings, shared_batch = _findings(runner, shares[_CALIBRATION], options, sources, ranks)
    settings = _with_findings_in_mind(options.settings, findings)
    reader = Reader(findings.plan, options.code, framework)
    collector = Collector(runner, reader, replace(options, settings=settings), shared_batch)
    parts = [collector.held_out(shares[name], ranks, name, source) for source, name in enumerate(shares)]

    wants_training = settings.uses_training_rows or always_with_training
    can_learn = not (parts[0].n_classes or settings.classes_vary)
    has_training = sources.training is not None and "training" not in reused
    training = _training_rows(collector, sources, ranks) if wants_training and can_learn and has_training else None
    return HeldOut(collector, findings, parts, training)


def _findings(
    runner: Runner, shares: list[loaders.Share], options: Options, sources: Sources, ranks: Ranks
) -> tuple[Findings, tuple[Any, Origin] | None]:
    """Find out how to read the model.

    Also return, for a sharded model, a batch that all ranks have, since each of its forward passes needs them all.
    """
    # Of batches that were dealt out, rank 0 has the first, and the other ranks need not look.
    shares = [share for share in shares if ranks.rank == 0 or runner.sharded or not share.dealt]
    batches: Iterator[tuple[Any, Origin]]
    batches = ((batch, Origin(share.loader)) for share in shares for batch in share.ahead())
    if runner.sharded:
        batches = _of_all_ranks(batches, ranks)
    first = ranks.each(lambda: next(batches, None))

    def probe_this_rank() -> Findings | None:
        if first is None:
            return None
        ahead = itertools.chain([first], itertools.islice(batches, _LOOKED_AHEAD))
        return probe(runner, ahead, options, sources.framework, sources.watched)

    for findings in ranks.all(probe_this_rank):
        if findings is not None:
            return findings, first if runner.sharded else None
    raise ValueError(f"{_CALIBRATION} is empty; pass held-out data that the model did not train on")


def _of_all_ranks(batches: Iterator[tuple[Any, Origin]], ranks: Ranks) -> Iterator[tuple[Any, Origin]]:
    """Yield the ``batches`` of every rank on every rank."""
    while next_batches := [batch for batch in ranks.all(lambda: next(batches, None)) if batch is not None]:
        yield from next_batches


def _with_the_loss_in_mind(settings: Settings, model: nn.Module) -> Settings:
    """Return the settings with the ``ignore_index`` of the model's loss module, if it has one.

    PyTorch's own losses take precedence over any others.
    """
    losses = [module for module in model.modules() if "Loss" in type(module).__name__]
    usual_losses = [loss for loss in losses if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss)]
    for candidates in (usual_losses, losses):
        marks = [getattr(loss, "ignore_index", None) for loss in candidates]
        whole_numbers = {mark for mark in marks if type(mark) is int}
        if len(whole_numbers) == 1:
            return replace(settings, usual_ignore_index=whole_numbers.pop())
    return settings


def _with_findings_in_mind(settings: Settings, findings: Findings) -> Settings:
    settings = replace(settings, classes_vary=findings.plan.classes_vary)
    if findings.plan.missing_mark is not None:
        settings = replace(settings, ignore_index=findings.plan.missing_mark)
    if findings.has_quantiles and settings.score == LEARNED:
        raise ValueError('score="learned" needs point predictions, and this model gives quantiles; pass score="cqr"')
    if findings.has_quantiles and settings.score is None:
        return replace(settings, score=CQR())
    return settings


def _training_rows(collector: Collector, sources: Sources, ranks: Ranks) -> Examples | None:
    """Return some of the model's training rows. If they were not asked for, a failure is only warned of."""
    limit = fitting.MAX_TRAINING_ROWS
    seed = collector.options.settings.template.seed
    framework = sources.framework

    def shares_of_this_rank() -> list[loaders.Share]:
        members = loaders.members(sources.training, framework)
        rows_per_sample = LEAST_POSITIONS if collector.reader.plan.layout else 1
        n_samples = limit // len(members) // rows_per_sample
        return [loaders.training_share(loader, framework, ranks.size, n_samples, seed) for loader in members]

    try:
        return collector.training(ranks.each(shares_of_this_rank), limit, ranks)
    except Exception as error:
        if sources.training_is_given:
            error.add_note("This was in training_loader, whose batches must be of the calibration batches' form.")
            raise
        warn(
            f"the Trainer's training batches cannot be read as the calibration batches are ({error}), so the score is "
            "learned without them. Pass training_loader= with batches of the same form, or an empty list."
        )
        return None


def _fit_on_rank_0(
    settings: Settings, parts: list[Examples], training: Examples | None, plan: Plan, ranks: Ranks
) -> Calibration:
    """Fit on rank 0, and give the other ranks the same calibration around their own copies of the user's code."""
    template = settings.template
    users_embedding = template.embedding
    fitted: Calibration | None = None

    def fit() -> tuple[dict[str, Any], list[Any]] | None:
        nonlocal fitted
        fitted = fitting.fit(settings, parts, training, plan.layout)
        if ranks.size == 1:
            return None
        # The state leaves out an embedding of the user's, so one that was fitted here is sent beside it.
        was_fitted_here = users_embedding is not None and not users_embedding.fitted
        embeddings = [calibrator.embedding_ if was_fitted_here else None for calibrator in fitted.rule.calibrators]
        return fitted.state_dict(), embeddings

    message = ranks.first(fit)

    def fitted_or_received() -> Calibration:
        if fitted is not None:
            return fitted
        assert message is not None
        state, embeddings = message
        kernel = template._user_kernel
        calibrators = [
            template.from_state_dict(calibrator_state, kernel=kernel, embedding=embedding or users_embedding)
            for calibrator_state, embedding in zip(state["calibrators"], embeddings, strict=True)
        ]
        return Calibration.around(calibrators, state, settings.score)

    return ranks.each(fitted_or_received)


def _share_buffers(model: nn.Module, ranks: Ranks) -> None:
    """Give all ranks the persistent buffers of rank 0.

    Batch-norm statistics differ between ranks, and only those of rank 0 are saved in a checkpoint.
    """
    if ranks.size == 1:
        return
    buffers = [
        buffer
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if name not in getattr(module, "_non_persistent_buffers_set", ())
    ]
    of_rank_0 = ranks.first(lambda: [buffer.cpu() for buffer in buffers])
    for buffer, values in zip(buffers, of_rank_0, strict=True):
        if not torch.equal(buffer.cpu(), values):
            buffer.detach().copy_(values)


def _agreed_monitor(monitor: Monitor | None, reader: Reader, model: nn.Module, ranks: Ranks) -> Monitor:
    """Check that all ranks have the same weights. A rank that had no batch, and so no ``monitor``, takes another's."""
    states = ranks.all(lambda: monitor.state_dict() if monitor else {"weights": digest(model)})
    if any(state["weights"] != states[0]["weights"] for state in states):
        raise ValueError("the ranks hold different weights; load the same on each, or calibrate with distributed=False")
    return monitor or Monitor.from_state_dict(next(state for state in states if "attributes" in state), reader)


def _warn_of_reused_rows(sources: Sources, options: Options, ranks: Ranks) -> list[str]:
    """Return the kinds of data that are seen to share rows with the calibration data."""
    if options.mask is not None:  # the same graph then serves for all
        return []
    framework = sources.framework
    calibration_loaders = loaders.members(sources.calibration, framework)
    reused = []
    for name, source in (("training", sources.training), ("tuning", sources.tuning)):
        pairs = itertools.product(calibration_loaders, loaders.members(source, framework))
        if any(samplers.shares_rows(held_out, other, framework, ranks.size) for held_out, other in pairs):
            reused.append(name)
            warn(
                f"{_CALIBRATION} shares rows with the {name} data, so the sets may cover less than promised; "
                "calibrate on rows that are used for nothing else."
            )
    return reused
