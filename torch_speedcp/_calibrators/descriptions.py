"""A fit in words, for summaries and warnings."""

from __future__ import annotations

from torch import Tensor

from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._solver.quantile_regression import QuantileRegression

BUILT_FROM = "an input's cutoff is built from:"


def parts_of_a_cutoff(regression: QuantileRegression, has_difficulty: bool, has_kernel: bool) -> str:
    sample, design = regression.sample, regression.problem.design
    n_features = 0 if sample.features is None else sample.features.shape[1] - has_difficulty
    sloped = {
        f"{n_features} feature{'s' * (n_features > 1)} of the input": n_features > 0,
        "the groups": sample.groups is not None and sample.groups.ndim == 2,
        "a learned difficulty": has_difficulty,
    }
    follows = " and ".join(part for part, is_used in sloped.items() if is_used)
    parts = [
        f"{design.n_groups} level(s)" + ", one for each group" * (design.n_groups > 1),
        f"{design.dense.shape[1]} slope(s)" + f", on {follows}" * bool(follows),
        *["a kernel term, which follows the scores of similar inputs"] * has_kernel,
    ]
    return f"{BUILT_FROM} {'; '.join(parts)}"


def where_it_holds(has_groups: bool, group_alpha: dict[int, float] | None) -> str:
    if group_alpha:
        return f"in each group, but at alpha = {group_alpha} in those groups"
    return "overall and in each group" if has_groups else "overall"


def why_infinite(
    cutoff: float, alpha: float, n_rows: int, own: Tensor | None, known: Tensor | None, is_latent: bool
) -> str:
    """For a test point whose groups are ``own``, where those of the ``n_rows`` calibration rows are ``known``."""
    name, count, needed = "the calibration set", n_rows, rows_needed(1 - alpha if cutoff < 0 else alpha)
    if own is not None and known is not None and own.ndim == 1:
        name, count = "its latent group" if is_latent else f"its group {int(own)}", int((known == own).sum())
    elif own is not None and known is not None and own.any():
        count, column = min((int(known[:, column].sum()), column) for column in own[0].nonzero()[:, 0].tolist())
        name = f"its group {column}"
    if count >= needed:
        return f"fewer than about {needed} calibration rows have groups and features as extreme as its own"
    return f"{name} has {count} calibration rows where alpha = {alpha:g} needs at least {needed}"
