"""What a model made of some inputs, one row per prediction."""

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
    """CPU tensors. ``logits`` are there if ``output`` is known to be their softmax or sigmoid.

    With ``score="graph"`` the rows are nodes, and ``votes`` (m, 2, n_classes) are those of their neighbours.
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
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def take(self, rows: Tensor) -> Self:
        changes: dict[str, Any] = {name: value.index_select(0, rows) for name, value in self.tensors().items()}
        return replace(self, **changes)

    def blocks(self, size: int) -> list[Self]:
        if len(self) <= size:
            return [self]
        if self.z.is_sparse:
            return [self.take(rows) for rows in torch.arange(len(self), device="cpu").split(size)]
        tensors: dict[str, Any] = self.tensors()
        starts = range(0, len(self), size)
        return [
            replace(self, **{name: each[start : start + size] for name, each in tensors.items()}) for start in starts
        ]


@dataclass(slots=True, kw_only=True)
class Examples(Predictions):
    """Predictions with their targets. ``places`` (n, 2) holds each one's batch, and its row in that batch.

    Positions sampled from one image share a number in ``images`` (n,), and one in ``marks`` (n,) that depends on its
    content alone. With ``n_classes``, the output is a vocabulary's, reduced to what a score needs.
    """

    target: Tensor
    subjects: Tensor | None = None
    places: Tensor | None = None
    marks: Tensor | None = None
    images: Tensor | None = None
    n_classes: int = 0
    name: str = "the calibration rows"

    def where(self, bad: Tensor) -> str:
        """The place of the first row that is True anywhere in ``bad``."""
        row = int(bad.nonzero()[0, 0])
        if self.places is None:
            return f"row {row} of {self.name}"
        batch, within = self.places[row].tolist()
        return f"row {row} of {self.name} (batch {batch}, row {within}, without shuffling)"

    def without(self, dropped: Tensor) -> Self:
        return self.take((~dropped).nonzero()[:, 0]) if dropped.any() else self

    def require_numbers(self, ignore_index: float | None, classes: bool) -> None:
        """``classes`` allows an output of −inf, with which a classifier rules a label out."""
        checked = {"target": self.target, "output": self.output, "embedding": self.z}
        for name, values in {**checked, "group": self.groups, "feature": self.features}.items():
            if values is None or values.is_sparse or not values.is_floating_point() or values.sum().isfinite():
                continue
            bad = ~values.isfinite() & ~(values.isneginf() & (name == "output" and classes))
            bad &= ~is_ignored(values, ignore_index if name == "target" else None)
            if bad.any():
                value = float(values[bad][0])
                found, advice = "NaN" if math.isnan(value) else value, "remove or repair such rows"
                if name == "target":
                    advice += f', or pass ignore_index=float("{value}") if it marks a missing target'
                raise ValueError(f"the {name} is {found} in {self.where(bad)}; {advice}")


RowsT = TypeVar("RowsT", bound=Predictions)


def is_ignored(target: Tensor, ignore_index: float | None) -> Tensor:
    if ignore_index is None:
        return torch.zeros_like(target, dtype=torch.bool)
    if math.isnan(ignore_index):
        return target.isnan()
    # A float is compared in its own precision, and an integer must not wrap around.
    return (target if target.is_floating_point() else target.double()) == ignore_index


def by_row(values: Tensor) -> Tensor:
    """Return ``values`` (m, ...) with the entries of each row along one axis, as (m, t)."""
    if values.ndim == 2:
        return values
    return values.reshape(values.shape[0], math.prod(values.shape[1:]))


def as_subjects(value: Any) -> Tensor:
    """Whole numbers or names as int64 labels (n,), which are the same in every batch and process."""
    if not isinstance(value, Tensor) and (names := np.asarray(value)).dtype.kind in "OSU":
        unnamed = [
            row
            for row, name in enumerate(np.asarray(value, dtype=object).reshape(-1))
            if is_missing(name) or name == ""
        ]
        if unnamed:
            raise ValueError(
                f"subjects has no name in {len(unnamed)} row(s), first row {unnamed[0]}; give each such row a name of "
                "its own if it is from another subject, or leave it out"
            )
        digests = [hashlib.blake2b(str(name).encode(), digest_size=8).digest() for name in names.reshape(-1).tolist()]
        value = np.frombuffer(b"".join(digests), dtype=np.int64).reshape(names.shape)
    subjects = by_row(as_dense(value, "subjects"))
    if subjects.shape[1] != 1 or (subjects.long() != subjects).any():
        raise ValueError("subjects must hold one whole number or one name for each row")
    return subjects[:, 0].long()


def checked_points(rows: RowsT) -> RowsT:
    """With the embedding, groups and features in the form that a calibrator takes."""
    z = by_row(rows.z) if rows.z.ndim > 2 and len(squeezed(rows.z.shape[1:])) <= 1 else rows.z
    z, groups, features = check_points(z, rows.groups, rows.features)
    if z is rows.z and groups is None and features is None:
        return rows
    return replace(rows, z=z, groups=groups, features=features)
