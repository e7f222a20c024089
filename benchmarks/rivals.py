"""Our sets beside those of MAPIE, crepes, a conformalised quantile forest and TorchCP, on the same rows.

    python -m benchmarks.rivals [--splits 10] [--cache outputs/rivals] [SET ...]

It needs the benchmarks extra, and no download. The networks and most tables are those of benchmarks/quality.py. The
networks' outputs and the rivals' results are kept in the cache, so a second run repeats only our own methods. Delete
the cache after a change to a rival, to its package or to a measure. For graphs, see benchmarks/graphs.py.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks import rival_methods
from benchmarks.judging import Verdict, judge, judged_features, mean_of, show
from benchmarks.quality import ALPHA, PROBLEMS, Outputs, Problem, Rows, Trial, outputs_of, random_split, trial_of
from torch_speedcp import ConformalLayer
from torch_speedcp.baselines import SplitCP

N_HELD_OUT = 1000
MAX_TEST = 2000
REFERENCE = "split conformal"

#: These tables were added after our defaults and the learned score had been settled, and nothing was tuned on them.
FRESH_PROBLEMS = {
    "wealth": Problem("wooldridge/k401ksubs", "nettfa"),
    "deliveries": Problem("modeldata/deliveries", "time_to_delivery"),
    "survey_words": Problem("carData/GSSvocab", "vocab"),
    "injuries": Problem("DAAG/nassCDS", "injSeverity", "dead caseid", numbered_classes=True),
    "leaves": Problem("modeldata/leaf_id_flavia", "species", "apex base shape", epochs=60),
    "cells": Problem("modeldata/cells", "class", "case"),
}
ALL_PROBLEMS = PROBLEMS | FRESH_PROBLEMS

Method = Callable[[Trial, int], Tensor]
Table = dict[str, list[Verdict]]


def ours(trial: Trial, seed: int, **options: Any) -> Tensor:
    test = trial.test
    task = "classification" if test.is_classification else "regression"
    layer = ConformalLayer(alpha=ALPHA, task=task, seed=seed, progress=False, **options)
    layer.fit(*trial.calibration, training=trial.training if options.get("score") == "learned" else None)
    sets = layer(test.embedding, test.output)
    if test.is_classification:
        return sets.mask
    return torch.column_stack([sets.lower.flatten(), sets.upper.flatten()])


OUR_METHODS: dict[str, Method] = {"ours, learned": partial(ours, score="learned"), "ours, default": ours}
INTERVAL_RIVALS: dict[str, Method] = {
    "quantile forest": rival_methods.quantile_forest,
    "MAPIE, conditional": rival_methods.mapie_intervals,
    "crepes, normalised": rival_methods.crepes_normalised,
    "crepes, Mondrian": rival_methods.crepes_mondrian_intervals,
    REFERENCE: partial(ours, calibrator=SplitCP()),
}
LABEL_RIVALS: dict[str, Method] = {
    "TorchCP, RAPS": rival_methods.torchcp_raps,
    "MAPIE, conditional": rival_methods.mapie_labels,
    "crepes, Mondrian": rival_methods.crepes_mondrian_labels,
    REFERENCE: partial(ours, calibrator=SplitCP()),
}


def cached(path: Path, compute: Callable[[], Any]) -> Any:
    """Return the tensors and builtins in the file at ``path``, which ``compute`` fills if it is missing."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".partial")
        torch.save(compute(), draft)
        draft.replace(path)
    with torch.serialization.safe_globals([Outputs, Rows, Verdict]):
        return torch.load(path, weights_only=True)


def compare(name: str, outputs: Outputs, n_splits: int, cache: Path) -> Table:
    """Run every method on the same splits of one network's held-out rows."""
    features = judged_features(outputs.inputs, outputs.held_out.output)

    def run(method: Method, seed: int) -> Verdict:
        torch.manual_seed(seed)
        calibration, test = random_split(len(outputs.bands), N_HELD_OUT)
        test = test[:MAX_TEST]
        trial = trial_of(outputs, calibration, test)
        start = time.process_time()
        sets = method(trial, seed)
        return judge(sets, trial.test, trial.cells, features[test], time.process_time() - start)

    table = {title: [run(method, seed) for seed in range(n_splits)] for title, method in OUR_METHODS.items()}
    rivals = LABEL_RIVALS if outputs.held_out.is_classification else INTERVAL_RIVALS
    for title, method in rivals.items():
        paths = [cache / name / f"{title}, split {seed}.pt" for seed in range(n_splits)]
        table[title] = [cached(path, partial(run, method, seed)) for seed, path in enumerate(paths)]
    return relative_to_split_conformal(table)


def relative_to_split_conformal(table: Table) -> Table:
    reference = mean_of(table[REFERENCE])

    def relative(verdict: Verdict) -> Verdict:
        return verdict._replace(size=verdict.size / reference.size, cost=verdict.cost / reference.cost)

    return {title: [relative(verdict) for verdict in verdicts] for title, verdicts in table.items()}


def summarise(title: str, tables: list[Table]) -> None:
    """Print the means over the tables, and on how many of them each rival beats each of our methods."""
    if not tables:
        return
    means = {}
    for method in tables[0]:
        by_split = zip(*(table[method] for table in tables), strict=True)
        means[method] = [mean_of(verdicts) for verdicts in by_split]
    show(f"{title} ({len(tables)})", means)
    for rival in [method for method in means if method not in OUR_METHODS]:
        for our_method in OUR_METHODS:
            pairs = [(mean_of(table[rival]), mean_of(table[our_method])) for table in tables]
            cheaper = sum(theirs.cost < mine.cost for theirs, mine in pairs)
            by_gap = sum(theirs.gap < mine.gap for theirs, mine in pairs)
            by_ert = sum(theirs.ert < mine.ert for theirs, mine in pairs)
            print(f"  {rival} beats {our_method} in cost on {cheaper}, in gap on {by_gap}, in ERT on {by_ert}")


def main() -> None:
    known = ", ".join(ALL_PROBLEMS)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(ALL_PROBLEMS), help=f"any of {known} (default: all)")
    parser.add_argument("--splits", type=int, default=10, help="splits of the held-out rows (default: 10)")
    parser.add_argument("--cache", type=Path, default=Path("outputs/rivals"), help="default: outputs/rivals")
    args = parser.parse_args()
    if set(args.sets) - set(ALL_PROBLEMS) or args.splits < 2:
        parser.error(f"it needs two splits or more, and sets among {known}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("The cost is the interval score, or the number of labels. Size and cost are relative to split conformal's.")

    tables_by_kind: dict[str, dict[str, Table]] = {"intervals": {}, "labels": {}}
    with threadpool_limits(1):
        for name in args.sets:
            outputs = cached(args.cache / name / "network.pt", partial(outputs_of, ALL_PROBLEMS[name]))
            table = compare(name, outputs, args.splits, args.cache)
            show(name, table)
            kind = "labels" if outputs.held_out.is_classification else "intervals"
            tables_by_kind[kind][name] = table
    for kind, tables in tables_by_kind.items():
        summarise(f"{kind}, all", list(tables.values()))
        summarise(f"{kind}, fresh", [table for name, table in tables.items() if name in FRESH_PROBLEMS])


if __name__ == "__main__":
    main()
