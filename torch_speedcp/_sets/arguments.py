"""From the arguments of ``ConformalLayer``'s methods to rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from torch_speedcp._calibrators.inputs import as_dense, as_tensor, column_names, in_order, require_length
from torch_speedcp._sets.rows import Examples, Predictions, as_subjects
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout, output_as_embedding

Names = dict[str, list[str]]


def names_of(z: Any, output: Any, target: Any, groups: Any, features: Any) -> Names:
    """The columns of each frame. A target with the output's columns is read in the output's order."""
    names = column_names(z=z, output=output, target=target, groups=groups, features=features)
    if "output" in names and sorted(names["output"]) == sorted(names.get("target", ())):
        names["target"] = names["output"]
    return names


def predictions(z: Any, output: Any, groups: Any, features: Any, names: Names, layout: Layout | None) -> Predictions:
    """Where ``z`` is None the output stands in."""
    given = {"z": z, "output": output, "groups": groups, "features": features}
    given |= {name: in_order(given[name], names[name], name) for name in names.keys() & given.keys()}
    output = given.pop("output")
    if isinstance(output, tuple) and all(getattr(part, "ndim", 0) for part in output):
        output = torch.stack([as_tensor(part, "output") for part in output], -1)
    output = as_dense(output, "output")
    output = output if output.is_floating_point() else output.double()
    own = {name: torch.atleast_1d(as_tensor(value, name)) for name, value in given.items() if value is not None}
    rows = Predictions(own.pop("z") if "z" in own else output_as_embedding(output, layout), output, None, **own)
    for name, value in rows.tensors().items():
        require_length(value, name, len(rows.z))
    return rows


def examples(given: Any, name: str, names: Names, layout: Layout | None = None) -> Examples:
    if not isinstance(given, tuple | list) or not 3 <= len(given) <= 6:
        raise ValueError(f"{name} must be a tuple (z, output, target[, groups[, features[, subjects]]])")
    z, output, target, groups, features, subjects = list(given) + [None] * (6 - len(given))
    rows = predictions(z, output, groups, features, names, layout)
    target = as_dense(in_order(target, names.get("target"), "target"), "target")
    subjects = None if subjects is None else as_subjects(subjects)
    require_length(target, "target", len(rows))
    require_length(subjects, "subjects", len(rows))
    return Examples(**rows.tensors(), target=target, subjects=subjects, name=name)  # type: ignore[arg-type]


def with_output_as_embedding(rows: Examples, layout: Layout | None) -> Examples:
    return replace(rows, z=output_as_embedding(rows.output, layout))
