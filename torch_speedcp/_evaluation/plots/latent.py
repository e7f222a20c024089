"""Plots of the kernel: values over the latent space, and the search for its settings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, as_tensor
from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._evaluation.outcomes import require_one_order
from torch_speedcp._evaluation.plots.drawing import AS_TEXT, MISSED, add_legend, axes_or_new, padded_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])
_SIMPLEX_TOLERANCE = 1e-4


def plot_latent_map(
    latent: Any, values: Any, *, label: str = "cutoff", topics: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw points of the latent space, coloured by a value. Values that are not finite get markers of their own.

    Three columns that are proportions are drawn in a triangle. Otherwise more than two columns are reduced to their
    first two principal components, and a single column is plotted against the values.

    Args:
        latent: the points (m, k), such as a result's ``latent``.
        values: one number for each point, such as a result's ``cutoff``.
        label: what the values are.
        topics: names for the three corners of the triangle. With them, ``latent`` may also be centred log-ratios.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 400)
        >>> target = output + torch.randn(400)
        >>> sets = ConformalLayer().fit(None, output[::2], target[::2])(None, output[1::2])
        >>> ax = plot_latent_map(sets.latent, sets.size, label="width")
    """
    require_one_order(latent=latent, values=values)
    points = as_matrix(latent, "latent").to_dense().double()
    colours = as_tensor(values, "values").double().numpy()
    if colours.shape not in [(len(points),), (len(points), 1)] or len(points) == 0:
        raise ValueError(f"values has shape {colours.shape} and latent has {len(points)} rows; pass one for each")
    colours = colours.reshape(-1)
    proportions = _three_proportions(points, topics)

    ax = axes_or_new(ax)
    if proportions is not None:
        places = proportions.numpy() @ _TRIANGLE
        _draw_triangle(ax, ["topic 0", "topic 1", "topic 2"] if topics is None else topics)
    elif points.shape[1] == 1:
        low, high = padded_range(colours)
        places = np.column_stack([points.numpy(), np.nan_to_num(colours, nan=low, posinf=high, neginf=low)])
        ax.set_xlabel("latent")
        ax.set_ylabel(label, **AS_TEXT)
    elif points.shape[1] == 2:
        places = points.numpy()
        ax.set(xlabel="latent 1", ylabel="latent 2")
    else:
        components = PCA(2).fit(points).transform(points).numpy()
        places = np.pad(components, [(0, 0), (0, 2 - components.shape[1])])
        ax.set(xlabel="principal component 1", ylabel="principal component 2")
    _draw_coloured_points(ax, places, colours, label)
    return ax


def plot_cross_validation(calibrator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a tuned ``SpeedCP``'s held-out pinball loss over (λ, γ), and mark its choice.

    Cells are grey where a path had stopped. The colours end at the loss without a kernel, if any cell improves on it.

    Args:
        calibrator: a ``SpeedCP`` that was fitted with ``gamma`` or ``lam`` left to be tuned.
        ax: the axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch
        >>> from torch_speedcp import SpeedCP
        >>> z = torch.randn(300, 2)
        >>> ax = plot_cross_validation(SpeedCP().fit(z, (z[:, 0] * torch.randn(300)).abs()))
    """
    search = getattr(calibrator, "cross_validation_", None)
    if search is None:
        raise ValueError(
            "this calibrator has no cross-validation to show; pass a SpeedCP that was fitted with gamma or lam left "
            "as None, on enough rows to tune"
        )
    loss = np.ma.masked_invalid(search.loss.numpy())
    plain_loss = search.loss_without_kernel
    is_capped = loss.count() > 0 and loss.min() < plain_loss < loss.max()

    ax = axes_or_new(ax)
    edges = (_log_edges(search.lams), _log_edges(search.gammas))
    mesh = ax.pcolormesh(*edges, loss, cmap="viridis_r", vmax=plain_loss if is_capped else None)
    ax.set(xscale="log", yscale="log", xlabel="λ", ylabel="γ", facecolor="0.88")
    bar = ax.figure.colorbar(mesh, ax=ax, extend="max" if is_capped else "neither")
    bar.set_label(f"held-out pinball loss ({plain_loss:.4g} without a kernel)")
    if calibrator.gamma_ is None:
        ax.set_title("the kernel was dropped")
    else:
        ax.scatter(calibrator.lam_, calibrator.gamma_, marker="*", s=180, color=MISSED, edgecolors="white")
        ax.set_title(f"chosen: γ = {calibrator.gamma_:.3g}, λ = {calibrator.lam_:.3g}")
    return ax


def _draw_coloured_points(ax: Axes, places: np.ndarray, colours: np.ndarray, label: str) -> None:
    x, y = places.T
    is_finite = np.isfinite(colours)
    if is_finite.any():
        dots = ax.scatter(x[is_finite], y[is_finite], c=colours[is_finite], s=14, linewidths=0)
        ax.figure.colorbar(dots, ax=ax).set_label(label, **AS_TEXT)
    marks = {}
    kinds = [("+∞", "^", colours == np.inf), ("−∞", "v", colours == -np.inf), ("NaN", "x", np.isnan(colours))]
    for name, marker, rows in kinds:
        if rows.any():
            marks[f"{name} ({rows.sum()})"] = ax.scatter(x[rows], y[rows], color=MISSED, marker=marker, s=22)
    if marks:
        add_legend(ax, list(marks.values()), list(marks))


def _three_proportions(points: Tensor, topics: Sequence[str] | None) -> Tensor | None:
    """Return the points as three proportions, or None if they are not to be drawn in a triangle."""
    has_three_columns = points.shape[1] == 3
    if has_three_columns and points.min() >= 0 and (points.sum(1) - 1).abs().max() < _SIMPLEX_TOLERANCE:
        proportions = points
    elif topics is None:
        return None
    elif has_three_columns and points.sum(1).abs().max() < _SIMPLEX_TOLERANCE:
        proportions = points.softmax(1)
    else:
        raise ValueError("topics needs latent to be three proportions or their centred log-ratios; leave it out")
    if topics is not None and len(topics) != 3:
        raise ValueError(f"topics must hold three names, not {len(topics)}")
    return proportions


def _draw_triangle(ax: Axes, topics: Sequence[str]) -> None:
    ax.plot(*_TRIANGLE[[0, 1, 2, 0]].T, color="0.4", linewidth=1, zorder=0)
    for (x, y), name in zip(_TRIANGLE, topics, strict=True):
        outwards = 0.05 if y > 0 else -0.05
        ax.text(x, y + outwards, str(name), ha="center", va="center", **AS_TEXT)
    ax.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.1, 0.97))
    ax.set_axis_off()


def _log_edges(grid: Tensor) -> np.ndarray:
    """Return the edges of cells around a monotone grid, halfway between its points on a logarithmic axis."""
    if len(grid) == 1:
        return torch.cat([grid / 2, grid * 2]).numpy()
    logs = grid.log()
    before_the_first = 2 * logs[:1] - logs[1:2]
    after_the_last = 2 * logs[-1:] - logs[-2:-1]
    extended = torch.cat([before_the_first, logs, after_the_last])
    return ((extended[1:] + extended[:-1]) / 2).exp().numpy()
