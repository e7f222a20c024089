"""Quantiles beside one error distribution for all rows and beside crepes' predictive systems, and what they cost.

    python -m benchmarks.distributions [--splits 5] [SET ...]

The networks and tables are those of benchmarks/quality.py, with 1,000 held-out rows.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from crepes import ConformalPredictiveSystem
from crepes.extras import DifficultyEstimator, binning
from torch import Tensor

from benchmarks.quality import PROBLEMS, trials
from torch_speedcp import ConformalLayer
from torch_speedcp.metrics import CRPS

LEVELS = torch.arange(1, 20).double() / 20
N_BINS = 5

#: The embedding, the output (n,) and the target of some rows.
Rows = tuple[Tensor, Tensor, Tensor]


def one_distribution(held_out: Rows, test: Rows, training: Rows) -> Tensor:
    return test[1][:, None] + (held_out[2] - held_out[1]).double().quantile(LEVELS)


def crepes(is_mondrian: bool) -> Callable[[Rows, Rows, Rows], Tensor]:
    """Errors are binned by the prediction, or scaled by those of the nearest training rows in the embedding."""

    def run(held_out: Rows, test: Rows, training: Rows) -> Tensor:
        (z, output, target), (new_z, new_output, _), own = ([a.numpy() for a in b] for b in (held_out, test, training))
        if is_mondrian:
            bins, edges = binning(output, bins=N_BINS, seed=0)
            name, parts = "bins", (bins, binning(new_output, bins=edges, seed=0))
        else:
            difficulty = DifficultyEstimator().fit(own[0], residuals=own[2] - own[1], scaler=True)
            name, parts = "sigmas", (difficulty.apply(z), difficulty.apply(new_z))
        system = ConformalPredictiveSystem().fit(target - output, **{name: parts[0]})
        percentiles = (100 * LEVELS).tolist()
        return torch.tensor(system.predict(new_output, higher_percentiles=percentiles, **{name: parts[1]}))

    return run


def ours(score: str | None) -> Callable[[Rows, Rows, Rows], Tensor]:
    def run(held_out: Rows, test: Rows, training: Rows) -> Tensor:
        layer = ConformalLayer(distribution=True, score=score, progress=False)
        return layer.fit(*held_out, training=training if score else None).quantiles(*test[:2], LEVELS)

    return run


METHODS = {
    "one": one_distribution,
    "normalised": crepes(False),
    "Mondrian": crepes(True),
    "ours": ours(None),
    "learned": ours("learned"),
}


def losses(held_out: Rows, test: Rows, training: Rows) -> np.ndarray:
    """Each method's CRPS, which on these levels is twice the mean pinball loss, and its worst gap to a level."""
    found = [method(held_out, test, training) for method in METHODS.values()]
    gaps = [((test[2][:, None] <= each).double().mean(0) - LEVELS).abs().max() for each in found]
    return np.array([[CRPS(LEVELS)(each, test[2]) for each in found], gaps])


def seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def costs(held_out: Rows, test: Rows) -> dict[str, float]:
    """As multiples of the time of a plain calibration, or of its sets. The first p-values also fit their levels."""
    layer, is_labels = ConformalLayer(progress=False), not test[2].is_floating_point()
    fit, _, sets = seconds(layer.fit, *held_out), layer(*test[:2]), seconds(layer, *test[:2])
    first, later = (seconds(layer.p_values, *test[: 3 - is_labels]) for _ in range(2))
    found = {"p-values": later / sets, "their first call, in calibrations": (first - later) / fit}
    if not is_labels:
        layer = ConformalLayer(distribution=True, progress=False)
        found["calibrating"] = seconds(layer.fit, *held_out) / fit
        found["19 quantiles"] = seconds(layer.quantiles, *test[:2], LEVELS) / sets
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(PROBLEMS), help=f"any of {', '.join(PROBLEMS)} (default: all)")
    parser.add_argument("--splits", type=int, default=5)
    args = parser.parse_args()
    if set(args.sets) - set(PROBLEMS) or args.splits < 1:
        parser.error(f"it needs a split or more, and sets among {', '.join(PROBLEMS)}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("CRPS relative to that of one distribution (and the worst gap to a level), then the worst of the times.")
    print(" " * 18 + "".join(f"{name:>16}" for name in METHODS))
    tables = []

    def show(title: str, table: np.ndarray) -> None:
        print(f"{title:18}" + "".join(f"{loss:8.3f} ({gap:.3f})" for loss, gap in table.T), flush=True)

    for name in args.sets:
        splits = [
            [(z, output.squeeze(1), target) for z, output, target in (each.calibration, each.test, each.training)]
            for each in trials(PROBLEMS[name], 1000, args.splits)
        ]
        if splits[0][0][2].is_floating_point():
            table = np.mean([losses(*each) for each in splits], 0)
            tables.append(table / [[table[0, 0]], [1]])
            show(name, tables[-1])
        times = [costs(*each[:2]) for each in splits]
        print(f"{name:18}" + "; ".join(f"{key} {max(each[key] for each in times):.1f}" for key in times[0]), flush=True)
    if tables:
        show("mean", np.mean(tables, 0))


if __name__ == "__main__":
    main()
