"""Checking a result against its targets. The metrics, the plots and the test log all count hits through this module."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import numbered_groups
from torch_speedcp._calibrators.inputs import as_dense, as_groups, as_matrix, as_tensor, require_finite, squeezed
from torch_speedcp._calibrators.row_order import in_one_order
from torch_speedcp._sets.distribution import checked_levels
from torch_speedcp._sets.joining import tensors_of
from torch_speedcp._sets.label_hits import label_hits, true_labels
from torch_speedcp._sets.results import (
    Intervals,
    LabelSets,
    Result,
    channels_last,
    target_for,
)
from torch_speedcp._sets.rows import by_row, is_ignored

#: The α that is assumed for a result that was built by hand, and so has none.
DEFAULT_ALPHA = 0.1


@dataclass(frozen=True)
class Outcomes:
    """CPU tensors (m, t), with a column for each target or position that is judged by itself.

    ``counted`` is False where the target is ignored, and ``covered`` is False there too. ``size`` is float64.
    """

    covered: Tensor
    counted: Tensor
    size: Tensor


class Targets(NamedTuple):
    """The targets of intervals, (m, t), with 0 in place of the ignored ones, and which of them count."""

    values: Tensor
    counted: Tensor


class FlatRows(NamedTuple):
    """A result whose rows are single sets, with their targets, and any groups or latent points of those rows."""

    result: Result
    target: Any
    per_row: Any


def judge(result: Result, target: Any, ignore_index: float | None, joint: bool | None) -> Outcomes:
    """Return which sets hold their targets.

    With ``joint``, a row's sets count as one, whose size is their mean. None means joint exactly when the row's
    intervals were calibrated so.
    """
    size = sizes(result)
    if isinstance(result, Intervals):
        values, counted = read_target(result, target, ignore_index)
        covered = by_row(result.covers(values.reshape(result.lower.shape))).cpu() & counted
        if joint is None:
            joint = result.joint or result.cutoff.ndim == 1
    else:
        target = target_for(result, target)
        ignore_index = ignored_by(result, ignore_index)
        _require_numbers(target, ignore_index)
        hits = label_hits(result, target, ignore_index)
        covered = by_row(hits.covered)
        counted = by_row(hits.counted)
    if not joint:
        return Outcomes(covered, counted, size)

    n_counted = counted.sum(1, keepdim=True)
    all_are_covered = (covered == counted).all(1, keepdim=True)
    mean_size = size.where(counted, 0.0).sum(1, keepdim=True) / n_counted
    return Outcomes(all_are_covered & (n_counted > 0), n_counted > 0, mean_size)


def alpha_of(result: Result, given: float | None) -> float:
    """Return the α to judge by: the one that was given, or else the one at which the sets were made."""
    if given is not None:
        return given
    return DEFAULT_ALPHA if result.alpha is None else result.alpha


def ignored_by(result: Result, ignore_index: float | None) -> float | None:
    """Return the value of the targets to skip: the one that was given, or else the result's."""
    return result.ignore_index if ignore_index is None else ignore_index


def require_result(result: Any) -> None:
    if not isinstance(result, Intervals | LabelSets):
        raise ValueError(f"result must be the Intervals or LabelSets from predict_set, not a {type(result).__name__}")
    if isinstance(result, Intervals) and (result.lower.isnan().any() or result.upper.isnan().any()):
        raise ValueError("an interval has a NaN bound; check the model's predictions")


def sizes(result: Result) -> Tensor:
    """Return the widths or the numbers of labels, as CPU float64 (m, t)."""
    require_result(result)
    return by_row(result.size.detach()).cpu().double()


def empty_sets(result: Result) -> Tensor:
    """Return which sets are empty, on the CPU (m, t). An interval of one point has the size 0, but is not empty."""
    if isinstance(result, Intervals):
        return by_row(result.lower > result.upper).cpu()
    return by_row(result.size == 0).cpu()


def read_target(result: Intervals, target: Any, ignore_index: float | None) -> Targets:
    """Check a user's targets against the intervals that they are for."""
    target = target_for(result, target)
    shape = tuple(result.lower.shape)
    if squeezed(target.shape) != squeezed(shape):
        raise ValueError(f"target has shape {tuple(target.shape)} but the result needs {shape}; pass one for each set")
    target = by_row(target.reshape(shape))
    ignore_index = ignored_by(result, ignore_index)
    _require_numbers(target, ignore_index)
    ignored = is_ignored(target, ignore_index)
    return Targets(target.masked_fill(ignored, 0), ~ignored)


def interval_scores(result: Intervals, target: Tensor, alpha: float) -> Tensor:
    """Return the width plus 2/α times the distance to a missed target, (m, t). It is infinite if a bound is."""
    lower = by_row(result.lower).cpu().double()
    upper = by_row(result.upper).cpu().double()
    distance = (lower - target).relu() + (target - upper).relu()
    scores = upper - lower + 2 / alpha * distance
    return scores.where(lower.isfinite() & upper.isfinite(), torch.inf)


def require_one_order(**arguments: Any) -> None:
    """Refuse frames whose index has the same labels in different orders. A result has no index to settle that."""
    in_one_order(**arguments)


def by_position(result: Result, target: Any, per_row: Any) -> FlatRows:
    """Turn every pixel or token into a row. Any other result comes back as it is.

    ``per_row`` holds groups or latent points, which may be given for each image or for each position.
    """
    if not isinstance(result, Intervals | LabelSets) or result.latent.ndim <= 2:
        return FlatRows(result, target, per_row)
    shape = result.latent.shape[:-1]
    target = target_for(result, target)

    def in_rows(values: Tensor) -> Tensor:
        return channels_last(values, shape).flatten(0, len(shape) - 1)

    if per_row is not None:
        per_row = as_tensor(numbered_groups(per_row), "groups or latent")
        if per_row.shape[: len(shape)] == shape:
            per_row = in_rows(per_row)
        else:
            per_row = per_row.repeat_interleave(shape[1:].numel(), 0)
    tensors: dict[str, Any] = {name: in_rows(values) for name, values in tensors_of(result).items()}
    if isinstance(result, Intervals):
        return FlatRows(replace(result, **tensors), in_rows(target.reshape(result.lower.shape)), per_row)
    return FlatRows(replace(result, **tensors, shift=0), true_labels(result, target).flatten(), per_row)


def class_hits(result: LabelSets, target: Any, ignore_index: float | None) -> tuple[Tensor, Tensor]:
    """Return how often each row's sets hold each class where it is true, and how often it is true: (m, n_classes)."""
    outcomes = judge(result, target, ignore_index, joint=False)
    target = target_for(result, target)
    mask = result.mask.cpu()
    if result.multilabel:
        is_true = by_row(target) == 1
        return (mask & is_true).double(), is_true.double()
    labels = by_row(true_labels(result, target, ignore_index))
    columns = (labels - result.first_label).where(outcomes.counted, 0).long()
    zeros = torch.zeros(len(mask), mask.shape[-1], dtype=torch.float64, device="cpu")
    hits = zeros.scatter_add(1, columns, outcomes.covered.double())
    return hits, zeros.scatter_add(1, columns, outcomes.counted.double())


def recalls(result: Result, target: Any, ignore_index: float | None, by_class: bool) -> tuple[Tensor, Tensor]:
    """Return, for each class, the sum of its recalls over the images or rows that have it, and their number.

    Unless ``by_class``, the true labels of a multilabel row count as one class.
    """
    if not isinstance(result, LabelSets):
        raise ValueError("recall is for LabelSets; for Intervals, use Coverage")
    hits, n_true = class_hits(result, target, ignore_index)
    if result.multilabel and not by_class:
        hits = hits.sum(1, keepdim=True)
        n_true = n_true.sum(1, keepdim=True)
    return (hits / n_true.clamp(min=1)).sum(0), (n_true > 0).sum(0).double()


def quantile_errors(quantiles: Any, target: Any, levels: Any, ignore_index: float | None) -> tuple[Tensor, Tensor]:
    """Return the levels in rising order (k,), and every target that is not ignored minus its quantiles (n, k)."""
    if isinstance(quantiles, Intervals | LabelSets):
        raise ValueError("this takes quantiles, not sets; pass predict_set.quantiles(batch, levels)")
    levels, order = checked_levels(levels).sort()
    quantiles = as_dense(quantiles, "quantiles")
    target = as_dense(target, "target")
    if quantiles.shape[-1] != len(levels) or squeezed(quantiles.shape[:-1]) != squeezed(target.shape):
        raise ValueError(
            f"quantiles has shape {tuple(quantiles.shape)}, but the target {tuple(target.shape)} and there are "
            f"{len(levels)} levels; pass the levels that the quantiles were asked for, and one target for each"
        )
    _require_numbers(target, ignore_index)
    errors = target.reshape(-1, 1).double() - quantiles.reshape(-1, len(levels))[:, order]
    return levels, errors[~is_ignored(target, ignore_index).flatten()]


def read_latent(result: Result, latent: Any) -> Tensor:
    """Return ``latent``, or else the result's latent points, as CPU float64 (m, k)."""
    points = as_matrix(result.latent if latent is None else latent, "latent").to_dense().double()
    _require_rows(points, "latent", result)
    return points


def read_groups(result: Result, groups: Any) -> Tensor:
    """Return a user's groups as int64 labels (m,) or boolean memberships (m, g)."""
    if groups is None:
        raise ValueError("groups is missing; pass groups= with a label or a row of memberships for each point")
    checked = as_groups(groups, "groups")
    _require_rows(checked, "groups", result)
    return checked


def _require_numbers(target: Tensor, ignore_index: float | None) -> None:
    try:
        require_finite(target.masked_fill(is_ignored(target, ignore_index), 0), "target")
    except ValueError as error:
        raise ValueError(f'{error}, or set ignore_index=float("nan") if NaN marks a missing target') from None


def _require_rows(values: Tensor, name: str, result: Result) -> None:
    if len(values) != len(result):
        raise ValueError(f"{name} has {len(values)} rows but the result has {len(result)}; pass one for each")
