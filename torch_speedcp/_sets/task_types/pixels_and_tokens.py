"""Pixels, voxels and tokens: each position is a row of a classification, and each image or sentence a subject."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._sets.results import LabelSets
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.labels import is_binary, is_one_hot

#: Of each image, so many positions are kept to learn on. One of them calibrates.
KEPT_POSITIONS = 24
_LARGE_MASK = 256
_RULED_OUT = -100.0


@dataclass(frozen=True)
class Layout:
    """``class_axis`` of the output is 1 or −1, or None where one logit for each position has no axis of its own."""

    class_axis: int | None

    @staticmethod
    def of(output: Tensor, target: Tensor, settings: Settings, head_has_positions: bool) -> Layout | None:
        """None unless ``target`` holds a label for each position. Rows of 0/1 flags need ``head_has_positions``."""
        if settings.task not in (None, "classification") or math.prod(target.shape[1:]) == 1:
            return None
        known = target[~is_ignored(target, settings.label_to_skip)]
        if known.is_floating_point() and not torch.equal(known, known.round()):
            return None
        positions = squeezed(target.shape[1:])
        if positions != squeezed(output.shape[1:]):
            axes = [axis for axis in (1, -1) if squeezed(output.select(axis, 0).shape[1:]) == positions]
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

    def sample(self, rows: Examples, settings: Settings, batch: int) -> Examples:
        """``KEPT_POSITIONS`` labelled positions of each image, drawn with replacement so that images weigh alike."""
        output = self.classes_last(rows.output)
        labels, generator = self._labels(rows, output), fitting_generator(settings.template.seed, f"positions {batch}")
        labelled = ~is_ignored(labels, settings.label_to_skip)
        images, places = [], []
        for number, candidates in enumerate(map(np.flatnonzero, labelled.numpy())):
            if len(candidates):
                images += [number] * KEPT_POSITIONS
                places += generator.choice(candidates, KEPT_POSITIONS).tolist()
        image, place = (torch.tensor(each, dtype=torch.long, device="cpu") for each in (images, places))
        # Labels are checked later, and a stray one must not depend on being drawn for that.
        stray = labelled & ~((labels >= 0) & (labels <= max(2, output.shape[-1])))
        if stray.any():
            raise ValueError(
                f"the label is {float(labels[stray][0]):g} in {rows.where(stray)}, but each position has "
                f"{output.shape[-1]} output(s); number the classes from 0. If it marks a missing label, set "
                'ignore_index=, and for numbers pass task="regression"'
            )
        picked = self.at(rows, image, place)
        subjects = (batch << 32) + image if rows.subjects is None else rows.subjects[image]
        places_in_loader = None if rows.places is None else rows.places[image]
        marks = by_row(rows.output).float().nan_to_num(0, 0, 0).abs().sum(1)[image]
        more: dict[str, Any] = {"subjects": subjects, "places": places_in_loader, "marks": marks}
        return Examples(**picked.tensors(), target=labels[image, place], name=rows.name, **more)

    def at(self, rows: Predictions, image: Tensor, place: Tensor) -> Predictions:
        """The rows at ``place`` (k,), counted along all positions, of each ``image`` (k,)."""
        output = self.classes_last(rows.output)
        extent = output.shape[1:-1]
        index = [torch.from_numpy(each) for each in np.unravel_index(place.numpy(), extent)]

        def own(values: Tensor | None) -> Any:
            """Groups and features belong to an image or to each position, with any channels first or last."""
            if values is None:
                return None
            if values.shape[1 : 1 + len(extent)] == extent:
                return values[(image, *index)]
            return values.movedim(1, -1)[(image, *index)] if values.shape[2:] == extent else values[image]

        z = self._embedding_last(rows.z, extent)
        # An embedding of another resolution gives each position its nearest.
        nearest = [each * size // whole for each, size, whole in zip(index, z.shape[1:-1], extent, strict=True)]
        logits = None if rows.logits is None else self.classes_last(rows.logits.reshape(rows.output.shape))
        return Predictions(z[(image, *nearest)], own(output), own(logits), own(rows.groups), own(rows.features))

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
        raise ValueError(
            f"{rows.name} has a target of shape {tuple(target.shape)} for an output of shape "
            f"{tuple(rows.output.shape)}; give one label for each position"
        )


def assembled(parts: list[Any], shape: torch.Size, ignore_index: float | None) -> LabelSets:
    """The sets of consecutive positions, laid out as ``shape``, which is (m, *positions)."""
    tensors = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
    joined = {name: torch.cat([getattr(part, name) for part in parts]) for name in tensors}
    shaped = {name: value.reshape(*shape, *value.shape[1:]) for name, value in joined.items()}
    return replace(parts[0], **shaped, ignore_index=ignore_index)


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
    usual = -1 if output.ndim == 3 else 1
    hits = {axis: float((output.argmax(axis).flatten() == target.flatten()).double().sum()) for axis in axes}
    return max(axes, key=lambda axis: hits[axis] + 3 * math.sqrt(target.numel()) * (axis == usual))


def output_as_embedding(output: Tensor, layout: Layout | None) -> Tensor:
    """For a model that has no other. A label that it rules out is merely far away."""
    z = output.nan_to_num(torch.nan, -_RULED_OUT, _RULED_OUT)
    return by_row(z) if layout is None else z if layout.class_axis else z[..., None]
