"""The names of a classifier's outputs, and the translation of targets from names to labels.

Names are translated once, where a target enters. Everything behind that point works on numbers.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import is_missing

_NAMES_SHOWN = 8


def holds_text(value: Any) -> bool:
    """Return whether an array, a column or a nested list contains a string."""
    if isinstance(value, Tensor | numbers.Number) or value is None:
        return False
    if isinstance(value, str | bytes):
        return True
    if isinstance(value, list | tuple | set | frozenset):
        return any(holds_text(item) for item in value)
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim > 0:
        return any(holds_text(item) for item in array.flat)
    return array.dtype.kind in "SUT"


def labels_from_names(target: Any, classes: Sequence[Any], first_label: int) -> Tensor:
    """Return the label of every name in ``target``, in the shape of ``target``.

    A missing name becomes NaN. A number among the names, such as the −100 of a padded token, stays as it is.
    """
    names = np.asarray(target, dtype=object)
    label_of = {str(name): first_label + column for column, name in enumerate(classes)}
    labels: list[float] = []
    for name in names.flat:
        if is_missing(name):
            labels.append(math.nan)
        elif isinstance(name, numbers.Real):
            labels.append(float(name))
        else:
            labels.append(_look_up(name, label_of))
    tensor = torch.tensor(labels, dtype=torch.float64, device="cpu").reshape(names.shape)
    return tensor if tensor.isnan().any() else tensor.long()


def flags_from_names(target: Any, classes: Sequence[Any]) -> Tensor:
    """Return 0/1 flags (n_rows, n_classes) for a multilabel target in which every row lists its true names."""
    column_of = {str(name): column for column, name in enumerate(classes)}
    flags = torch.zeros(len(target), len(classes), dtype=torch.int64, device="cpu")
    for row, names in enumerate(target):
        if isinstance(names, str | bytes) or is_missing(names):
            raise ValueError(
                f"row {row} of the target is {names!r}, but a multilabel row needs a list of its true names, which "
                "may be empty; pass such lists, or 0/1 flags"
            )
        for name in names:
            flags[row, _look_up(name, column_of)] = 1
    return flags


def numbered_target(target: Any, classes: Sequence[Any] | None, first_label: int, multilabel: bool) -> Any:
    """Return ``target`` with numbers in place of class names. A target without names comes back as it is."""
    if not holds_text(target):
        return target
    if classes is None:
        raise ValueError(
            "the target holds text, but the outputs have no names. For a classifier, calibrate with classes=[...], "
            "the names in the order of the output's columns. For a regression, convert the target to numbers"
        )
    if multilabel:
        return flags_from_names(target, classes)
    return labels_from_names(target, classes, first_label)


def _look_up(name: Any, numbers_by_name: dict[str, int]) -> int:
    if isinstance(name, bytes):
        name = name.decode()
    if not isinstance(name, str):
        raise ValueError(
            f"the target holds {name!r} where one class name is needed; give all rows the same length, or pass "
            'task="multilabel" if a row has several true classes'
        )
    if name not in numbers_by_name:
        shown = ", ".join(repr(known) for known in list(numbers_by_name)[:_NAMES_SHOWN])
        if len(numbers_by_name) > _NAMES_SHOWN:
            shown += ", ..."
        raise ValueError(
            f"the target holds {str(name)!r}, which is none of the classes [{shown}]; correct the name, or leave "
            "such rows out"
        )
    return numbers_by_name[name]
