"""From the arguments of ``ConformalLayer``'s methods to rows.

Frames are matched here: their columns by name with those that calibrated, and their rows by index with one another.
Names of classes and groups become numbers.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import numbered_groups
from torch_speedcp._calibrators.inputs import as_dense, as_tensor, column_names, in_order, require_length
from torch_speedcp._calibrators.row_order import in_one_order
from torch_speedcp._sets.class_names import ClassNames, numbered_target
from torch_speedcp._sets.rows import Examples, Predictions, as_subjects
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout, output_as_embedding

#: The columns of every argument that was a frame, by the argument's name.
Names = dict[str, list[str]]

_ARGUMENTS = ("z", "output", "target", "groups", "features", "subjects")


def names_of(z: Any, output: Any, target: Any, groups: Any, features: Any, classes: list[Any] | None = None) -> Names:
    """Return the order in which each frame's columns are read.

    That is their own order, unless they are the ``classes``, or a target has the columns of the output.
    """
    names = column_names(z=z, output=output, target=target, groups=groups, features=features)
    order = names.get("output", []) if classes is None else [str(name) for name in classes]
    for argument in ("output", "target"):
        if argument in names and sorted(names[argument]) == sorted(order):
            names[argument] = order
    if "output" in names and sorted(names["output"]) == sorted(names.get("target", ())):
        names["target"] = names["output"]
    return names


def predictions(z: Any, output: Any, groups: Any, features: Any, names: Names, layout: Layout | None) -> Predictions:
    """Return the rows of a request. Where ``z`` is None the output stands in."""
    given = in_one_order(z=z, output=output, groups=groups, features=features)
    for argument in names.keys() & given.keys():
        given[argument] = in_order(given[argument], names[argument], argument)
    _refuse_a_list_of_outputs(given["output"], given["z"])
    output = _as_output(given["output"])
    rows = Predictions(
        z=output_as_embedding(output, layout) if z is None else _with_an_axis(given["z"], "z"),
        output=output,
        groups=None if groups is None else _with_an_axis(numbered_groups(given["groups"]), "groups"),
        features=None if features is None else _with_an_axis(given["features"], "features"),
    )
    for argument, values in rows.tensors().items():
        require_length(values, argument, len(rows.z))
    return rows


def examples(
    given: Any, name: str, names: Names, layout: Layout | None = None, classes: ClassNames | None = None
) -> Examples:
    """Return the rows in a tuple of ``fit``'s arguments, which errors call ``name``."""
    if not isinstance(given, tuple | list) or not 3 <= len(given) <= len(_ARGUMENTS):
        raise ValueError(f"{name} must be a tuple (z, output, target[, groups[, features[, subjects]]])")
    by_name = dict.fromkeys(_ARGUMENTS) | dict(zip(_ARGUMENTS, given, strict=False))
    z, output, target, groups, features, subjects = in_one_order(**by_name).values()
    _refuse_a_list_of_outputs(output, target)
    rows = predictions(z, output, groups, features, names, layout)
    target = _as_target(target, names, classes)
    require_length(target, "target", len(rows))
    if subjects is not None:
        subjects = as_subjects(subjects)
        require_length(subjects, "subjects", len(rows))
    return Examples(**rows.tensors(), target=target, subjects=subjects, name=name)  # type: ignore[arg-type]


def target_of(z: Any, output: Any, target: Any, names: Names, classes: ClassNames | None) -> Tensor:
    """Return the target of a request as a tensor, with its rows in the order of ``z`` and ``output``."""
    return _as_target(in_one_order(z=z, output=output, target=target)["target"], names, classes)


def with_output_as_embedding(rows: Examples, layout: Layout | None) -> Examples:
    return replace(rows, z=output_as_embedding(rows.output, layout))


def _as_target(target: Any, names: Names, classes: ClassNames | None) -> Tensor:
    target = in_order(target, names.get("target"), "target")
    return as_dense(numbered_target(target, classes), "target")


def _as_output(output: Any) -> Tensor:
    """Return the output as floats. The parts of a tuple, such as a mean and a spread, make up a last axis."""
    if isinstance(output, tuple) and all(getattr(item, "ndim", 0) for item in output):
        output = torch.stack([as_tensor(item, "output") for item in output], -1)
    output = as_dense(output, "output")
    return output if output.is_floating_point() else output.double()


def _with_an_axis(value: Any, name: str) -> Tensor:
    return torch.atleast_1d(as_tensor(value, name))


def _refuse_a_list_of_outputs(output: Any, other: Any) -> None:
    """Refuse a list of matrices, each of which has as many rows as the argument ``other``."""
    if not isinstance(output, list) or not output or not all(getattr(item, "ndim", 0) == 2 for item in output):
        return
    shape = getattr(other, "shape", None)
    n_rows = len(other) if isinstance(other, list | tuple) else shape and shape[0]
    if len(output) != n_rows and all(len(item) == n_rows for item in output):
        raise ValueError(
            f"output is a list of {len(output)} arrays with {n_rows} rows each, as scikit-learn's predict_proba gives "
            "for several targets. If they are 0/1 flags, pass numpy.stack([p[:, 1] for p in output], 1) with "
            'task="multilabel". Otherwise fit one layer for each target i, on output[i] and that column of the target'
        )
