"""Calibrating a model: read the held-out data, and fit a ``ConformalLayer`` on it."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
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

_CALIBRATION, _TUNING = "the calibration loader", "the tuning loader"
_LOOKED_AHEAD = 1000


@dataclass(frozen=True)
class Sources:
    """The data of one calibration. ``training_is_given`` says that the user named that loader, and no Trainer.

    ``watched`` are the module's own steps, as a Trainer ran them.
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
    """Every rank embeds its share, rank 0 fits, and all get the same result. Nothing is attached yet."""
    require_data_parallel(model, ranks.size)
    framework, runner = sources.framework, Runner(model)
    _share_buffers(model, ranks)
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        random_state_kept(runner.device),
        Baseline(runner, framework) as baseline,
    ):
        held_out = read_held_out(runner, sources, options, ranks)
        collector = held_out.collector
        findings = held_out.findings
        reader = collector.reader
        settings = collector.options.settings
        first = collector.first
        own = ranks.each(lambda: first and baseline.monitor(reader, *first, findings.called))
        monitor = _agreed_monitor(own, reader, model, ranks)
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
    findings, shared = _findings(runner, shares[_CALIBRATION], options, sources, ranks)
    settings = _with_findings_in_mind(options.settings, findings)
    reader = Reader(findings.plan, options.code, framework)
    collector = Collector(runner, reader, replace(options, settings=settings), shared)
    parts = [collector.held_out(shares[name], ranks, name, source) for source, name in enumerate(shares)]

    wants_training = settings.uses_training_rows or always_with_training
    can_learn = not (parts[0].n_classes or settings.classes_vary)
    has_training = sources.training is not None and "training" not in reused
    training = _training_rows(collector, sources, ranks) if wants_training and can_learn and has_training else None
    return HeldOut(collector, findings, parts, training)


def _findings(
    runner: Runner, shares: list[loaders.Share], options: Options, sources: Sources, ranks: Ranks
) -> tuple[Findings, tuple[Any, Origin] | None]:
    """And, for a sharded model, a batch that all ranks have. Each of its forward passes needs them all."""
    idle = [share.dealt and ranks.rank > 0 and not runner.sharded for share in shares]
    batches = (
        (batch, Origin(share.loader))
        for share, is_idle in zip(shares, idle, strict=True)
        for batch in (() if is_idle else share.ahead())
    )
    batches = _of_all_ranks(batches, ranks) if runner.sharded else batches
    first = ranks.each(lambda: next(batches, None))

    def found() -> Findings | None:
        ahead = itertools.chain([first], itertools.islice(batches, _LOOKED_AHEAD)) if first else None
        return None if ahead is None else probe(runner, ahead, options, sources.framework, sources.watched)

    for findings in filter(None, ranks.all(found)):
        return findings, first if runner.sharded else None
    raise ValueError(f"{_CALIBRATION} is empty; pass held-out data that the model did not train on")


def _of_all_ranks(own: Iterator[tuple[Any, Origin]], ranks: Ranks) -> Generator[tuple[Any, Origin]]:
    while found := list(filter(None, ranks.all(lambda: next(own, None)))):
        yield from found


def _with_the_loss_in_mind(settings: Settings, model: nn.Module) -> Settings:
    """Labels that the model's loss module skips are skipped here."""
    for kinds in (nn.CrossEntropyLoss | nn.NLLLoss, nn.Module):
        losses = [each for each in model.modules() if isinstance(each, kinds) and "Loss" in type(each).__name__]
        found = {index for each in losses if type(index := getattr(each, "ignore_index", None)) is int}
        if len(found) == 1:
            return replace(settings, usual_ignore_index=found.pop())
    return settings


def _with_findings_in_mind(settings: Settings, findings: Findings) -> Settings:
    settings = replace(settings, classes_vary=findings.plan.classes_vary)
    if findings.plan.missing_mark is not None:
        settings = replace(settings, ignore_index=findings.plan.missing_mark)
    if findings.has_quantiles and settings.score == LEARNED:
        raise ValueError('score="learned" needs point predictions, and this model gives quantiles; pass score="cqr"')
    return replace(settings, score=CQR()) if findings.has_quantiles and settings.score is None else settings


def _training_rows(collector: Collector, sources: Sources, ranks: Ranks) -> Examples | None:
    limit, seed = fitting.MAX_TRAINING_ROWS, collector.options.settings.template.seed
    try:
        members = loaders.members(sources.training, sources.framework)
        n_samples = limit // len(members) // (LEAST_POSITIONS if collector.reader.plan.layout else 1)
        shares = ranks.each(
            lambda: [loaders.training_share(each, sources.framework, ranks.size, n_samples, seed) for each in members]
        )
        return collector.training(shares, limit, ranks)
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
    fitted: list[Calibration] = []
    own = settings.template.embedding

    def fit() -> Any:
        fitted.append(fitting.fit(settings, parts, training, plan.layout))
        calibrators = fitted[0].columns.calibrators
        learned = [each.embedding_ if own is not None and not own.fitted else None for each in calibrators]
        return (fitted[0].state_dict(), learned) if ranks.size > 1 else None

    def received() -> Calibration:
        """Rank 0's calibrators, around this rank's own copy of any code."""
        (state, learned), template = sent, settings.template
        calibrators = [
            template.from_state_dict(each, kernel=getattr(template, "kernel", None), embedding=embedding or own)
            for each, embedding in zip(state["calibrators"], learned, strict=True)
        ]
        return Calibration.around(calibrators, state, settings.score)

    sent = ranks.first(fit)
    return ranks.each(lambda: fitted[0] if fitted else received())


def _share_buffers(model: nn.Module, ranks: Ranks) -> None:
    if ranks.size > 1:
        # Batch-norm statistics differ between ranks, and rank 0's are those in the checkpoint.
        buffers = [
            buffer
            for module in model.modules()
            for name, buffer in module.named_buffers(recurse=False)
            if name not in getattr(module, "_non_persistent_buffers_set", ())
        ]
        for buffer, value in zip(buffers, ranks.first(lambda: [each.cpu() for each in buffers]), strict=True):
            if not torch.equal(buffer.cpu(), value):
                buffer.detach().copy_(value)


def _agreed_monitor(own: Monitor | None, reader: Reader, model: nn.Module, ranks: Ranks) -> Monitor:
    """A rank that had no batch takes the first other's."""
    states = ranks.all(lambda: own.state_dict() if own else {"weights": digest(model)})
    if any(each["weights"] != states[0]["weights"] for each in states):
        raise ValueError("the ranks hold different weights; load the same on each, or calibrate with distributed=False")
    return own or Monitor.from_state_dict(next(each for each in states if "attributes" in each), reader)


def _warn_of_reused_rows(sources: Sources, options: Options, ranks: Ranks) -> list[str]:
    """The kinds of data that are seen to share rows with the calibration data."""
    framework, reused = sources.framework, []
    own = loaders.members(sources.calibration, framework)
    for name, other in (("training", sources.training), ("tuning", sources.tuning)):
        pairs = [(first, second) for first in own for second in loaders.members(other, framework)]
        if options.mask is None and any(samplers.shares_rows(*pair, framework, ranks.size) for pair in pairs):
            reused.append(name)
            warn(
                f"{_CALIBRATION} shares rows with the {name} data, so the sets may cover less than promised; "
                "calibrate on rows that are used for nothing else."
            )
    return reused
