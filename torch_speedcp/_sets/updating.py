"""One call of ``update``: judging the new rows, testing them for the alarm, and following them."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.alarm import Alarm, Misses
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._calibrators.online.groups import Flags, GroupTable, Integers, Members
from torch_speedcp._calibrators.online.moved_rule import groups_of
from torch_speedcp._calibrators.online.starting import UPDATE_STREAM, Original, Watch, inputs_of, row_alphas, tracker_of
from torch_speedcp._calibrators.online.tracker import Outcomes, Points, Tracker
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.results import Intervals, LabelSets, Result, joined_on_cpu
from torch_speedcp._sets.rows import Examples, by_row, checked_points, is_ignored
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.base import Request
from torch_speedcp._sets.update_report import UpdateReport, Verdicts
from torch_speedcp._sets.update_state import Bets, Updates
from torch_speedcp._sets.whole_numbers import WholeNumbers
from torch_speedcp._solver.arrays import Floats, as_array

_UPDATING = threading.Lock()
#: Relative to their size, embeddings differ by far less than this through rounding.
_OTHER_ROWS = 0.1
#: Relative to its size, a score that is this near its cutoff ties with it.
_TIE = 1e-9


class _Batch(NamedTuple):
    """The m new rows that have a target, with the ``sets`` that were issued for them.

    ``numbers`` (m,) count them among all rows that ``update`` has been given, from 1. ``table`` has their scores
    (m, t), which are NaN for a missing target. ``missed`` (m, t) marks the misses of the issued sets, and ``cutoffs``
    (m, t) are the original calibration's. ``groups`` has each column's groups, with any latent ones.
    """

    rows: Examples
    sets: Result
    numbers: Integers
    table: Rows
    missed: Flags
    cutoffs: Floats
    latent: Tensor
    groups: list[Tensor | None]

    def known(self, column: int) -> Integers:
        """Return the rows that have the target of a column."""
        return np.flatnonzero(~np.isnan(self.table.scores.numpy()[:, column]))

    def groups_at(self, column: int, rows: Integers) -> Tensor | None:
        groups = self.groups[column]
        return None if groups is None else groups[torch.from_numpy(rows)]


def update(fitted: Calibration, rows: Examples, sets: Any, adapt: bool, settings: Settings) -> UpdateReport:
    """Give newly labelled ``rows`` to a calibration. Nothing changes until all has been computed."""
    if not fitted.plan.rows_count_alone:
        raise ValueError(
            "update is for rows that each count by themselves, not for subjects, pixels, tokens or recall; "
            "calibrate again on recent ones instead"
        )
    if adapt and not all(calibrator._follows_paths for calibrator in fitted.rule.calibrators):
        raise ValueError(
            "update moves only the cutoffs of SpeedCP; leave calibrator= out, or pass adapt=False to watch this one"
        )
    with _UPDATING, torch.inference_mode(False), torch.no_grad():
        if len(rows):
            fitted.updates = _updated(fitted, rows, sets, adapt, settings)
        return fitted.updates.report(fitted.alpha)


def _updated(fitted: Calibration, rows: Examples, sets: Any, adapt: bool, settings: Settings) -> Updates:
    """Return the state after one more batch: count its hits, test it for the alarm, and adapt to it if asked."""
    before = fitted.updates
    if fitted.original is None:
        fitted.original = Original.of(fitted.rule)
    original = fitted.original
    batch = _judged(fitted, original.rule_at(before.n_rows), rows, sets, settings)
    updates = replace(before, n_rows=before.n_rows + len(rows))
    if batch is None:
        return updates
    tally = updates.tally.counted(_verdicts(fitted, batch), as_array(batch.groups[0]), updates.n_rows)
    updates = _tested(replace(updates, tally=tally), original.watches, batch)
    if not adapt:
        return updates
    issued_at = batch.sets.issued_at
    delay = 0 if issued_at is None else max(0, before.n_rows - issued_at)
    if not updates.trackers:
        updates = _ready_to_adapt(updates, fitted, before.n_rows)
    return _adapted(updates, fitted, batch, delay, settings.allow_empty)


# Judging the rows.


def _judged(fitted: Calibration, rule: PerTarget, given: Examples, sets: Any, settings: Settings) -> _Batch | None:
    """Return the rows that have a target with all that is known of them, or None if none has one."""
    task = fitted.task
    n_earlier = fitted.updates.n_rows
    randomize = rule.calibrators[0].randomize
    draws = Draws(fitted.draws.seed, UPDATE_STREAM, 2 * n_earlier, fitted.draws.knots)
    fitted.require_outputs(given)
    if sets is None:
        request = Request(rule, [fitted.alpha], randomize, draws, UPDATE_STREAM)
        (sets,) = fitted.updates.sets(task, checked_points(given), request)
    else:
        sets = _issued(sets, fitted, len(given))

    has_target = ~is_ignored(by_row(given.target), task.ignore_index).all(1)
    if not has_target.any():
        return None
    kept = has_target.nonzero()[:, 0]
    sets = sets.take(kept)
    rows = checked_points(task.checked(task.condensed(given.without(~has_target), settings)))
    table = task.table(rows, draws if randomize else None)
    alphas = [[calibrator.alpha for calibrator in rule.calibrators]]
    # These cutoffs are drawn in any case, since only then is their miss rate α.
    with muted():
        original = rule.cutoffs(table.z, table.groups, table.features, alphas, True, UPDATE_STREAM)
    _warn_of_other_rows(sets.latent, original.latent)
    return _Batch(
        rows=rows,
        sets=sets,
        numbers=n_earlier + 1 + kept.numpy(),
        table=table,
        missed=task.missed(sets, rows.target).numpy(),
        cutoffs=original.values[0].numpy(),
        latent=original.latent,
        groups=[groups_of(calibrator, table.z, table.groups) for calibrator in rule.calibrators],
    )


def _issued(sets: Any, fitted: Calibration, n_rows: int) -> Result:
    """Return the user's ``sets``, which may be a list, as one checked result on the CPU."""
    results = list(sets) if isinstance(sets, list | tuple) else [sets]
    kind = Intervals if fitted.task.gives_intervals else LabelSets
    are_ours = all(isinstance(result, kind) and result.alpha in (None, fitted.alpha) for result in results)
    if not are_ours or sum(len(result) for result in results) != n_rows:
        raise ValueError(
            f"sets must be what was returned for these {n_rows} rows at the calibration's own alpha; pass a list for "
            "rows of several results, and sets.take(rows) for a part of one"
        )
    if fitted.task.gives_intervals and any(result.is_transformed for result in results):
        raise ValueError(
            "sets have been transformed, but update works in the model's own units; pass the intervals from before "
            "transformed(), and the targets in those units"
        )
    return joined_on_cpu(results)


def _warn_of_other_rows(issued_latent: Tensor, latent: Tensor) -> None:
    if issued_latent.shape == latent.shape and (issued_latent - latent).norm() > _OTHER_ROWS * latent.norm():
        warn(
            "the sets were issued for other embeddings than these rows have. Unless the model is random, they are in "
            "another order or for other rows, and the guarantee is lost; line them up with sets.take(rows)."
        )


def _verdicts(fitted: Calibration, batch: _Batch) -> Verdicts:
    """Return what the report counts. A target with two tails is covered if neither of them misses."""
    by_target = (len(batch.rows), -1, fitted.task.columns_per_target)
    is_known = ~np.isnan(batch.table.scores.numpy())
    covered = (is_known & ~batch.missed).reshape(by_target).all(2).sum(1)
    judged = is_known.reshape(by_target).all(2).sum(1)
    sizes = by_row(batch.sets.size).double().mean(1).numpy()
    return Verdicts(covered.astype(float), judged.astype(float), sizes)


# The alarm.


def _tested(updates: Updates, watches: list[Watch], batch: _Batch) -> Updates:
    """Return ``updates`` with the alarm's bets on this batch, against the original calibration's cutoffs."""
    all_bets = updates.bets + [Bets()] * (len(watches) - len(updates.bets))
    raised: list[tuple[int | None, int]] = []
    for column, watch in enumerate(watches):
        rows = batch.known(column)
        scores = batch.table.scores.numpy()[rows, column]
        cutoffs = batch.cutoffs[rows, column]
        tie = watch.tie + _TIE * np.abs(scores)
        misses = Misses(scores > cutoffs + tie, scores >= cutoffs - tie)
        numbers = batch.numbers[rows]
        overall, by_group = all_bets[column]

        known = {0} if None in updates.alarms else set()
        overall, fired = _read(watch.overall, overall, Members.all_in_one(len(rows)), misses, known)
        raised += [(None, int(numbers[row])) for row in fired.values()]
        groups = batch.groups_at(column, rows)
        if groups is not None:
            by_group, fired = _read(watch.by_group, by_group, Members.of(groups.numpy()), misses, set(updates.alarms))
            raised += [(label, int(numbers[row])) for label, row in fired.items()]
        all_bets[column] = Bets(overall, by_group)

    alarms = dict(updates.alarms)
    for label, number in sorted(raised, key=lambda alarm: alarm[1]):
        alarms.setdefault(label, number)
    return replace(updates, bets=all_bets, alarms=alarms)


def _read(
    alarm: Alarm, bets: GroupTable, members: Members, misses: Misses, known: set[Any]
) -> tuple[GroupTable, dict[int, int]]:
    """Return the alarm's new bets, and the row at which each group fires. Groups that fired earlier are left out."""
    new_bets, fired = alarm.read(bets, members, misses)
    slots = [slot for slot in np.flatnonzero(fired).tolist() if int(members.keys[slot]) not in known]
    return new_bets, {int(members.keys[slot]): alarm.first_row(bets, members, misses, slot) for slot in slots}


# Following the rows.


def _ready_to_adapt(updates: Updates, fitted: Calibration, n_earlier: int) -> Updates:
    """Return ``updates`` with trackers. They start from the calibration, and from any that version 3 stored."""
    task = fitted.task
    calibrators = fitted.rule.calibrators
    inputs = inputs_of(calibrators[0])
    # A cutoff for each candidate label is often only a bound, on which no shape can be built.
    shape_inputs = None if fitted.plan.groups == "label" else inputs
    floor_levels = task.floor_levels([calibrator.alpha for calibrator in calibrators])
    trackers = [
        tracker_of(calibrator, floor_level, task.gives_intervals, shape_inputs)
        for calibrator, floor_level in zip(calibrators, floor_levels, strict=True)
    ]
    for column, old_tracker in enumerate(updates.old_trackers):
        trackers[column] = old_tracker.handed_to(trackers[column], calibrators[column], n_earlier)
    centre = updates.centre
    if centre is None and task.has_movable_centre:
        centre = Centre.starting_with(inputs, len(calibrators))
    return replace(updates, trackers=trackers, centre=centre, version_3_trackers=[])


def _adapted(updates: Updates, fitted: Calibration, batch: _Batch, delay: int, allow_empty: bool) -> Updates:
    """Return ``updates`` after learning from a batch. ``delay`` other rows came in since its sets were issued."""
    scores = batch.table.scores.numpy()
    cannot_shrink = np.full(len(scores), not allow_empty)
    if fitted.task.gives_intervals:
        intervals = cast(Intervals, batch.sets)
        targets = by_row(batch.rows.target).numpy()
        whole_numbers = (updates.whole_numbers or WholeNumbers.unknown(targets.shape[1])).updated(targets)
        cannot_shrink |= whole_numbers.cannot_shrink(intervals)
        updates = replace(updates, whole_numbers=whole_numbers, centre=_centred(updates, fitted, batch, delay))
        if intervals.offset is not None:
            recentred = batch.rows.target - intervals.offset.double().view_as(batch.rows.target)
            scores = fitted.task.table(replace(batch.rows, target=recentred), None).scores.numpy()

    trackers = [
        _followed(tracker, calibrator, batch, column, scores, cannot_shrink, delay)
        for column, (tracker, calibrator) in enumerate(zip(updates.trackers, fitted.rule.calibrators, strict=True))
    ]
    return replace(updates, trackers=trackers)


def _centred(updates: Updates, fitted: Calibration, batch: _Batch, delay: int) -> Centre | None:
    if updates.centre is None:
        return None
    lower, upper = fitted.task.bounds_before_moving(batch.rows, batch.sets)
    errors = (by_row(batch.rows.target) - by_row(lower + upper) / 2).numpy()
    # Where the prediction is often exactly right, any offset would turn those hits into errors.
    errors[:, [tracker.scale.has_ties for tracker in updates.trackers]] = np.nan
    half_widths = by_row(upper - lower).numpy() / 2
    return updates.centre.updated(batch.latent, errors, half_widths, len(errors) + delay)


def _followed(
    tracker: Tracker,
    calibrator: Calibrator,
    batch: _Batch,
    column: int,
    scores: Floats,
    cannot_shrink: Flags,
    delay: int,
) -> Tracker:
    """Return one column's tracker after it has seen the batch's rows whose target is known in that column."""
    rows = batch.known(column)
    if len(rows) == 0:
        return tracker
    groups = batch.groups_at(column, rows)
    points = Points(batch.cutoffs[rows, column], batch.latent.numpy()[rows], as_array(groups))
    alphas = row_alphas(calibrator, groups, len(rows))
    outcomes = Outcomes(scores[rows, column], batch.missed[rows, column], alphas, cannot_shrink[rows])
    return tracker.updated(points, outcomes, delay)
