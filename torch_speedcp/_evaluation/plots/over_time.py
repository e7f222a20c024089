"""The plot of what ``update`` has seen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_speedcp._calibrators.inputs import check_count
from torch_speedcp._evaluation.plots.drawing import (
    AS_TEXT,
    COVERED,
    MISSED,
    UNBOUNDED,
    add_legend,
    axes_or_new,
    draw_target_line,
)
from torch_speedcp._sets.update_state import UpdateReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

#: Every alarm gets a line, and the first few also a name.
_NAMED_ALARMS = 8


def plot_coverage_over_time(report: UpdateReport, *, window: int = 200, ax: Axes | None = None) -> Axes:
    """Draw the coverage of the rows that were given to ``update``, the size of their sets, and any alarms.

    Args:
        report: what ``update`` returned.
        window: about how many rows the coverage is averaged over.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.randn(600)
        >>> target = output + torch.randn(600)
        >>> layer = ConformalLayer().fit(None, output[:300], target[:300])
        >>> ax = plot_coverage_over_time(layer.update(None, output[300:], target[300:]))
    """
    if not isinstance(report, UpdateReport) or len(report.history) == 0:
        raise ValueError("report must be what update returned, after at least one row with a target")
    window = check_count(window, "window", 1)
    ends, coverage, size = report.history.numpy().T
    in_window = (ends[:, None] - window < ends) & (ends <= ends[:, None])
    weights = np.diff(ends, prepend=0) * in_window
    weights = weights / weights.sum(1, keepdims=True)

    ax = axes_or_new(ax)
    handles = [*ax.plot(ends, weights @ coverage, color=COVERED), draw_target_line(ax, report.alpha)]
    ax.set(xlabel="rows", ylabel="coverage")
    size_axes = ax.twinx()
    handles += size_axes.plot(ends, size, color=UNBOUNDED, linewidth=1)
    size_axes.set_ylabel("mean size")
    names = ["coverage", f"target {1 - report.alpha:g}", "mean size"]
    if report.alarms:
        handles.append(_draw_alarms(ax, report))
        names.append("alarm")
    add_legend(ax, handles, names)
    return ax


def _draw_alarms(ax: Axes, report: UpdateReport) -> Line2D:
    """Draw a line at the row of each alarm, and return the first. The names are stacked, so that none hides another."""
    lines = [ax.axvline(row, color=MISSED, linestyle=":", linewidth=1) for row in report.alarms.values()]
    for place, (group, row) in enumerate(list(report.alarms.items())[:_NAMED_ALARMS]):
        name = "all rows" if group is None else str(group)
        side = "left" if row < report.n_rows / 2 else "right"
        height = 0.03 + 0.07 * place
        ax.text(row, height, name, transform=ax.get_xaxis_transform(), color=MISSED, size="small", ha=side, **AS_TEXT)
    return lines[0]
