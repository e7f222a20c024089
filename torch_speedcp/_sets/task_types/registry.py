"""Which task some examples call for. A new task is one file, and an entry in ``TASKS``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_speedcp._sets.data_warnings import warn_of_labels_as_numbers
from torch_speedcp._sets.learned.intervals.task import LearnedRegression
from torch_speedcp._sets.learned.labels.task import LearnedClassification
from torch_speedcp._sets.learned.nodes.task import NodeClassification
from torch_speedcp._sets.rows import Examples, by_row, is_ignored
from torch_speedcp._sets.settings import GRAPH, LEARNED, Settings, require_choice
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.classification import Classification
from torch_speedcp._sets.task_types.labels import is_binary, is_one_hot
from torch_speedcp._sets.task_types.multilabel import Multilabel
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.task_types.vocabulary import Vocabulary

#: The task for each value of ``task=``, and for each name of a learned score. None stands for any other score.
TASKS: dict[tuple[str, str | None], type[Task]] = {
    ("regression", None): Regression,
    ("regression", LEARNED): LearnedRegression,
    ("classification", None): Classification,
    ("classification", LEARNED): LearnedClassification,
    ("classification", GRAPH): NodeClassification,
    ("multilabel", None): Multilabel,
    ("multilabel", LEARNED): Multilabel,
}


def require_suited(settings: Settings) -> None:
    """Refuse, before any data is read, an unknown task and options that the named task cannot follow."""
    families = dict.fromkeys(family for family, _ in TASKS)
    require_choice("task", settings.task, (None, *families))
    if settings.task is not None:
        _task_of(settings.task, settings).require_suited(settings)


def task_for(settings: Settings, rows: Examples) -> type[Task]:
    """Return the task that the settings name, or else the one that the held-out ``rows`` show."""
    if rows.n_classes:  # the outputs were so wide that only a summary of them was kept
        task: type[Task] = Vocabulary
    else:
        task = _task_of(settings.task or _inferred_family(rows, settings), settings)
    task.require_suited(settings)
    return task


def task_from_state(state: dict[str, Any], own_score: Any) -> Task:
    """Rebuild the task whose ``kind`` the state names."""
    by_kind = {task.kind: task for task in TASKS.values()} | {Vocabulary.kind: Vocabulary}
    fields = {name: value for name, value in state.items() if name != "kind"}
    return by_kind[state["kind"]].from_state_dict(fields, own_score)


def _task_of(family: str, settings: Settings) -> type[Task]:
    score = settings.learned_score
    if (family, score) not in TASKS:
        served = " or ".join(other for other, name in TASKS if name == score)
        raise ValueError(f"score={score!r} is for {served}, but this is {family}; leave score= out")
    return TASKS[family, score]


def _inferred_family(rows: Examples, settings: Settings) -> str:
    """Tell the task from the shapes and values of the targets. A doubt raises or warns."""
    n_outputs = rows.output[0].numel()
    target = by_row(rows.target)
    n_targets = target.shape[1]
    rows.require_numbers(settings.ignore_index, classes=n_outputs > 1)
    ignored = is_ignored(target, settings.label_to_skip)
    values = target[~ignored].double()
    are_whole = torch.equal(values, values.round())

    if n_targets == 1 and n_outputs > 1:
        return "classification" if are_whole else "regression"
    if 1 < n_targets < n_outputs and rows.output.ndim == 2 and are_whole:
        raise ValueError(
            f"each row has {n_targets} labels and {n_outputs} outputs, as if several classifiers stood side by side. "
            "Calibrate one at a time: pick its column of the target with split_batch=, and its logits with "
            "read_output=, such as lambda out: out[:, :3] for the first one's three classes"
        )
    if n_outputs > 1 and is_binary(values) and not is_one_hot(target[~ignored.all(1)]):
        if settings.risk:
            return "multilabel"
        raise ValueError(
            'the targets are several 0/1 flags per row; pass task="multilabel" for a set that holds all true labels, '
            'or task="regression" if they are numbers'
        )
    if n_outputs == 1:
        if settings.classes is not None and are_whole:
            return "classification"
        _refuse_two_ambiguous_values(values)
    if is_binary(values):
        return "classification"
    warn_of_labels_as_numbers(rows, is_ignored(rows.target, settings.ignore_index))
    return "regression"


def _refuse_two_ambiguous_values(values: Tensor) -> None:
    distinct = values.unique().tolist()
    if distinct in ([1, 2], [-1, 1]):
        raise ValueError(
            f"the targets {distinct} may be two classes or two numbers; pass "
            'task="classification" (labels must be consecutive, so turn −1 into 0) or task="regression"'
        )
