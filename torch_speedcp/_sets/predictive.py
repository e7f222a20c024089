"""Answers requests for quantiles and the CDF from the distribution that a calibration holds."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_speedcp._common.warning import warn
from torch_speedcp._sets.distribution import Distribution
from torch_speedcp._sets.rows import Predictions, checked_points
from torch_speedcp._sets.task_types.regression import Regression


def quantiles(calibration: Any, rows: Predictions, levels: Any) -> Tensor:
    distribution, task = _distribution(calibration, rows)
    return distribution.quantiles(task, calibration.columns.calibrators[0], checked_points(rows), levels)


def cdf(calibration: Any, rows: Predictions, values: Any) -> Tensor:
    distribution, task = _distribution(calibration, rows)
    return distribution.cdf(task, calibration.columns.calibrators[0], checked_points(rows), values)


def _distribution(calibration: Any, rows: Predictions) -> tuple[Distribution, Regression]:
    if not isinstance(calibration.task, Regression):
        raise ValueError("quantiles and cdf are for regression; for a classifier's labels, use p_values")
    if calibration.distribution is None:
        raise ValueError("quantiles and cdf need a calibration with distribution=True; pass it, and calibrate again")
    if calibration.updates.trackers:
        warn("update does not move quantiles and cdf, which are still the original calibration's.")
    calibration.require_outputs(rows)
    return calibration.distribution, calibration.task
