"""A result and its targets, checked and compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_groups, as_matrix, as_tensor, require_finite, squeezed
from torch_speedcp._model.results import Intervals, LabelSets

Result = Intervals | LabelSets


@dataclass(frozen=True)
class Outcomes:
    """CPU tensors (m, t), with a column for each target that is judged by itself.

    ``counted`` is False where the target is ignored, and ``covered`` is False there too. ``size`` is float64.
    """

    covered: Tensor
    counted: Tensor
    size: Tensor


def judge(result: Result, target: Any, ignore_index: int | None, joint: bool | None) -> Outcomes:
    """With ``joint``, a row's intervals count as one set, whose size is their mean width.

    None means joint exactly when the row's intervals share one cutoff.
    """
    size = sizes(result)
    target, counted = read_target(result, target, ignore_index)
    covered = by_row(result.covers(target)).cpu() & counted
    if not (result.cutoff.ndim == 1 if joint is None else joint):
        return Outcomes(covered, counted, size)
    n_counted = counted.sum(1, keepdim=True)
    return Outcomes(
        (covered == counted).all(1, keepdim=True) & (n_counted > 0),
        n_counted > 0,
        size.where(counted, 0.0).sum(1, keepdim=True) / n_counted,
    )


def sizes(result: Result) -> Tensor:
    """Widths or numbers of labels: CPU float64, (m, t)."""
    if not isinstance(result, Intervals | LabelSets):
        raise ValueError(f"result must be the Intervals or LabelSets from predict_set, not a {type(result).__name__}")
    if isinstance(result, Intervals) and (result.lower.isnan().any() or result.upper.isnan().any()):
        raise ValueError("an interval has a NaN bound; check the model's predictions")
    return by_row(result.size).cpu().double()


def read_target(result: Result, target: Any, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """The targets (m, t), with a valid one in place of ignored ones, and which of them count."""
    target = as_tensor(target, "target")
    shape = tuple(result.lower.shape if isinstance(result, Intervals) else result.mask.shape[:1])
    if squeezed(target.shape) != squeezed(shape):
        raise ValueError(f"target has shape {tuple(target.shape)} but the result needs {shape}; pass one for each set")
    target = by_row(target.reshape(shape))
    require_finite(target, "target")
    counted = torch.ones_like(target, dtype=torch.bool) if ignore_index is None else target.double() != ignore_index
    first = result.first_label if isinstance(result, LabelSets) else 0
    target = target.masked_fill(~counted, first)
    if isinstance(result, LabelSets):
        labels, last = target.long(), first + result.mask.shape[1] - 1
        bad = target[(labels != target) | (labels < first) | (labels > last)]
        if len(bad):
            raise ValueError(
                f"target holds {bad[0].item()}, which is not a label from {first} to {last}; "
                "set ignore_index if it marks rows to skip"
            )
    return target, counted


def read_latent(result: Result, latent: Any) -> Tensor:
    """``latent``, or else the result's own: CPU float64, (m, k)."""
    points = as_matrix(result.latent if latent is None else latent, "latent").to_dense().double()
    _require_rows(points, "latent", result)
    return points


def read_groups(result: Result, groups: Any, name: str = "groups") -> Tensor:
    """Labels (m,) or memberships (m, g)."""
    if groups is None:
        raise ValueError(f"{name} is missing; pass {name}= with a label or a row of memberships for each point")
    checked = as_groups(groups, name)
    _require_rows(checked, name, result)
    return checked


def by_row(values: Tensor) -> Tensor:
    return values.detach().reshape(len(values), math.prod(values.shape[1:]))


def _require_rows(values: Tensor, name: str, result: Result) -> None:
    if len(values) != len(result.cutoff):
        raise ValueError(f"{name} has {len(values)} rows but the result has {len(result.cutoff)}; pass one for each")
