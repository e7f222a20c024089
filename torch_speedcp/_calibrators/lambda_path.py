"""The public entry to the λ-path."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from torch_speedcp._calibrators.group_names import names_of, reading_order
from torch_speedcp._calibrators.inputs import Rows, check_number, check_rows
from torch_speedcp._calibrators.levels import check_width, levels
from torch_speedcp._solver.fitting.lambda_path import LambdaPath
from torch_speedcp._solver.kernels import KernelFunction, as_kernel
from torch_speedcp._solver.problem import centre_and_scale
from torch_speedcp._solver.quantile_regression import QuantileRegression, Sample

MAX_PATH_ROWS = 5000


def lambda_path(
    z: Any,
    scores: Any,
    groups: Any = None,
    features: Any = None,
    *,
    gamma: float,
    alpha: float = 0.1,
    kernel: str | KernelFunction = "rbf",
    lam_min: float | None = None,
    intercept: bool = True,
) -> LambdaPath:
    """Compute the exact kernel quantile regressions of ``scores`` on ``z``, for all λ from ``lam_min`` up.

    Args:
        z, scores, groups, features: the rows, as for ``SpeedCP.fit``. The groups' levels in ``eta`` come in the order
            of their labels or names.
        gamma, alpha, kernel, intercept: as for ``SpeedCP``.
        lam_min: the least penalty. None takes 0.01 over the scores' spread.

    Returns:
        A ``LambdaPath``, which has the knots and gives the coefficients at any λ.

    Example:
        >>> z = torch.randn(50, 2)
        >>> lambda_path(z, z[:, 0].abs(), gamma=0.5, lam_min=1.0).coefficients(2.0).v.shape
        torch.Size([50])
    """
    rows = _with_groups_in_order(check_rows(z, scores, groups, features))
    function = as_kernel(kernel)
    alpha = check_number(alpha, "alpha", 0, 1)
    gamma = check_number(gamma, "gamma", 0, math.inf)
    check_width(rows.groups, rows.features)
    if function is None:
        raise ValueError("kernel=None has no λ to vary; name a kernel")
    if len(rows) > MAX_PATH_ROWS:
        raise ValueError(
            f"z has {len(rows):,} rows, past the limit of {MAX_PATH_ROWS:,} for a path that stores every knot; "
            "pass a subsample, or fit SpeedCP at one lam"
        )
    if lam_min is None:
        lam_min = 0.01 / centre_and_scale(rows.scores, alpha, intercept)[1]
    lam_min = check_number(lam_min, "lam_min", 0, math.inf)
    sample = Sample(rows.z.to_dense().double(), rows.scores, rows.groups, rows.features, intercept)
    return LambdaPath(
        QuantileRegression(sample, levels(alpha, None, None, len(rows)), function, gamma, lam_min), lam_min
    )


def _with_groups_in_order(rows: Rows) -> Rows:
    """Number named groups alphabetically, since the order of their hashes would mean nothing in ``eta``."""
    if rows.groups is None or not names_of(rows.groups):
        return rows
    labels = rows.groups.tolist()
    place_of = {label: place for place, label in enumerate(sorted(set(labels), key=reading_order))}
    return replace(rows, groups=torch.tensor([place_of[label] for label in labels], device="cpu"))
