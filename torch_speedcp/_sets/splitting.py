"""Which held-out rows tune, and which calibrate."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._sets.rows import Examples, by_row
from torch_speedcp._solver.linear_features import rank_within

#: The numbers of the calibration rows, and of the tuning rows.
Halves = tuple[Tensor, Tensor]


def split(rows: Examples, fraction: float, seed: int, least_alpha: float) -> Halves | None:
    """None if too few rows would tune. With the same seed, a larger ``fraction`` holds out the same rows and more.

    Subjects are exchangeable and their rows are not, so each subject goes whole to one side.
    """
    unit = torch.arange(len(rows), device="cpu")
    unit = unit if rows.subjects is None else rows.subjects.unique(return_inverse=True)[1]
    count, needed = int(unit.max()) + 1, rows_needed(least_alpha)
    # Never hold out what a finite cutoff needs.
    n_tuning = min(round(fraction * count), count - (max(needed, 1) if count >= needed else 1))
    order = torch.from_numpy(fitting_generator(seed, "split").permutation(count))
    rank = order.argsort()[unit]
    tuning = rank.argsort(stable=True)[: int((rank < n_tuning).sum())]
    return ((rank >= n_tuning).nonzero()[:, 0], tuning) if len(tuning) >= MIN_TUNING_ROWS else None


def sparing_small_classes(halves: Halves, labels: Tensor, alpha: float) -> Halves:
    """Each class gets back the tuning rows that it needs for a finite cutoff.

    The guarantee of ``groups="label"`` is conditional on the labels, so the split may depend on them.
    """
    calibration, tuning = halves
    label = labels.unique(return_inverse=True)[1]
    lacking = rows_needed(alpha) - label[calibration].bincount(minlength=int(label.max()) + 1)
    spared = torch.from_numpy(rank_within(label[tuning].numpy())) < lacking[label[tuning]]
    return torch.cat([calibration, tuning[spared]]).sort().values, tuning[~spared]


def sparing_rare_targets(halves: Halves, rows: Examples, alpha: float) -> tuple[Halves, Examples]:
    """A tuning row that has a rarely measured target calibrates that target instead, and no other."""
    calibration, tuning = halves
    known = ~by_row(rows.target).isnan()
    is_rare = (known[tuning].sum(0) < rows_needed(alpha) + 3) & ~known[tuning].all(0)
    spared = known[tuning][:, is_rare].any(1)
    target = by_row(rows.target).clone()
    target[tuning[spared]] = target[tuning[spared]].where(is_rare, torch.nan)
    halves = torch.cat([calibration, tuning[spared]]).sort().values, tuning[~spared]
    return halves, replace(rows, target=target.reshape(rows.target.shape))


def one_row_of_each_subject(table: Rows, seed: int) -> Rows:
    """For each column, one row of each subject among those that have that target, drawn by their weights."""
    assert table.subjects is not None
    subject = table.subjects.unique(return_inverse=True)[1][:, None].expand_as(table.scores)
    ticket = 1 / torch.from_numpy(fitting_generator(seed, "subjects").exponential(size=len(subject)))
    tickets = (ticket if table.weights is None else ticket * table.weights)[:, None] * ~table.scores.isnan()
    best = torch.zeros_like(tickets).scatter_reduce_(0, subject, tickets, "amax").gather(0, subject)
    chosen = (tickets == best) & (tickets > 0)
    table = replace(table, scores=table.scores.where(chosen, torch.nan), subjects=None, weights=None)
    return table.take(chosen.any(1).nonzero()[:, 0])
