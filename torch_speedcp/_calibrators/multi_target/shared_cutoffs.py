"""The cutoffs of several fitted ``SpeedCP`` calibrators that have the same embedding, computed together.

Each calibrator gives exactly what it would give by itself. Together they need only one projection, one draw for each
row, and for a small batch one ``Stack`` of paths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_speedcp._calibrators.levels import levels
from torch_speedcp._calibrators.selection.difficulty import Formula
from torch_speedcp._calibrators.speedcp import KEPT_LEVELS, SpeedCP
from torch_speedcp._solver.arrays import Floats, Indices, as_array
from torch_speedcp._solver.cutoffs.multi_target import Stack, stack_form

# With more rows than this, each calibrator's own batch is large enough to pay for its calls.
_STACK_UP_TO = 256
_LEAST_STACK = 3


@dataclass(frozen=True)
class _Stacked:
    """The calibrators numbered ``members``, whose fits are in ``stack``, and any ``difficulties`` of theirs."""

    members: Indices
    stack: Stack
    difficulties: Formula | None

    def cutoffs(self, latent: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> Floats:
        """Return the members' cutoffs. ``features``, (m, f) or (m, t, f), and ``u`` (t, m) are of all calibrators."""
        if features is not None and features.ndim == 2:
            features = features[None].repeat(len(self.members), 0)
        elif features is not None:
            features = features.swapaxes(0, 1)[self.members]
        if self.difficulties is not None:
            learned = self.difficulties(latent, features)
            features = learned if features is None else np.concatenate([features, learned], 2)
        return self.stack.cutoffs(latent, groups, features, u[self.members])


@dataclass(frozen=True)
class _Level:
    """How to answer when each of the t calibrators is asked at one α.

    Attributes:
        alphas: each calibrator's α, (t, 1).
        not_drawn: the calibrators that have too few rows for a random draw at their α.
        stacks: the calibrators whose paths are traced together.
        alone: the other calibrators.
    """

    alphas: Floats
    not_drawn: list[int]
    stacks: list[_Stacked]
    alone: list[int]


class SharedCutoffs:
    """Answers for t fitted ``calibrators`` that take the same inputs to the same latent points."""

    def __init__(self, calibrators: list[SpeedCP]) -> None:
        self.calibrators = calibrators
        self._with_group_alpha = [number for number, calibrator in enumerate(calibrators) if calibrator.group_alpha]
        self._levels: dict[tuple[float, ...], _Level] = {}

    def prepare(self) -> None:
        """Build what the first request at the calibrators' own α would have to."""
        level = self._level(tuple(calibrator.alpha for calibrator in self.calibrators))
        for number in level.alone:
            self.calibrators[number]._prepare()

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
    ) -> tuple[Floats, Tensor]:
        """Return the cutoffs (L, t, m) of m checked points at L levels, and the points in the latent space.

        Args:
            z: the embeddings, (m, p).
            groups: (m,) or (m, g).
            features: (m, f) for all calibrators alike, or (m, t, f).
            alphas: each level's α for each calibrator, (L, t).
            randomize: whether to draw. A point has one draw for all of its levels.
        """
        first = self.calibrators[0]
        latent = first._latent_of(z)
        wanted = [self._level(tuple(level_alphas)) for level_alphas in alphas]
        cutoffs = np.empty((len(wanted), len(self.calibrators), z.shape[0]))
        if randomize and any(len(level.not_drawn) < len(self.calibrators) for level in wanted):
            draws = self._draws(z if first.embedding_ is None else latent)
        else:
            draws = np.ones(cutoffs.shape[1:])

        for level, level_cutoffs in zip(wanted, cutoffs, strict=True):
            u = self._duals(level, draws, groups)
            self._fill(level_cutoffs, level, latent, groups, as_array(features), u)
            if np.count_nonzero(np.isinf(level_cutoffs)):
                for number, calibrator in enumerate(self.calibrators):
                    calibrator._warn_of_infinity(level.alphas.item(number), z, groups, level_cutoffs[number])
        return cutoffs, latent

    def _draws(self, rows: Tensor) -> Floats:
        """Return each calibrator's uniform draws, (t, m). One that stands where the first does would draw the same."""
        first, *others = [calibrator._draws for calibrator in self.calibrators]
        n_rows = rows.shape[0]
        first_place = (first.seed, first.stream, first.position)
        numbers = first.numbers(rows)[None].repeat(len(self.calibrators), 0)
        for number, draws in enumerate(others, 1):
            if (draws.seed, draws.stream, draws.position) == first_place and draws.knots is first.knots:
                draws.skip(n_rows)
            else:
                numbers[number] = draws.numbers(rows)
        return numbers

    def _duals(self, level: _Level, draws: Floats, groups: Tensor | None) -> Floats:
        """Turn uniform ``draws`` (t, m) into the test points' duals u, which lie between −α and 1 − α."""
        if level.not_drawn:
            draws = draws.copy()
            draws[level.not_drawn] = 1
        u = draws - level.alphas
        for number in self._with_group_alpha:
            row_alphas = levels(level.alphas.item(number), self.calibrators[number].group_alpha, groups, u.shape[1])
            u[number] = draws[number] - row_alphas.numpy()
        return u

    def _fill(
        self, cutoffs: Floats, level: _Level, latent: Tensor, groups: Tensor | None, features: Floats | None, u: Floats
    ) -> None:
        """Write the ``cutoffs`` (t, m) of one level."""
        alone: Sequence[int] = range(len(self.calibrators))
        if u.shape[1] <= _STACK_UP_TO:
            alone = level.alone
            for stacked in level.stacks:
                cutoffs[stacked.members] = stacked.cutoffs(latent.numpy(), as_array(groups), features, u)
        for number in alone:
            target_features = features if features is None or features.ndim == 2 else features[:, number]
            alpha = level.alphas.item(number)
            cutoffs[number] = self.calibrators[number]._cutoffs_at(alpha, latent, groups, target_features, u[number])

    def _level(self, alphas: tuple[float, ...]) -> _Level:
        """Return what a request needs when each calibrator has its entry of ``alphas``. Recent ones are cached."""
        level = self._levels.get(alphas)
        if level is not None:
            return level
        not_drawn = [number for number, alpha in enumerate(alphas) if not self.calibrators[number]._may_draw(alpha)]
        stacks = self._stacks(alphas) if len(alphas) >= _LEAST_STACK else []
        stacked = {number for stack in stacks for number in stack.members.tolist()}
        alone = [number for number in range(len(alphas)) if number not in stacked]
        level = _Level(np.array(alphas)[:, None], not_drawn, stacks, alone)
        # The dictionary is replaced and not changed, since other threads may be reading it.
        self._levels = dict([*self._levels.items(), (alphas, level)][-KEPT_LEVELS:])
        return level

    def _stacks(self, alphas: tuple[float, ...]) -> list[_Stacked]:
        """Stack the calibrators whose fits, and whose difficulties, have arrays of the same shapes."""
        fits = [calibrator._fit_at(alpha) for calibrator, alpha in zip(self.calibrators, alphas, strict=True)]
        difficulties = [calibrator._difficulty for calibrator in self.calibrators]
        members_by_shape: dict[object, list[int]] = {}
        for number, calibrator in enumerate(self.calibrators):
            form = None if calibrator.latent_groups else stack_form(fits[number])
            if form is not None:
                difficulty = difficulties[number]
                difficulty_shape = None if difficulty is None else difficulty.formula.weights.shape
                members_by_shape.setdefault((form, difficulty_shape), []).append(number)

        stacks = []
        for members in members_by_shape.values():
            if len(members) < _LEAST_STACK:
                continue
            their_difficulties = [difficulties[number] for number in members]
            formulas = [difficulty.formula for difficulty in their_difficulties if difficulty is not None]
            stack = Stack([fits[number] for number in members])
            stacks.append(_Stacked(np.array(members), stack, Formula.stacked(formulas) if formulas else None))
        return stacks
