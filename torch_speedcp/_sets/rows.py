"""The rows that pass from a model to a calibration: embeddings and outputs, with or without their targets."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_dense, check_points, is_missing, squeezed


@dataclass(slots=True)
class Predictions:
    """What a model made of m inputs, as CPU tensors with one row for each.

    Attributes:
        z: the embeddings.
        output: the model's outputs.
        logits: the logits, if ``output`` is known to be their softmax or sigmoid.
        groups: the user's groups, as labels (m,) or memberships (m, g).
        features: the user's further linear features, (m, f).
        votes: under ``score="graph"``, where the rows are nodes, the votes of their neighbours, (m, 2, n_classes).
    """

    z: Tensor
    output: Tensor
    logits: Tensor | None = None
    groups: Tensor | None = None
    features: Tensor | None = None
    votes: Tensor | None = None

    def __len__(self) -> int:
        return self.output.shape[0]

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields that hold a tensor, by their names."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def take(self, rows: Tensor) -> Self:
        """Return the rows with the given numbers."""
        changes: dict[str, Any] = {name: value.index_select(0, rows) for name, value in self.tensors().items()}
        return replace(self, **changes)

    def blocks(self, size: int) -> list[Self]:
        """Cut the rows into consecutive blocks of at most ``size``."""
        if len(self) <= size:
            return [self]
        if self.z.is_sparse:  # a sparse tensor cannot be sliced
            return [self.take(rows) for rows in torch.arange(len(self), device="cpu").split(size)]
        tensors = self.tensors()
        blocks = []
        for start in range(0, len(self), size):
            slices: dict[str, Any] = {name: values[start : start + size] for name, values in tensors.items()}
            blocks.append(replace(self, **slices))
        return blocks


@dataclass(slots=True, kw_only=True)
class Examples(Predictions):
    """Predictions with their targets, for calibrating or learning.

    Attributes:
        target: the true values or labels.
        subjects: the number of each row's patient, site or other source, (n,).
        places: each row's batch and its row in that batch, (n, 2), for error messages.
        marks: for sampled pixels or tokens, a number that depends only on the content of their image, (n,).
        images: for sampled pixels or tokens, the number of their image, (n,).
        n_classes: if not 0, the size of a vocabulary whose output was reduced to what a score needs.
        name: what error messages call these rows.
    """

    target: Tensor
    subjects: Tensor | None = None
    places: Tensor | None = None
    marks: Tensor | None = None
    images: Tensor | None = None
    n_classes: int = 0
    name: str = "the calibration rows"

    def where(self, bad: Tensor) -> str:
        """Describe, for an error message, the first row that is True anywhere in ``bad``."""
        row = int(bad.nonzero()[0, 0])
        if self.places is None:
            return f"row {row} of {self.name}"
        batch, within = self.places[row].tolist()
        return f"row {row} of {self.name} (batch {batch}, row {within}, without shuffling)"

    def without(self, dropped: Tensor) -> Self:
        """Return the rows at which the mask ``dropped`` is False."""
        return self.take((~dropped).nonzero()[:, 0]) if dropped.any() else self

    def require_numbers(self, ignore_index: float | None, classes: bool) -> None:
        """Refuse NaN and infinity, except as a target that is the ``ignore_index``.

        ``classes`` also allows an output of −inf, with which a classifier rules a label out.
        """
        self._require_finite("target", self.target, allowed=ignore_index)
        self._require_finite("output", self.output, allowed=-math.inf if classes else None)
        self._require_finite("embedding", self.z)
        self._require_finite("group", self.groups)
        self._require_finite("feature", self.features)

    def _require_finite(self, name: str, values: Tensor | None, allowed: float | None = None) -> None:
        if values is None or values.is_sparse or not values.is_floating_point():
            return
        if values.sum().isfinite():  # far quicker than a test of every entry
            return
        bad = ~values.isfinite() & ~is_ignored(values, allowed)
        if not bad.any():
            return
        value = float(values[bad][0])
        shown = "NaN" if math.isnan(value) else value
        advice = "remove or repair such rows"
        if name == "target":
            advice += f', or pass ignore_index=float("{value}") if it marks a missing target'
        raise ValueError(f"the {name} is {shown} in {self.where(bad)}; {advice}")


RowsT = TypeVar("RowsT", bound=Predictions)


def is_ignored(target: Tensor, ignore_index: float | None) -> Tensor:
    """Return where the target equals ``ignore_index``, which may be NaN."""
    if ignore_index is None:
        return torch.zeros_like(target, dtype=torch.bool)
    if math.isnan(ignore_index):
        return target.isnan()
    # A float is compared in its own precision, and an integer must not wrap around.
    if not target.is_floating_point():
        target = target.double()
    return target == ignore_index


def by_row(values: Tensor) -> Tensor:
    """Return ``values`` (m, ...) with the entries of each row along one axis, as (m, t)."""
    if values.ndim == 2:
        return values
    return values.reshape(values.shape[0], math.prod(values.shape[1:]))


def as_subjects(value: Any) -> Tensor:
    """Return whole numbers or names as int64 labels (n,), which are the same in every batch and process."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind in "OSU":  # objects or strings
            _require_names(value)
            value = _hashed(array)
    subjects = by_row(as_dense(value, "subjects"))
    if subjects.shape[1] != 1 or (subjects.long() != subjects).any():
        raise ValueError("subjects must hold one whole number or one name for each row")
    return subjects[:, 0].long()


def _require_names(subjects: Any) -> None:
    names = np.asarray(subjects, dtype=object).reshape(-1)  # as strings, a NaN would become the name "nan"
    unnamed = [row for row, name in enumerate(names) if is_missing(name) or name == ""]
    if unnamed:
        raise ValueError(
            f"subjects has no name in {len(unnamed)} row(s), first row {unnamed[0]}; give each such row a name of "
            "its own if it is from another subject, or leave it out"
        )


def _hashed(names: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each name. Python's ``hash`` would differ between processes."""
    digests = [hashlib.blake2b(str(name).encode(), digest_size=8).digest() for name in names.reshape(-1).tolist()]
    return np.frombuffer(b"".join(digests), dtype=np.int64).reshape(names.shape)


def checked_points(rows: RowsT) -> RowsT:
    """Return the rows with their embedding, groups and features in the form that a calibrator takes."""
    z = rows.z
    if z.ndim > 2 and len(squeezed(z.shape[1:])) <= 1:  # such as the (m, k, 1, 1) of a pooling layer
        z = by_row(z)
    z, groups, features = check_points(z, rows.groups, rows.features)
    if z is rows.z and groups is None and features is None:
        return rows
    return replace(rows, z=z, groups=groups, features=features)
