"""A fitted calibrator in words, for summaries and warnings. Nothing reads these words back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_speedcp._calibrators.group_names import group_name
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._solver.quantile_regression import QuantileRegression

#: Turns the number of a group into the words that name it, such as ``'north'`` or ``class 3``.
GroupInWords = Callable[[int], str]

_GROUPS_SHOWN = 8


@dataclass(frozen=True)
class GroupSize:
    """A ``group`` has ``count`` calibration rows, or subjects' worth of them, and is calibrated at ``alpha``."""

    group: int
    count: int
    alpha: float


def percent(share: float) -> str:
    """Return a promised share with all of its digits, such as "97.5%"."""
    return f"{100 * share:.10g}%"


def listed(words: Sequence[str], most: int = _GROUPS_SHOWN) -> str:
    """Join ``words`` as a sentence does. Those after the first ``most`` are only counted."""
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    if len(words) > 1:
        return f"{', '.join(words[:-1])} and {words[-1]}"
    return "".join(words)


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


def what_cutoffs_depend_on(regression: QuantileRegression, has_difficulty: bool, has_kernel: bool) -> list[str]:
    """Return the terms of the fitted quantile, in words."""
    sample = regression.sample
    terms = []
    if regression.problem.design.n_groups > 1:
        terms.append(f"which of {regression.problem.design.n_groups:,} groups the input is in")
    if sample.groups is not None and sample.groups.ndim == 2:
        terms.append("the groups that the input is in")
    n_features = 0 if sample.features is None else sample.features.shape[1] - has_difficulty
    if n_features == 1:
        terms.append("1 feature of the input or its prediction")
    elif n_features > 1:
        terms.append(f"{n_features} features of the input or its prediction")
    if has_difficulty:
        terms.append("the input's learned difficulty")
    if has_kernel:
        terms.append("the errors at similar inputs")
    return terms


def dependence_line(terms: list[str]) -> str:
    """Return the line that says what makes one input's cutoff differ from another's."""
    if not terms:
        return "cutoffs depend on: nothing, so all inputs get the same"
    return f"cutoffs depend on: {listed(terms)}"


def where_it_holds(has_groups: bool, group_alpha: dict[int, float] | None, in_words: GroupInWords) -> str:
    """Say over which rows coverage is promised."""
    if not group_alpha:
        return "overall and in each group" if has_groups else "overall"
    exceptions = [f"{percent(1 - alpha)} in {in_words(group)}" for group, alpha in group_alpha.items()]
    return f"in each group (but {listed(exceptions)})"


def named_group(group: int) -> str:
    """Return the words for one of the user's groups."""
    return f"group {group_name(group)!r}"


def group_lines(sizes: list[GroupSize], in_words: GroupInWords, unit: str, effect: str) -> list[str]:
    """Say which groups are short of rows and with what ``effect``, and how far the others can be trusted."""
    sizes = sorted(sizes, key=lambda size: size.count)
    short = [size for size in sizes if size.count < rows_needed(size.alpha)]
    sufficient = [size for size in sizes if size.count >= rows_needed(size.alpha)]
    lines = []
    if sufficient:
        smallest = sufficient[0]
        spread = math.sqrt(smallest.alpha * (1 - smallest.alpha) / (smallest.count + 2))
        enough = "all" if not short else f"{len(sufficient):,}"
        lines.append(
            f"groups: {len(sizes):,}, of which {enough} have enough {unit}. The smallest of those, "
            f"{in_words(smallest.group)}, has {smallest.count:,}, so its coverage may be off by about {spread:.1%}"
        )
    if short:
        counts = [f"{in_words(size.group)} (has {size.count}, needs {rows_needed(size.alpha)})" for size in short]
        lines.append(f"short of {unit}: {listed(counts)}, so {effect}. Add {unit}, or merge groups")
    return lines


def why_infinite(
    cutoff: float,
    alpha: float,
    n_rows: int,
    groups: Tensor | None,
    calibration_groups: Tensor | None,
    in_words: GroupInWords,
) -> str:
    """Say why the cutoff of one test point, which has these ``groups``, is infinite."""
    name = "the calibration set"
    count = n_rows
    if groups is not None and calibration_groups is not None:
        if groups.ndim == 1:
            name = f"its {in_words(int(groups))}"
            count = int((calibration_groups == groups).sum())
        elif groups.any():
            columns = groups[0].nonzero()[:, 0].tolist()
            count, smallest = min((int(calibration_groups[:, column].sum()), column) for column in columns)
            name = f"its group {smallest}"

    needed = rows_needed(1 - alpha if cutoff < 0 else alpha)
    if count >= needed:
        return f"fewer than about {needed} calibration rows have groups and features as extreme as its own"
    return f"{name} has {count} calibration rows where alpha = {alpha:g} needs at least {needed}"
