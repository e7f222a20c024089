"""What the plots share: colours, a new figure, legends that keep names as text, and error bars."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

COVERED = "tab:blue"
MISSED = "tab:red"
UNBOUNDED = "tab:orange"
MARKERS = "osD^vP"
#: The keywords under which matplotlib draws a user's text as it is, and not as mathematics or TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
#: The standard errors that a two-sided 95% interval reaches.
NORMAL_95 = 1.959964


def pyplot() -> ModuleType:
    """Import matplotlib's pyplot, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib, the plot extra; run `pip install matplotlib`") from error
    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    _, new_axes = pyplot().subplots(layout="constrained")
    return new_axes


def add_legend(owner: Any, handles: Sequence[Any], names: Sequence[Any], **options: Any) -> None:
    """Give axes or a figure a legend whose names stay as they are."""
    # The names are set afterwards, since matplotlib hides those that start with "_".
    legend = owner.legend(handles, ["name"] * len(names), **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **AS_TEXT)


def draw_target_line(ax: Axes, alpha: float) -> Line2D:
    """Draw the coverage that was asked for."""
    return ax.axhline(1 - alpha, color="0.4", linestyle="--", linewidth=1, zorder=0)


def wilson_errors(rate: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the distances (2, n) from each rate down and up to the ends of its 95% Wilson interval."""
    prior = NORMAL_95**2 / count
    centre = (rate + prior / 2) / (1 + prior)
    half_width = np.sqrt(prior * rate * (1 - rate) + prior**2 / 4) / (1 + prior)
    return np.abs([rate - (centre - half_width), centre + half_width - rate])


def padded_range(values: np.ndarray) -> tuple[float, float]:
    """Return limits for an axis that leave a margin around the finite values."""
    finite = values[np.isfinite(values)]
    if len(finite) == 0:
        finite = np.zeros(1)
    low = float(finite.min())
    high = float(finite.max())
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin
