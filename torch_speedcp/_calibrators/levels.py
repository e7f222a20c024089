"""Each row's miscoverage α, and what follows from it: the range of its dual, and the number of rows needed.

The limit on the number of linear features is here too.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import group_name, group_number
from torch_speedcp._calibrators.inputs import as_vector, check_number, require_length

#: The largest number of linear features, with the groups' indicators.
MAX_COLUMNS = 2000
#: A slope needs so many rows, on average, beyond the quantile.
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
    """Return a user's duals ``u`` as a vector, after checking that each lies in [−α, 1 − α] for its row's α."""
    u = as_vector(u, "u")
    require_length(u, "u", len(alpha))
    duals = u.numpy()  # NumPy is quicker on the few numbers of a request
    alphas = alpha.numpy()
    are_well_inside = np.abs(duals + alphas - 0.5) < 0.5 - 1e-6
    if are_well_inside.all():
        return u

    low = -alphas
    high = 1 - alphas
    # A float32 0.9 is not quite 1 − 0.1, and yet means it.
    for end in (low, high):
        duals = np.where(duals == end.astype(np.float32), end, duals)
    is_outside = (duals < low - 1e-12) | (duals > high + 1e-12)
    if is_outside.any():
        row = is_outside.argmax()
        raise ValueError(f"u must lie in [{low[row]:g}, {high[row]:g}], but is {duals[row]} in row {row}")
    return torch.from_numpy(duals)


def rows_needed(alpha: float) -> int:
    """Return the least n with (n + 1)·α ≥ 1. With fewer rows the deterministic cutoff is infinite."""
    return math.ceil(1 / alpha - 1 - 1e-9)


def supports_a_slope(n_rows: int, alpha: float) -> bool:
    """Return whether there are rows enough for a linear feature. With too few, it makes cutoffs infinite."""
    return n_rows * min(alpha, 1 - alpha) >= _ROWS_FOR_A_SLOPE - 1e-9


def check_width(groups: Tensor | None, features: Tensor | None) -> None:
    """Refuse groups and features that would make too many linear columns."""
    if groups is None:
        width = 1  # the intercept
    elif groups.ndim == 1:
        width = len(groups.unique())
    else:
        width = 1 + groups.shape[1]
    if features is not None:
        width += features.shape[1]
    if width > MAX_COLUMNS:
        raise ValueError(
            f"groups and features make {width:,} linear columns, past the limit of {MAX_COLUMNS:,}; "
            "merge small groups, or pass wide features as z"
        )
