"""The public entry to the λ-path."""

from __future__ import annotations

import math
from typing import Any

from torch_speedcp._calibrators.inputs import check_number, check_rows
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
    """The exact kernel quantile regressions of ``scores`` on ``z`` for all λ from ``lam_min`` up.

    The arguments are those of ``SpeedCP``. ``lam_min`` defaults to 0.01 over the scores' spread.
    """
    rows, function = check_rows(z, scores, groups, features), as_kernel(kernel)
    alpha, gamma = check_number(alpha, "alpha", 0, 1), check_number(gamma, "gamma", 0, math.inf)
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
