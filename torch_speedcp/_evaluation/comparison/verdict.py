"""The sentence that says which method to use.

Methods are ruled out in three rounds, and those that are left cannot be told apart:

1. A method goes if it clearly covers too little, overall or in a group, where another clearly covers more
   and is no worse in its own worst group.
2. A method goes if it clearly has more infinite sets than another.
3. A method goes if another clearly has a lower interval score or, for labels, clearly has smaller sets.

"Clearly" is a one-sided test on the paired differences. The tests share one error rate (Bonferroni), so that luck in
the test rows rules a method out at most one time in twenty. The verdict is on these calibrations, which are those
that the same options and data will give again. Other calibration rows would give slightly different ones.
"""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

from torch_speedcp._evaluation.comparison.estimates import LEAST_UNITS, Estimates, Group, Mean

_ERROR_RATE = 0.05
# Very many test rows would also detect what only the draw of the calibration rows has caused. So a difference must be
# of some size too: a quarter more misses than are allowed, or a cost that is higher by a fiftieth.
_LEAST_EXCESS_OF_MISSES = 0.25
_LEAST_EXCESS_OF_COST = 0.02
_LEAST_EXCESS_OF_INFINITE = 0.001


class _Reason(NamedTuple):
    """Why a method is worse than the ``rival``. The ``link`` is the word that joins the rival's name to the text."""

    text: str
    link: str
    rival: int


#: Takes a method and a rival, and returns why the rival is clearly better, or None.
Objection = Callable[[int, int], _Reason | None]


def verdict(estimates: Estimates) -> str:
    """Return one sentence: which method to use and why, or that the test rows cannot tell the methods apart."""
    names = estimates.methods
    test_data = f"{estimates.coverage.n_units:,} test {estimates.unit_kind}"
    if len(names) == 1:
        return f"Use {names[0]}, which is the only one of the methods that fits these options."
    if estimates.coverage.n_units < LEAST_UNITS:
        return f"The {test_data} cannot tell the methods apart; that takes at least {LEAST_UNITS}."

    tests = _Tests(estimates)
    left = list(range(len(names)))
    ruled_out: dict[int, list[_Reason]] = {}
    for objection in (tests.covers_too_little, tests.has_more_infinite_sets, tests.costs_more):
        reasons = {method: _reasons_against(method, objection, left) for method in left}
        if all(reasons.values()):  # each is the worse one somewhere, so this round decides nothing
            continue
        left = [method for method in left if not reasons[method]]
        ruled_out |= {method: reasons[method] for method in reasons if reasons[method]}

    if not ruled_out:
        return f"The {test_data} cannot tell the methods apart{tests.caveat(left)}."
    chosen = " or ".join(f'"{names[method]}"' for method in left)
    if len(left) > 1:
        chosen += f", which the test {estimates.unit_kind} cannot tell apart"
    clauses = [_clause(against, left, names) for against in ruled_out.values()]
    return f"Use {chosen}: {'; '.join(clauses)}{tests.caveat(left)}."


def _reasons_against(method: int, objection: Objection, rivals: list[int]) -> list[_Reason]:
    reasons = [objection(method, rival) for rival in rivals if rival != method]
    return [reason for reason in reasons if reason is not None]


def _clause(reasons: list[_Reason], chosen: list[int], names: list[str]) -> str:
    """Return one of the reasons in words: if possible, one that compares with a chosen method."""
    reason = next((reason for reason in reasons if reason.rival in chosen), reasons[0])
    if chosen == [reason.rival]:
        return reason.text
    return f'{reason.text} {reason.link} "{names[reason.rival]}"'


class _Tests:
    """The tests of one comparison. Half of the error rate goes to coverage, and half to the other two rounds."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates
        self._names = [f'"{name}"' for name in estimates.methods]
        self._everything = estimates.all_rows()
        self._groups = [self._everything, *estimates.large_groups()]
        n_methods = len(estimates.methods)
        n_pairs = n_methods * (n_methods - 1)
        self._coverage_rate = _ERROR_RATE / 2 / (n_pairs * len(self._groups))
        self._cost_rate = _ERROR_RATE / 2 / (n_pairs * 2)

    def covers_too_little(self, method: int, rival: int) -> _Reason | None:
        if self._largest_shortfall(rival) > self._largest_shortfall(method):
            return None
        for group in self._shortfalls(method):
            coverage = group.coverage
            if _is_clearly_above(coverage, rival, method, self._coverage_rate):
                text = f"{self._names[method]} covers only {coverage.values[method]:.2f} {self._where(group)}"
                return _Reason(f"{text}, against {coverage.values[rival]:.2f}", "for", rival)
        return None

    def has_more_infinite_sets(self, method: int, rival: int) -> _Reason | None:
        infinite = self._estimates.infinite
        if not _is_clearly_above(infinite, method, rival, self._cost_rate):
            return None
        # Where there is nothing to go by, a randomised method makes some sets empty, which is no better than infinite.
        empty = self._estimates.empty.values
        if infinite.values[method] + empty[method] < infinite.values[rival] + empty[rival] + _LEAST_EXCESS_OF_INFINITE:
            return None
        text = f"{infinite.values[method]:.1%} of the sets of {self._names[method]} are infinite"
        return _Reason(f"{text}, against {infinite.values[rival]:.1%}", "for", rival)

    def costs_more(self, method: int, rival: int) -> _Reason | None:
        """Return a reason against ``method`` if its sets or its interval score are clearly larger than the rival's."""
        estimates = self._estimates
        cost = estimates.cost
        is_large = cost.values[method] > (1 + _LEAST_EXCESS_OF_COST) * cost.values[rival] > 0
        if not (is_large and _is_clearly_above(cost, method, rival, self._cost_rate)):
            return None
        excess = cost.values[method] / cost.values[rival] - 1
        if estimates.cost_kind == "interval score":
            return _Reason(f"{self._names[method]} has a {excess:.0%} higher interval score", "than", rival)
        # Sets that are smaller because they miss more often than they may are no better.
        rival_is_short = estimates.coverage.values[rival] < estimates.target - estimates.coverage.errors[rival]
        if rival_is_short and _is_clearly_above(estimates.coverage, method, rival, _ERROR_RATE):
            return None
        return _Reason(f"{self._names[method]} has {excess:.0%} larger sets", "than", rival)

    def caveat(self, chosen: list[int]) -> str:
        """Return a clause that says where even the chosen methods clearly cover too little, or an empty string."""
        shortfalls = [self._shortfalls(method) for method in chosen]
        if not all(shortfalls):
            return ""
        # That all rows are short is the graver news, since it speaks against the guarantee itself.
        if all(self._everything in groups for groups in shortfalls):
            best = max(self._everything.coverage.values[method] for method in chosen)
            return f"; but coverage is at most {best:.2f} overall, so the held-out rows are too few, or unlike these"
        clauses = [
            f"{self._names[method]} covers only {groups[0].coverage.values[method]:.2f} {self._where(groups[0])}"
            for method, groups in zip(chosen, shortfalls, strict=True)
        ]
        return f"; but {', and '.join(clauses)}"

    def _largest_shortfall(self, method: int) -> float:
        return max(group.target - group.coverage.values[method] for group in self._groups)

    def _shortfalls(self, method: int) -> list[Group]:
        """Return the groups in which a method clearly covers too little, the worst first."""
        short = []
        for group in self._groups:
            shortfall = group.target - group.coverage.values[method]
            is_large = shortfall > _LEAST_EXCESS_OF_MISSES * (1 - group.target)
            if is_large and shortfall > _margin(group.coverage.errors[method], group.coverage, self._coverage_rate):
                short.append(group)
        return sorted(short, key=lambda group: group.coverage.values[method] - group.target)

    def _where(self, group: Group) -> str:
        if group is self._everything:
            return "overall"
        name = f'"{group.name}"' if isinstance(group.name, str) else group.name
        return f"in {self._estimates.group_kind} {name}"


def _is_clearly_above(mean: Mean, higher: int, lower: int, error_rate: float) -> bool:
    difference = mean.values[higher] - mean.values[lower]
    return difference > _margin(mean.difference_errors[higher][lower], mean, error_rate)


def _margin(standard_error: float, mean: Mean, error_rate: float) -> float:
    """Return what luck exceeds with the chance ``error_rate``. The second term turns the normal quantile into t's."""
    quantile = NormalDist().inv_cdf(1 - error_rate)
    return standard_error * (quantile + (quantile**3 + quantile) / (4 * max(1, mean.n_units - 1)))
