"""The plot of what ``update`` has seen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_speedcp._calibrators.inputs import check_count
from torch_speedcp._evaluation.plots.drawing import COVERED, UNBOUNDED, add_legend, axes_or_new, draw_target_line
from torch_speedcp._sets.update_state import UpdateReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coverage_over_time(report: UpdateReport, *, window: int = 200, ax: Axes | None = None) -> Axes:
    """Draw the coverage of the rows that were given to ``update``, and the size of their sets.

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
    add_legend(ax, handles, ["coverage", f"target {1 - report.alpha:g}", "mean size"])
    return ax
