"""The engine's tableau for one problem, with some of the elbow's equations solved in advance."""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.problem import Problem

#: From this many groups on, their levels are eliminated through keys.
MANY_GROUPS = 16
# Past this condition number, one refinement no longer makes a product with the inverse as good as a factorisation.
_ILL_CONDITIONED = 1e9
# A refined product with the inverse saves calls, and costs three times the arithmetic.
_INVERTED_UP_TO = 256


def choose_keys(problem: Problem, position: Floats, in_elbow: Mask) -> Indices:
    """For each group, if there are many, the point of its elbow that is furthest from leaving it."""
    if problem.design.n_groups < MANY_GROUPS:
        return np.arange(0)
    elbow, group = np.flatnonzero(in_elbow), problem.design.group.numpy()
    elbow = elbow[np.abs(position[elbow] - 0.5).argsort(kind="stable")]
    return elbow[np.unique(group[elbow], return_index=True)[1]]


class Tableau:
    """With nothing eliminated x = (η, v), y = (−Φᵀv, ρ), and T = −[[0, Φᵀ], [Φ, K]]. An elimination swaps x and y.

    ``keys`` is empty, or one point of the elbow for each group. Its residual fixes the group's level and its dual the
    group's balance, so both go without a factorisation, as in generalised upper bounding (Dantzig and Van Slyke).
    The indices ``basic`` are then eliminated together, by a system whose size does not depend on the groups.
    """

    def __init__(self, problem: Problem, keys: Indices, basic: slice = slice(0)) -> None:
        self._problem, self._keys, self._basic = problem, problem.design.width + keys, basic
        #: Which of the W − 1 indices are eliminated.
        self.eliminated = np.zeros(problem.design.width + len(problem), dtype=bool)
        self.eliminated[: len(keys)] = self.eliminated[self._keys] = self.eliminated[basic] = True
        self.coupling = self._keyed(problem.saddle_columns(np.arange(len(self.eliminated))[basic]))
        self.system = self.coupling[:, basic].copy()
        self._factors, is_large = None, len(self.system) > _INVERTED_UP_TO
        if not is_large:
            self.inverse = torch.linalg.inv_ex(torch.from_numpy(-self.system)).inverse.contiguous().numpy()
        if is_large or _norm(self.system) * _norm(self.inverse) > _ILL_CONDITIONED:
            self._factors = torch.linalg.lu_factor_ex(torch.from_numpy(-self.system.T))[:2]

    def response(self, push: Floats) -> Floats:
        """The change in every y when ``push`` (m, W) is taken from every equation."""
        response = self._keyed(push)
        if self._factors is not None:
            rows, basic = np.atleast_2d(response), self._basic
            rows[:, basic] = torch.linalg.lu_solve(*self._factors, torch.from_numpy(rows[:, basic].T)).numpy().T
            for others in (slice(basic.start), slice(basic.stop, None)):
                rows[:, others] += product(rows[:, basic], self.coupling[:, others])
        elif self.system.size:
            response[..., self._basic] = eliminate(response, self._basic, self.system, self.inverse, self.coupling)
        return response

    def columns(self, _: Indices, index: Indices) -> Floats:
        """The engine's ``Columns``."""
        push, eliminated = self._problem.saddle_columns(index), self.eliminated[index]
        if np.count_nonzero(eliminated):
            # There x is ρ, which acts on its own equation alone.
            push[eliminated] = 0
            push[eliminated, index[eliminated]] = 1
        return self.response(push)

    def _keyed(self, push: Floats) -> Floats:
        if len(self._keys) == 0:
            return np.negative(push)
        keys, design, rows = self._keys, self._problem.design, np.atleast_2d(push)
        response, loads = np.negative(rows), rows[:, : len(keys)]
        loaded = np.flatnonzero(loads.any(0))
        response += product(loads[:, loaded], self._problem.saddle_columns(keys[loaded]))
        levels = response.take(keys, 1)
        response[:, design.width : -1] -= levels.take(design.group.numpy(), 1)
        response[:, : len(keys)], response[:, keys] = levels, -loads
        return response.reshape(push.shape)


def _norm(matrix: Floats) -> float:
    return float(np.abs(matrix).sum(1).max(initial=0))


def eliminate(response: Floats, basic: slice, system: Floats, inverse: Floats, coupling: Floats) -> Floats:
    """Add to ``response`` (..., m, W) the multiples of the rows ``coupling`` (..., e, W) that cancel it at ``basic``.

    ``system`` is ``coupling`` at ``basic``, and ``inverse`` its negative inverse. Returns the multiples, which are
    refined once, as a product with an inverse leaves a larger residual than a factorisation does.
    """
    left = response[..., basic]
    solution = product(left, inverse)
    solution += product(left + product(solution, system), inverse)
    response += product(solution, coupling)
    return solution
