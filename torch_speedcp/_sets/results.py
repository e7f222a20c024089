"""What ``predict_set`` and ``ConformalLayer`` return."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_dense, in_order, squeezed
from torch_speedcp._sets.rows import by_row, is_ignored
from torch_speedcp._sets.task_types.labels import is_binary, labels_of

_ROWS_SHOWN = 4


# Neither is frozen, since trainer.predict moves results to the CPU field by field.
@dataclass(eq=False, repr=False)
class Intervals:
    """Prediction intervals. ``lower > upper`` marks an empty interval; a bound may be infinite.

    ``prediction``, ``lower`` and ``upper`` are shaped like the model's point prediction. ``cutoff`` is (m,), or
    (m, n_targets) where each target is covered by itself; ``tails`` add a last axis for the two sides. ``latent``
    (m, k) is the point that the kernel saw. ``joint`` says that a row's targets are covered all at once.
    The metrics skip targets of ``ignore_index``. ``alpha`` is the level that was asked for. ``issued_at`` counts the
    rows that ``update`` had seen by then, and ``offset`` is how far it has moved each centre from the prediction.
    """

    prediction: Tensor
    cutoff: Tensor
    lower: Tensor
    upper: Tensor
    latent: Tensor
    joint: bool = False
    ignore_index: float | None = None
    issued_at: int | None = None
    offset: Tensor | None = None
    alpha: float | None = None
    target_names: list[str] | None = None

    @property
    def size(self) -> Tensor:
        """Each interval's width, which is 0 where it is empty."""
        return (self.upper - self.lower).where(self.upper > self.lower, 0.0)

    def covers(self, target: Any) -> Tensor:
        """Whether each interval holds its target, shaped like ``lower``."""
        target = target_for(self, target)
        if squeezed(target.shape) != squeezed(self.lower.shape):
            raise ValueError(f"target has shape {tuple(target.shape)}; pass the intervals' {tuple(self.lower.shape)}")
        target = target.reshape(self.lower.shape)
        return ((self.lower.cpu() <= target) & (target <= self.upper.cpu())).to(self.lower.device)

    def take(self, rows: Any) -> Self:
        """The result for some ``rows``: a slice, their numbers or a mask."""
        return _taken(self, rows)

    def widened_to(self, inner: Intervals) -> Intervals:
        """Widened where that is needed to hold ``inner``."""
        empty = inner.lower > inner.upper
        lower, upper = self.lower.minimum(inner.lower), self.upper.maximum(inner.upper)
        cutoff = self.cutoff.maximum(inner.cutoff)
        return replace(self, cutoff=cutoff, lower=self.lower.where(empty, lower), upper=self.upper.where(empty, upper))

    def __repr__(self) -> str:
        bounds = zip(*(side.flatten()[:_ROWS_SHOWN].tolist() for side in (self.lower, self.upper)), strict=True)
        shown = [f"[{low:.4g}, {high:.4g}]" if low <= high else "empty" for low, high in bounds]
        return f"Intervals(shape {tuple(self.lower.shape)}, {_preview(shown, self.size, 'width')})"


@dataclass(eq=False, repr=False)
class LabelSets:
    """Prediction sets. ``mask`` (m, n_classes) is True for the labels in each set.

    Column j stands for the label ``first_label + j``. ``prediction`` (m,) is the most probable label. ``cutoff`` (m,)
    is in the units of ``scores`` (m, n_classes), which for the built-in scores are log-odds; with ``groups="label"``
    each label has its own. ``latent`` (m, k) is the point that the kernel saw.

    For pixels or tokens, (m, *positions) takes the place of m. For ``multilabel`` sets, ``prediction`` is shaped like
    ``mask``. Both may have targets of ``ignore_index``. With a ``shift`` of 1 the set at a position is for the next
    label, and ``covers`` takes the labels unshifted.
    """

    prediction: Tensor
    cutoff: Tensor
    mask: Tensor
    latent: Tensor
    scores: Tensor | None = None
    first_label: int = 0
    ignore_index: float | None = None
    multilabel: bool = False
    shift: int = 0
    issued_at: int | None = None
    alpha: float | None = None
    target_names: list[str] | None = None

    @property
    def size(self) -> Tensor:
        """The number of labels in each set."""
        return self.mask.sum(-1)

    @property
    def labels(self) -> list[Any]:
        """Each set as a list of its labels, nested as the positions are."""

        def listed(mask: Tensor) -> list[Any]:
            return (
                [listed(part) for part in mask] if mask.ndim > 1 else (mask.nonzero()[:, 0] + self.first_label).tolist()
            )

        return listed(self.mask.cpu())

    def covers(self, target: Any) -> Tensor:
        """Whether each set holds its label, or all of its known true labels, shape (m,). Labels may be one-hot.

        For pixels or tokens it is shaped like the target's labels, and False at ignored positions.
        """
        target = target_for(self, target)
        if len(target) != len(self.mask):
            raise ValueError(f"target has {len(target)} rows; pass one for each of the {len(self.mask)} sets")
        covered = self.judge(target, self.ignore_index)[0]
        has_positions = self.mask.ndim > 2 and target.numel() == covered.numel()
        return covered.reshape(target.shape if has_positions else self.mask.shape[:-1]).to(self.mask.device)

    def judge(self, target: Tensor, ignore_index: float | None) -> tuple[Tensor, Tensor]:
        """Which sets cover, and which have a target, both on the CPU and shaped like ``size``."""
        mask = self.mask.cpu()
        if self.multilabel:
            unknown = is_ignored(target, ignore_index)
            if squeezed(target.shape) != squeezed(mask.shape) or not is_binary(target[~unknown]):
                raise ValueError(
                    f"target must be 0/1 flags of shape {tuple(mask.shape)}; set ignore_index for unknown labels"
                )
            counted = ~by_row(unknown).all(1)
            return (mask | by_row(unknown | (target == 0))).all(1) & counted, counted
        labels = self.labels_in(target, ignore_index)
        counted = ~is_ignored(labels, ignore_index)
        columns, last = (labels - self.first_label).where(counted, 0), self.first_label + mask.shape[-1] - 1
        bad = (columns < 0) | (columns >= mask.shape[-1]) | (columns != columns.round())
        if bad.any():
            raise ValueError(
                f"target holds {float(labels[bad][0]):g} in row {int(bad.nonzero()[0, 0])}, which is not a label from "
                f"{self.first_label} to {last}; leave such rows out, or use metrics.Coverage(ignore_index=...)"
            )
        return mask.gather(-1, columns.long()[..., None])[..., 0] & counted, counted

    def labels_in(self, target: Tensor, ignore_index: float | None = None) -> Tensor:
        """The label that each set is for."""
        shape, n_classes = self.mask.shape[:-1], self.mask.shape[-1]
        if squeezed(target.shape) == squeezed(shape):
            return shifted(
                target.reshape(shape).double(), self.shift, self.ignore_index if ignore_index is None else ignore_index
            )
        for axis in (1, -1):
            if target.ndim == self.mask.ndim and target.movedim(axis, -1).shape == self.mask.shape:
                rows = target.movedim(axis, -1).reshape(-1, n_classes)
                if len(shape) == 1 or (rows.sum(1) == 1).all():
                    return labels_of(self.mask.reshape(-1, n_classes), rows).reshape(shape) + self.first_label
        raise ValueError(
            f"target has shape {tuple(target.shape)} but the result needs {tuple(shape)}; pass one for each set"
        )

    def take(self, rows: Any) -> Self:
        """The result for some ``rows``: a slice, their numbers or a mask."""
        return _taken(self, rows)

    def widened_to(self, inner: LabelSets) -> LabelSets:
        """Widened where that is needed to hold ``inner``."""
        return replace(self, cutoff=self.cutoff.maximum(inner.cutoff), mask=self.mask | inner.mask)

    def __repr__(self) -> str:
        *rows, n_classes = self.mask.shape
        sets = [
            (each.nonzero()[:, 0] + self.first_label).tolist()
            for each in self.mask.reshape(-1, n_classes)[:_ROWS_SHOWN]
        ]
        shown = [f"{len(each)} labels" if len(each) > 6 else "{" + ", ".join(map(str, each)) + "}" for each in sets]
        extent = f"{rows[0]} rows" if len(rows) == 1 else f"shape {tuple(rows)}"
        return f"LabelSets({extent}, {n_classes} classes, {_preview(shown, self.size, 'size')})"


@dataclass(eq=False, repr=False)
class VocabularySets(LabelSets):
    """Sets of very many classes, whose ``scores`` are computed from the model's ``logits`` when they are asked for."""

    scores: ClassVar[Any]  # type: ignore[misc]
    logits: Tensor | None = None
    uniform: Tensor | None = None
    scoring: Any = None

    @cached_property  # type: ignore[no-redef]
    def scores(self) -> Tensor:  # type: ignore[override]
        assert self.logits is not None
        assert self.uniform is not None
        found = self.scoring(self.logits.cpu().flatten(0, -2), self.uniform.cpu().reshape(-1, 1))
        return found.reshape(self.mask.shape).to(self.mask.device)


Result = Intervals | LabelSets


def target_for(result: Result, target: Any) -> Tensor:
    """A frame's columns are put in the order of the ``target_names`` that calibrated."""
    return as_dense(in_order(target, result.target_names, "target"), "target")


def shifted(labels: Tensor, shift: int, missing: float | None) -> Tensor:
    """Each position gets the label ``shift`` places later, and the last ones none."""
    if not shift:
        return labels
    return torch.nn.functional.pad(labels[:, shift:].double(), (0, shift), value=-100 if missing is None else missing)


def nested(results: list[Any], alphas: list[float]) -> list[Result]:
    """Each result holds those of every larger α. Quantile regressions can cross, and widening costs no coverage."""
    results, inner = list(results), None
    for number in sorted(range(len(alphas)), key=alphas.__getitem__, reverse=True):
        inner = results[number] = results[number] if inner is None else results[number].widened_to(inner)
    return results


def joined_on_cpu(results: list[Any]) -> Any:
    """The rows of several results in one, which is as old as the first."""
    if any(getattr(each, "offset", None) is not None for each in results):
        results = [
            each if each.offset is not None else replace(each, offset=torch.zeros_like(each.lower)) for each in results
        ]
    parts = [_tensors(each) for each in results]
    return replace(results[0], **{name: torch.cat([each[name].cpu() for each in parts]) for name in parts[0]})


def _taken(result: Any, rows: Any) -> Any:
    rows = [int(rows)] if isinstance(rows, int) or getattr(rows, "ndim", None) == 0 else rows
    return replace(result, **{name: value[rows] for name, value in _tensors(result).items()})


def _tensors(result: Any) -> dict[str, Tensor]:
    return {each.name: value for each in fields(result) if isinstance(value := getattr(result, each.name), Tensor)}


def on_device(result: Any, device: torch.device) -> Any:
    """A result, a tensor or a list of results. Apple's device has no float64, so bounds are rounded outwards."""
    if device.type == "cpu":
        return result
    if isinstance(result, Tensor):
        return (result.float() if device.type == "mps" else result).to(device)
    if isinstance(result, list):
        return [on_device(each, device) for each in result]
    changes: dict[str, Any] = {}
    for name, value in _tensors(result).items():
        if device.type == "mps" and value.dtype == torch.float64:
            value = _rounded(value, {"lower": -1, "upper": 1}.get(name, 0))
        changes[name] = value.to(device)
    return replace(result, **changes)


def _rounded(value: Tensor, direction: int) -> Tensor:
    single = value.float()
    inwards = direction * (single - value) < 0
    return single.nextafter(torch.full_like(single, torch.inf if direction > 0 else -torch.inf)).where(inwards, single)


def _preview(shown: list[str], sizes: Tensor, measure: str) -> str:
    more = ", ..." if sizes.numel() > len(shown) else ""
    return f"mean {measure} {float(sizes.float().mean()):.3g}: {', '.join(shown)}{more}"
