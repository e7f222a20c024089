"""Plots of how often sets cover: in each group or cell, and at each quantile level."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_speedcp._calibrators.group_names import group_name
from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._evaluation.outcomes import (
    alpha_of,
    by_position,
    judge,
    quantile_errors,
    read_groups,
    read_latent,
    require_one_order,
)
from torch_speedcp._evaluation.partitions import Tally, tally, voronoi_cells
from torch_speedcp._evaluation.plots.drawing import (
    AS_TEXT,
    MARKERS,
    add_legend,
    axes_or_new,
    draw_target_line,
    wilson_errors,
)
from torch_speedcp._sets.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About so many characters of tick labels fit side by side under a plot.
_CHARACTERS_IN_A_ROW = 60


def plot_cell_coverage(
    results: Mapping[str, Result],
    target: Any,
    *,
    alpha: float | None = None,
    n_cells: int = 8,
    latent: Any = None,
    groups: Any = None,
    seed: int = 0,
    joint: bool | None = None,
    ignore_index: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coverage of several results in the same cells or groups, against the line 1 − α.

    The bars are 95% Wilson intervals. They treat the targets as independent, and leave out the variance of the
    calibration itself.

    Args:
        results: what ``predict_set`` returned for the same rows, by the name to show.
        target: the true targets of those rows.
        alpha: the share of misses at which the line is drawn. None takes the sets' own.
        n_cells: the number of k-means cells, which are those of ``CellCoverage``.
        latent: the points (m, k) in which the cells are found. None takes the first result's.
        groups: a number or a name for each row, or memberships (m, g), in place of the cells.
        seed: the seed of k-means.
        joint: whether a row with several targets counts once, as covered if all of them are. None follows the
            calibration.
        ignore_index: the value of the targets to skip, which may be NaN. None takes the sets' own.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> ax = plot_cell_coverage({"SpeedCP": sets}, target[1::2], groups=["north", "south"] * 100)
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must map names to what predict_set returned, such as {"SpeedCP": result}')
    if groups is not None and latent is not None:
        raise ValueError("groups replace the cells found in latent; pass only one of the two")
    if alpha is not None:
        alpha = check_number(alpha, "alpha", 0, 1)
    require_one_order(target=target, groups=groups, latent=latent)
    flat = [by_position(result, target, latent if groups is None else groups) for result in results.values()]
    judged = [judge(rows.result, rows.target, ignore_index, joint) for rows in flat]
    has_target = judged[0].counted.any(1)
    if groups is None:
        points = read_latent(flat[0].result, flat[0].per_row)[has_target]
        cells = voronoi_cells(points, check_count(n_cells, "n_cells", 1), check_count(seed, "seed", 0))
    else:
        cells = read_groups(flat[0].result, flat[0].per_row)[has_target]
    tallies = [
        tally(cells, outcomes.covered.sum(1)[has_target], outcomes.counted.sum(1)[has_target]) for outcomes in judged
    ]

    ax = axes_or_new(ax)
    handles = [_draw_coverage(ax, counts, index, len(tallies)) for index, counts in enumerate(tallies)]
    names = list(results)
    for level in sorted({alpha_of(result, alpha) for result in results.values()}):
        handles.append(draw_target_line(ax, level))
        names.append(f"target {1 - level:g}")
    _name_the_cells(ax, tallies[0])
    ax.set(xlabel=f"{'cell' if groups is None else 'group'} (number of targets)", ylabel="coverage")
    add_legend(ax, handles, names)
    return ax


def plot_quantile_levels(
    quantiles: Any, target: Any, levels: Any, *, ignore_index: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the share of targets at or below each quantile against its level, with 95% Wilson intervals.

    Args:
        quantiles: what ``quantiles`` returned, (*target.shape, len(levels)).
        target: the true targets.
        levels: the levels that the quantiles were asked for.
        ignore_index: the value of the targets to skip, which may be NaN.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = plot_quantile_levels([[0.0, 2.0], [1.0, 3.0]], [1.5, 0.5], [0.25, 0.75])
    """
    nominal, errors = quantile_errors(quantiles, target, levels, ignore_index)
    observed = (errors <= 0).double().mean(0).numpy()
    bars = wilson_errors(observed, np.full(len(observed), len(errors)))

    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color="0.4", linestyle="--", linewidth=1)
    ax.errorbar(nominal.numpy(), observed, bars, fmt="o", capsize=2)
    ax.set(xlabel="nominal level", ylabel="share of targets at or below", xlim=(0, 1), ylim=(0, 1))
    return ax


def _draw_coverage(ax: Axes, counts: Tally, index: int, n_results: int) -> Any:
    """Draw one result's coverage in every cell, a little to the side of the other results'."""
    counted = counts.counted.numpy()
    coverage = counts.covered.numpy() / counted
    positions = np.arange(len(counted)) + 0.6 * ((index + 0.5) / n_results - 0.5)
    marker = MARKERS[index % len(MARKERS)]
    return ax.errorbar(positions, coverage, wilson_errors(coverage, counted), fmt=marker, capsize=2)


def _name_the_cells(ax: Axes, counts: Tally) -> None:
    names = [str(group_name(label)) for label in counts.labels.tolist()]
    ticks = [f"{name}\n({count})" for name, count in zip(names, counts.counted.tolist(), strict=True)]
    is_crowded = len(names) * max(map(len, names), default=0) > _CHARACTERS_IN_A_ROW
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
    ax.set_xticks(range(len(ticks)), ticks, **slant, **AS_TEXT)
