"""A fitted calibrator in words, for summaries and warnings. Nothing reads these words back."""

from __future__ import annotations

from torch import Tensor

from torch_speedcp._calibrators.group_names import group_name
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._solver.quantile_regression import QuantileRegression

BUILT_FROM = "an input's cutoff is built from:"


def method_and_rows(name: str, alpha: float, randomize: bool, n_calibration: int, n_tuning: int | None) -> list[str]:
    """Return a summary's first lines. ``n_tuning`` is None if the calibration rows also tuned."""
    randomised = "randomised" if randomize else "not randomised"
    tuned = "the same rows" if n_tuning is None else f"{n_tuning:,}"
    return [
        f"method: {name}, alpha = {alpha:g}, {randomised}",
        f"rows: {n_calibration:,} to calibrate, {tuned} to tune",
    ]


def pooled_method_and_rows(name: str, alpha: float, is_recall: bool, n_subjects: int, n_tuning: int) -> list[str]:
    """Return the first lines of the summary of a calibrator that pools the rows of each subject."""
    method = "risk control" if is_recall else f"{name} on pooled rows"
    return [
        f"method: {method}, alpha = {alpha:g}",
        f"rows: those of {n_subjects:,} subjects to calibrate, {n_tuning:,} rows to tune",
    ]


def parts_of_a_cutoff(regression: QuantileRegression, has_difficulty: bool, has_kernel: bool) -> str:
    """Say which terms the fitted quantile has."""
    sample = regression.sample
    design = regression.problem.design

    sloped_on = []
    n_features = 0 if sample.features is None else sample.features.shape[1] - has_difficulty
    if n_features == 1:
        sloped_on.append("1 feature of the input")
    elif n_features > 1:
        sloped_on.append(f"{n_features} features of the input")
    if sample.groups is not None and sample.groups.ndim == 2:
        sloped_on.append("the groups")
    if has_difficulty:
        sloped_on.append("a learned difficulty")

    levels = f"{design.n_groups} level(s)"
    if design.n_groups > 1:
        levels += ", one for each group"
    slopes = f"{design.dense.shape[1]} slope(s)"
    if sloped_on:
        slopes += f", on {' and '.join(sloped_on)}"
    terms = [levels, slopes]
    if has_kernel:
        terms.append("a kernel term, which follows the scores of similar inputs")
    return f"{BUILT_FROM} {'; '.join(terms)}"


def where_it_holds(has_groups: bool, group_alpha: dict[int, float] | None) -> str:
    """Say over which rows coverage is promised."""
    if group_alpha:
        by_name = {group_name(group): alpha for group, alpha in group_alpha.items()}
        return f"in each group, but at alpha = {by_name} in those groups"
    return "overall and in each group" if has_groups else "overall"


def why_infinite(
    cutoff: float, alpha: float, n_rows: int, groups: Tensor | None, calibration_groups: Tensor | None, is_latent: bool
) -> str:
    """Say why the cutoff of one test point, which has these ``groups``, is infinite."""
    name = "the calibration set"
    count = n_rows
    if groups is not None and calibration_groups is not None:
        if groups.ndim == 1:
            name = "its latent group" if is_latent else f"its group {group_name(int(groups))!r}"
            count = int((calibration_groups == groups).sum())
        elif groups.any():
            columns = groups[0].nonzero()[:, 0].tolist()
            count, smallest = min((int(calibration_groups[:, column].sum()), column) for column in columns)
            name = f"its group {smallest}"

    needed = rows_needed(1 - alpha if cutoff < 0 else alpha)
    if count >= needed:
        return f"fewer than about {needed} calibration rows have groups and features as extreme as its own"
    return f"{name} has {count} calibration rows where alpha = {alpha:g} needs at least {needed}"
