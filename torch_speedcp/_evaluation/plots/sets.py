"""Plots of the sets themselves: intervals with their targets, and the set sizes of pixels or tokens."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, check_count
from torch_speedcp._evaluation.outcomes import judge, read_target, require_one_order
from torch_speedcp._evaluation.plots.drawing import COVERED, MISSED, UNBOUNDED, add_legend, axes_or_new, padded_range
from torch_speedcp._sets.results import Intervals, LabelSets
from torch_speedcp._sets.rows import by_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_intervals(
    result: Intervals, target: Any, *, x: Any = None, column: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each interval as a vertical line, and its target as a dot.

    An infinite bound runs to the edge of the axes. An empty interval has no line, and its target is a cross. An ignored
    target has no dot.

    Args:
        result: the intervals.
        target: their true targets.
        x: a number or a date for each interval, at which it is drawn. None sorts them by their predictions.
        column: which of several targets to draw, by its number or by its name in the frame that calibrated.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> ax = plot_intervals(sets, target[1::2])
    """
    if not isinstance(result, Intervals):
        raise ValueError(f"result must be the Intervals of a regression, not a {type(result).__name__}")
    require_one_order(target=target, x=x)
    outcomes = judge(result, target, None, joint=False)
    chosen = _target_number(result, column, n_targets=outcomes.covered.shape[1])

    def column_of(values: Tensor) -> np.ndarray:
        return by_row(values.detach())[:, chosen].cpu().double().numpy()

    lower = column_of(result.lower)
    upper = column_of(result.upper)
    truth = column_of(read_target(result, target, None).values)
    has_target = outcomes.counted[:, chosen].numpy()
    is_covered = outcomes.covered[:, chosen].numpy()
    is_empty = lower > upper
    is_unbounded = ~is_empty & (np.isinf(lower) | np.isinf(upper))
    positions = column_of(result.prediction).argsort().argsort() if x is None else _positions(x, len(lower))
    low, high = padded_range(np.concatenate([truth[has_target], lower[~is_empty], upper[~is_empty]]))

    ax = axes_or_new(ax)
    marks: dict[str, Any] = {}
    for name, rows, colour in [("interval", ~is_empty & ~is_unbounded, "0.75"), ("infinite", is_unbounded, UNBOUNDED)]:
        if rows.any():
            ends = (lower[rows].clip(low, high), upper[rows].clip(low, high))
            marks[f"{name} ({rows.sum()})"] = ax.vlines(positions[rows], *ends, color=colour, linewidth=1, zorder=1)
    dots = [
        ("covered", is_covered, COVERED, "."),
        ("missed", has_target & ~is_covered & ~is_empty, MISSED, "o"),
        ("empty", has_target & is_empty, "k", "x"),
    ]
    for name, rows, colour, marker in dots:
        if rows.any():
            drawn = ax.scatter(positions[rows], truth[rows], color=colour, marker=marker, s=18)
            marks[f"{name} ({rows.sum()})"] = drawn
    ax.set(xlabel="rank of the prediction" if x is None else "x", ylabel="target", ylim=(low, high))
    add_legend(ax, list(marks.values()), list(marks))
    return ax


def plot_set_sizes(
    result: LabelSets, *, index: int = 0, depth: int | None = None, target: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the number of labels in the set of each pixel of an image, or of each token of a sentence.

    Args:
        result: the sets of a batch of images or sentences.
        index: which image or sentence to draw.
        depth: which slice of a volume to draw, along its first axis. None takes the middle one.
        target: the batch's labels. With them, ignored positions are blank and missed ones are marked.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> logits = torch.randn(60, 3, 8, 8)
        >>> labels = (logits + torch.randn_like(logits)).argmax(1)
        >>> layer = ConformalLayer().fit(None, logits[1:], labels[1:])
        >>> ax = plot_set_sizes(layer(None, logits[:1]), target=labels[:1])
    """
    if not isinstance(result, LabelSets) or not 3 <= result.mask.ndim <= 5:
        raise ValueError("result must be the LabelSets of a segmentation or a token classification")
    if check_count(index, "index", 0) >= len(result):
        raise ValueError(f"the result has {len(result)} images; choose one with index= from 0")
    size = result.size.cpu()
    is_volume = size.ndim == 4
    if depth is not None and (not is_volume or check_count(depth, "depth", 0) >= size.shape[1]):
        raise ValueError(f"depth={depth} is no slice of positions of shape {tuple(size.shape[1:])}; leave it out")
    covered = counted = torch.ones_like(size, dtype=torch.bool)
    if target is not None:
        outcomes = judge(result, target, None, joint=False)
        covered = outcomes.covered.reshape(size.shape)
        counted = outcomes.counted.reshape(size.shape)

    def plane_of(values: Tensor) -> np.ndarray:
        image = values[index]
        if is_volume:
            image = image[len(image) // 2 if depth is None else depth]
        return np.atleast_2d(image.numpy())

    shown = np.ma.masked_where(~plane_of(counted), plane_of(size))
    missed = plane_of(counted & ~covered)
    is_sentence = len(shown) == 1
    n_classes = result.mask.shape[-1]

    ax = axes_or_new(ax)
    from matplotlib import colormaps, ticker

    image = ax.imshow(
        shown,
        colormaps["viridis"].resampled(n_classes + 1),
        vmin=-0.5,
        vmax=n_classes + 0.5,
        aspect="auto" if is_sentence else "equal",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, ticks=ticker.MaxNLocator(integer=True), label="labels in the set")
    if missed.any():
        rows, columns = missed.nonzero()
        dots = ax.scatter(columns, rows, color=MISSED, marker=".", s=min(40, 4000 / max(shown.shape)), linewidths=0)
        add_legend(ax, [dots], [f"missed ({len(rows)})"])
    if is_sentence:
        ax.set(xlabel="token", yticks=[])
    return ax


def _target_number(result: Intervals, column: int | str | None, n_targets: int) -> int:
    if isinstance(column, str):
        names = result.target_names or []
        if column not in names:
            raise ValueError(f"column={column!r} is none of the targets' names {names}; pass one of those, or a number")
        return names.index(column)
    if (column is None and n_targets > 1) or check_count(column or 0, "column", 0) >= n_targets:
        raise ValueError(f"the result has {n_targets} targets; choose one with column= from 0 to {n_targets - 1}")
    return column or 0


def _positions(x: Any, n_rows: int) -> np.ndarray:
    """Return the numbers or dates (m,) at which the intervals are drawn."""
    if not isinstance(x, Tensor) and np.asarray(x).dtype.kind == "M":
        positions = np.asarray(x).reshape(len(x), -1)
    else:
        positions = as_matrix(x, "x").numpy()
    if positions.shape != (n_rows, 1):
        raise ValueError(f"x has shape {positions.shape}; pass one number for each of the {n_rows} intervals")
    return positions[:, 0]
