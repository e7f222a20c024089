"""What is kept of a batch to calibrate on, so that memory grows with neither an image nor a vocabulary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Examples, by_row
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.pixels_and_tokens import LEAST_POSITIONS, Layout
from torch_speedcp._sets.task_types.regression import FOR_MANY_TARGETS
from torch_speedcp._sets.task_types.vocabulary import is_vocabulary, reduced
from torch_speedcp._solver.linear_features import rank_within

# With so many random positions of each image, the sampling adds far less noise than the images' own differences.
MOST_POSITIONS = 1024
_ROWS_IN_ALL = 1 << 17
_VALUES_IN_ALL = 1 << 25
_VALUES_AT_ONCE = 1 << 22
_VALUES_IN_A_MARK = 4096


def kept_of(
    rows: Examples, layout: Layout | None, settings: Settings, batch: int, limit: int | None = None
) -> Examples:
    """Return what calibrates of one batch, whose number is ``batch``.

    With a ``layout``, that is up to ``limit`` labelled positions of each image, in random order, or for recall as many
    of each class. A random position of those kept is a random position of the image, so the guarantee is the same.
    """
    if layout is None:
        is_wide = is_vocabulary(rows.output.shape[1:].numel(), rows, settings)
        return reduced(rows, settings) if is_wide else rows
    if batch == 0:
        _warn_of_a_forecast_read_as_a_map(rows, layout)

    target, is_labelled = layout.targets(rows, settings)
    generator = fitting_generator(settings.template.seed, f"positions {batch}")
    limit = limit or positions_for(len(rows), rows, layout)
    drawn = []
    for labels, candidates in zip(target, map(np.flatnonzero, is_labelled.numpy()), strict=True):
        strata = _strata(layout, settings, labels, candidates, layout.extent(rows.output))
        drawn.append(_draw_from_each_stratum(candidates, strata, limit, generator))
    all_images = torch.from_numpy(np.repeat(np.arange(len(rows)), [len(places) for places in drawn]))
    all_places = torch.from_numpy(np.concatenate([np.zeros(0, np.int64), *drawn]))

    n_outputs = layout.classes_last(rows.output).shape[-1]
    is_wide = not layout.numbers and is_vocabulary(n_outputs, None, settings)
    block_size = max(1, _VALUES_AT_ONCE // n_outputs)
    marks = _marks(rows.output)
    blocks = []
    for image, place in zip(all_images.split(block_size), all_places.split(block_size), strict=True):
        image_ids = (batch << 32) + image
        positions = Examples(
            **layout.at(rows, image, place).tensors(),  # type: ignore[arg-type]
            target=target[image, place],
            subjects=image_ids if rows.subjects is None else rows.subjects[image],
            places=None if rows.places is None else rows.places[image],
            marks=marks[image],
            images=image_ids,
            name=rows.name,
        )
        blocks.append(reduced(positions, settings) if is_wide else positions)
    return joined(blocks)


def positions_for(n_images: int, rows: Examples, layout: Layout | None = None) -> int:
    """Return how many positions of each image are kept. ``rows`` are positions, or with a ``layout`` whole images."""
    n_rows = _ROWS_IN_ALL
    if layout is None:
        values_per_row = rows.z.shape[1:].numel() + rows.output.shape[1:].numel()
        n_rows = min(n_rows, _VALUES_IN_ALL // values_per_row)
    return max(LEAST_POSITIONS, min(MOST_POSITIONS, n_rows // max(1, n_images)))


def thinned(rows: Examples, settings: Settings) -> Examples:
    """Return the positions, without those that exceed an image's allowance for this number of images."""
    assert rows.images is not None
    limit = positions_for(len(rows.images.unique()), rows)
    return rows.without(torch.from_numpy(rank_within(_sample_of_each_row(rows, settings).numpy()) >= limit))


def position_weights(rows: Examples, settings: Settings) -> Tensor | None:
    """Return weights by which each image counts alike, or for recall each class of an image. None for plain rows."""
    if rows.images is None:
        return None
    sample = _sample_of_each_row(rows, settings)
    return 1 / sample.bincount().double()[sample]


def joined(parts: list[Examples]) -> Examples:
    """Return the rows of all ``parts``, in their order."""
    if len(parts) == 1:
        return parts[0]
    tensors = {}
    for name in parts[0].tensors():
        values = torch.cat([getattr(rows, name) for rows in parts])
        tensors[name] = values.coalesce() if values.is_sparse else values
    return replace(parts[0], **tensors)  # type: ignore[arg-type]


def _warn_of_a_forecast_read_as_a_map(rows: Examples, layout: Layout) -> None:
    has_no_channel_axis = rows.target.ndim == 3 and rows.target.shape[1] > 1 and rows.z.ndim < 4
    if layout.numbers and has_no_channel_axis:
        warn(
            f"each row's {tuple(rows.target.shape[1:])} targets are too many to cover one by one, and are read as a "
            "map: coverage holds on average over its positions, and one step or variable may be covered far less. For "
            f"a map, say so with an axis of channels, (rows, 1, ...). Otherwise {FOR_MANY_TARGETS}."
        )


def _strata(layout: Layout, settings: Settings, labels: Tensor, places: np.ndarray, extent: torch.Size) -> np.ndarray:
    """Return the stratum of each of one image's ``places``. For recall that is its class, within its mask."""
    if settings.risk is None or layout.numbers:
        return np.zeros(len(places), np.int8)
    classes = labels.long().numpy()[places]
    if not layout.masks:
        return classes
    mask = places // extent[1:].numel()
    return 2 * mask + classes


def _draw_from_each_stratum(
    places: np.ndarray, strata: np.ndarray, limit: int, generator: np.random.Generator
) -> np.ndarray:
    order = strata.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(strata[order])) + 1
    drawn = []
    for stratum in np.split(places[order], starts):
        # The draws do not depend on the limit, so a later thinning keeps what a lower limit would have.
        drawn.append(generator.choice(stratum, min(len(stratum), MOST_POSITIONS), replace=False)[:limit])
    return np.concatenate(drawn)


def _marks(output: Tensor) -> Tensor:
    """Return a number for each image that depends on its content alone, from some thousands of its outputs."""
    # An odd stride does not keep to one column of an image whose width is a power of two.
    stride = (output.shape[1:].numel() // _VALUES_IN_A_MARK) | 1
    return by_row(output)[:, ::stride].float().nan_to_num(0, 0, 0).abs().sum(1)


def _sample_of_each_row(rows: Examples, settings: Settings) -> Tensor:
    """Number, from 0, the sets of positions that were sampled by themselves: images, or for recall their classes."""
    assert rows.images is not None
    _, sample = rows.images.unique(return_inverse=True)
    if settings.risk is None:
        return sample
    for labels in (rows.target, rows.groups):
        if labels is not None and labels.ndim == 1:
            _, label = labels.unique(return_inverse=True)
            _, sample = (label * len(sample) + sample).unique(return_inverse=True)
    return sample
