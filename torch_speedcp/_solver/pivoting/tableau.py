"""The engine's tableau for one problem, with some of the elbow's equations solved in advance."""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.arrays import NO_INDICES, Floats, Indices, Mask, product
from torch_speedcp._solver.problem import Problem

#: From this many groups on, their levels are eliminated through keys.
MANY_GROUPS = 16
# Past this condition number, one refinement no longer makes a product with the inverse as good as a factorisation.
_ILL_CONDITIONED = 1e9
# A refined product with the inverse saves calls, but costs three times the arithmetic of a solve.
_INVERTED_UP_TO = 256


def choose_keys(problem: Problem, position: Floats, in_elbow: Mask) -> Indices:
    """Return each group's *key*: its point in the elbow that is furthest from leaving. Few groups need no keys."""
    if problem.design.n_groups < MANY_GROUPS:
        return NO_INDICES
    elbow = np.flatnonzero(in_elbow)
    most_central_first = elbow[np.abs(position[elbow] - 0.5).argsort(kind="stable")]
    _, first_of_group = np.unique(problem.design.group.numpy()[most_central_first], return_index=True)
    return most_central_first[first_of_group]


class Tableau:
    """The matrix T in dy = T·dx, of which single columns are computed on demand.

    With nothing eliminated, x = (η, v), y = (−Φᵀv, ρ) and T = −[[0, Φᵀ], [Φ, K]]. To *eliminate* an index is to solve
    its equation in advance, which swaps its x and its y.

    Args:
        problem: gives Φ and K.
        keys: one point of the elbow for each group, or none. A key's residual fixes its group's level, and its dual
            fixes the group's balance. So both are eliminated without a factorisation, as in generalised upper bounding
            (Dantzig and Van Slyke).
        basic: further indices to eliminate. They need one linear system, whose size does not depend on the groups.

    Attributes:
        eliminated: which of the W − 1 indices before the clock are eliminated.
        coupling: the columns of the ``basic`` indices once the keys are eliminated, as rows (e, W).
        system: ``coupling`` at the ``basic`` indices, (e, e).
        inverse: the inverse of minus ``system``. Only a small system has it.
    """

    def __init__(self, problem: Problem, keys: Indices, basic: slice = slice(0)) -> None:
        self._problem = problem
        self._key_indices = problem.design.width + keys
        self._basic = basic

        self.eliminated = np.zeros(problem.design.width + len(problem), dtype=bool)
        self.eliminated[: len(keys)] = True  # the groups' levels
        self.eliminated[self._key_indices] = True
        self.eliminated[basic] = True

        basic_indices = np.arange(len(self.eliminated))[basic]
        self.coupling = self._response_through_keys(problem.saddle_columns(basic_indices))
        self.system = self.coupling[:, basic].copy()
        self._lu_factors = None
        is_large = len(self.system) > _INVERTED_UP_TO
        if not is_large:
            self.inverse = torch.linalg.inv_ex(torch.from_numpy(-self.system)).inverse.contiguous().numpy()
        if is_large or _norm(self.system) * _norm(self.inverse) > _ILL_CONDITIONED:
            self._lu_factors = torch.linalg.lu_factor_ex(torch.from_numpy(-self.system.T))[:2]

    def response(self, push: Floats) -> Floats:
        """Return the change in every y when ``push``, (m, W) or (W,), is subtracted from the equations."""
        response = self._response_through_keys(push)
        basic = self._basic
        if self._lu_factors is not None:
            rows = np.atleast_2d(response)
            rows[:, basic] = torch.linalg.lu_solve(*self._lu_factors, torch.from_numpy(rows[:, basic].T)).numpy().T
            for others in (slice(basic.start), slice(basic.stop, None)):
                rows[:, others] += product(rows[:, basic], self.coupling[:, others])
        elif self.system.size:
            response[..., basic] = eliminate(response, basic, self.system, self.inverse, self.coupling)
        return response

    def columns(self, _ids: Indices, index: Indices) -> Floats:
        """Return the columns ``index`` (k,) as rows (k, W). They are the same for all of the engine's paths."""
        push = self._problem.saddle_columns(index)
        eliminated = self.eliminated[index]
        if np.count_nonzero(eliminated):
            # At an eliminated index x is the residual, which acts on its own equation alone.
            push[eliminated] = 0
            push[eliminated, index[eliminated]] = 1
        return self.response(push)

    def _response_through_keys(self, push: Floats) -> Floats:
        """Return ``response`` as it would be if only the keys were eliminated."""
        keys = self._key_indices
        if len(keys) == 0:
            return np.negative(push)
        design = self._problem.design
        rows = np.atleast_2d(push)
        response = np.negative(rows)

        # Each key's dual takes up the load on its group's balance.
        loads = rows[:, : len(keys)]
        loaded = np.flatnonzero(loads.any(0))
        response += product(loads[:, loaded], self._problem.saddle_columns(keys[loaded]))
        # Each group's level then moves so that the key's residual stays zero.
        levels = response.take(keys, 1)
        response[:, design.width : -1] -= levels.take(design.group.numpy(), 1)
        response[:, : len(keys)] = levels
        response[:, keys] = -loads
        return response.reshape(push.shape)


def _norm(matrix: Floats) -> float:
    """Return the largest absolute row sum."""
    return float(np.abs(matrix).sum(1).max(initial=0))


def eliminate(response: Floats, basic: slice, system: Floats, inverse: Floats, coupling: Floats) -> Floats:
    """Add to ``response`` (..., m, W) the multiples of the rows of ``coupling`` that cancel it at ``basic``.

    The last three arguments are the attributes of a ``Tableau``, or stacks of them. Returns the multiples, (..., m, e).
    They are refined once, since a product with an inverse leaves a larger residual than a factorisation does.
    """
    to_cancel = response[..., basic]
    multiples = product(to_cancel, inverse)
    multiples += product(to_cancel + product(multiples, system), inverse)
    response += product(multiples, coupling)
    return multiples
