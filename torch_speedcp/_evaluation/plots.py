"""Pictures of coverage, cutoffs and tuning. Matplotlib is imported only when a new figure is needed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, as_tensor, check_count, check_number
from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._evaluation.outcomes import (
    by_position,
    judge,
    quantile_errors,
    read_groups,
    read_latent,
    read_target,
)
from torch_speedcp._evaluation.partitions import tally, voronoi_cells
from torch_speedcp._sets.results import Intervals, LabelSets, Result
from torch_speedcp._sets.rows import by_row
from torch_speedcp._sets.update_state import UpdateReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMAL_95 = 1.959964
_MARKERS = "osD^vP"
_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])
_SIMPLEX_TOLERANCE = 1e-4
_COVERED, _MISSED, _UNBOUNDED = "tab:blue", "tab:red", "tab:orange"


def plot_cell_coverage(
    results: Mapping[str, Result],
    target: Any,
    *,
    alpha: float = 0.1,
    n_cells: int = 8,
    latent: Any = None,
    groups: Any = None,
    seed: int = 0,
    joint: bool | None = None,
    ignore_index: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each named result's coverage in each cell, with 95% Wilson intervals, against the line 1 − α.

    All results share the cells: ``groups`` if given, or else those that ``CellCoverage`` finds in ``latent``, by
    default the first result's. The bars treat targets as independent, and leave out the calibration's own variance.
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must map names to what predict_set returned, such as {"SpeedCP": result}')
    if groups is not None and latent is not None:
        raise ValueError("groups replace the cells found in latent; pass only one of the two")
    alpha = check_number(alpha, "alpha", 0, 1)
    flat = [by_position(result, target, latent if groups is None else groups) for result in results.values()]
    judged = [judge(result, labels, ignore_index, joint) for result, labels, _ in flat]
    (first, _, own), counts = flat[0], judged[0].counted.any(1)
    if groups is None:
        points = read_latent(first, own)[counts]
        cells = voronoi_cells(points, check_count(n_cells, "n_cells", 1), check_count(seed, "seed", 0))
    else:
        cells = read_groups(first, own)[counts]
    tables = [tally(cells, each.covered.sum(1)[counts], each.counted.sum(1)[counts]).numpy() for each in judged]

    ax = _axes(ax)
    handles: list[Any] = []
    for index, table in enumerate(tables):
        coverage = table[:, 1] / table[:, 2]
        positions = np.arange(len(table)) + 0.6 * ((index + 0.5) / len(tables) - 0.5)
        errors = _wilson_errors(coverage, table[:, 2])
        handles.append(ax.errorbar(positions, coverage, errors, fmt=_MARKERS[index % len(_MARKERS)], capsize=2))
    handles.append(ax.axhline(1 - alpha, color="0.4", linestyle="--", linewidth=1, zorder=0))
    ax.set_xticks(range(len(tables[0])), [f"{label}\n({count})" for label, _, count in tables[0]])
    ax.set(xlabel=f"{'cell' if groups is None else 'group'} (number of targets)", ylabel="coverage")
    _legend(ax, handles, [*results, f"target {1 - alpha:g}"])
    return ax


def plot_latent_map(
    latent: Any, values: Any, *, label: str = "cutoff", topics: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The points of ``latent`` (m, k), coloured by ``values`` (m,). Values that are not finite get their own markers.

    Three columns that are proportions are drawn in a triangle. Naming the three ``topics`` labels its corners, and
    also accepts their centred log-ratios. Otherwise more than two columns are reduced to their first two principal
    components, and a single column is plotted against the values.
    """
    points = as_matrix(latent, "latent").to_dense().double()
    colours = as_tensor(values, "values").double().numpy()
    if colours.shape not in [(len(points),), (len(points), 1)] or len(points) == 0:
        raise ValueError(f"values has shape {colours.shape} and latent has {len(points)} rows; pass one for each")
    colours = colours.reshape(-1)
    finite = np.isfinite(colours)
    proportions = _three_proportions(points, topics)

    ax = _axes(ax)
    if proportions is not None:
        xy = proportions.numpy() @ _TRIANGLE
        _draw_triangle(ax, ["topic 0", "topic 1", "topic 2"] if topics is None else topics)
    elif points.shape[1] == 1:
        low, high = _padded_range(colours)
        xy = np.column_stack([points.numpy(), np.nan_to_num(colours, nan=low, posinf=high, neginf=low)])
        ax.set_xlabel("latent")
        ax.set_ylabel(label, parse_math=False)
    else:
        name = "latent" if points.shape[1] == 2 else "principal component"
        plane = points if points.shape[1] == 2 else PCA(2).fit(points).transform(points)
        xy = np.pad(plane.numpy(), [(0, 0), (0, 2 - plane.shape[1])])
        ax.set(xlabel=f"{name} 1", ylabel=f"{name} 2")
    if finite.any():
        dots = ax.scatter(xy[finite, 0], xy[finite, 1], c=colours[finite], s=14, linewidths=0)
        ax.figure.colorbar(dots, ax=ax).set_label(label, parse_math=False)
    kinds = [("+∞", "^", colours == np.inf), ("−∞", "v", colours == -np.inf), ("NaN", "x", np.isnan(colours))]
    marks = {
        f"{name} ({rows.sum()})": ax.scatter(xy[rows, 0], xy[rows, 1], color=_MISSED, marker=marker, s=22)
        for name, marker, rows in kinds
        if rows.any()
    }
    if marks:
        _legend(ax, list(marks.values()), list(marks))
    return ax


def plot_cross_validation(calibrator: Any, *, ax: Axes | None = None) -> Axes:
    """A tuned ``SpeedCP``'s held-out pinball loss over (λ, γ), with its choice marked.

    Cells are grey where a path had stopped. The colours end at the loss without a kernel, if any cell improves on it.
    """
    search = getattr(calibrator, "cross_validation_", None)
    if search is None:
        raise ValueError(
            "this calibrator has no cross-validation to show; pass a SpeedCP that was fitted with gamma or lam left "
            "as None, on enough rows to tune"
        )
    loss, plain = np.ma.masked_invalid(search.loss.numpy()), search.loss_without_kernel
    ceiling = plain if loss.count() and loss.min() < plain < loss.max() else None

    ax = _axes(ax)
    mesh = ax.pcolormesh(_log_edges(search.lams), _log_edges(search.gammas), loss, cmap="viridis_r", vmax=ceiling)
    ax.set(xscale="log", yscale="log", xlabel="λ", ylabel="γ", facecolor="0.88")
    bar = ax.figure.colorbar(mesh, ax=ax, extend="neither" if ceiling is None else "max")
    bar.set_label(f"held-out pinball loss ({plain:.4g} without a kernel)")
    if calibrator.gamma_ is None:
        ax.set_title("the kernel was dropped")
    else:
        ax.scatter(calibrator.lam_, calibrator.gamma_, marker="*", s=180, color=_MISSED, edgecolors="white")
        ax.set_title(f"chosen: γ = {calibrator.gamma_:.3g}, λ = {calibrator.lam_:.3g}")
    return ax


def plot_intervals(
    result: Intervals, target: Any, *, x: Any = None, column: int | None = None, ax: Axes | None = None
) -> Axes:
    """Each interval as a vertical line with its target as a dot, at ``x`` (m,) or else in order of prediction.

    An infinite bound runs to the edge of the axes. An empty interval has no line, and its target is a cross.
    ``column`` chooses among several targets.
    """
    if not isinstance(result, Intervals):
        raise ValueError(f"result must be the Intervals of a regression, not a {type(result).__name__}")
    outcomes = judge(result, target, None, False)
    n_rows, n_targets = outcomes.covered.shape
    if (column is None and n_targets > 1) or check_count(column or 0, "column", 0) >= n_targets:
        raise ValueError(f"the result has {n_targets} targets; choose one with column= from 0 to {n_targets - 1}")
    prediction, lower, upper, truth = (
        by_row(values.detach())[:, column or 0].cpu().double().numpy()
        for values in (result.prediction, result.lower, result.upper, read_target(result, target, None)[0])
    )
    positions = prediction.argsort().argsort()[:, None] if x is None else as_matrix(x, "x").numpy()
    if positions.shape != (n_rows, 1):
        raise ValueError(f"x has shape {positions.shape}; pass one number for each of the {n_rows} intervals")
    at, covered, empty = positions[:, 0], outcomes.covered[:, column or 0].numpy(), lower > upper
    unbounded = ~empty & np.isinf(upper - lower)
    low, high = _padded_range(np.concatenate([truth, lower[~empty], upper[~empty]]))

    ax = _axes(ax)
    marks: dict[str, Any] = {}
    for name, rows, colour in [("interval", ~empty & ~unbounded, "0.75"), ("infinite", unbounded, _UNBOUNDED)]:
        if rows.any():
            ends = lower[rows].clip(low, high), upper[rows].clip(low, high)
            marks[f"{name} ({rows.sum()})"] = ax.vlines(at[rows], *ends, color=colour, linewidth=1, zorder=1)
    dots = [
        ("covered", covered, _COVERED, "."),
        ("missed", ~covered & ~empty, _MISSED, "o"),
        ("empty", empty, "k", "x"),
    ]
    for name, rows, colour, marker in dots:
        if rows.any():
            marks[f"{name} ({rows.sum()})"] = ax.scatter(at[rows], truth[rows], color=colour, marker=marker, s=18)
    ax.set(xlabel="rank of the prediction" if x is None else "x", ylabel="target", ylim=(low, high))
    _legend(ax, list(marks.values()), list(marks))
    return ax


def plot_set_sizes(
    result: LabelSets, *, index: int = 0, depth: int | None = None, target: Any = None, ax: Axes | None = None
) -> Axes:
    """The number of labels in the set of each pixel of image ``index``, or of each token of that sentence.

    A volume shows its slice ``depth`` along the first axis, by default the middle one. With the batch's ``target``,
    ignored positions are blank and missed ones are marked.
    """
    if not isinstance(result, LabelSets) or not 3 <= result.mask.ndim <= 5:
        raise ValueError("result must be the LabelSets of a segmentation or a token classification")
    if check_count(index, "index", 0) >= len(result.mask):
        raise ValueError(f"the result has {len(result.mask)} images; choose one with index= from 0")
    size, n_classes = result.size.cpu(), result.mask.shape[-1]
    covered = counted = torch.ones_like(size, dtype=torch.bool)
    if target is not None:
        outcomes = judge(result, target, None, False)
        covered, counted = outcomes.covered.reshape(size.shape), outcomes.counted.reshape(size.shape)
    planes = torch.stack([size[index], counted[index], counted[index] & ~covered[index]])
    if depth is not None and (planes.ndim < 4 or check_count(depth, "depth", 0) >= planes.shape[1]):
        raise ValueError(f"depth={depth} is no slice of positions of shape {tuple(size.shape[1:])}; leave it out")
    planes = planes[:, planes.shape[1] // 2 if depth is None else depth] if planes.ndim == 4 else planes
    shown, known, missed = (np.atleast_2d(plane) for plane in planes.numpy())

    ax = _axes(ax)
    from matplotlib import colormaps, ticker

    colours, aspect = colormaps["viridis"].resampled(n_classes + 1), "equal" if len(shown) > 1 else "auto"
    values = np.ma.masked_where(known == 0, shown)
    image = ax.imshow(values, colours, vmin=-0.5, vmax=n_classes + 0.5, aspect=aspect, interpolation="nearest")  # type: ignore[arg-type]
    ax.figure.colorbar(image, ax=ax, ticks=ticker.MaxNLocator(integer=True), label="labels in the set")
    if missed.any():
        rows, columns = missed.nonzero()
        dots = ax.scatter(columns, rows, color=_MISSED, marker=".", s=min(40, 4000 / max(shown.shape)), linewidths=0)
        _legend(ax, [dots], [f"missed ({len(rows)})"])
    if len(shown) == 1:
        ax.set(xlabel="token", yticks=[])
    return ax


def plot_quantile_levels(
    quantiles: Any, target: Any, levels: Any, *, ignore_index: float | None = None, ax: Axes | None = None
) -> Axes:
    """The share of targets at or below each quantile against its nominal level, with 95% Wilson intervals."""
    nominal, errors = quantile_errors(quantiles, target, levels, ignore_index)
    observed, ax = (errors <= 0).double().mean(0).numpy(), _axes(ax)
    ax.plot([0, 1], [0, 1], color="0.4", linestyle="--", linewidth=1)
    ax.errorbar(
        nominal.numpy(), observed, _wilson_errors(observed, np.full(len(observed), len(errors))), fmt="o", capsize=2
    )
    ax.set(xlabel="nominal level", ylabel="share of targets at or below", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_coverage_over_time(report: UpdateReport, *, window: int = 200, ax: Axes | None = None) -> Axes:
    """The coverage of the rows given to ``update``, over about ``window`` rows, and the size of their sets."""
    if not isinstance(report, UpdateReport) or len(report.history) == 0:
        raise ValueError("report must be what update returned, after at least one row with a target")
    ends, coverage, size = report.history.numpy().T
    counts = np.diff(ends, prepend=0)
    weights = counts * ((ends[:, None] - check_count(window, "window", 1) < ends) & (ends <= ends[:, None]))
    weights, ax = weights / weights.sum(1, keepdims=True), _axes(ax)
    handles = [
        *ax.plot(ends, weights @ coverage, color=_COVERED),
        ax.axhline(1 - report.alpha, color="0.4", linestyle="--"),
    ]
    ax.set(xlabel="rows", ylabel="coverage")
    sizes = ax.twinx()
    handles += sizes.plot(ends, size, color=_UNBOUNDED, linewidth=1)
    sizes.set_ylabel("mean size")
    _legend(ax, handles, ["coverage", f"target {1 - report.alpha:g}", "mean size"])
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib, the plot extra; run `pip install matplotlib`") from error
    return pyplot.subplots(layout="constrained")[1]


def _legend(ax: Axes, handles: list[Any], names: list[str]) -> None:
    # Names are set afterwards, since matplotlib hides those that start with "_" and reads "$" as mathematics.
    for text, name in zip(ax.legend(handles, ["name"] * len(names)).get_texts(), names, strict=True):
        text.set(text=str(name), parse_math=False)


def _wilson_errors(rate: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The distances (2, n) from each rate down and up to the ends of its Wilson interval."""
    prior = _NORMAL_95**2 / count
    centre = (rate + prior / 2) / (1 + prior)
    half = np.sqrt(prior * rate * (1 - rate) + prior**2 / 4) / (1 + prior)
    return np.abs([rate - (centre - half), centre + half - rate])


def _three_proportions(points: Tensor, topics: Sequence[str] | None) -> Tensor | None:
    if points.shape[1] == 3 and points.min() >= 0 and (points.sum(1) - 1).abs().max() < _SIMPLEX_TOLERANCE:
        proportions = points
    elif topics is None:
        return None
    elif points.shape[1] == 3 and points.sum(1).abs().max() < _SIMPLEX_TOLERANCE:
        proportions = points.softmax(1)
    else:
        raise ValueError("topics needs latent to be three proportions or their centred log-ratios; leave it out")
    if topics is not None and len(topics) != 3:
        raise ValueError(f"topics must hold three names, not {len(topics)}")
    return proportions


def _draw_triangle(ax: Axes, topics: Sequence[str]) -> None:
    ax.plot(*_TRIANGLE[[0, 1, 2, 0]].T, color="0.4", linewidth=1, zorder=0)
    for (x, y), name in zip(_TRIANGLE, topics, strict=True):
        ax.text(x, y + (0.05 if y else -0.05), str(name), ha="center", va="center", parse_math=False)
    ax.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.1, 0.97))
    ax.set_axis_off()


def _padded_range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    margin = 0.08 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def _log_edges(grid: Tensor) -> np.ndarray:
    """The edges of cells around a monotone grid, halfway between its points on a logarithmic axis."""
    logs = grid.log()
    if len(logs) == 1:
        return torch.cat([grid / 2, grid * 2]).numpy()
    extended = torch.cat([2 * logs[:1] - logs[1:2], logs, 2 * logs[-1:] - logs[-2:-1]])
    return ((extended[1:] + extended[:-1]) / 2).exp().numpy()
