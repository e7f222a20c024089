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
_ROWS_IN_ALL, _VALUES_IN_ALL, _VALUES_AT_ONCE = 1 << 17, 1 << 25, 1 << 22


def kept_of(
    rows: Examples, layout: Layout | None, settings: Settings, batch: int, limit: int | None = None
) -> Examples:
    """Up to ``limit`` labelled positions of each image, in random order, or for recall as many of each class.

    A random position of those kept is a random position of the image, so the guarantee is as for all of them.
    """
    if layout is None:
        return reduced(rows, settings) if is_vocabulary(rows.output.shape[1:].numel(), rows, settings) else rows
    if layout.numbers and batch == 0 and rows.target.ndim == 3 and rows.target.shape[1] > 1 and rows.z.ndim < 4:
        warn(
            f"each row's {tuple(rows.target.shape[1:])} targets are too many to cover one by one, and are read as a "
            "map: coverage holds on average over its positions, and one step or variable may be covered far less. For "
            f"a map, say so with an axis of channels, (rows, 1, ...). Otherwise {FOR_MANY_TARGETS}."
        )
    limit = limit or positions_for(len(rows), rows, layout)
    target, is_labelled = layout.targets(rows, settings)
    generator = fitting_generator(settings.template.seed, f"positions {batch}")
    places = []
    for number, candidates in enumerate(map(np.flatnonzero, is_labelled.numpy())):
        strata = _strata(layout, settings, target[number], candidates, layout.extent(rows.output))
        order = strata.argsort(kind="stable")
        own = np.split(candidates[order], np.flatnonzero(np.diff(strata[order])) + 1)
        # The draws do not depend on the limit, so a later thinning keeps what a lower limit would have.
        drawn = [generator.choice(each, min(len(each), MOST_POSITIONS), replace=False)[:limit] for each in own]
        places.append(np.concatenate(drawn))
    image = torch.from_numpy(np.repeat(np.arange(len(rows)), [len(each) for each in places]))
    place = torch.from_numpy(np.concatenate([np.zeros(0, np.int64), *places]))
    marks = (
        by_row(rows.output)[:, :: rows.output.shape[1:].numel() // 4096 | 1].float().nan_to_num(0, 0, 0).abs().sum(1)
    )

    def block(image: Tensor, place: Tensor) -> Examples:
        images = (batch << 32) + image
        own = Examples(
            **layout.at(rows, image, place).tensors(),  # type: ignore[arg-type]
            target=target[image, place],
            subjects=images if rows.subjects is None else rows.subjects[image],
            places=None if rows.places is None else rows.places[image],
            marks=marks[image],
            images=images,
            name=rows.name,
        )
        return reduced(own, settings) if is_wide else own

    width = layout.classes_last(rows.output).shape[-1]
    is_wide, size = not layout.numbers and is_vocabulary(width, None, settings), max(1, _VALUES_AT_ONCE // width)
    return joined([block(*each) for each in zip(image.split(size), place.split(size), strict=True)])


def positions_for(n_images: int, rows: Examples, layout: Layout | None = None) -> int:
    """How many positions of each image are kept. ``rows`` are positions, or with a ``layout`` whole images."""
    if layout is not None:
        return max(LEAST_POSITIONS, min(MOST_POSITIONS, _ROWS_IN_ALL // max(1, n_images)))
    width = rows.z.shape[1:].numel() + rows.output.shape[1:].numel()
    return max(LEAST_POSITIONS, min(MOST_POSITIONS, min(_ROWS_IN_ALL, _VALUES_IN_ALL // width) // max(1, n_images)))


def thinned(rows: Examples, settings: Settings) -> Examples:
    """Positions, with no more of each image than so many images allow."""
    assert rows.images is not None
    limit = positions_for(len(rows.images.unique()), rows)
    return rows.without(torch.from_numpy(rank_within(_units(rows, settings).numpy()) >= limit))


def position_weights(rows: Examples, settings: Settings) -> Tensor | None:
    """Each image weighs alike, or for recall each class of an image. None unless the rows are positions."""
    if rows.images is None:
        return None
    unit = _units(rows, settings)
    return 1 / unit.bincount().double()[unit]


def joined(parts: list[Examples]) -> Examples:
    if len(parts) == 1:
        return parts[0]
    whole = {name: torch.cat([part.tensors()[name] for part in parts]) for name in parts[0].tensors()}
    return replace(parts[0], **{name: each.coalesce() if each.is_sparse else each for name, each in whole.items()})  # type: ignore[arg-type]


def _units(rows: Examples, settings: Settings) -> Tensor:
    """From 0, a number for each set of positions that was sampled by itself."""
    assert rows.images is not None
    unit = rows.images.unique(return_inverse=True)[1]
    for labels in (rows.target, rows.groups) if settings.risk else ():
        if labels is not None and labels.ndim == 1:
            unit = (labels.unique(return_inverse=True)[1] * len(unit) + unit).unique(return_inverse=True)[1]
    return unit


def _strata(layout: Layout, settings: Settings, labels: Tensor, places: np.ndarray, extent: torch.Size) -> np.ndarray:
    if settings.risk is None or layout.numbers:
        return np.zeros(len(places), np.int8)
    classes = labels.long().numpy()[places]
    return classes + 2 * (places // extent[1:].numel()) if layout.masks else classes
