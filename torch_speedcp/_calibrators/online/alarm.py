"""A test of whether new rows contradict a calibration, which may be read after every batch.

One calibration's miss rate is not α but lies near it. Bounds on that rate are the null hypothesis. Against each bound
a few bets are started anew with every batch, with stakes that sum to 1 over all time. Their total wealth is a
supermartingale, so by Ville's inequality it ever reaches 1/δ with a chance of at most δ.

Only a batch's count of misses decides, since its rows may be sorted by series and not by time. Their order serves
only to name a row once the alarm has fired.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torch_speedcp._calibrators.online.groups import Flags, GroupTable, Members
from torch_speedcp._solver.arrays import Floats

#: The chances of a false alarm from an unlucky calibration and from unlucky new rows. They sum to less than 5%.
_UNLUCKY_CALIBRATION = 0.015
_UNLUCKY_ROWS = 0.03
#: The stakes of the rows from number j on add up to 1000/(j + 1000).
_EARLY_ROWS = 1000
#: Three bets are on a miss rate that lies these shares of the way from its upper bound to 1. The fourth is on a rate
#: that is this share of its lower bound.
_MORE_MISSES = np.array([0.04, 0.15, 0.5])
_FEWER_MISSES = 1 / 6
N_BETS = 4

#: A group's rows so far, and the logarithm of each bet's wealth.
BETS = np.dtype([("n_rows", np.float64), ("wealth", np.float64, N_BETS)])
#: A group's α and calibration rows, its share of the chance of a false alarm, and what ``log_gains`` returns.
_TEST = np.dtype([("alpha", np.float64), ("n", np.int64), ("share", np.float64), ("gains", np.float64, (2, N_BETS))])


class Misses(NamedTuple):
    """Which scores lie ``above`` the calibration's cutoffs, and which are ``not_below``, that is, above or tied.

    A tie counts against whichever bet it could help.
    """

    above: Flags
    not_below: Flags


class Scan(NamedTuple):
    """The bets' log-``wealth`` after some rows, whether they ``fired``, and at which ``row``, or else the last."""

    wealth: Floats
    fired: bool
    row: int


@dataclass(frozen=True)
class Alarm:
    """The ``tests`` of some groups, for one column of scores. It never changes, since the caller keeps the bets."""

    tests: GroupTable

    @staticmethod
    def for_groups(members: Members, row_alphas: Floats, share: float) -> Alarm:
        """Return a test for each group of calibration rows. They divide this ``share`` of the false alarms evenly."""
        tests = np.zeros(len(members.keys), _TEST)
        tests["n"] = members.sizes
        tests["alpha"][members.slots] = row_alphas[members.rows]
        tests["share"] = share / max(1, len(tests))
        for test in tests:
            test["gains"] = log_gains(float(test["alpha"]), int(test["n"]), float(test["share"]))
        return Alarm(GroupTable(members.keys, tests))

    def read(self, bets: GroupTable, members: Members, misses: Misses) -> tuple[GroupTable, Flags]:
        """Return the ``bets`` after one batch, and which of its groups raise the alarm. New groups are not tested."""
        tests = self.tests.at(members.keys)
        records = bets.at(members.keys)
        sizes = members.sizes
        n_missed = np.column_stack([members.sums(misses.above)] * (N_BETS - 1) + [members.sums(misses.not_below)])
        gains = n_missed * tests["gains"][:, 1] + (sizes[:, None] - n_missed) * tests["gains"][:, 0]
        records["wealth"][records["n_rows"] == 0] = -np.inf
        records["wealth"] = gains + np.logaddexp(records["wealth"], _log_stake(records["n_rows"], sizes)[:, None])
        records["n_rows"] += sizes
        is_tested = tests["n"] > 0
        fired = np.zeros(len(sizes), bool)
        fired[is_tested] = _is_rich(records["wealth"][is_tested], tests["share"][is_tested])
        return bets.with_records(members.keys[is_tested], records[is_tested]), fired

    def first_row(self, bets: GroupTable, members: Members, misses: Misses, slot: int) -> int:
        """Return the row of a batch at which a group's alarm fires, if the rows are in the order of time.

        ``bets`` are those from before the batch, and ``slot`` is the group's place among the ``members``' keys.
        """
        key = members.keys[slot : slot + 1]
        (test,) = self.tests.at(key)
        (record,) = bets.at(key)
        rows = members.rows[members.slots == slot]
        wealth = record["wealth"] if record["n_rows"] else np.full(N_BETS, -np.inf)
        scan = bet(
            wealth,
            record["n_rows"],
            misses.above[rows],
            misses.not_below[rows],
            test["alpha"],
            test["n"],
            test["share"],
        )
        return int(rows[scan.row])


def bet(wealth: Floats, count: int, above: Flags, not_below: Flags, alpha: float, n: int, share: float) -> Scan:
    """Place the bets row by row, as if each row were a batch.

    ``count`` rows came before and left the log-``wealth``. ``n`` rows calibrated, and this test has that ``share`` of
    the chance of a false alarm.
    """
    if_covered, if_missed = log_gains(alpha, n, share)
    missed = np.column_stack([above] * (N_BETS - 1) + [not_below])
    gains = np.where(missed, if_missed, if_covered).cumsum(0)
    earlier_gains = np.vstack([np.zeros(N_BETS), gains[:-1]])
    stakes = _log_stake(count + np.arange(len(above), dtype=float), 1)[:, None] - earlier_gains
    path = gains + np.logaddexp(wealth, np.logaddexp.accumulate(stakes, 0))
    is_rich = _is_rich(path, share)
    row = int(is_rich.argmax()) if is_rich.any() else len(above) - 1
    return Scan(path[-1], bool(is_rich.any()), row)


@lru_cache(maxsize=1024)
def log_gains(alpha: float, n: int, share: float) -> Floats:
    """Return the logarithm of each bet's factor (2, N_BETS): for a row that is covered, and for one that is missed."""
    surprise = math.log(2 / (_UNLUCKY_CALIBRATION * share)) / max(n, 1)
    low = _chernoff_bound(alpha, surprise, 1e-12)
    high = _chernoff_bound(alpha, surprise, 1 - 1e-12)
    null = np.array([high, high, high, low])
    wagered = np.append(high + (1 - high) * _MORE_MISSES, low * _FEWER_MISSES)
    return np.stack([np.log1p(-wagered) - np.log1p(-null), np.log(wagered / null)])


def _log_stake(n_earlier: Floats, n_rows: np.ndarray | int) -> Floats:
    """Return the logarithm of what is staked on ``n_rows`` rows that follow ``n_earlier`` ones."""
    start = n_earlier + _EARLY_ROWS
    return np.log(_EARLY_ROWS * n_rows / (start * (start + n_rows)))


def _is_rich(wealth: Floats, share: Floats | float) -> Flags:
    """Return whether the bets' mean wealth has passed Ville's bound, which fires the alarm."""
    mean_wealth = np.logaddexp.reduce(wealth, 1) - math.log(N_BETS)
    return mean_wealth > -np.log(_UNLUCKY_ROWS * share)


def _chernoff_bound(alpha: float, surprise: float, far: float) -> float:
    """Return the rate between α and ``far`` whose Kullback-Leibler divergence from α is ``surprise``, by bisection."""
    near = alpha
    for _ in range(50):
        middle = (near + far) / 2
        divergence = alpha * math.log(alpha / middle) + (1 - alpha) * math.log((1 - alpha) / (1 - middle))
        if divergence < surprise:
            near = middle
        else:
            far = middle
    return far
