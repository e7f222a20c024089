"""The names of a classifier's outputs, and the translation of targets from names to labels.

Names are translated once, where a target enters. Everything behind that point works on numbers.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import is_missing
from torch_speedcp._calibrators.inputs import column_names, in_order

_NAMES_SHOWN = 8


@dataclass(frozen=True)
class ClassNames:
    """The ``names`` of the outputs, of which the first has the label ``first_label``.

    With ``multilabel``, a row of a target lists all of its true names.
    """

    names: list[Any]
    first_label: int = 0
    multilabel: bool = False

    def label_of(self, name: int | str) -> int:
        """Return the label of the class that ``group_alpha`` names. A number is a label already."""
        if isinstance(name, int):
            return name
        return self.first_label + _look_up(name, _columns_by_name(self.names), "group_alpha")


def class_in_words(label: int, classes: ClassNames | None) -> str:
    """Return how a message calls the class with this ``label``: by its quoted name, or else by its number."""
    if classes is None:
        return str(label)
    return repr(classes.names[label - classes.first_label])


def not_a_classifier() -> ValueError:
    return ValueError(
        'classes= names a classifier\'s outputs, but this is regression; leave it out, or pass task="classification"'
    )


def checked_classes(classes: Any) -> list[Any]:
    """Return the option ``classes`` as a list of strings, or of consecutive whole numbers.

    A mapping may go from labels to names, as ``id2label`` of transformers does, or back, as ``class_to_idx`` of
    torchvision does.
    """
    if isinstance(classes, Mapping):
        classes = _names_in_order(classes)
    if isinstance(classes, str | bytes | set | frozenset) or np.ndim(classes) != 1 or len(classes) == 0:
        raise ValueError(f"classes must be a list of the outputs' names, in their order, not {classes!r}")
    names = classes.tolist() if hasattr(classes, "tolist") else list(classes)
    if all(isinstance(name, str) for name in names):
        return [str.__str__(name) for name in names]  # plain strings, also for those of NumPy or of an enumeration
    are_numbers = all(isinstance(name, numbers.Real | np.bool_) for name in names)
    if not are_numbers or names != list(range(int(names[0]), int(names[0]) + len(names))):
        # A target of numbers is always read as labels, so other numbers could not be told from those.
        raise ValueError(
            f"classes must be strings or consecutive whole numbers, not {names[:_NAMES_SHOWN]}; turn both the classes "
            "and the targets into strings"
        )
    return [int(name) for name in names]


def first_label_of(classes: list[Any], first_label: int | None) -> int:
    """Return the label of the first of the checked ``classes``. Classes that are numbers are their own labels."""
    if isinstance(classes[0], str):
        return first_label or 0
    if first_label not in (None, classes[0]):
        raise ValueError(f"classes start at {classes[0]}, but first_label={first_label}; leave first_label out")
    return classes[0]


def classes_in_columns(output: Any) -> list[str] | None:
    """Return the columns of a frame of outputs, if they are distinct strings that can name the classes."""
    columns = column_names(output=output).get("output")
    if columns is None or len(set(columns)) < len(columns):
        return None
    if hasattr(output, "iloc") and not all(isinstance(name, str) for name in output.columns):
        return None
    return columns


def holds_text(value: Any) -> bool:
    """Return whether an array, a column or a nested list contains a string."""
    if isinstance(value, Tensor | numbers.Number) or value is None:
        return False
    if isinstance(value, str | bytes):
        return True
    if isinstance(value, list | tuple | set | frozenset):
        return any(holds_text(item) for item in value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # whoever reads the value as numbers says what is wrong with it
        return False
    if array.dtype.kind == "O" and array.ndim > 0:
        return any(holds_text(item) for item in array.flat)
    return array.dtype.kind in "SUT"


def labels_from_names(target: Any, classes: Sequence[Any], first_label: int) -> Tensor:
    """Return the label of every name in ``target``, in the shape of ``target``.

    A missing name becomes NaN. A number among the names, such as the −100 of a padded token, stays as it is.
    """
    names = np.asarray(target, dtype=object)
    column_of = _columns_by_name(classes)
    labels: list[float] = []
    for name in names.flat:
        if is_missing(name):
            labels.append(math.nan)
        elif isinstance(name, numbers.Real):
            labels.append(float(name))
        else:
            labels.append(first_label + _look_up(name, column_of))
    tensor = torch.tensor(labels, dtype=torch.float64, device="cpu").reshape(names.shape)
    return tensor if tensor.isnan().any() else tensor.long()


def flags_from_names(target: Any, classes: Sequence[Any]) -> Tensor:
    """Return 0/1 flags (n_rows, n_classes) for a multilabel target in which every row lists its true names."""
    column_of = _columns_by_name(classes)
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


def numbered_target(target: Any, classes: ClassNames | None) -> Any:
    """Return ``target`` with numbers in place of class names. A target without names comes back as it is."""
    if classes is not None and hasattr(target, "columns") and not holds_text(target):
        return _in_the_order_of(classes, target)
    if classes is not None and classes.multilabel and _are_empty_lists(target):
        return flags_from_names(target, classes.names)
    if not holds_text(target):
        return target
    if classes is None:
        raise ValueError(
            "the target holds text, but the outputs have no names. For a classifier, calibrate with classes=[...], "
            "the names in the order of the output's columns. For a regression, convert the target to numbers"
        )
    if classes.multilabel:
        return flags_from_names(target, classes.names)
    return labels_from_names(target, classes.names, classes.first_label)


def _in_the_order_of(classes: ClassNames, frame: Any) -> Any:
    """Return a frame of flags or one-hot rows with its columns in the classes' order, if the classes name them."""
    names = [str(name) for name in classes.names]
    columns = column_names(frame=frame).get("frame", [])
    return in_order(frame, names, "target") if sorted(columns) == sorted(names) else frame


def _are_empty_lists(target: Any) -> bool:
    """Return whether every row is an empty list of names, in which there is no text to see."""
    if not isinstance(target, list | tuple) and getattr(target, "dtype", None) != np.dtype(object):
        return False
    return all(isinstance(row, list | tuple | set) and not row for row in target)


def _names_in_order(mapping: Mapping[Any, Any]) -> list[Any]:
    pairs = list(mapping.items())
    if all(isinstance(label, numbers.Integral) for _, label in pairs):
        pairs = [(label, name) for name, label in pairs]
    if {label for label, _ in pairs} != set(range(len(pairs))):
        raise ValueError("classes may be a mapping only between names and the labels from 0; pass a list of the names")
    return [name for _, name in sorted(pairs)]


def _columns_by_name(classes: Sequence[Any]) -> dict[str, int | None]:
    """Return the column of every name. A name that several classes have, as ImageNet's "crane" does, gets None."""
    column_of: dict[str, int | None] = {}
    for column, name in enumerate(map(str, classes)):
        column_of[name] = None if name in column_of else column
    return column_of


def _look_up(name: Any, column_of: dict[str, int | None], source: str = "the target") -> int:
    """Return the output column of one class name, or raise if the name is unknown or ambiguous."""
    if isinstance(name, bytes):
        name = name.decode()
    if not isinstance(name, str):
        raise ValueError(
            f"the target holds {name!r} where one class name is needed; give all rows the same length, or pass "
            'task="multilabel" if a row has several true classes'
        )
    if name not in column_of:
        shown = ", ".join(repr(known) for known in list(column_of)[:_NAMES_SHOWN])
        if len(column_of) > _NAMES_SHOWN:
            shown += ", ..."
        raise ValueError(
            f"{source} holds {str(name)!r}, which is none of the classes [{shown}]; correct the name, or list the "
            "outputs' names in classes="
        )
    column = column_of[name]
    if column is None:
        raise ValueError(f"several classes have the name {str(name)!r}; rename them, or pass the target as labels")
    return column
