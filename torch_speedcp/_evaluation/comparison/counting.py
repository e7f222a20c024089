"""Adding up how each method's sets do on test batches.

A *unit* is what can be taken as independent: a subject, an image or a sentence, or else a row. Sums are kept for every
unit, and for every unit within each group. So memory does not grow with the size of an image or of a vocabulary.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.group_names import group_name
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest
from torch_speedcp._evaluation.comparison.methods import Methods
from torch_speedcp._evaluation.outcomes import (
    FlatRows,
    by_position,
    class_hits,
    empty_sets,
    judge,
    read_groups,
    read_target,
)
from torch_speedcp._sets.label_hits import true_labels
from torch_speedcp._sets.results import Intervals, LabelSets, distinct_class_names, row_shape
from torch_speedcp._sets.rows import Examples, by_row, checked_points
from torch_speedcp._sets.settings import Settings

_MOST_REGIONS = 8
_ROWS_FOR_A_REGION = 125
_ROWS_FOR_KMEANS = 5000


@dataclass(frozen=True)
class Sums:
    """Float64 sums (n_entries, n_methods), where an entry is a row, a unit, or a unit within a group."""

    targets: Tensor
    covered: Tensor
    sets: Tensor
    empty: Tensor
    infinite: Tensor
    #: Over the finite sets.
    size: Tensor
    interval_score: Tensor
    #: What ranks the methods, the interval score or else the size, over the sets for which every method's is finite.
    cost: Tensor
    #: The number of those sets.
    costed: Tensor

    def stacked(self) -> Tensor:
        return torch.stack([getattr(self, field.name) for field in fields(self)], -1)

    @staticmethod
    def from_stacked(stacked: Tensor) -> Sums:
        return Sums(*stacked.unbind(-1))


@dataclass(frozen=True)
class Entries:
    """The ``sums`` of every pair of a unit and a group that occurred. ``units`` and ``groups`` are (n_entries,)."""

    units: Tensor
    groups: Tensor
    sums: Sums

    @staticmethod
    def added_up(units: Tensor, groups: Tensor, stacked: Tensor) -> Entries:
        """Return one entry for each distinct pair, sorted by unit."""
        unit_labels, unit_index = units.unique(return_inverse=True)
        group_labels, group_index = groups.unique(return_inverse=True)
        n_groups = max(1, len(group_labels))
        pairs, pair_index = (unit_index * n_groups + group_index).unique(return_inverse=True)
        totals = stacked.new_zeros(len(pairs), *stacked.shape[1:]).index_add_(0, pair_index, stacked)
        return Entries(unit_labels[pairs // n_groups], group_labels[pairs % n_groups], Sums.from_stacked(totals))

    @staticmethod
    def joined(batches: list[Entries]) -> Entries:
        units = torch.cat([batch.units for batch in batches])
        groups = torch.cat([batch.groups for batch in batches])
        return Entries.added_up(units, groups, torch.cat([batch.sums.stacked() for batch in batches]))


class Counter:
    """Judges every method on test batches, overall and in the same groups.

    The groups are the first of these that exist: those given with a batch, those that the calibration covers, and
    regions of the latent space. The regions are k-means cells of the calibration rows, so no test target shapes them.

    Attributes:
        group_kind: "group", "class", "predicted class" or "region".
        unit_kind: "rows", "subjects", "sequences" or "images".
        cost_kind: "interval score" or "size".
        group_alpha: the α of those groups that have their own.
    """

    def __init__(self, methods: Methods, settings: Settings, calibration_rows: Examples) -> None:
        self.methods = methods
        self.settings = settings
        self.group_kind = "region"
        self.unit_kind = "rows"
        self.cost_kind = "size"
        self.group_alpha: dict[int, float] = {}
        self.has_intervals = False
        self._centres = _region_centres(methods, settings, calibration_rows)
        self._class_names: dict[int, Any] = {}
        self._overall: list[Entries] = []
        self._by_group: list[Entries] = []
        self._n_rows = 0

    def add(self, rows: Examples, groups: Any = None) -> None:
        """Judge one batch. ``groups`` are for judging only, and no method sees them."""
        if len(rows) == 0:
            return
        results = [method.sets(rows) for method in self.methods.all]
        default_place = [method.name for method in self.methods.all].index(self.methods.default.name)
        user_groups = rows.groups if groups is None else groups
        flat = [by_position(result, rows.target, user_groups) for result in results]
        units = self._units(rows, positions=row_shape(results[0])[1:])
        stacked = self._sums(flat).stacked()
        self._overall.append(Entries.added_up(units, torch.zeros_like(units), stacked))

        self._by_group.append(self._in_groups(flat, default_place, units, stacked, are_given=groups is not None))

    def overall(self) -> Entries:
        """Return one entry for each unit."""
        if not any(batch.sums.targets.any() for batch in self._overall):
            raise ValueError("the test loader gave no rows with a target; pass labelled rows that did not calibrate")
        return Entries.joined(self._overall)

    def by_group(self) -> Entries:
        return Entries.joined(self._by_group)

    def name_of(self, group: int) -> Any:
        return self._class_names.get(group, group_name(group))

    def _units(self, rows: Examples, positions: torch.Size) -> Tensor:
        """Return the unit of every row, pixel or token."""
        units = torch.arange(self._n_rows, self._n_rows + len(rows), device="cpu")
        self._n_rows += len(rows)
        if rows.subjects is not None:
            units = rows.subjects
            self.unit_kind = "subjects"
        elif len(positions) > 0:
            self.unit_kind = "sequences" if len(positions) == 1 else "images"
        return units.repeat_interleave(positions.numel())

    def _sums(self, flat: list[FlatRows]) -> Sums:
        """Return the sums of every row, over its targets. ``flat`` has the same rows once for each method."""
        ignore_index = self.methods.default.calibration.task.ignore_index
        columns: dict[str, list[Tensor]] = {field.name: [] for field in fields(Sums)}
        costs = []
        for result, target, _ in flat:
            # Joint intervals cover a row as a whole, but their sizes still count for each target.
            outcomes = judge(result, target, ignore_index, joint=None)
            separately = judge(result, target, ignore_index, joint=False)
            counted = separately.counted
            size = separately.size
            covered = outcomes.covered
            targets = outcomes.counted
            score = torch.zeros_like(size)
            if isinstance(result, Intervals):
                score = self._interval_scores(result, read_target(result, target, ignore_index).values)
                self.has_intervals = True
                # The interval score rewards covering each target by itself, which joint intervals do not aim at.
                self.cost_kind = "size" if result.joint else "interval score"
            elif result.multilabel and self.settings.risk:
                covered, targets = class_hits(result, target, ignore_index)
            costs.append(size if self.cost_kind == "size" else score)
            columns["targets"].append(targets)
            columns["covered"].append(covered)
            columns["sets"].append(counted)
            columns["empty"].append(counted & empty_sets(result))
            columns["infinite"].append(counted & size.isinf())
            columns["size"].append(size.where(counted & size.isfinite(), 0.0))
            columns["interval_score"].append(score.where(counted, 0.0))
        is_costed = counted & torch.stack(costs).isfinite().all(0)
        columns["cost"] = [cost.where(is_costed, 0.0) for cost in costs]
        columns["costed"] = [is_costed] * len(costs)
        totals = {name: [values.double().sum(1) for values in by_method] for name, by_method in columns.items()}
        return Sums(**{name: torch.stack(by_method, 1) for name, by_method in totals.items()})

    def _interval_scores(self, result: Intervals, target: Tensor) -> Tensor:
        """Return the interval score as a sum over the two bounds, so that each of ``tails`` counts at its own level."""
        alpha = self.settings.template.alpha
        misses_below, misses_above = self.settings.tails or (alpha / 2, alpha / 2)
        room_below = target - by_row(result.lower).double()
        room_above = by_row(result.upper).double() - target
        scores = torch.zeros_like(room_below)
        for room, misses in ((room_below, misses_below), (room_above, misses_above)):
            if misses > 0:
                scores += (room + (-room).relu() / misses).where(room.isfinite(), torch.inf)
        return scores

    def _in_groups(
        self, flat: list[FlatRows], default_place: int, units: Tensor, stacked: Tensor, are_given: bool
    ) -> Entries:
        """Return the rows' sums within their groups."""
        result, target, user_groups = flat[default_place]
        settings = self.settings
        covered_groups = self.methods.default.calibration.plan.groups
        by_class = covered_groups == "label"
        if isinstance(result, LabelSets) and not are_given and covered_groups in ("label", "predicted_label"):
            self.group_kind = "class" if by_class else "predicted class"
            self._class_names = dict(enumerate(distinct_class_names(result), result.first_label))
            if result.multilabel:
                return self._in_true_labels(flat, units, stacked)
            groups = true_labels(result, target).nan_to_num().long() if by_class else result.prediction
        elif user_groups is not None:
            self.group_kind = "group"
            groups = read_groups(result, user_groups)
        else:
            groups = nearest(result.latent.double(), self._centres)
        if not are_given and self.group_kind != "region":
            self.group_alpha = settings.template._group_alpha or {}
        if groups.ndim == 2:
            members, groups = groups.nonzero().unbind(1)
            return Entries.added_up(units[members], groups, stacked[members])
        return Entries.added_up(units, groups, stacked)

    def _in_true_labels(self, flat: list[FlatRows], units: Tensor, stacked: Tensor) -> Entries:
        """Return the sums of multilabel rows, grouped by true label.

        A multilabel row counts once for each of its true labels, as covered if the set holds that label.
        """
        ignore_index = self.methods.default.calibration.task.ignore_index
        hits = []
        for result, target, _ in flat:
            assert isinstance(result, LabelSets)
            method_hits, is_true = class_hits(result, target, ignore_index)
            hits.append(method_hits)
            first_label = result.first_label
        members, columns = is_true.nonzero().unbind(1)
        sums = Sums.from_stacked(stacked[members])
        covered = torch.stack(hits, -1)[members, columns]
        sums = replace(sums, covered=covered, targets=torch.ones_like(covered))
        return Entries.added_up(units[members], columns + first_label, sums.stacked())


def _region_centres(methods: Methods, settings: Settings, rows: Examples) -> Tensor:
    """Return k-means centres of the calibration rows, in the latent space of the default method."""
    generator = fitting_generator(settings.template.seed, "regions")
    sample = rows.take(torch.from_numpy(generator.permutation(len(rows))[:_ROWS_FOR_KMEANS]))
    latent = methods.default.calibration.rule.calibrators[0].transform(checked_points(sample).z)
    n_regions = min(_MOST_REGIONS, max(2, len(rows) // _ROWS_FOR_A_REGION))
    return kmeans(latent, n_regions, generator)
