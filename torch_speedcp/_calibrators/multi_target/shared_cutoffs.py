"""Fitted ``SpeedCP``s that have the same embedding, asked together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.levels import levels, rows_needed
from torch_speedcp._calibrators.selection.difficulty import Formula
from torch_speedcp._calibrators.speedcp import KEPT_LEVELS, SpeedCP
from torch_speedcp._solver.arrays import Floats, Indices, as_array
from torch_speedcp._solver.cutoffs.multi_target import Stack, stack_form

#: With more rows than this, each calibrator's own batch is large enough to pay for its calls.
_STACK_UP_TO = 256
_LEAST_STACK = 3


@dataclass(frozen=True)
class _Stacked:
    """The ``members`` whose fits are in ``stack``, and their ``difficulties`` if they have any."""

    members: Indices
    stack: Stack
    difficulties: Formula | None


@dataclass(frozen=True)
class _Plan:
    """For one α of each calibrator: ``alphas`` (t, 1), and those with too few rows for a draw."""

    alphas: Floats
    not_drawn: list[int]
    stacks: list[_Stacked]
    alone: list[int]


class SharedCutoffs:
    """Gives what each of ``calibrators`` would give by itself, with one projection and as few calls as possible."""

    def __init__(self, calibrators: list[SpeedCP]) -> None:
        self.calibrators, self._plans = calibrators, dict[tuple[float, ...], _Plan]()
        self._by_group = [number for number, each in enumerate(calibrators) if each.group_alpha]

    def prepare(self) -> None:
        for number in self._plan(tuple(each.alpha for each in self.calibrators)).alone:
            self.calibrators[number].prepare()

    def cutoffs(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alphas: Sequence[Sequence[float]], drawn: bool
    ) -> tuple[Floats, Tensor]:
        """(L, t, m) at the levels ``alphas`` (L, t), and the latent points. ``features`` is (m, f) or (m, t, f)."""
        first, plans = self.calibrators[0], [self._plan(tuple(each)) for each in alphas]
        latent = first.latent_of(z)
        own, cutoffs = as_array(features), np.empty((len(plans), len(self.calibrators), z.shape[0]))
        drawn = drawn and any(len(plan.not_drawn) < len(plan.alphas) for plan in plans)
        shares = self._shares(z if first.embedding_ is None else latent) if drawn else np.ones(cutoffs.shape[1:])
        for number, plan in enumerate(plans):
            cutoff, share = cutoffs[number], shares
            if len(plan.not_drawn):
                share = shares.copy()
                share[plan.not_drawn] = 1
            u = share - plan.alphas
            for member in self._by_group:
                level = levels(float(plan.alphas[member, 0]), self.calibrators[member].group_alpha, groups, len(z))
                u[member] = share[member] - level.numpy()
            self._fill(cutoff, plan, latent, groups, own, u)
            if np.count_nonzero(np.isinf(cutoff)):
                for calibrator, alpha, each in zip(self.calibrators, plan.alphas[:, 0].tolist(), cutoff, strict=True):
                    calibrator.warn_of_infinity(alpha, z, groups, each)
        return cutoffs, latent

    def _fill(
        self, cutoffs: Floats, plan: _Plan, latent: Tensor, groups: Tensor | None, features: Floats | None, u: Floats
    ) -> None:
        stacked = u.shape[1] <= _STACK_UP_TO
        for number in plan.alone if stacked else range(len(cutoffs)):
            calibrator, own = (
                self.calibrators[number],
                features if features is None or features.ndim == 2 else features[:, number],
            )
            cutoffs[number] = calibrator.cutoffs_at(float(plan.alphas[number, 0]), latent, groups, own, u[number])
        for each in plan.stacks if stacked else []:
            own = features
            if own is not None:
                own = own[None].repeat(len(each.members), 0) if own.ndim == 2 else own.swapaxes(0, 1)[each.members]
            if each.difficulties is not None:
                learned = each.difficulties(latent.numpy(), own)
                own = learned if own is None else np.concatenate([own, learned], 2)
            cutoffs[each.members] = each.stack.cutoffs(latent.numpy(), as_array(groups), own, u[each.members])

    def _shares(self, keys: Tensor) -> Floats:
        """Each calibrator's draws, (t, m). Those that stand where the first does would draw the same."""
        first, *others = (each.draws_ for each in self.calibrators)
        place, n_rows = _place(first), keys.shape[0]
        shares = first.numbers(keys)[None].repeat(len(self.calibrators), 0)
        for number, draws in enumerate(others, 1):
            if _place(draws) == place:
                draws.skip(n_rows)
            else:
                shares[number] = draws.numbers(keys)
        return shares

    def _plan(self, alphas: tuple[float, ...]) -> _Plan:
        plan = self._plans.get(alphas)
        if plan is None:
            # With so few rows a draw would give some inputs a finite bound that no data supports.
            few = [
                number for number, a in enumerate(alphas) if self.calibrators[number].n_calibration_ < rows_needed(a)
            ]
            stacks = self._stacks(alphas) if len(alphas) >= _LEAST_STACK else []
            alone = sorted(set(range(len(alphas))).difference(*(each.members.tolist() for each in stacks)))
            plan = _Plan(np.array(alphas)[:, None], few, stacks, alone)
            self._plans = dict([*self._plans.items(), (alphas, plan)][-KEPT_LEVELS:])
        return plan

    def _stacks(self, alphas: tuple[float, ...]) -> list[_Stacked]:
        fits, forms = (
            [each.fit_at(a) for each, a in zip(self.calibrators, alphas, strict=True)],
            dict[object, list[int]](),
        )
        for number, (calibrator, fit) in enumerate(zip(self.calibrators, fits, strict=True)):
            if not calibrator.latent_groups and (form := stack_form(fit)):
                difficulty = calibrator.difficulty_ and calibrator.difficulty_.formula.weights.shape
                forms.setdefault((form, difficulty), []).append(number)
        stacks = []
        for members in (each for each in forms.values() if len(each) >= _LEAST_STACK):
            formulas = [each.formula for number in members if (each := self.calibrators[number].difficulty_)]
            stack = Stack([fits[number] for number in members])
            stacks.append(_Stacked(np.array(members), stack, Formula.stacked(formulas) if formulas else None))
        return stacks


def _place(draws: Draws) -> tuple[object, ...]:
    return draws.seed, draws.stream, draws.position, id(draws.knots)
