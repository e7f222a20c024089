"""Means with standard errors, from the sums of independent units.

Every figure is a ratio r = Σaᵤ / Σbᵤ over the units u. Unit u moves it by (aᵤ − r·bᵤ) / Σbᵤ, and the squares of those
influences add up to its variance. Two methods are judged on the same units, so the variance of their difference comes
from the differences of their influences. That is far smaller than the sum of their variances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import reading_order
from torch_speedcp._evaluation.comparison.counting import Counter, Sums

#: With fewer units than this, a group's coverage is mostly noise, and its standard error cannot be trusted.
LEAST_UNITS = 30


@dataclass(frozen=True)
class Mean:
    """A figure of every method.

    Attributes:
        values: the figures, (n_methods,).
        errors: their standard errors, (n_methods,).
        difference_errors: the standard error of the difference of each two, (n_methods, n_methods).
        n_units: the number of units behind the figures.
    """

    values: list[float]
    errors: list[float]
    difference_errors: list[list[float]]
    n_units: int

    @staticmethod
    def of(totals: Tensor, counts: Tensor, weights: Tensor) -> Mean:
        """Return the weighted ratio of ``totals`` to ``counts``. All three are (n_units, n_methods)."""
        totals = (totals * weights).where(weights > 0, 0.0)
        counts = counts * weights
        values = totals.sum(0) / counts.sum(0)
        n_units = int((counts > 0).any(1).sum())
        influences = (totals - values * counts) / counts.sum(0)
        correction = n_units / (n_units - 1) if n_units > 1 else torch.nan
        variances = correction * influences.square().sum(0)
        difference_variances = correction * (influences[:, :, None] - influences[:, None]).square().sum(0)
        return Mean(values.tolist(), variances.sqrt().tolist(), difference_variances.sqrt().tolist(), n_units)


@dataclass(frozen=True)
class Group:
    """How the methods do in one group, in which they should cover the share ``target``."""

    name: Any
    target: float
    coverage: Mean
    size: Mean
    cost: Mean


@dataclass(frozen=True)
class Estimates:
    """All that a comparison has measured. ``Counter`` explains the kinds, and ``Sums`` the cost."""

    methods: list[str]
    target: float
    coverage: Mean
    size: Mean
    interval_score: Mean | None
    empty: Mean
    infinite: Mean
    cost: Mean
    groups: list[Group]
    group_kind: str
    unit_kind: str
    cost_kind: str
    is_recall: bool

    def all_rows(self) -> Group:
        """Return the figures of all test rows, as a group."""
        return Group("all", self.target, self.coverage, self.size, self.cost)

    def large_groups(self) -> list[Group]:
        """Return the groups that have enough units to be judged."""
        return [group for group in self.groups if group.coverage.n_units >= LEAST_UNITS]

    def worst_group(self, method: int) -> Group | None:
        """Return the large group in which a method falls furthest short of the target, if there is any."""
        return min(self.large_groups(), key=lambda group: group.coverage.values[method] - group.target, default=None)


def estimates_from(counter: Counter) -> Estimates:
    """Turn a counter's sums into each method's means and standard errors.

    Every unit weighs alike, as it does in the guarantee, however many rows or pixels it has.
    """
    overall = counter.overall()
    sums = overall.sums
    target_weights = _inverse(sums.targets)
    set_weights = _inverse(sums.sets)
    is_recall = counter.settings.risk is not None
    if counter.unit_kind == "rows" and not is_recall:  # the targets of a row then count one by one, as in the metrics
        target_weights = set_weights = torch.ones_like(sums.sets)
    return Estimates(
        methods=[method.name for method in counter.methods.all],
        target=1 - counter.settings.template.alpha,
        coverage=Mean.of(sums.covered, sums.targets, target_weights),
        size=_mean_size(sums, set_weights),
        interval_score=Mean.of(sums.interval_score, sums.sets, set_weights) if counter.has_intervals else None,
        empty=Mean.of(sums.empty, sums.sets, set_weights),
        infinite=Mean.of(sums.infinite, sums.sets, set_weights),
        cost=Mean.of(sums.cost, sums.costed, set_weights),
        groups=_groups(counter, overall.units, target_weights, set_weights),
        group_kind=counter.group_kind,
        unit_kind=counter.unit_kind,
        cost_kind=counter.cost_kind,
        is_recall=is_recall,
    )


def _groups(counter: Counter, units: Tensor, target_weights: Tensor, set_weights: Tensor) -> list[Group]:
    """Return the figures of every group that has a target. The weights are those of the sorted ``units``."""
    entries = counter.by_group()
    stacked = entries.sums.stacked()
    unit_places = torch.searchsorted(units, entries.units)
    labels, counts = entries.groups.unique(return_counts=True)
    members_by_label = dict(zip(labels.tolist(), entries.groups.argsort().split(counts.tolist()), strict=True))
    groups = []
    for label in sorted(members_by_label, key=reading_order):
        members = members_by_label[label]
        sums = Sums.from_stacked(stacked[members])
        if not sums.targets.any():
            continue
        weights = target_weights[unit_places[members]]
        if counter.settings.risk and counter.group_kind == "class":  # every unit that has the class weighs alike
            weights = _inverse(sums.targets)
        target = 1 - counter.group_alpha.get(label, counter.settings.template.alpha)
        coverage = Mean.of(sums.covered, sums.targets, weights)
        size = _mean_size(sums, set_weights[unit_places[members]])
        cost = Mean.of(sums.cost, sums.costed, set_weights[unit_places[members]])
        groups.append(Group(counter.name_of(label), target, coverage, size, cost))
    if counter.group_kind != "region":
        return groups
    # Regions have no names, so they are numbered from the smallest sets to the largest.
    groups.sort(key=lambda group: sum(size for size in group.size.values if not math.isnan(size)))
    return [replace(group, name=number) for number, group in enumerate(groups, 1)]


def _mean_size(sums: Sums, weights: Tensor) -> Mean:
    return Mean.of(sums.size, sums.sets - sums.infinite, weights)


def _inverse(counts: Tensor) -> Tensor:
    return counts.reciprocal().where(counts > 0, 0.0)
