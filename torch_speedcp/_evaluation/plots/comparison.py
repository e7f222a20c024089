"""The figure of a comparison: coverage on the left and set size on the right, overall and in each group."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_speedcp._evaluation.comparison.estimates import Estimates, Group
from torch_speedcp._evaluation.comparison.methods import SPLIT
from torch_speedcp._evaluation.plots.drawing import AS_TEXT, MARKERS, add_legend, pyplot, wilson_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 10
_MOST_BARS_WITH_NUMBERS = 16
_LONGEST_NAME = 24
_CHARACTERS_IN_A_ROW = 60
_CAPTION_WIDTH = 150
_SLOT_WIDTH = 0.76
# The colours of Okabe and Ito, which people with colour blindness can tell apart.
_COLOURS = ("#009E73", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
_SPLIT_COLOUR = "#D55E00"


def draw_comparison(estimates: Estimates, verdict: str) -> Figure:
    """Return a new figure of the estimates, with the verdict as its caption."""
    groups = [estimates.all_rows(), *_shown_groups(estimates)]
    # An interval with one side has no width, so its interval score is drawn instead.
    is_one_sided = bool(np.isnan(estimates.size.values).all())
    caption = textwrap.wrap(verdict, _CAPTION_WIDTH)
    figure, (left, right) = pyplot().subplots(1, 2, figsize=(11, 4.2 + 0.15 * len(caption)), layout="constrained")

    n_methods = len(estimates.methods)
    width = _SLOT_WIDTH / n_methods
    handles: list[Any] = []
    for method, name in enumerate(estimates.methods):
        colour = _SPLIT_COLOUR if name == SPLIT else _COLOURS[method % len(_COLOURS)]
        places = np.arange(len(groups)) + width * (method - (n_methods - 1) / 2)
        handles.append(_draw_coverage(left, groups, method, places, colour))
        sizes = [(group.cost if is_one_sided else group.size).values[method] for group in groups]
        bars = right.bar(places, sizes, 0.9 * width, color=colour)
        if n_methods * len(groups) <= _MOST_BARS_WITH_NUMBERS:
            right.bar_label(bars, fmt="%#.3g" if max(sizes) < 100 else "%.0f", fontsize=8, padding=2)
    edges = np.arange(len(groups) + 1) - 0.5
    targets = [group.target for group in groups]
    handles.append(left.stairs(targets, edges, baseline=None, color="0.3", linestyle="--", linewidth=1))

    left.set_title(f"{'Recall' if estimates.is_recall else 'Coverage'}, with 95% intervals", loc="left")
    right.set_title(_size_title(estimates, is_one_sided), loc="left")
    right.margins(y=0.08)
    for axes in (left, right):
        _name_the_groups(axes, groups, estimates)
    names = [*estimates.methods, f"target {estimates.target:g}"]
    add_legend(figure, handles, names, loc="outside upper center", ncols=min(len(names), 6), frameon=False)
    figure.supxlabel("\n".join(caption), fontsize=9, color="0.25", **AS_TEXT)
    return figure


def _size_title(estimates: Estimates, is_one_sided: bool) -> str:
    if estimates.interval_score is None:
        return "Mean labels in a set"
    return "Interval score (lower is better)" if is_one_sided else "Mean width"


def _shown_groups(estimates: Estimates) -> list[Group]:
    """Return all groups if they fit, and otherwise the large ones that any method covers least."""
    if len(estimates.groups) <= _MOST_GROUPS:
        return estimates.groups
    return sorted(estimates.large_groups(), key=lambda group: min(group.coverage.values) - group.target)[:_MOST_GROUPS]


def _draw_coverage(axes: Axes, groups: list[Group], method: int, places: np.ndarray, colour: str) -> Any:
    coverage = np.array([group.coverage.values[method] for group in groups]).clip(0, 1)
    variance = np.array([group.coverage.errors[method] for group in groups]) ** 2
    # The number of independent rows that would give this variance. Where it is 0 or unknown, the units stand in.
    counts = np.array([group.coverage.n_units for group in groups], dtype=float)
    np.divide(coverage * (1 - coverage), variance, out=counts, where=variance > 1e-12)
    marker = MARKERS[method % len(MARKERS)]
    return axes.errorbar(places, coverage, wilson_errors(coverage, counts), fmt=marker, color=colour, markersize=5)


def _name_the_groups(axes: Axes, groups: list[Group], estimates: Estimates) -> None:
    """Label the x-axis with each group's name and size, and style the axes."""
    names = [str(group.name) for group in groups]
    names = [name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in names]
    is_crowded = len(names) * max(map(len, names)) > _CHARACTERS_IN_A_ROW
    gap = " " if is_crowded else "\n"
    ticks = [f"{name}{gap}({group.coverage.n_units:,})" for name, group in zip(names, groups, strict=True)]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(len(groups)), ticks, fontsize=9, **slant, **AS_TEXT)

    label = "region of the embedding" if estimates.group_kind == "region" else estimates.group_kind
    if len(groups) - 1 < len(estimates.groups):
        label += f": the {len(groups) - 1} least covered of {len(estimates.groups):,}"
    axes.set(xlabel=f"{label} (test {estimates.unit_kind})", xlim=(-0.5, len(groups) - 0.5))
    axes.axvspan(-0.5, 0.5, color="0.95", zorder=0)
    axes.grid(axis="y", color="0.88")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="x", length=0)
