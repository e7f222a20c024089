"""Pixels, voxels and tokens: each position is a row, and each image or sentence a subject."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._sets.label_hits import shifted
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.labels import is_binary, is_one_hot
from torch_speedcp._sets.task_types.regression import MAX_SEPARATE_TARGETS

#: Of each image at least so many positions are kept, if it has them.
LEAST_POSITIONS = 24
#: More classes than this, at each position, are a vocabulary.
MOST_CLASSES = 2048
_MOST_CHANNELS = 16
_MOST_MASKS = 64
# A mask has more positions than the first, and each side of a map has at least the second.
_LARGE_MASK = 256
_LEAST_SIDE = 16
# The logit that stands for a label that the model rules out.
_RULED_OUT = -100.0


@dataclass(frozen=True)
class Layout:
    """Where the positions and the classes lie in a model's output.

    Attributes:
        class_axis: 1 or −1, or None where one value for each position has no axis of its own.
        numbers: whether the targets are a map of numbers. That axis then holds its channels, or a score's parts.
        masks: whether the first axis of the positions tells overlapping masks apart, each with its own recall.
        shift: 1 if the output at a position is for the label at the next, as in a causal language model.
        wide: whether the output has a whole vocabulary of classes.
    """

    class_axis: int | None
    numbers: bool = False
    masks: bool = False
    shift: int = 0
    wide: bool = False

    @staticmethod
    def of(output: Tensor, target: Tensor, settings: Settings, head_has_positions: bool) -> Layout | None:
        """Return the layout, or None unless ``target`` has a value for each position.

        Rows of 0/1 flags count as positions only if the ``head_has_positions``.
        """
        layout = _layout_of_labels(output, target, settings, head_has_positions)
        if layout is None:
            return _layout_of_numbers(output, target, settings)
        has_masks = layout.class_axis is None and output.ndim > 3 and output.shape[1] <= _MOST_MASKS
        is_wide = layout.classes_last(output).shape[-1] > MOST_CLASSES
        return replace(layout, masks=has_masks and settings.risk is not None, wide=is_wide)

    def classes_last(self, values: Tensor) -> Tensor:
        """Return an output as (m, *positions, n_outputs)."""
        return values[..., None] if self.class_axis is None else values.movedim(self.class_axis, -1)

    def extent(self, output: Tensor) -> torch.Size:
        """Return the shape of one image's positions."""
        return self.classes_last(output).shape[1:-1]

    def applied_to(self, settings: Settings) -> Settings:
        """Return the settings with the task that this layout implies. NaN marks a map's missing pixels by default."""
        if not self.numbers:
            return replace(settings, task="classification")
        missing = math.nan if settings.ignore_index is None else settings.ignore_index
        return replace(settings, task="regression", ignore_index=missing)

    def targets(self, rows: Examples, settings: Settings) -> tuple[Tensor, Tensor]:
        """Return the labels (m, n_positions) or numbers (m, n_positions, t), and which positions have any."""
        if self.numbers:
            values = self._numbers(rows)
            return values, ~is_ignored(values, self.applied_to(settings).ignore_index).all(2)

        output = self.classes_last(rows.output)
        labels = shifted(self._labels(rows, output), self.shift, settings.label_to_skip)
        is_labelled = ~is_ignored(labels, settings.label_to_skip)
        # Labels are checked later, and a stray one must not depend on being drawn for that.
        is_stray = is_labelled & ~((labels >= 0) & (labels <= max(2, output.shape[-1])))
        if is_stray.any():
            raise ValueError(
                f"the label is {float(labels[is_stray][0]):g} in {rows.where(is_stray)}, but each position has "
                f"{output.shape[-1]} output(s); number the classes from 0. If it marks a missing label, set "
                'ignore_index=, and for numbers pass task="regression"'
            )
        return labels, is_labelled

    def at(self, rows: Predictions, image: Tensor | slice, place: Tensor | None = None) -> Predictions:
        """Return positions as rows: the one at ``place`` (k,) in each ``image`` (k,), or all of a slice of images.

        A place is counted along all axes of the positions.
        """
        output = self.classes_last(rows.output)
        extent = output.shape[1:-1]
        picker = _Picker(extent, image, place)

        logits = None
        if rows.logits is not None:
            logits = picker.pick(self.classes_last(rows.logits.reshape(rows.output.shape)))
        groups = picker.pick_from_any_form(rows.groups)
        if self.masks:
            n_masks = extent[0]
            mask_numbers = torch.arange(n_masks, device="cpu").reshape(1, -1, *[1] * (len(extent) - 1))
            mask = picker.pick(mask_numbers.expand(len(output), *mask_numbers.shape[1:]))
            groups = mask if groups is None else groups * n_masks + mask
        z = picker.pick(self._embedding_last(rows.z, extent))
        return Predictions(z, picker.pick(output), logits, groups, picker.pick_from_any_form(rows.features))

    def assembled(self, parts: list[Any], output: Tensor, ignore_index: float | None) -> Any:
        """Join the results of consecutive positions, and lay them out as those of ``output`` are."""
        first = parts[0]
        shape = self.classes_last(output).shape[:-1]
        changes: dict[str, Any] = {"ignore_index": ignore_index}
        if not self.numbers:
            changes["shift"] = self.shift
        for field in fields(first):
            values = getattr(first, field.name)
            if not isinstance(values, Tensor):
                continue
            if len(parts) > 1:
                values = torch.cat([getattr(result, field.name) for result in parts])
            values = values.reshape(*shape, *values.shape[1:])
            has_channels = self.numbers and field.name in ("prediction", "lower", "upper") and values.ndim > len(shape)
            if has_channels:
                values = values[..., 0] if self.class_axis is None else values.movedim(-1, self.class_axis)
            changes[field.name] = values
        return replace(first, **changes)

    def _numbers(self, rows: Examples) -> Tensor:
        """Return a map's targets as (m, n_positions, t)."""
        output = self.classes_last(rows.output)
        n_positions = self.extent(rows.output).numel()
        if rows.target.numel() == output.numel():
            channels_last = self.classes_last(rows.target.reshape(rows.output.shape))
            return channels_last.reshape(len(rows), n_positions, output.shape[-1])
        # The output holds several parts of a score, such as two quantiles, for each target.
        if rows.target.numel() != len(rows) * n_positions:
            raise self._misfit(rows)
        return rows.target.reshape(len(rows), n_positions, 1)

    def _embedding_last(self, z: Tensor, extent: torch.Size) -> Tensor:
        """Return the embedding as (m, *positions, p), where an axis of the positions may have another size."""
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
        channels_first = z.shape[2:] == extent
        channels_last = z.shape[1:-1] == extent
        if channels_first == channels_last:
            # The shape does not tell, so the channels are taken to lie where the output's classes do.
            channels_first = self.class_axis == 1 or (self.class_axis is None and z.ndim > 3)
        return z.movedim(1, -1) if channels_first else z

    def _labels(self, rows: Examples, output: Tensor) -> Tensor:
        """Return the labels as (m, n_positions)."""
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


class _Picker:
    """Picks the same positions from each of a batch's tensors. See ``Layout.at`` for ``image`` and ``place``."""

    def __init__(self, extent: torch.Size, image: Tensor | slice, place: Tensor | None) -> None:
        self._extent = extent
        self._image = image
        self._coordinates = None
        if place is not None:
            self._coordinates = [torch.from_numpy(axis) for axis in np.unravel_index(place.numpy(), extent)]

    def pick(self, values: Tensor) -> Tensor:
        """Pick from ``values`` (m, *positions, ...). At another resolution, each position gets its nearest."""
        sizes = values.shape[1 : 1 + len(self._extent)]
        if self._coordinates is not None:
            axes = zip(self._coordinates, sizes, self._extent, strict=True)
            return values[(self._image, *(coordinate * size // full_size for coordinate, size, full_size in axes))]
        values = values[self._image]
        for axis, (size, full_size) in enumerate(zip(sizes, self._extent, strict=True), 1):
            if size != full_size:
                values = values.index_select(axis, torch.arange(full_size, device="cpu") * size // full_size)
        return values.flatten(0, len(self._extent))

    def pick_from_any_form(self, values: Tensor | None) -> Tensor | None:
        """Pick groups or features, which belong to an image or to each position, with any channels first or last."""
        if values is None:
            return None
        n_axes = len(self._extent)
        if values.shape[1 : 1 + n_axes] == self._extent:
            return self.pick(values)
        if values.shape[2:] == self._extent:
            return self.pick(values.movedim(1, -1))
        return self.pick(values.reshape(len(values), *[1] * n_axes, *values.shape[1:]))


def _layout_of_numbers(output: Tensor, target: Tensor, settings: Settings) -> Layout | None:
    """Return the layout of a regression for each position, whose values are too many to be separate targets."""
    is_map = math.prod(target.shape[1:]) > MAX_SEPARATE_TARGETS and output.ndim > 2
    if not is_map or settings.task not in (None, "regression") or settings.multi_target == "joint":
        return None
    positions = squeezed(target.shape[1:])
    if target.ndim == 3 and len(positions) == 2 and min(positions) < _LEAST_SIDE:  # such as steps × variables
        return None
    if getattr(settings.score, "stacked", False):
        axes = _extra_axes(output, positions, candidates=(-1, 1))
        return Layout(axes[0], numbers=True) if axes else None
    if positions != squeezed(output.shape[1:]):
        return None
    most_channels = _MOST_CHANNELS if output.ndim > 3 else 1
    for axis in (1, -1):
        if output.shape[axis] <= most_channels:
            return Layout(axis, numbers=True)
    return Layout(None, numbers=True)


def _layout_of_labels(output: Tensor, target: Tensor, settings: Settings, head_has_positions: bool) -> Layout | None:
    """Return the layout if the target holds a label for each pixel or token, and otherwise None."""
    if settings.task not in (None, "classification") or math.prod(target.shape[1:]) == 1:
        return None
    known = target[~is_ignored(target, settings.label_to_skip)]
    if known.is_floating_point() and not torch.equal(known, known.round()):
        return None
    if squeezed(target.shape[1:]) == squeezed(output.shape[1:]):
        return _layout_of_flags(output, target, known, head_has_positions)

    axes = _extra_axes(output, squeezed(target.shape[1:]), candidates=(1, -1))
    if not axes and not target.is_floating_point():
        _refuse_labels_at_other_positions(output, target)
    if not axes or output.ndim <= 2:
        return None
    return Layout(_likelier_axis(axes, output, target))


def _layout_of_flags(output: Tensor, target: Tensor, known: Tensor, head_has_positions: bool) -> Layout | None:
    """Return the layout for a target that is shaped like the output, if it is a mask or one-hot."""
    others = known[(known != 0) & (known != 1)]
    if len(others) > 0:
        # A mask with one further value, such as 255, is still a mask. Sampling it says what to do.
        is_large = math.prod(target.shape[1:]) > _LARGE_MASK
        if not is_large or len(others.unique()) > 1 or 0 < others[0] < 255:
            return None
    if output.ndim == 2:
        return Layout(None) if head_has_positions and not is_one_hot(target) else None
    for axis in (1, -1):
        if output.shape[axis] == 1 or _is_one_hot_along(target.reshape(output.shape), axis):
            return Layout(axis)
    return Layout(None)


def _extra_axes(output: Tensor, positions: list[int], candidates: tuple[int, int]) -> list[int]:
    """Return the ``candidates`` among the output's axes without which it has the shape of the ``positions``."""
    return [axis for axis in candidates if squeezed(output.select(axis, 0).shape[1:]) == positions]


def _refuse_labels_at_other_positions(output: Tensor, target: Tensor) -> None:
    """Raise for the two usual reasons why integer labels do not match the output's positions."""
    if output.ndim == 3 and target.ndim == 2:
        raise ValueError(
            f"the output has shape {tuple(output.shape)} and the labels {tuple(target.shape)}, so no label "
            "belongs to one position. That is so under CTC, where the alignment of frames with tokens is "
            "unknown and no set can be given. If the labels do belong to positions, line them up with "
            "read_output= or split_batch="
        )
    if output.ndim > 3:
        _require_the_same_resolution(output.shape[2:], target.shape[2 - output.ndim :])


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
    """Return the class axis. Where two axes could be it, the model's accuracy decides, or else the convention."""
    if len(axes) == 1:
        return axes[0]
    usual = -1 if output.ndim == 3 else 1
    hits = {axis: float((output.argmax(axis).flatten() == target.flatten()).double().sum()) for axis in axes}
    return max(axes, key=lambda axis: hits[axis] + 3 * math.sqrt(target.numel()) * (axis == usual))


def output_as_embedding(output: Tensor, layout: Layout | None) -> Tensor:
    """Return what stands in for the embedding of a model that has none. A label that it rules out is far away."""
    if layout and layout.wide and layout.class_axis:
        # The leading classes tell how sure the model is.
        top = output.topk(_MOST_CHANNELS, layout.class_axis).values.float()
        output = top - top.amax(layout.class_axis, keepdim=True)
    z = output.nan_to_num(torch.nan, -_RULED_OUT, _RULED_OUT)
    if layout is None:
        return by_row(z)
    return z[..., None] if layout.class_axis is None else z
