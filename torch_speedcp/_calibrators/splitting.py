"""The random split into units that tune and units that calibrate, on which every guarantee rests."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.levels import rows_needed


class Split(NamedTuple):
    """The numbers of the rows that calibrate, in their own order, and of those that tune, in random order."""

    calibration: Tensor
    tuning: Tensor


def random_split(unit_of_row: Tensor, fraction: float, seed: int, alpha: float) -> Split:
    """Hold out a random ``fraction`` of the units to tune on, each with all of its rows.

    A unit is whatever is exchangeable: a row, a subject or an image. ``unit_of_row`` (n,) numbers them from 0. The
    choice depends only on the seed and on how many units there are, so those that calibrate stay exchangeable with
    a new one. With the same seed, a larger ``fraction`` holds out the same units and more.
    """
    n_units = int(unit_of_row.max()) + 1
    n_tuning = min(round(fraction * n_units), n_units - 1)
    if n_units >= rows_needed(alpha):
        # Never hold out units that a finite cutoff needs.
        n_tuning = min(n_tuning, n_units - rows_needed(alpha))

    shuffled_units = torch.from_numpy(fitting_generator(seed, "split").permutation(n_units))
    place_of_row = shuffled_units.argsort()[unit_of_row]
    is_tuning = place_of_row < n_tuning
    shuffled_rows = place_of_row.argsort(stable=True)
    return Split(calibration=(~is_tuning).nonzero()[:, 0], tuning=shuffled_rows[: int(is_tuning.sum())])
