"""A test of whether new rows contradict a calibration, which may be read after every row.

One calibration's miss rate is not α but lies near it. Bounds on that rate are the null hypothesis. Against each bound
a few bets are started anew at every row, with stakes that sum to 1. Their total is a supermartingale, so by Ville's
inequality it ever reaches 1/δ with a chance of at most δ.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from torch_speedcp._solver.arrays import Floats

#: The chance of a false alarm is shared between the calibration's own error and the bets.
_UNLUCKY_CALIBRATION, _UNLUCKY_ROWS = 0.015, 0.03
#: The stake of the bets that start at row j is 1000/((j + 1000)(j + 1001)).
_EARLY_ROWS = 1000
N_BETS = 4


def bet(
    wealth: Floats, count: int, above: Floats, not_below: Floats, alpha: float, n: int, share: float
) -> tuple[Floats, bool]:
    """The logarithms of the bets' ``wealth`` after some more rows, and whether they raise the alarm.

    ``count`` rows came before, and ``n`` calibrated. ``above`` (m,) marks the scores above their cutoffs, and
    ``not_below`` also those that tie. This test has that ``share`` of the chance of a false alarm.
    """
    low, high = _miss_rates(alpha, n, share)
    null = np.array([high, high, high, low])
    other = np.array([*(high + (1 - high) * step for step in (0.04, 0.15, 0.5)), low / 6])
    missed = np.stack([above] * 3 + [not_below], 1)
    gains = np.where(missed, np.log(other / null), np.log1p(-other) - np.log1p(-null)).cumsum(0)
    start = np.arange(count, count + len(above)) + float(_EARLY_ROWS)
    stakes = np.log(_EARLY_ROWS / (start * (start + 1)))[:, None] - np.vstack([np.zeros(N_BETS), gains[:-1]])
    path = gains + np.logaddexp(wealth, np.logaddexp.accumulate(stakes, 0))
    total = np.logaddexp.reduce(path, 1) - math.log(N_BETS)
    return path[-1], bool(total.max() > -math.log(_UNLUCKY_ROWS * share))


@lru_cache(maxsize=1024)
def _miss_rates(alpha: float, n: int, share: float) -> tuple[float, float]:
    """Chernoff's bounds on the miss rate of a quantile of ``n`` rows."""
    surprise, ends = math.log(2 / (_UNLUCKY_CALIBRATION * share)) / max(n, 1), []
    for far in (1e-12, 1 - 1e-12):
        near = alpha
        for _ in range(50):
            middle = (near + far) / 2
            divergence = alpha * math.log(alpha / middle) + (1 - alpha) * math.log((1 - alpha) / (1 - middle))
            near, far = (middle, far) if divergence < surprise else (near, middle)
        ends.append(far)
    return ends[0], ends[1]
