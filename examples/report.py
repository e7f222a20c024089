"""The table and the figure with which every example ends."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import make_folder
from matplotlib.figure import Figure

#: A cell counts if it holds this many test rows in an average split, or is the largest.
MIN_CELL_ROWS = 5
N_RESAMPLES = 500


class Measurement(NamedTuple):
    """One method on one split. The last two are for intervals, whose size and score are means over the finite ones."""

    covered: np.ndarray
    cells: np.ndarray
    size: float
    seconds: float
    interval_score: float | None = None
    infinite: float | None = None


def publish(name: str, found: dict[str, list[Measurement]], alpha: float, folder: Path) -> None:
    """Coverage in a cell is pooled over the splits. Standard errors come from resampling the splits."""
    are_intervals = next(iter(found.values()))[0].interval_score is not None
    header = ["method", "coverage", "worst cell", "mean gap", "size", *["interval score", "infinite"] * are_intervals]
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 1.5])
    rows = []
    for number, (method, runs) in enumerate(found.items()):
        weights = np.random.default_rng(0).multinomial(len(runs), [1 / len(runs)] * len(runs), N_RESAMPLES)
        weights = np.vstack([np.ones(len(runs)), weights]) / len(runs)  # row 0 is the estimate itself
        cells = cell_coverage(runs, weights)
        coverage, size, seconds = (weights @ [[run.covered.mean(), run.size, run.seconds] for run in runs]).T
        shares = [coverage, np.nanmin(cells, 1), np.nanmean(np.abs(cells - (1 - alpha)), 1)]
        row = [method, *(f"{share[0]:.3f} ± {share[1:].std():.3f}" for share in shares)]
        row.append(with_error(size[0], size[1:].std()))
        if are_intervals:
            score, infinite = (weights @ [[run.interval_score, run.infinite] for run in runs]).T
            row += [with_error(score[0], score[1:].std()), f"{infinite[0]:.1%}"]
        rows.append([*row, f"{seconds[0]:.2f}"])
        places = np.arange(cells.shape[1]) + 0.7 * ((number + 0.5) / len(found) - 0.5)
        left.errorbar(places, cells[0], 2 * np.nanstd(cells[1:], 0), fmt="osD^vPX<"[number % 8], ms=4, capsize=2)
        right.barh(number, size[0], xerr=2 * size[1:].std())
    left.axhline(1 - alpha, color="0.4", linestyle="--", linewidth=1, zorder=0)
    left.set(xlabel="cell", ylabel="coverage, ± 2 standard errors", xticks=range(cells.shape[1]))
    left.set_title(f"{name}, {len(runs)} splits", parse_math=False)
    right.set(xlabel="mean size", ylim=(len(found) - 0.5, -0.5))
    right.set_yticks(range(len(found)), list(found), parse_math=False)
    save(name, [*header, "seconds"], rows, figure, folder)


def with_error(value: float, error: float) -> str:
    if not np.isfinite(value):
        return "none finite"
    digits = max(0, 3 - int(np.floor(np.log10(abs(value) or 1))))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def save(name: str, header: Sequence[str], rows: Sequence[Sequence[str]], figure: Figure, folder: Path) -> None:
    table = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    for ending, content in (("md", table.encode()), ("png", picture.getvalue())):
        draft = make_folder(folder) / f".{name}.{ending}.partial"
        draft.write_bytes(content)
        draft.replace(folder / f"{name}.{ending}")
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print(f"\n{name}", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows]), sep="\n")
    print(f"Saved as {folder / name}.md and .png")


def cell_coverage(runs: list[Measurement], weights: np.ndarray) -> np.ndarray:
    n_cells = 1 + max(run.cells.max() for run in runs)
    counts = np.array([np.bincount(run.cells, minlength=n_cells) for run in runs])
    hits = np.array([np.bincount(run.cells, run.covered, n_cells) for run in runs])
    kept = counts.mean(0) >= min(MIN_CELL_ROWS, counts.mean(0).max())
    with np.errstate(invalid="ignore"):  # a resample may leave a cell empty
        return (weights @ hits[:, kept]) / (weights @ counts[:, kept])
