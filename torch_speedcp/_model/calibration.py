"""Calibrating a model: read the held-out data, and fit a ``ConformalLayer`` on it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model import loaders, samplers
from torch_speedcp._model.collection import Collector
from torch_speedcp._model.fingerprint import Fingerprint, digest
from torch_speedcp._model.hosts import Host
from torch_speedcp._model.identity import Attributes
from torch_speedcp._model.modules import device_and_dtype, random_state_kept
from torch_speedcp._model.predictor import Binding
from torch_speedcp._model.probing import Findings, Wishes, probe
from torch_speedcp._model.ranks import Ranks
from torch_speedcp._model.reader import Plan, Reader
from torch_speedcp._model.running import Runner
from torch_speedcp._sets import fitting
from torch_speedcp._sets.calibration import Calibration
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.positions import KEPT_POSITIONS
from torch_speedcp._sets.rows import Examples
from torch_speedcp._sets.scores import CQR
from torch_speedcp._sets.settings import LEARNED, Settings

_CALIBRATION, _TUNING = "the calibration loader", "the tuning loader"


@dataclass(frozen=True)
class Options:
    """See ``ConformalHead`` for the meaning of each."""

    settings: Settings
    wishes: Wishes
    mask: Any


@dataclass(frozen=True)
class Sources:
    """The loaders of one calibration. ``training_is_given`` says that the user named that one, and no Trainer."""

    calibration: Any
    tuning: Any
    training: Any
    training_is_given: bool
    host: Host


def calibrate(model: nn.Module, sources: Sources, options: Options, ranks: Ranks) -> Binding:
    """Every rank embeds its share, rank 0 fits, and all get the same result. Nothing is attached yet."""
    host, settings = sources.host, _with_the_loss_in_mind(options.settings, model)
    with torch.inference_mode(False), torch.no_grad(), random_state_kept(device_and_dtype(model)[0]):
        _share_buffers(model, ranks)
        reused = ranks.each(lambda: _warn_of_reused_rows(sources, options, ranks))
        named = {_CALIBRATION: sources.calibration} | ({} if sources.tuning is None else {_TUNING: sources.tuning})
        shares = {name: loaders.shares_of(loader, ranks, host, name) for name, loader in named.items()}
        findings = _findings(model, shares[_CALIBRATION], options.wishes, settings, host, ranks)
        settings = _with_quantiles_in_mind(settings, findings)
        reader = Reader(findings.plan, options.wishes.code, Runner(host))
        collector = Collector(model, reader, settings, options.mask, options.wishes.subjects)
        parts = [collector.held_out(each, ranks, name, source) for source, (name, each) in enumerate(shares.items())]
        weights = _agreed_weights(model, ranks)  # only now do lazy layers have theirs
        # Every rank reads the training rows, since a data set may wait for the others. Rank 0's are used.
        learns = settings.uses_training_rows and sources.training is not None and "training" not in reused
        training = ranks.each(lambda: _training_rows(collector, sources, ranks)) if learns else None
        calibration = _fit_on_rank_0(settings, parts, training, findings.plan, ranks)
    attributes = None if collector.attributes is None else Attributes(collector.attributes, collector.volatile)
    layer = ConformalLayer._around(settings, calibration)
    return Binding(reader, layer, Fingerprint(weights, findings.idle), attributes, str(device_and_dtype(model)[1]))


def rehearse(model: nn.Module, sources: Sources, options: Options) -> None:
    """Read one batch, so that what is unclear about the model raises before it is trained."""
    loader = loaders.members(sources.calibration, sources.host)[0]
    if any(nn.parameter.is_lazy(weight) for weight in model.parameters()) or loaders.is_stream(loader):
        return  # running it now would change how it is initialised, or use up a batch
    with random_state_kept(device_and_dtype(model)[0]), warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        settings = _with_the_loss_in_mind(options.settings, model)
        for batch in loaders.shares_of(loader, Ranks(), sources.host, _CALIBRATION)[0].peek():
            _with_quantiles_in_mind(settings, probe(model, batch, options.wishes, settings, sources.host, 0))


def _findings(
    model: nn.Module, shares: list[loaders.Share], wishes: Wishes, settings: Settings, host: Host, ranks: Ranks
) -> Findings:
    def first() -> Findings | None:
        for share in shares:
            for batch in [] if share.dealt and ranks.rank else share.peek():
                return probe(model, batch, wishes, settings, host, share.loader)
        return None

    for findings in filter(None, ranks.all(first)):
        return findings
    raise ValueError(f"{_CALIBRATION} is empty; pass held-out data that the model did not train on")


def _with_the_loss_in_mind(settings: Settings, model: nn.Module) -> Settings:
    """Labels that the model's loss module skips are skipped here."""
    for kinds in (nn.CrossEntropyLoss | nn.NLLLoss, nn.Module):
        losses = [each for each in model.modules() if isinstance(each, kinds) and "Loss" in type(each).__name__]
        found = {index for each in losses if type(index := getattr(each, "ignore_index", None)) is int}
        if len(found) == 1:
            return replace(settings, usual_ignore_index=found.pop())
    return settings


def _with_quantiles_in_mind(settings: Settings, findings: Findings) -> Settings:
    if findings.has_quantiles and settings.score == LEARNED:
        raise ValueError('score="learned" needs point predictions, and this model gives quantiles; pass score="cqr"')
    return replace(settings, score=CQR()) if findings.has_quantiles and settings.score is None else settings


def _training_rows(collector: Collector, sources: Sources, ranks: Ranks) -> Examples | None:
    limit, seed = fitting.MAX_TRAINING_ROWS, collector.settings.template.seed
    try:
        members = loaders.members(sources.training, sources.host)
        n_samples = limit // len(members) // (KEPT_POSITIONS if collector.reader.plan.layout else 1)
        shares = [loaders.training_share(each, sources.host, ranks.size, n_samples, seed) for each in members]
        return collector.training(shares, limit)
    except Exception as error:
        if sources.training_is_given:
            error.add_note("This was in training_loader, whose batches must be of the calibration batches' form.")
            raise
        warnings.warn(
            f"the Trainer's training batches cannot be read as the calibration batches are ({error}), so the score is "
            "learned without them. Pass training_loader= with batches of the same form, or an empty list.",
            CalibrationWarning,
            stacklevel=2,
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
            buffer.copy_(value)


def _agreed_weights(model: nn.Module, ranks: Ranks) -> dict[str, str]:
    digests = ranks.all(lambda: digest(model))
    if any(each != digests[0] for each in digests):
        raise ValueError("the ranks hold different weights; load the same on each, or calibrate with distributed=False")
    return digests[0]


def _warn_of_reused_rows(sources: Sources, options: Options, ranks: Ranks) -> list[str]:
    """The kinds of data that are seen to share rows with the calibration data."""
    host, reused = sources.host, []
    own = loaders.members(sources.calibration, host)
    for name, other in (("training", sources.training), ("tuning", sources.tuning)):
        pairs = [(first, second) for first in own for second in loaders.members(other, host)]
        if options.mask is None and any(samplers.shares_rows(*pair, host, ranks.size) for pair in pairs):
            reused.append(name)
            warnings.warn(
                f"{_CALIBRATION} shares rows with the {name} data, so the sets may cover less than promised; "
                "calibrate on rows that are used for nothing else.",
                CalibrationWarning,
                stacklevel=4,
            )
    return reused
