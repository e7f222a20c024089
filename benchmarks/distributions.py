"""Quantiles beside crepes' predictive systems, p-values beside plain conformal ones, and what both cost.

    python -m benchmarks.distributions [--splits 5] [SET ...]

The networks and tables are those of benchmarks/quality.py, with 1,000 held-out rows. The counts are simulated.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
N_HELD_OUT = 1000
#: This share of the test rows become outliers, which Benjamini and Hochberg's procedure seeks at this rate.
OUTLIER_SHARE = 0.05
DISCOVERY_RATE = 0.1
#: An outlier's target is moved by so many standard deviations of the errors.
OUTLIER_SHIFT = 6
SMALL_BATCH = 64


class Rows(NamedTuple):
    z: Tensor
    output: Tensor
    target: Tensor


class Split(NamedTuple):
    held_out: Rows
    test: Rows
    training: Rows


def one_distribution(split: Split) -> Tensor:
    errors = split.held_out.target - split.held_out.output
    return split.test.output[:, None] + errors.double().quantile(LEVELS)


def crepes(split: Split, is_mondrian: bool) -> Tensor:
    """Bin the errors by the prediction, or scale them by those of the nearest training rows in the embedding."""
    held_out, test, training = (Rows(*(values.numpy() for values in rows)) for rows in split)
    if is_mondrian:
        bins, edges = binning(held_out.output, bins=N_BINS, seed=0)
        for_fit = {"bins": bins}
        for_test = {"bins": binning(test.output, bins=edges, seed=0)}
    else:
        difficulty = DifficultyEstimator().fit(training.z, residuals=training.target - training.output, scaler=True)
        for_fit = {"sigmas": difficulty.apply(held_out.z)}
        for_test = {"sigmas": difficulty.apply(test.z)}
    system = ConformalPredictiveSystem().fit(held_out.target - held_out.output, **for_fit)
    return torch.tensor(system.predict(test.output, higher_percentiles=(100 * LEVELS).tolist(), **for_test))


def ours(split: Split, score: str | None) -> Tensor:
    layer = ConformalLayer(distribution=True, score=score, progress=False)
    layer.fit(*split.held_out, training=split.training if score else None)
    return layer.quantiles(split.test.z, split.test.output, LEVELS)


METHODS = {
    "one": one_distribution,
    "normalised": partial(crepes, is_mondrian=False),
    "Mondrian": partial(crepes, is_mondrian=True),
    "ours": partial(ours, score=None),
    "learned": partial(ours, score="learned"),
}


def losses(split: Split) -> np.ndarray:
    """Return each method's CRPS, which is twice its mean pinball loss, and its worst gap to a level."""
    target = split.test.target
    by_method = [method(split) for method in METHODS.values()]
    crps = [CRPS(LEVELS)(quantiles, target) for quantiles in by_method]
    gaps = [((target[:, None] <= quantiles).double().mean(0) - LEVELS).abs().max() for quantiles in by_method]
    return np.array([crps, gaps])


def discoveries(p_values: Tensor) -> Tensor:
    """Return which rows Benjamini and Hochberg's procedure flags."""
    ordered = p_values.sort().values
    thresholds = DISCOVERY_RATE * torch.arange(1, len(ordered) + 1).double() / len(ordered)
    passing = ordered[ordered <= thresholds + 1e-12]
    return p_values <= (passing.max() if len(passing) else 0)


def outliers_found(split: Split) -> dict[str, float]:
    """Return the share of planted outliers that is flagged, and the share of the flagged rows that are sound.

    The plain p-values rank the absolute error among those of as many rows as calibrate ours.
    """
    held_out, test, _ = split
    layer = ConformalLayer(progress=False).fit(*held_out)
    errors = held_out.target - held_out.output
    is_outlier = torch.arange(len(test.target)) < OUTLIER_SHARE * len(test.target)
    target = test.target + OUTLIER_SHIFT * errors.std() * is_outlier

    n_rows = layer.calibrators[0].n_calibration_
    n_larger = (errors[:n_rows].abs() >= (target - test.output).abs()[:, None]).sum(1)
    p_values = {"ours": layer.p_values(test.z, test.output, target), "plain": (n_larger + 1).double() / (n_rows + 1)}
    figures = {}
    for name, values in p_values.items():
        is_flagged = discoveries(values)
        figures[f"{name}: found"] = float(is_flagged[is_outlier].double().mean())
        figures[f"{name}: false"] = float((is_flagged & ~is_outlier).sum() / is_flagged.sum().clamp(min=1))
    return figures


def seconds(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work(*arguments)
    return (time.process_time() - start) / repeats


def costs(split: Split) -> dict[str, float]:
    """Return times as multiples of that of a plain calibration, or of its sets."""
    held_out, test, _ = split
    layer = ConformalLayer(progress=False)
    fit = seconds(layer.fit, *held_out)
    layer(test.z, test.output)
    sets = seconds(layer, test.z, test.output, repeats=5)
    # The first p-values also fit their levels.
    first = seconds(layer.p_values, *test)
    later = seconds(layer.p_values, *test)
    batch = Rows(*(values[:SMALL_BATCH] for values in test))
    batch_sets = seconds(layer, batch.z, batch.output, repeats=20)
    figures = {
        "p-values": later / sets,
        f"for {SMALL_BATCH} rows": seconds(layer.p_values, *batch, repeats=3) / batch_sets,
        "first call, in calibrations": (first - later) / fit,
    }
    if test.target.is_floating_point():
        layer = ConformalLayer(distribution=True, progress=False)
        figures["calibrating"] = seconds(layer.fit, *held_out) / fit
        figures["19 quantiles"] = seconds(layer.quantiles, test.z, test.output, LEVELS) / sets
    else:
        layer.p_values(test.z, test.output)
        figures["p-values of all labels"] = seconds(layer.p_values, test.z, test.output) / sets
    return figures


def chance_of_zero(seed: int) -> dict[str, float]:
    """Return how far ``cdf(0)`` is from the true chance, for Poisson counts that are zero two times in three."""
    generator = torch.Generator().manual_seed(seed)
    z = torch.randn(N_HELD_OUT + 5000, 4, generator=generator)
    rate = (0.6 * z[:, 0] - 1).exp()
    counts = torch.poisson(rate, generator=generator)
    layer = ConformalLayer(distribution=True, progress=False, seed=seed)
    layer.fit(z[:N_HELD_OUT], rate[:N_HELD_OUT], counts[:N_HELD_OUT])
    errors = layer.cdf(z[N_HELD_OUT:], rate[N_HELD_OUT:], 0) - (-rate[N_HELD_OUT:]).exp()
    return {"error of the mean": abs(float(errors.mean())), "mean error at an input": float(errors.abs().mean())}


def show_figures(title: str, runs: list[dict[str, float]], reduce: Callable[[list[float]], float]) -> None:
    figures = [f"{name} {reduce([run[name] for run in runs]):.3g}" for name in runs[0]]
    print(f"{title:18}" + "; ".join(figures), flush=True)


def show_losses(title: str, table: np.ndarray) -> None:
    print(f"{title:18}" + "".join(f"{loss:8.3f} ({gap:.3f})" for loss, gap in table.T), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(PROBLEMS), help=f"any of {', '.join(PROBLEMS)} (default: all)")
    parser.add_argument("--splits", type=int, default=5)
    args = parser.parse_args()
    if set(args.sets) - set(PROBLEMS) or args.splits < 1:
        parser.error(f"it needs a split or more, and sets among {', '.join(PROBLEMS)}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    show_figures("cdf(0), worst", [chance_of_zero(seed) for seed in range(args.splits)], max)
    print("For each set: the CRPS relative to that of one distribution (and the worst gap to a level), the mean shares")
    print("of outliers found and of false discoveries, and the worst of the times.")
    print(" " * 18 + "".join(f"{name:>16}" for name in METHODS))

    tables = []
    for name in args.sets:
        splits = []
        for trial in trials(PROBLEMS[name], N_HELD_OUT, args.splits):
            parts = (trial.calibration, trial.test, trial.training)
            splits.append(Split(*(Rows(z, output.squeeze(1), target) for z, output, target in parts)))
        if splits[0].test.target.is_floating_point():
            table = np.mean([losses(split) for split in splits], 0)
            table[0] /= table[0, 0]
            tables.append(table)
            show_losses(name, table)
            show_figures(name, [outliers_found(split) for split in splits], np.mean)
        show_figures(name, [costs(split) for split in splits], max)
    if tables:
        show_losses("mean", np.mean(tables, 0))


if __name__ == "__main__":
    main()
