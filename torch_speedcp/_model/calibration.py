"""Calibrating a model: read the held-out data, score it, and fit the calibrators."""

from __future__ import annotations

import copy
import itertools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, CalibrationWarning, Calibrator
from torch_speedcp._calibrators.draws import Draws, fitting_generator
from torch_speedcp._calibrators.levels import rows_needed, supports_a_slope
from torch_speedcp._model import inference
from torch_speedcp._model.collection import Collected, collect
from torch_speedcp._model.fingerprint import digest
from torch_speedcp._model.loaders import share_of, shares_rows
from torch_speedcp._model.modules import device_and_dtype, random_state_kept
from torch_speedcp._model.options import Options
from torch_speedcp._model.predictor import SetPredictor, with_confidence
from torch_speedcp._model.ranks import Ranks
from torch_speedcp._model.reader import Reader
from torch_speedcp._model.scores import LAC, Absolute, ClassificationScore, RegressionScore
from torch_speedcp._model.tasks import Classification, Regression, Task
from torch_speedcp._model.transfer import Transfer

MAX_SEPARATE_TARGETS = 256
_SLOW_FIT_SCORES = 4000
_CALIBRATION, _TUNING = "the calibration loader", "the tuning loader"


@dataclass(frozen=True)
class Sources:
    """The loaders of one calibration. ``training`` is only compared with the others."""

    calibration: Any
    tuning: Any = None
    training: Any = None
    datamodule: Any = None


@dataclass(frozen=True)
class _Scored:
    """What a calibrator is fitted on, with one column of ``scores`` per target."""

    z: Tensor
    scores: Tensor
    groups: Tensor | None
    features: Tensor | None

    def take(self, rows: Tensor) -> _Scored:
        return _Scored(*(None if part is None else part.index_select(0, rows) for part in vars(self).values()))  # type: ignore[arg-type]

    def column(self, number: int) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        return self.z, self.scores[:, number], self.groups, self.features


def calibrate(model: nn.Module, sources: Sources, options: Options, ranks: Ranks, progress: bool) -> SetPredictor:
    """Every rank embeds its share, rank 0 fits, and all get the same result. Nothing is attached yet."""
    progress = progress and ranks.rank == 0
    with torch.inference_mode(False), torch.no_grad(), random_state_kept(device_and_dtype(model)[0]):
        _share_buffers(model, ranks)
        ranks.each(lambda: _warn_of_reused_rows(sources, options))
        reader, collected = _read_all(model, sources, options, ranks, progress)
        weights = _agreed_weights(model, ranks)  # only now do lazy layers have theirs
        task, scored = ranks.each(lambda: _score(model, collected, options))
        collected.clear()  # the outputs of a wide classifier are as large as its embeddings
        fitted: list[Any] = []

        def fit() -> tuple[Any, ...]:
            fitted.extend(_fit(task, scored, options, progress))
            if ranks.size == 1:
                return ()
            learned = options.calibrator.embedding is not None and not options.calibrator.embedding.fitted
            states = [(each.state_dict(), each.embedding_ if learned else None) for each in fitted[1]]
            return getattr(fitted[0], "scales", None), states

        sent = ranks.first(fit)
        task, calibrators = ranks.each(lambda: fitted or _received(task, options.calibrator, *sent))
    needed = rows_needed(calibrators[0].alpha)
    if calibrators[0].n_calibration_ < needed:
        warnings.warn(
            f"{calibrators[0].n_calibration_} calibration rows are too few for alpha = {calibrators[0].alpha:g}, so "
            f"every cutoff will be infinite; at least {needed} are needed.",
            CalibrationWarning,
            stacklevel=3,
        )
    draws = Draws(_score_seed(options, "test"))
    return SetPredictor(model, reader, task, calibrators, options.by_predicted_label, weights, draws)


def rehearse(model: nn.Module, sources: Sources, options: Options) -> None:
    """Read one batch, so that what is unclear about the model raises before it is trained."""
    if any(nn.parameter.is_lazy(weight) for weight in model.parameters()):
        return  # running it now would change how it is initialised
    with random_state_kept(device_and_dtype(model)[0]), warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        for batch in itertools.islice(share_of(sources.calibration, Ranks(), _CALIBRATION).batches, 1):
            _probe(model, batch, options, sources.datamodule).read(model, batch)


def _probe(model: nn.Module, batch: Any, options: Options, datamodule: Any) -> Reader:
    stacked = isinstance(options.score, RegressionScore) and options.score.stacked
    return Reader.probe(model, batch, options.code, Transfer(datamodule), options.layer, options.output_key, stacked)


def _share_buffers(model: nn.Module, ranks: Ranks) -> None:
    if ranks.size > 1:
        # Batch-norm statistics differ between ranks, and rank 0's are those in the checkpoint.
        stored = model.state_dict().keys()
        buffers = [buffer for name, buffer in model.named_buffers() if name in stored]
        for buffer, value in zip(buffers, ranks.first(lambda: [each.cpu() for each in buffers]), strict=True):
            buffer.copy_(value)


def _agreed_weights(model: nn.Module, ranks: Ranks) -> str:
    digests = ranks.all(lambda: digest(model))
    if len(set(digests)) > 1:
        raise ValueError("the ranks hold different weights; load the same on each, or calibrate with distributed=False")
    return digests[0]


def _warn_of_reused_rows(sources: Sources, options: Options) -> None:
    for name, other in (("training", sources.training), ("tuning", sources.tuning)):
        if options.mask is None and shares_rows(sources.calibration, other):
            warnings.warn(
                f"{_CALIBRATION} shares rows with the {name} data, so the sets may cover less than promised; "
                "calibrate on rows that are used for nothing else.",
                CalibrationWarning,
                stacklevel=4,
            )


def _read_all(
    model: nn.Module, sources: Sources, options: Options, ranks: Ranks, progress: bool
) -> tuple[Reader, list[Collected]]:
    loaders = {_CALIBRATION: sources.calibration} | ({} if sources.tuning is None else {_TUNING: sources.tuning})
    shares = {name: share_of(loader, ranks, name) for name, loader in loaders.items()}

    def first_plan() -> Any:
        for batch in itertools.islice(shares[_CALIBRATION].batches, 1):
            return _probe(model, batch, options, sources.datamodule).plan
        raise ValueError(f"{_CALIBRATION} is empty; pass held-out data that the model did not train on")

    reader = Reader(ranks.first(first_plan), options.code, Transfer(sources.datamodule))
    collected = []
    for name, share in shares.items():
        with tqdm(share.batches, desc=f"Embedding {name}", delay=1, leave=False, disable=not progress) as batches:
            collected.append(collect(model, reader, batches, share.stride, ranks, options.mask, name))
    return reader, collected


def _score(model: nn.Module, collected: list[Collected], options: Options) -> tuple[Task, list[_Scored]]:
    """The task, and the calibration rows followed by any tuning rows."""
    for part in collected:
        inference.require_numbers(part, classes=part.rows.output[0].numel() > 1)
    rows, ignore_index = collected[0].rows, inference.ignore_index_of(model, options.ignore_index)
    kind = options.task or inference.infer_task(rows.output, collected[0].target, ignore_index)
    options.require_suited_to(kind)
    if kind == "classification":
        return _score_labels(collected, options, ignore_index)
    for part in collected:
        inference.require_numbers(part, classes=False)
    score = options.score if isinstance(options.score, RegressionScore) else Absolute()
    task = Regression(score, options.bounds or [-math.inf, math.inf], options.allow_empty)
    return task, [_Scored(c.rows.embedding, task.scores(c), c.rows.groups, c.rows.features) for c in collected]


def _score_labels(collected: list[Collected], options: Options, ignore_index: int) -> tuple[Task, list[_Scored]]:
    labelled = []
    for part in collected:
        labels = inference.labels_of(part.rows.output, part.target)
        kept = (labels != ignore_index).nonzero()[:, 0]
        if len(kept) == 0:
            raise ValueError(f"every label of {part.name} is the ignore_index {ignore_index}; pass labelled rows")
        labelled.append((part, labels) if len(kept) == len(labels) else (part.take(kept), labels[kept]))
    part, labels = labelled[0]
    n_calibrating = len(labels) - (0 if labelled[1:] else round(options.calibrator.tune_fraction * len(labels)))
    task = Classification(
        options.score if isinstance(options.score, ClassificationScore) else LAC(options.recipe == "default"),
        inference.are_probabilities(part, options.outputs),
        inference.infer_first_label(part, labels) if options.first_label is None else options.first_label,
        ignore_index,
        options.allow_empty,
        options.recipe == "default" and supports_a_slope(n_calibrating, options.calibrator.alpha),
    )
    draws, scored = Draws(_score_seed(options, "calibration")) if options.calibrator.randomize else None, []
    for part, labels in labelled:
        inference.require_labels(part, labels, task.first_label)
        scores, confidence, predicted = task.scores(part, labels.long(), draws)
        groups = predicted if options.by_predicted_label else part.rows.groups
        scored.append(
            _Scored(part.rows.embedding, scores, groups, with_confidence(task, part.rows.features, confidence))
        )
    return task, scored


def _fit(task: Task, scored: list[_Scored], options: Options, progress: bool) -> tuple[Task, list[Calibrator]]:
    template, n_targets = options.calibrator, scored[0].scores.shape[1]
    if isinstance(task, Regression) and n_targets > 1 and options.multi_target == "joint":
        task, scored = _joined(task, scored, template)
    elif n_targets > MAX_SEPARATE_TARGETS:
        raise ValueError(
            f"{n_targets:,} targets are past the limit of {MAX_SEPARATE_TARGETS} that are calibrated one by one; "
            'pass multi_target="joint"'
        )
    is_long = progress and scored[0].scores.numel() > _SLOW_FIT_SCORES
    columns = tqdm(range(scored[0].scores.shape[1]), desc="Tuning and fitting", leave=False, disable=not is_long)
    return task, [
        copy.copy(template).fit(*scored[0].column(number), tuning=scored[1].column(number) if scored[1:] else None)
        for number in columns
    ]


def _joined(task: Regression, scored: list[_Scored], template: Calibrator) -> tuple[Regression, list[_Scored]]:
    """One score for all targets. Their scales are learned, so they too come from rows that do not calibrate."""
    n_rows, n_targets = scored[0].scores.shape
    n_tuning = round(template.tune_fraction * n_rows)
    if len(scored) == 1 and n_tuning >= MIN_TUNING_ROWS and n_rows - n_tuning >= max(1, rows_needed(template.alpha)):
        order = torch.from_numpy(fitting_generator(template.seed, "split").permutation(n_rows))
        scored = [scored[0].take(order[n_tuning:]), scored[0].take(order[:n_tuning])]
    learned = len(scored) > 1 or template.tune_fraction == 0
    scales = scored[-1].scores.abs().mean(0) if learned else scored[0].scores.new_ones(n_targets)
    scales = scales.where(scales > 0, 1.0)
    largest = [replace(part, scores=(part.scores / scales).amax(1, keepdim=True)) for part in scored]
    return replace(task, scales=scales), largest


def _received(task: Task, template: Calibrator, scales: Tensor | None, states: list[Any]) -> list[Any]:
    """Rank 0's calibrators, around this rank's own copy of any code."""
    kernel = getattr(template, "kernel", None)
    calibrators = [
        Calibrator.from_state_dict(state, kernel=kernel, embedding=embedding or template.embedding)
        for state, embedding in states
    ]
    return [replace(task, scales=scales) if isinstance(task, Regression) else task, calibrators]


def _score_seed(options: Options, rows: str) -> int:
    return int(fitting_generator(options.calibrator.seed, f"{rows} scores").integers(2**62))
