"""Which held-out rows tune, and which calibrate."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._sets.rows import Examples


def split(rows: Examples, calibrator: Calibrator, least_alpha: float) -> tuple[Tensor, Tensor] | None:
    """The numbers of the calibration rows and of the tuning rows; None if too few would tune.

    Subjects are exchangeable and their rows are not, so each subject goes whole to one side.
    """
    unit = torch.arange(len(rows), device="cpu")
    unit = unit if rows.subjects is None else rows.subjects.unique(return_inverse=True)[1]
    count, needed = int(unit.max()) + 1, rows_needed(least_alpha)
    # Never hold out what a finite cutoff needs.
    n_tuning = min(round(calibrator.tune_fraction * count), count - (max(needed, 1) if count >= needed else 1))
    order = torch.from_numpy(fitting_generator(calibrator.seed, "split").permutation(count))
    rank = order.argsort()[unit]
    tuning = rank.argsort(stable=True)[: int((rank < n_tuning).sum())]
    return ((rank >= n_tuning).nonzero()[:, 0], tuning) if len(tuning) >= MIN_TUNING_ROWS else None


def one_row_of_each_subject(table: Rows, seed: int) -> Rows:
    """For each column, one random row of each subject among those that have that target."""
    assert table.subjects is not None
    subject = table.subjects.unique(return_inverse=True)[1][:, None].expand_as(table.scores)
    ticket = 1 + torch.from_numpy(fitting_generator(seed, "subjects").permutation(len(subject)))
    tickets = ticket[:, None] * ~table.scores.isnan()
    best = torch.zeros_like(tickets).scatter_reduce_(0, subject, tickets, "amax").gather(0, subject)
    chosen = (tickets == best) & (tickets > 0)
    table = replace(table, scores=table.scores.where(chosen, torch.nan), subjects=None)
    return table.take(chosen.any(1).nonzero()[:, 0])
