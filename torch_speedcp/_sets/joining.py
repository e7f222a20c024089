"""Joining the rows of several results into one, as ``Intervals.cat`` and ``LabelSets.cat`` do.

These functions work on the fields of either dataclass. Both import this module, so they are typed as ``Any`` here.
"""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._sets.label_hits import NO_LABEL
from torch_speedcp._sets.result_tools import cat_padded

#: What a field is padded with, if not with 0. A padded position has an empty set.
_PADDING = {"cutoff": -math.inf, "lower": math.inf, "upper": -math.inf, "scores": math.inf, "uniform": 0.5}


def tensors_of(result: Any) -> dict[str, Tensor]:
    """Return the fields of a result that are tensors."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def require_joinable(first: Any, other: Any, can_pad: bool) -> None:
    """Refuse two results whose rows would not mean the same. With ``can_pad`` their rows may differ in size."""
    for field in fields(first):
        if field.name in ("issued_at", "offset"):  # these change with every update
            continue
        difference = _difference(field.name, getattr(first, field.name), getattr(other, field.name, None), can_pad)
        if difference is not None:
            raise ValueError(
                f"these results cannot be joined, since {field.name} {difference}; join only those of one "
                "calibration, at one alpha"
            )


def joined(results: list[Any]) -> Any:
    """Return the rows of results that are on one device as a single result. Shorter positions are padded."""
    if any(getattr(result, "offset", None) is not None for result in results):
        results = [_with_an_offset(result) for result in results]
    first = results[0]
    padding = _PADDING | {"prediction": math.nan if first.prediction.is_floating_point() else NO_LABEL}
    tensors: dict[str, Any] = {}
    for name in tensors_of(first):
        tensors[name] = cat_padded([getattr(result, name) for result in results], padding.get(name, 0))
    times = [result.issued_at for result in results if result.issued_at is not None]
    return replace(first, **tensors, issued_at=min(times, default=None))


def _difference(name: str, value: Any, other: Any, can_pad: bool) -> str | None:
    """Say how two results' values of the field ``name`` disagree, or return None if they can be joined."""
    if isinstance(value, Tensor) and isinstance(other, Tensor):
        if _shapes_agree(name, value.shape, other.shape, can_pad):
            return None
        return f"has the shapes {tuple(value.shape)} and {tuple(other.shape)}"
    if isinstance(value, Tensor) or isinstance(other, Tensor):
        return "is missing from one of them"
    both_are_nan = value != value and other != other
    if value == other or both_are_nan:
        return None
    return f"is {value!r} in one and {other!r} in another"


def _shapes_agree(name: str, shape: torch.Size, other: torch.Size, can_pad: bool) -> bool:
    if len(shape) != len(other):
        return False
    if name == "latent" and len(shape) > 1 and shape[-1] != other[-1]:  # its coordinates are never padded
        return False
    return can_pad or shape[1:] == other[1:]


def _with_an_offset(intervals: Any) -> Any:
    if intervals.offset is not None:
        return intervals
    return replace(intervals, offset=torch.zeros_like(intervals.lower))
