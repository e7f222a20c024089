"""The measures by which the benchmarks against other packages judge sets, and their tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from covmetrics import ERT
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier
from torch import Tensor

from benchmarks.quality import ALPHA, Rows

MAX_JUDGED_INPUTS = 24


class Verdict(NamedTuple):
    """How one method did on the test rows of one split.

    ``cost`` is the interval score, or the number of labels. ``gap`` is the mean distance of a band's coverage from
    1 − α. ``ert`` is the L1 excess risk of the target coverage (Braun et al.), as covmetrics estimates it.
    """

    coverage: float
    size: float
    cost: float
    gap: float
    ert: float
    seconds: float


def judged_features(inputs: Tensor, output: Tensor) -> np.ndarray:
    """Return what ERT's classifier sees: the raw inputs or their principal components, and the model's answer."""
    features = inputs.numpy()
    if features.shape[1] > MAX_JUDGED_INPUTS:
        features = PCA(MAX_JUDGED_INPUTS, random_state=0).fit_transform(features)
    lengths = inputs.norm(dim=1).numpy()
    if output.shape[1] == 1:
        return np.column_stack([features, lengths, output.numpy()])
    top = output.double().softmax(1).max(1)
    return np.column_stack([features, lengths, top.values.numpy(), top.indices.numpy()])


def judge(sets: Tensor, test: Rows, bands: Tensor, features: np.ndarray, seconds: float) -> Verdict:
    """``sets`` is a mask (m, n_classes) of labels, or the lower and upper bounds (m, 2)."""
    if test.is_classification:
        covered = sets[torch.arange(len(sets)), test.target]
        sizes = sets.sum(1).double()
        costs = sizes
    else:
        lower, upper = sets.double().T
        covered = (lower <= test.target) & (test.target <= upper)
        sizes = (upper - lower).clamp(min=0)
        costs = sizes + 2 / ALPHA * ((lower - test.target).clamp(min=0) + (test.target - upper).clamp(min=0))
    band_coverage = bands.bincount(covered.double()) / bands.bincount()
    # covmetrics' default classifier trains eight large models for each fold, and needs three more packages.
    measure = ERT(HistGradientBoostingClassifier, max_depth=3, max_iter=30, max_bins=32, min_samples_leaf=40)
    return Verdict(
        coverage=float(covered.double().mean()),
        size=float(sizes.mean()),
        cost=float(costs.mean()),
        gap=float((band_coverage - (1 - ALPHA)).abs().mean()),
        ert=float(measure.evaluate(features, covered.double().numpy(), ALPHA)),
        seconds=seconds,
    )


def mean_of(verdicts: Sequence[Verdict]) -> Verdict:
    return Verdict(*np.mean(verdicts, axis=0))


def standard_error_of(verdicts: Sequence[Verdict]) -> Verdict:
    return Verdict(*np.std(verdicts, axis=0, ddof=1) / len(verdicts) ** 0.5)


def show(title: str, table: dict[str, list[Verdict]]) -> None:
    """Print each method's means over the splits with their standard errors, and the spread of its coverage."""
    print(f"\n{title:24}" + "".join(f"{name:>17}" for name in Verdict._fields) + "   lowest, highest coverage")
    for method, verdicts in table.items():
        pairs = zip(mean_of(verdicts), standard_error_of(verdicts), strict=True)
        cells = "".join(f"{mean:9.3f} ± {error:.3f}" for mean, error in pairs)
        coverages = [verdict.coverage for verdict in verdicts]
        print(f"  {method:22}{cells}   {min(coverages):.3f}, {max(coverages):.3f}", flush=True)
