"""Which task some examples call for. A new task is one file, and an entry here."""

from __future__ import annotations

from typing import Any

import torch

from torch_speedcp._sets import learned
from torch_speedcp._sets.data_warnings import warn_of_labels_as_numbers
from torch_speedcp._sets.rows import Examples, by_row, is_ignored
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.classification import Classification
from torch_speedcp._sets.task_types.labels import is_binary, is_one_hot
from torch_speedcp._sets.task_types.multilabel import Multilabel
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.task_types.vocabulary import Vocabulary

_TASKS: dict[str, type[Task]] = {task.kind: task for task in (Regression, Classification, Multilabel, Vocabulary)}


def require_suited(settings: Settings) -> None:
    """Before any data is read, if the task is known."""
    if settings.task is not None:
        _TASKS[settings.task].require_suited(settings)


def task_for(settings: Settings, rows: Examples) -> type[Task]:
    name = Vocabulary.kind if rows.n_classes else settings.task or _inferred(rows, settings)
    task = learned.TASKS.get(name, _TASKS[name]) if settings.score == LEARNED else _TASKS[name]
    task.require_suited(settings)
    return task


def task_from_state(state: dict[str, Any], own_score: Any) -> Task:
    kinds = {task.kind: task for task in (*_TASKS.values(), *learned.TASKS.values())}
    return kinds[state["kind"]].from_state_dict({key: state[key] for key in state if key != "kind"}, own_score)


def _inferred(rows: Examples, settings: Settings) -> str:
    """A doubt raises or warns."""
    width, target = rows.output[0].numel(), by_row(rows.target)
    rows.require_numbers(settings.ignore_index, classes=width > 1)
    ignored = is_ignored(target, settings.label_to_skip)
    kept = target[~ignored].double()
    if target.shape[1] == 1 and width > 1:
        return "classification" if torch.equal(kept, kept.round()) else "regression"
    if 1 < target.shape[1] < width and rows.output.ndim == 2 and torch.equal(kept, kept.round()):
        raise ValueError(
            f"each row has {target.shape[1]} labels and {width} outputs, as if several classifiers stood side by side. "
            "Calibrate one at a time: pick its column of the target with split_batch=, and its logits with "
            "read_output=, such as lambda out: out[:, :3] for the first one's three classes"
        )
    if width > 1 and is_binary(kept) and not is_one_hot(target[~ignored.all(1)]):
        if settings.risk:
            return "multilabel"
        raise ValueError(
            'the targets are several 0/1 flags per row; pass task="multilabel" for a set that holds all true labels, '
            'or task="regression" if they are numbers'
        )
    if width == 1 and kept.unique().tolist() in ([1, 2], [-1, 1]):
        raise ValueError(
            f"the targets {kept.unique().tolist()} may be two classes or two numbers; pass "
            'task="classification" (labels must be consecutive, so turn −1 into 0) or task="regression"'
        )
    if is_binary(kept):
        return "classification"
    warn_of_labels_as_numbers(rows, is_ignored(rows.target, settings.ignore_index))
    return "regression"
