"""Which held-out rows tune, and which calibrate.

The guarantee needs the units that calibrate to be exchangeable with a new one. So the split is random, and may look
at labels and at counts of units, but never at a score or at the size of a subject.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.splitting import Split, random_split
from torch_speedcp._sets.plan import FitPlan
from torch_speedcp._sets.rows import Examples, by_row
from torch_speedcp._solver.linear_features import rank_within

# A target is rare if the tuning rows have it fewer than so many times more than a finite cutoff needs.
_RARE_TARGET_MARGIN = 3


class _Outcomes(NamedTuple):
    """Pairs (k,) of a ``row`` and a ``column`` that it counts for: a measured target, a true label or its class."""

    row: Tensor
    column: Tensor


def split(rows: Examples, fraction: float, seed: int, least_alpha: float) -> Split | None:
    """Hold out a random ``fraction`` of the subjects, or of the rows. Return None if that would be of no use.

    Subjects that were held out stay out, even if they turn out to have too few rows to learn from. To put them back
    would favour small subjects, which are often the easy ones.
    """
    halves = random_split(_units(rows), fraction, seed, least_alpha)
    fewest_rows = MIN_TUNING_ROWS if rows.subjects is None else 1
    return halves if len(halves.tuning) >= fewest_rows else None


def sparing_what_is_rare(
    halves: Split, rows: Examples, plan: FitPlan, has_missing_targets: bool, alpha: float
) -> tuple[Split, Examples]:
    """Give a rare class, label or target the tuning rows that it needs for a finite cutoff.

    Each has a guarantee only for the rows that have it, so the split may depend on which rows those are.
    """
    if has_missing_targets:
        return _sparing_rare_targets(halves, rows, alpha)
    if plan.groups == "label" and plan.recall:
        return _sparing_for_recall(halves, rows, alpha)
    # Features have a guarantee that is not conditional on the labels, and a subject has rows of several classes.
    if plan.groups == "label" and plan.unit == "row" and rows.features is None:
        return _sparing_small_classes(halves, rows.target, alpha), rows
    return halves, rows


def one_row_of_each_subject(table: Rows, seed: int) -> Rows:
    """For each column, draw one row of each subject among those that have that target, by their weights."""
    assert table.subjects is not None
    _, subject = table.subjects.unique(return_inverse=True)
    subject = subject[:, None].expand_as(table.scores)
    # The largest weight over an exponential variable falls on each row in proportion to its weight.
    tickets = 1 / torch.from_numpy(fitting_generator(seed, "subjects").exponential(size=len(subject)))
    if table.weights is not None:
        tickets = tickets * table.weights
    tickets = tickets[:, None] * ~table.scores.isnan()
    best = torch.zeros_like(tickets).scatter_reduce_(0, subject, tickets, "amax").gather(0, subject)
    is_chosen = (tickets == best) & (tickets > 0)
    table = replace(table, scores=table.scores.where(is_chosen, torch.nan), subjects=None, weights=None)
    return table.take(is_chosen.any(1).nonzero()[:, 0])


def _units(rows: Examples) -> Tensor:
    """Return the number, from 0, of each row's subject, or of the row itself."""
    if rows.subjects is None:
        return torch.arange(len(rows), device="cpu")
    return rows.subjects.unique(return_inverse=True)[1]


def _sparing_small_classes(halves: Split, labels: Tensor, alpha: float) -> Split:
    """Move tuning rows back to the calibration rows, for each class that has too few to calibrate on."""
    classes, class_of_row = labels.unique(return_inverse=True)
    lacking = rows_needed(alpha) - class_of_row[halves.calibration].bincount(minlength=len(classes))
    tuning_classes = class_of_row[halves.tuning]
    is_spared = torch.from_numpy(rank_within(tuning_classes.numpy())) < lacking[tuning_classes]
    calibration = torch.cat([halves.calibration, halves.tuning[is_spared]]).sort().values
    return Split(calibration, halves.tuning[~is_spared])


def _sparing_rare_targets(halves: Split, rows: Examples, alpha: float) -> tuple[Split, Examples]:
    is_measured = ~by_row(rows.target).isnan()
    n_tuning = is_measured[halves.tuning].sum(0)
    is_rare = (n_tuning < rows_needed(alpha) + _RARE_TARGET_MARGIN) & (n_tuning < len(halves.tuning))
    return _moved_to_calibration(halves, rows, _Outcomes(*is_measured.nonzero().T), is_rare)


def _sparing_for_recall(halves: Split, rows: Examples, alpha: float) -> tuple[Split, Examples]:
    """Move the tuning rows of rare classes to the calibration rows, so that their recall can be controlled.

    A class is rare if too few of the calibration units have it, although enough of all units do.
    """
    if rows.target.ndim == 2:
        outcomes = _Outcomes(*(rows.target == 1).nonzero().T)
        n_columns = rows.target.shape[1]
    else:
        cells = rows.target[:, None] if rows.groups is None else torch.stack([rows.groups, rows.target], 1)
        classes, class_of_row = cells.unique(dim=0, return_inverse=True)
        outcomes = _Outcomes(torch.arange(len(rows), device="cpu"), class_of_row)
        n_columns = len(classes)

    pairs = _units(rows)[outcomes.row] * n_columns + outcomes.column
    calibrates = torch.isin(outcomes.row, halves.calibration)
    n_units = (pairs.unique() % n_columns).bincount(minlength=n_columns)
    n_calibrating = (pairs[calibrates].unique() % n_columns).bincount(minlength=n_columns)
    is_rare = (n_calibrating < rows_needed(alpha)) & (n_units >= rows_needed(alpha))
    return _moved_to_calibration(halves, rows, outcomes, is_rare)


def _moved_to_calibration(
    halves: Split, rows: Examples, outcomes: _Outcomes, is_rare: Tensor
) -> tuple[Split, Examples]:
    """Take each tuning unit that has a rare column out of the tuning, and let it calibrate the rare columns alone.

    It must calibrate no other, since units that have something rare are no fair sample for the other columns.
    """
    is_moved = torch.isin(outcomes.row, halves.tuning) & is_rare[outcomes.column]
    moved_rows = outcomes.row[is_moved].unique()
    unit = _units(rows)
    calibration = torch.cat([halves.calibration, moved_rows]).sort().values
    tuning = halves.tuning[~torch.isin(unit[halves.tuning], unit[moved_rows])]

    if rows.target.ndim > 1:
        target = by_row(rows.target).clone()
        target[moved_rows] = target[moved_rows].where(is_rare, torch.nan)
        rows = replace(rows, target=target.reshape(rows.target.shape))
    return Split(calibration, tuning), rows
