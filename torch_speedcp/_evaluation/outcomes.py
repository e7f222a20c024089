"""A result and its targets, checked and compared."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_dense, as_groups, as_matrix, as_tensor, require_finite, squeezed
from torch_speedcp._sets.distribution import checked_levels
from torch_speedcp._sets.results import Intervals, LabelSets, Result, target_for
from torch_speedcp._sets.rows import by_row, is_ignored


@dataclass(frozen=True)
class Outcomes:
    """CPU tensors (m, t), with a column for each target or position that is judged by itself.

    ``counted`` is False where the target is ignored, and ``covered`` is False there too. ``size`` is float64.
    """

    covered: Tensor
    counted: Tensor
    size: Tensor


def judge(result: Result, target: Any, ignore_index: float | None, joint: bool | None) -> Outcomes:
    """With ``joint``, a row's sets count as one, whose size is their mean.

    None means joint exactly when the row's intervals were calibrated so.
    """
    size = sizes(result)
    if isinstance(result, Intervals):
        target, counted = read_target(result, target, ignore_index)
        covered = by_row(result.covers(target.reshape(result.lower.shape))).cpu() & counted
        joint = result.joint or result.cutoff.ndim == 1 if joint is None else joint
    else:
        target, ignore_index = target_for(result, target), ignored_by(result, ignore_index)
        _require_numbers(target, ignore_index)
        covered, counted = map(by_row, result.judge(target, ignore_index))
    if not joint:
        return Outcomes(covered, counted, size)
    n_counted = counted.sum(1, keepdim=True)
    return Outcomes(
        (covered == counted).all(1, keepdim=True) & (n_counted > 0),
        n_counted > 0,
        size.where(counted, 0.0).sum(1, keepdim=True) / n_counted,
    )


def ignored_by(result: Result, ignore_index: float | None) -> float | None:
    return getattr(result, "ignore_index", None) if ignore_index is None else ignore_index


def sizes(result: Result) -> Tensor:
    """Widths or numbers of labels: CPU float64, (m, t)."""
    if not isinstance(result, Intervals | LabelSets):
        raise ValueError(f"result must be the Intervals or LabelSets from predict_set, not a {type(result).__name__}")
    if isinstance(result, Intervals) and (result.lower.isnan().any() or result.upper.isnan().any()):
        raise ValueError("an interval has a NaN bound; check the model's predictions")
    return by_row(result.size.detach()).cpu().double()


def read_target(result: Intervals, target: Any, ignore_index: float | None) -> tuple[Tensor, Tensor]:
    """The targets (m, t), with 0 in place of ignored ones, and which of them count."""
    target, shape = target_for(result, target), tuple(result.lower.shape)
    if squeezed(target.shape) != squeezed(shape):
        raise ValueError(f"target has shape {tuple(target.shape)} but the result needs {shape}; pass one for each set")
    target, ignore_index = by_row(target.reshape(shape)), ignored_by(result, ignore_index)
    _require_numbers(target, ignore_index)
    ignored = is_ignored(target, ignore_index)
    return target.masked_fill(ignored, 0), ~ignored


def by_position(result: Result, target: Any, own: Any) -> tuple[Result, Any, Any]:
    """The sets of pixels or tokens as rows, with their targets and ``own`` groups or latent points.

    Those may be given for each image or for each position. Any other result comes back as it is.
    """
    if not isinstance(result, Intervals | LabelSets) or result.latent.ndim <= 2:
        return result, target, own
    shape, target = result.latent.shape[:-1], as_dense(target, "target")

    def in_rows(values: Tensor) -> Tensor:
        """A map may have its channels first."""
        return (values if values.shape[: len(shape)] == shape else values.movedim(1, -1)).flatten(0, len(shape) - 1)

    if own is not None:
        own = as_tensor(own, "groups or latent")
        own = in_rows(own) if own.shape[: len(shape)] == shape else own.repeat_interleave(shape[1:].numel(), 0)
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    parts: dict[str, Any] = {name: in_rows(value) for name, value in values.items() if isinstance(value, Tensor)}
    if isinstance(result, Intervals):
        return replace(result, **parts), in_rows(target.reshape(result.lower.shape)), own
    return replace(result, **parts, shift=0), result.labels_in(target).flatten(), own


def recalls(result: Result, target: Any, ignore_index: float | None, by_class: bool) -> tuple[Tensor, Tensor]:
    """For each class (c,), the sum of its shares covered over the images or rows that have it, and their number.

    Unless ``by_class``, the true labels of a multilabel row count as one class.
    """
    if not isinstance(result, LabelSets):
        raise ValueError("recall is for LabelSets; for Intervals, use Coverage")
    outcomes, target = judge(result, target, ignore_index, False), target_for(result, target)
    mask = result.mask.cpu()
    if result.multilabel:
        present = by_row(target) == 1
        hits, present = (
            (each if by_class else each.sum(1, keepdim=True)).double() for each in (mask & present, present)
        )
    else:
        column = (by_row(result.labels_in(target, ignore_index)) - result.first_label).where(outcomes.counted, 0).long()
        zeros = torch.zeros(len(mask), mask.shape[-1], dtype=torch.float64, device="cpu")
        hits, present = (zeros.scatter_add(1, column, each.double()) for each in (outcomes.covered, outcomes.counted))
    return (hits / present.clamp(min=1)).sum(0), (present > 0).sum(0).double()


def quantile_errors(quantiles: Any, target: Any, levels: Any, ignore_index: float | None) -> tuple[Tensor, Tensor]:
    """The rising levels (k,), and each target that is not ignored less its quantiles, (n, k)."""
    if isinstance(quantiles, Intervals | LabelSets):
        raise ValueError("this takes quantiles, not sets; pass predict_set.quantiles(batch, levels)")
    (levels, order), quantiles, target = (
        checked_levels(levels).sort(),
        as_dense(quantiles, "quantiles"),
        as_dense(target, "target"),
    )
    if quantiles.shape[-1] != len(levels) or squeezed(quantiles.shape[:-1]) != squeezed(target.shape):
        raise ValueError(
            f"quantiles has shape {tuple(quantiles.shape)}, but the target {tuple(target.shape)} and there are "
            f"{len(levels)} levels; pass the levels that the quantiles were asked for, and one target for each"
        )
    _require_numbers(target, ignore_index)
    errors = target.reshape(-1, 1).double() - quantiles.reshape(-1, len(levels))[:, order]
    return levels, errors[~is_ignored(target, ignore_index).flatten()]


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


def _require_numbers(target: Tensor, ignore_index: float | None) -> None:
    try:
        require_finite(target.masked_fill(is_ignored(target, ignore_index), 0), "target")
    except ValueError as error:
        raise ValueError(f'{error}, or set ignore_index=float("nan") if NaN marks a missing target') from None


def _require_rows(values: Tensor, name: str, result: Result) -> None:
    if len(values) != len(result.cutoff):
        raise ValueError(f"{name} has {len(values)} rows but the result has {len(result.cutoff)}; pass one for each")
