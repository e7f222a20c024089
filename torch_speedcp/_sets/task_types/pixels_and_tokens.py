"""Pixels, voxels and tokens: each position is a row, and each image or sentence a subject."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._sets.results import shifted
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.labels import is_binary, is_one_hot
from torch_speedcp._sets.task_types.regression import MAX_SEPARATE_TARGETS

#: Of each image at least so many positions are kept, if it has them.
LEAST_POSITIONS = 24
#: More classes than this, at each position, are a vocabulary.
MOST_CLASSES = 2048
_MOST_CHANNELS, _MOST_MASKS = 16, 64
_LARGE_MASK, _LEAST_SIDE = 256, 16
_RULED_OUT = -100.0


@dataclass(frozen=True)
class Layout:
    """``class_axis`` of the output is 1 or −1, or None where one value for each position has no axis of its own.

    With ``numbers`` the targets are a map of numbers, and that axis holds its channels or a stacked score's parts.
    ``masks`` says that the first axis of the positions tells overlapping masks apart, each with its own recall.
    With a ``shift`` of 1, the output at a position is for the label at the next, as in a causal language model.
    A ``wide`` output has a whole vocabulary of classes.
    """

    class_axis: int | None
    numbers: bool = False
    masks: bool = False
    shift: int = 0
    wide: bool = False

    @staticmethod
    def of(output: Tensor, target: Tensor, settings: Settings, head_has_positions: bool) -> Layout | None:
        """None unless ``target`` has a value for each position. Rows of 0/1 flags need ``head_has_positions``."""
        layout = Layout._of_labels(output, target, settings, head_has_positions)
        if layout is None:
            return Layout._of_numbers(output, target, settings)
        has_masks = layout.class_axis is None and output.ndim > 3 and output.shape[1] <= _MOST_MASKS
        is_wide = layout.classes_last(output).shape[-1] > MOST_CLASSES
        return replace(layout, masks=has_masks and settings.risk is not None, wide=is_wide)

    @staticmethod
    def _of_numbers(output: Tensor, target: Tensor, settings: Settings) -> Layout | None:
        """A map has more values than can each be a target of their own."""
        is_map = math.prod(target.shape[1:]) > MAX_SEPARATE_TARGETS and output.ndim > 2
        if not is_map or settings.task not in (None, "regression") or settings.multi_target == "joint":
            return None
        positions = squeezed(target.shape[1:])
        if target.ndim == 3 and len(positions) == 2 and min(positions) < _LEAST_SIDE:  # such as steps × variables
            return None
        if getattr(settings.score, "stacked", False):
            axes = [axis for axis in (-1, 1) if squeezed(output.select(axis, 0).shape[1:]) == positions]
            return Layout(axes[0], numbers=True) if axes else None
        if positions != squeezed(output.shape[1:]):
            return None
        most = _MOST_CHANNELS if output.ndim > 3 else 1
        return Layout(next((axis for axis in (1, -1) if output.shape[axis] <= most), None), numbers=True)

    @staticmethod
    def _of_labels(output: Tensor, target: Tensor, settings: Settings, head_has_positions: bool) -> Layout | None:
        if settings.task not in (None, "classification"):
            return None
        if math.prod(target.shape[1:]) == 1:
            return None
        known = target[~is_ignored(target, settings.label_to_skip)]
        if known.is_floating_point() and not torch.equal(known, known.round()):
            return None
        positions = squeezed(target.shape[1:])
        if positions != squeezed(output.shape[1:]):
            axes = [axis for axis in (1, -1) if squeezed(output.select(axis, 0).shape[1:]) == positions]
            if not axes and output.ndim == 3 and target.ndim == 2 and not target.is_floating_point():
                raise ValueError(
                    f"the output has shape {tuple(output.shape)} and the labels {tuple(target.shape)}, so no label "
                    "belongs to one position. That is so under CTC, where the alignment of frames with tokens is "
                    "unknown and no set can be given. If the labels do belong to positions, line them up with "
                    "read_output= or split_batch="
                )
            if not axes and output.ndim > 3 and not target.is_floating_point():
                _require_the_same_resolution(output.shape[2:], target.shape[2 - output.ndim :])
            return Layout(_likelier_axis(axes, output, target)) if axes and output.ndim > 2 else None
        # A mask with one further value, such as 255, is still a mask. Sampling it says what to do.
        others = known[(known != 0) & (known != 1)]
        is_marked = math.prod(positions) > _LARGE_MASK and len(others.unique()) == 1 and not 0 < others[0] < 255
        if len(others) and not is_marked:
            return None
        if output.ndim == 2:
            return Layout(None) if head_has_positions and not is_one_hot(target) else None
        for axis in (1, -1):
            if output.shape[axis] == 1 or _is_one_hot_along(target.reshape(output.shape), axis):
                return Layout(axis)
        return Layout(None)

    def classes_last(self, values: Tensor) -> Tensor:
        """An output as (m, *positions, n_outputs)."""
        return values[..., None] if self.class_axis is None else values.movedim(self.class_axis, -1)

    def extent(self, output: Tensor) -> torch.Size:
        return self.classes_last(output).shape[1:-1]

    def applied_to(self, settings: Settings) -> Settings:
        """NaN marks a map's missing pixels, unless something else does."""
        if not self.numbers:
            return replace(settings, task="classification")
        missing = math.nan if settings.ignore_index is None else settings.ignore_index
        return replace(settings, task="regression", ignore_index=missing)

    def targets(self, rows: Examples, settings: Settings) -> tuple[Tensor, Tensor]:
        """The labels (m, n_positions) or numbers (m, n_positions, t), and which positions have any."""
        output = self.classes_last(rows.output)
        if self.numbers:
            is_stacked = rows.target.numel() < rows.output.numel()
            if rows.target.numel() != (output[..., 0] if is_stacked else output).numel():
                raise self._misfit(rows)
            values = rows.target if is_stacked else self.classes_last(rows.target.reshape(rows.output.shape))
            values = values.reshape(len(rows), self.extent(rows.output).numel(), 1 if is_stacked else output.shape[-1])
            return values, ~is_ignored(values, self.applied_to(settings).ignore_index).all(2)
        labels = shifted(self._labels(rows, output), self.shift, settings.label_to_skip)
        labelled = ~is_ignored(labels, settings.label_to_skip)
        # Labels are checked later, and a stray one must not depend on being drawn for that.
        stray = labelled & ~((labels >= 0) & (labels <= max(2, output.shape[-1])))
        if stray.any():
            raise ValueError(
                f"the label is {float(labels[stray][0]):g} in {rows.where(stray)}, but each position has "
                f"{output.shape[-1]} output(s); number the classes from 0. If it marks a missing label, set "
                'ignore_index=, and for numbers pass task="regression"'
            )
        return labels, labelled

    def at(self, rows: Predictions, image: Tensor | slice, place: Tensor | None = None) -> Predictions:
        """The rows at ``place`` (k,), counted along all positions, of each ``image`` (k,); or all of some images."""
        output = self.classes_last(rows.output)
        extent = output.shape[1:-1]
        index = [] if place is None else [torch.from_numpy(each) for each in np.unravel_index(place.numpy(), extent)]

        def picked(values: Tensor) -> Tensor:
            """Of (m, *extent, ...), or of another resolution, of which each position gets its nearest."""
            sizes = list(zip(values.shape[1 : 1 + len(extent)], extent, strict=True))
            if place is not None:
                return values[
                    (image, *(each * size // whole for each, (size, whole) in zip(index, sizes, strict=True)))
                ]
            values = values[image]
            for axis, (size, whole) in enumerate(sizes, 1):
                if size != whole:
                    values = values.index_select(axis, torch.arange(whole, device="cpu") * size // whole)
            return values.flatten(0, len(extent))

        def own(values: Tensor | None) -> Any:
            """Groups and features belong to an image or to each position, with any channels first or last."""
            if values is None:
                return None
            if values.shape[1 : 1 + len(extent)] == extent:
                return picked(values)
            if values.shape[2:] == extent:
                return picked(values.movedim(1, -1))
            return picked(values.reshape(len(values), *[1] * len(extent), *values.shape[1:]))

        logits = None if rows.logits is None else self.classes_last(rows.logits.reshape(rows.output.shape))
        z, groups = picked(self._embedding_last(rows.z, extent)), own(rows.groups)
        if self.masks:
            mask = torch.arange(extent[0], device="cpu").reshape(1, -1, *[1] * (len(extent) - 1))
            groups = picked(mask.expand(len(output), *mask.shape[1:])) + (0 if groups is None else groups * extent[0])
        return Predictions(z, picked(output), own(logits), groups, own(rows.features))

    def assembled(self, parts: list[Any], output: Tensor, ignore_index: float | None) -> Any:
        """The results of consecutive positions, laid out as those of ``output`` are."""
        shape = self.classes_last(output).shape[:-1]
        changes: dict[str, Any] = {"ignore_index": ignore_index} | ({} if self.numbers else {"shift": self.shift})
        for name in (field.name for field in fields(parts[0]) if isinstance(getattr(parts[0], field.name), Tensor)):
            value = torch.cat([getattr(part, name) for part in parts]) if parts[1:] else getattr(parts[0], name)
            value = value.reshape(*shape, *value.shape[1:])
            if self.numbers and name in ("prediction", "lower", "upper") and value.ndim > len(shape):
                value = value[..., 0] if self.class_axis is None else value.movedim(-1, self.class_axis)
            changes[name] = value
        return replace(parts[0], **changes)

    def _embedding_last(self, z: Tensor, extent: torch.Size) -> Tensor:
        if z.ndim == 2:
            return z.reshape(len(z), *[1] * len(extent), -1)
        if z.ndim == len(extent) + 1 and self.class_axis is None:
            # Masks that overlap have a logit each, and share their pixel's embedding.
            if z.shape[2:] == extent[1:]:
                return z.movedim(1, -1)[:, None]
            if z.shape[1:-1] == extent[:-1]:
                return z[..., None, :]
        if z.ndim != len(extent) + 2:
            raise ValueError(
                f"the embedding has shape {tuple(z.shape)}, but the output has positions {tuple(extent)}; give one "
                "vector for each row, or one for each position with its channels where the output has its classes"
            )
        first, last = z.shape[2:] == extent, z.shape[1:-1] == extent
        channels_first = first if first != last else self.class_axis == 1 or (self.class_axis is None and z.ndim > 3)
        return z.movedim(1, -1) if channels_first else z

    def _labels(self, rows: Examples, output: Tensor) -> Tensor:
        """(m, n_positions)."""
        target = rows.target
        if squeezed(target.shape[1:]) == squeezed(output.shape[1:-1]):
            return by_row(target)
        if target.shape == rows.output.shape and _is_one_hot_along(self.classes_last(target), -1):
            return by_row(self.classes_last(target).byte().argmax(-1))
        raise self._misfit(rows)

    def _misfit(self, rows: Examples) -> ValueError:
        return ValueError(
            f"{rows.name} has a target of shape {tuple(rows.target.shape)} for an output of shape "
            f"{tuple(rows.output.shape)}; give one target for each position"
        )


def _is_one_hot_along(target: Tensor, axis: int) -> bool:
    return bool((target.sum(axis) == 1).all()) and is_binary(target)


def _require_the_same_resolution(output: torch.Size, target: torch.Size) -> None:
    factors = {whole / size for whole, size in zip(target, output, strict=False)}
    if len(target) == len(output) and len(factors) == 1 and (factor := factors.pop()) > 1:
        mode = "bilinear" if len(output) == 2 else "trilinear"
        raise ValueError(
            f"the output has positions {tuple(output)} and the target {tuple(target)}; enlarge the output with "
            'read_output=lambda out: torch.nn.functional.interpolate(getattr(out, "logits", out), '
            f'scale_factor={factor:g}, mode="{mode}")'
        )


def _likelier_axis(axes: list[int], output: Tensor, target: Tensor) -> int:
    """With as many classes as positions, the model's hits decide; a tie goes by the usual layouts."""
    if len(axes) == 1:
        return axes[0]
    usual = -1 if output.ndim == 3 else 1
    hits = {axis: float((output.argmax(axis).flatten() == target.flatten()).double().sum()) for axis in axes}
    return max(axes, key=lambda axis: hits[axis] + 3 * math.sqrt(target.numel()) * (axis == usual))


def output_as_embedding(output: Tensor, layout: Layout | None) -> Tensor:
    """For a model that has no other. A label that it rules out is merely far away."""
    if layout and layout.wide and layout.class_axis:  # the leading classes tell how sure the model is
        top = output.topk(_MOST_CHANNELS, layout.class_axis).values.float()
        output = top - top.amax(layout.class_axis, keepdim=True)
    z = output.nan_to_num(torch.nan, -_RULED_OUT, _RULED_OUT)
    return by_row(z) if layout is None else z if layout.class_axis else z[..., None]
