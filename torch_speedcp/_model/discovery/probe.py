"""Working out how to read a model, from one calibration batch.

``first_run`` finds a way to call the model. This module then finds what the output means and where the embedding is,
and runs the checks that the reading is the one that the user means.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import as_tensor, column_names, squeezed
from torch_speedcp._model.discovery import sequences
from torch_speedcp._model.discovery.first_run import FirstRun, first_run
from torch_speedcp._model.discovery.item_order import require_target_last
from torch_speedcp._model.discovery.step_inputs import StepInputs, warn_of_no_forward, warn_of_other_inputs
from torch_speedcp._model.discovery.target_leaks import review_use_of_target, warn_of_leaks
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.framework import Framework
from torch_speedcp._model.reading.edges import Voting, graph_in
from torch_speedcp._model.reading.embedding_hooks import REMEDY, Tap
from torch_speedcp._model.reading.forward_arguments import Call
from torch_speedcp._model.reading.nested_tensors import fields_of, storage_address, tensors_in
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Feed, Origin, Plan, weightless_targets
from torch_speedcp._model.runner import Runner
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.scores import RegressionScore
from torch_speedcp._sets.settings import GRAPH, Settings
from torch_speedcp._sets.task_types.logits import form_of
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout

_SAMPLE_WEIGHT_KEYS = ("sample_weight", "sample_weights")
# These may also name an input, such as the weight of a patient or of an edge.
_AMBIGUOUS_WEIGHT_KEYS = ("weight", "weights")


@dataclass(frozen=True)
class Findings:
    """The ``plan`` for reading a model, the layers that ``forward`` ``called``, and whether it predicts quantiles."""

    plan: Plan
    called: set[str]
    has_quantiles: bool


def probe(
    runner: Runner,
    batches: Iterator[tuple[Any, Origin]],
    options: Options,
    framework: Framework,
    watched: list[StepInputs],
) -> Findings:
    """Run the first of ``batches``, and read on if that leaves something open. A Trainer ran the ``watched`` steps."""
    batch, origin = next(batches)
    run = first_run(runner, batch, origin, options, framework, watched)

    # Where sentences are sorted by their length, a head that gets one token now may get more later.
    head_input = run.finder.head_input()
    n_single = _count_single_tokens(run.trial.feed)
    if head_input is not None and head_input.shape[1:-1] == (1,) and n_single:
        for batch, origin in batches:
            if _count_single_tokens(run.trial.feed_of(batch, origin)) < n_single:
                run = first_run(runner, batch, origin, options, framework, watched)
                break

    feeds = itertools.starmap(run.trial.feed_of, itertools.chain([(batch, origin)], batches))
    return _findings(run, feeds, options, watched)


def _findings(run: FirstRun, feeds: Iterator[Feed], options: Options, watched: list[StepInputs]) -> Findings:
    """Complete the plan for reading a model, once a way to call it has been found.

    This decides whether the output has positions, such as pixels or tokens, and where the embedding and the logits come
    from. It also checks that the target is the right item, and that the prediction does not depend on it.
    """
    trial = run.trial
    settings = options.settings
    output = trial.output
    head_input = run.finder.head_input()
    has_head_per_position = head_input is not None and head_input.shape[:-1] == output.shape
    is_span = trial.reader.plan.form.end_key is not None
    has_quantiles = _gives_quantiles(trial.runner.modules, trial.reader.plan, settings)

    layout: Layout | None = None
    if is_span and output.shape[2:] == (2,):
        layout = Layout(1)
    elif not has_quantiles:
        layout = Layout.of(output.cpu(), trial.target, settings, has_head_per_position)
    require_target_last(trial, feeds, watched)
    review_use_of_target(trial, layout)

    has_one_label = trial.target.ndim == 1 and not trial.target.is_floating_point()
    classes_are_positions = is_span or (has_head_per_position and output.ndim == 2 and has_one_label)
    if classes_are_positions:
        trial.amend_plan(classes_vary=True, padding=sequences.padding_mask(trial))
    elif layout is not None:
        layout = replace(layout, shift=sequences.shift_of(trial, layout, feeds, settings.label_to_skip))

    embedding = _embedding(run, options, has_positions=layout is not None and not is_span)
    logits = None if layout or classes_are_positions else run.finder.logits()
    trial.amend_plan(embedding=embedding, logits=logits, layout=layout)
    trial.amend_plan(named_inputs=[name for name in trial.reader.plan.named_inputs if _is_needed(trial, name)])

    warn_of_leaks(trial)
    if not warn_of_other_inputs(trial, watched):
        warn_of_no_forward(trial)
    trial.amend_plan(option_columns=_option_columns(trial))
    trial.amend_plan(form=replace(trial.reader.plan.form, weight_key=_weight_key(trial)))
    trial.amend_plan(missing_mark=_missing_mark(trial, settings, has_quantiles))
    if settings.score == GRAPH:
        trial.amend_plan(voting=_voting(trial, settings))
    return Findings(trial.reader.plan, trial.called, has_quantiles)


def _voting(trial: Trial, settings: Settings) -> Voting:
    """Return how the nodes get their neighbours' votes, or raise if the rows are not the nodes of a graph."""
    plan = trial.reader.plan
    graph = graph_in(trial.feed.unmoved, trial.feed.call, trial.runner.signature, len(trial.output))
    if plan.layout or plan.classes_vary:
        raise ValueError(
            f'score="graph" needs one label for each node, but the output has shape {tuple(trial.output.shape)} and '
            f"the target {tuple(trial.target.shape)}; pick one label with read_output= and split_batch=, or leave "
            "score out"
        )
    if not _are_single_labels(trial.target, trial.output):
        raise ValueError(
            'score="graph" needs one label for each node, but the targets are fractions or several flags. For a '
            'regression leave score out, and for several labels on a node pass task="multilabel" in its place'
        )
    if plan.logits:
        return Voting("activated", graph.sampled)
    output = as_tensor(trial.output, "the output")
    return Voting(form_of(Predictions(output, output), settings.outputs, exclusive=True), graph.sampled)


def _are_single_labels(target: Tensor, output: Tensor) -> bool:
    """Return whether every node has a whole number or at most one flag. A missing target, NaN, is passed over."""
    values = target.double().nan_to_num()
    has_flags = target.ndim == 2 and target.shape == output.shape and target.shape[1] > 1
    if has_flags and bool(((values == 1).sum(1) > 1).any()):
        return False
    return torch.equal(values, values.round())


def _count_single_tokens(feed: Feed) -> int:
    """Return how many of the batch's tensors have a second axis of length 1."""
    return sum(tensor.shape[1:2] == (1,) for tensor in tensors_in([feed.call, feed.target]))


def _embedding(run: FirstRun, options: Options, has_positions: bool) -> Tap | None:
    """Return where the embedding is read, or None if the user's function or the output gives it."""
    if options.code.embed:
        return None
    runner = run.trial.runner
    tap = run.finder.embedding(options.layer, has_positions, by_gradient=not runner.sharded)
    is_script = any(isinstance(module, torch.jit.ScriptModule) for module in runner.modules)
    if not (tap or is_script or runner.model.state_dict()):
        raise ValueError(f"the model has no weights, so the embedding is unclear; {REMEDY}")
    return tap


def _is_needed(trial: Trial, name: str) -> bool:
    """Return whether later batches must have this input. They may lack an index that ``**kwargs`` ignores."""
    args, kwargs = trial.feed.call
    if name == trial.reader.plan.form.target_key:
        return False
    if kwargs[name].ndim != 1 or name in trial.runner.signature.names:
        return True
    others = {key: value for key, value in kwargs.items() if key != name}
    try:
        return not torch.equal(trial.output_for(Call(args, others)), trial.output)
    except Exception:  # it cannot do without
        return True


def _gives_quantiles(modules: list[nn.Module], plan: Plan, settings: Settings) -> bool:
    """Return whether the model predicts several quantiles of each target.

    The output must have one more axis than the target. Some module, such as the loss, must also have an attribute
    ``quantiles`` that is as long as that axis.
    """
    shape = plan.output_shape
    if settings.task not in (None, "regression") or not shape or shape[-1] == 1:
        return False
    if squeezed(shape[:-1]) != squeezed(plan.target_shape):
        return False
    listed: list[Any] = [getattr(module, "quantiles", None) for module in modules]
    return any(hasattr(quantiles, "__len__") and len(quantiles) == shape[-1] for quantiles in listed)


def _option_columns(trial: Trial) -> dict[str, list[str]]:
    """Return the columns of the frames that the user's functions "groups" and "features" give."""
    functions = trial.reader.code.per_row_functions()
    return column_names(**{name: trial.feed.apply(function) for name, function in functions.items()})


def _weight_key(trial: Trial) -> str | None:
    """Return the field of a batch with named fields that holds a weight for each row or target, if there is one."""
    if trial.reader.plan.form.target_key is None:
        return None
    fields = fields_of(trial.feed.batch) or {}
    input_addresses = {storage_address(tensor) for tensor in tensors_in(trial.feed.call)}
    for key in (*_SAMPLE_WEIGHT_KEYS, *_AMBIGUOUS_WEIGHT_KEYS):
        weight = fields.get(key)
        if not isinstance(weight, Tensor) or weightless_targets(trial.target, weight) is None:
            continue
        is_an_input = key in _AMBIGUOUS_WEIGHT_KEYS and storage_address(weight) in input_addresses
        if not is_an_input and bool((weight >= 0).all()):
            return key
    return None


def _missing_mark(trial: Trial, settings: Settings, has_quantiles: bool) -> float | None:
    """Return what is to take the place of a target whose weight is 0, or None if the targets have no weights."""
    target = trial.target
    weight = trial.reader.plan.form.weight_of(trial.feed.unmoved)
    if weightless_targets(target, weight) is None:
        return None
    if settings.ignore_index is not None:
        return settings.ignore_index
    is_regression = has_quantiles or settings.task == "regression" or isinstance(settings.score, RegressionScore)
    has_labels = target.numel() != trial.output.numel() and not is_regression
    if has_labels or (not target.is_floating_point() and bool((target == settings.label_to_skip).any())):
        return settings.label_to_skip
    return math.nan
