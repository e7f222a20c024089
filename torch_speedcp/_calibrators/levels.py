"""Levels of miscoverage by group, the duals and the numbers of rows that they allow, and the limits on Φ."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import group_name, group_number
from torch_speedcp._calibrators.inputs import as_vector, check_number, require_length

MAX_COLUMNS = 2000
_ROWS_FOR_A_SLOPE = 7


def check_group_alpha(group_alpha: Mapping[Any, float] | None) -> dict[Any, float] | None:
    """Return the option with whole numbers and plain strings as its keys."""
    if not group_alpha:
        return None
    if not isinstance(group_alpha, Mapping):
        raise ValueError(f"group_alpha must map the labels or names of groups to their alpha, not {group_alpha!r}")
    checked = {}
    for group, alpha in group_alpha.items():
        name = group_name(group_number(group, "group_alpha"))
        checked[name] = check_number(alpha, f"group_alpha[{name!r}]", 0, 1)
    return checked


def levels(alpha: float, group_alpha: dict[Any, float] | None, groups: Tensor | None, n_rows: int) -> Tensor:
    """Return each row's α. The keys of ``group_alpha`` are the groups' numbers or names."""
    level = torch.full((n_rows,), alpha, dtype=torch.float64, device="cpu")
    if group_alpha and groups is not None:
        for group, value in group_alpha.items():
            level[groups == group_number(group)] = value
    return level


def check_duals(u: Any, alpha: Tensor) -> Tensor:
    u = as_vector(u, "u")
    require_length(u, "u", len(alpha))
    if (np.abs(u.numpy() + alpha.numpy() - 0.5) < 0.5 - 1e-6).all():
        return u
    u, low, high = u.numpy(), -alpha.numpy(), 1 - alpha.numpy()
    # A float32 0.9 is not quite 1 − 0.1, and yet means it.
    for end in (low, high):
        u = np.where(u == end.astype(np.float32), end, u)
    for row in np.flatnonzero((u < low - 1e-12) | (u > high + 1e-12)):
        raise ValueError(f"u must lie in [{low[row]:g}, {high[row]:g}], but is {u[row]} in row {row}")
    return torch.from_numpy(u)


def rows_needed(alpha: float) -> int:
    """The least n with (n + 1)·α ≥ 1, below which the deterministic cutoff is infinite."""
    return math.ceil(1 / alpha - 1 - 1e-9)


def supports_a_slope(n_rows: int, alpha: float) -> bool:
    """A slope makes cutoffs infinite unless some multiples of 1/α rows lie on each side of the quantile."""
    return n_rows * min(alpha, 1 - alpha) >= _ROWS_FOR_A_SLOPE - 1e-9


def check_width(groups: Tensor | None, features: Tensor | None) -> None:
    width = 1 if groups is None else len(groups.unique()) if groups.ndim == 1 else 1 + groups.shape[1]
    width += 0 if features is None else features.shape[1]
    if width > MAX_COLUMNS:
        raise ValueError(
            f"groups and features make {width:,} linear columns, past the limit of {MAX_COLUMNS:,}; "
            "merge small groups, or pass wide features as z"
        )
