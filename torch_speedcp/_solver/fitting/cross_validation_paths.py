"""The λ-paths of all bandwidths and folds, traced together, and evaluated on the rows that each fold leaves out.

A row that a fold leaves out stays in that fold's path with the dual 0 and no bounds. It then has no effect on the fit,
and the engine keeps its residual up to date along with all the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices, Mask
from torch_speedcp._solver.fitting.exact_fit import solve
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.linear_features import Design
from torch_speedcp._solver.pivoting.engine import FALL, RISE, Paths, Precision, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.problem import Problem, plain_columns

# Far wider than rounding, so that where η is not unique, the scores' unit does not decide which η is taken.
_PRECISION = Precision(zero_rate=1e-13, widening=1e-9)
_STEPS_BETWEEN_REVIEWS = 8
# A loss has turned up once it has been this many times its least value at two points of the grid.
_TURNED_UP = 1.03
# The limit on a path's pivots is about twice what a whole path usually takes.
_SPARE_PIVOTS = 500
_PIVOTS_PER_MISS = 4
# With so few points in the elbow, a cutoff's time is that of its calls, so these points have no price.
_FREE_ELBOW = 8


def pinball(residual: Tensor, alpha: Tensor | float) -> Tensor:
    """Return the pinball loss of the quantile 1 − ``alpha``, for each ``residual``."""
    return residual.clamp(min=0) - alpha * residual


class HeldOut(NamedTuple):
    """The results of G kernels at L values of λ. Both are NaN past the λ at which a kernel's paths were stopped.

    Attributes:
        residuals: S − g at each row, for the fit that leaves this row out, (G, L, n).
        cost_factors: 1 plus the price of the elbow's mean size past the free one, (G, L).
    """

    residuals: Tensor
    cost_factors: Tensor


class FoldPaths:
    """Cross-validates kernel quantile regressions with F folds, exactly, on a descending grid of λ.

    Args:
        scores: (n,), centred and of size 1.
        alpha: each row's miscoverage level, (n,).
        fold: the fold that leaves each row out, (n,).
        designs: for each fold, Φ of all n rows. It has full rank on the rows that the fold keeps.

    Attributes:
        linear_residuals: the held-out residuals (n,) of the fits without a kernel, which are the limit of large λ.
    """

    def __init__(self, scores: Tensor, alpha: Tensor, fold: Tensor, designs: Sequence[Design]) -> None:
        n = len(scores)
        n_folds = len(designs)
        self.scores = scores
        self.alpha = alpha
        self.fold = fold.numpy()

        # Columns of zeros pad all designs to one width. They are never flipped, so they never take part.
        d = max(design.width for design in designs)
        self.phi = np.zeros((n_folds, n, d))
        self.has_column = np.arange(d) < np.array([[design.width] for design in designs])

        # Each fold's fit without a kernel. A row that is left out has v = 0.
        self.position = np.tile(alpha.numpy(), (n_folds, 1))
        self.in_elbow = np.zeros((n_folds, n), dtype=bool)
        self.residual = np.zeros((n_folds, n))
        no_kernel = Gram(None, scores.new_zeros(n, 0))
        for number, design in enumerate(designs):
            kept = np.flatnonzero(self.fold != number)
            vertex = solve(Problem(no_kernel, design, scores, alpha).take(torch.from_numpy(kept)))
            self.phi[number, :, : design.width] = design.matrix().numpy()
            self.position[number, kept] = vertex.position
            self.in_elbow[number, kept] = vertex.in_elbow
            self.residual[number] = (scores - design.times(vertex.eta)).numpy()
        self.linear_residuals = torch.from_numpy(self.residual[self.fold, np.arange(n)])

    @np.errstate(all="ignore")
    def residuals(self, grams: Tensor, lams: Tensor, max_elbow: int, price: float = 0.0) -> HeldOut:
        """Trace the paths of G kernels, and return their held-out residuals.

        A kernel's paths stop once its loss times its cost factor has clearly turned up, once an elbow is too large, or
        once they have taken far more pivots than usual. So many rows then lie near the fit that each cutoff's path
        would be long too.

        Args:
            grams: the kernel matrices, (G, n, n).
            lams: the descending grid of λ, (L,).
            max_elbow: the most points that an elbow may hold.
            price: the share by which each point of the elbow raises the cost.
        """
        return _Descent(self, grams, lams.numpy(), price).run(max_elbow)

    def fold_sums(self, values: Tensor) -> Tensor:
        """Sum ``values`` (..., n) over the rows that each fold leaves out, which gives (..., F)."""
        sums = values.new_zeros(*values.shape[:-1], len(self.phi))
        return sums.index_add_(-1, torch.from_numpy(self.fold), values)


class _Descent:
    """One run of the B = G·F paths, one for each of G kernels and F folds, down a grid of λ.

    Its arguments are those of ``FoldPaths.residuals``, which explains them.
    """

    def __init__(self, folds: FoldPaths, grams: Tensor, lams: Floats, price: float) -> None:
        n_folds, n, self._d = folds.phi.shape
        self._folds = folds
        self._grams = grams.numpy()
        self._lams = lams
        self._grid = np.append(lams, -np.inf)  # a path that has passed all λ never reaches the last entry
        self._price_in_a_fold = price / n_folds
        self._kernel_of, self._fold_of = np.divmod(np.arange(len(grams) * n_folds), n_folds)
        self._left_out = folds.fold == self._fold_of[:, None]

        self._n_recorded = np.zeros(len(self._fold_of), dtype=np.intp)
        self._held_out = np.full((len(grams), len(lams), n), np.nan)
        self._cost_factors = np.ones((len(grams), len(lams)))

    def run(self, max_elbow: int) -> HeldOut:
        """Trace all paths, and return their held-out results on the grid of λ. These are NaN where a path had stopped.

        A bandwidth's paths stop once one has more than ``max_elbow`` elbow points beyond the d that Φ needs.
        """
        folds = self._folds
        d = self._d

        # Each linear fit would be optimal at the first λ if K were zero. So a first path brings K in.
        residual = self._lams[0] * folds.residual[self._fold_of]
        duals = torch.from_numpy(folds.position - folds.alpha.numpy())
        kernel_part = (duals @ torch.from_numpy(self._grams)).flatten(0, 1).numpy()
        paths, _ = self._paths(folds.position[self._fold_of], folds.in_elbow[self._fold_of], residual, -kernel_part, 1)
        first = paths.run()
        is_over = np.zeros(len(self._grams), dtype=bool)
        is_over[self._kernel_of[~first.arrived]] = True
        position, in_elbow = read_rooms(first.room, d)
        distance = np.minimum(first.room[:, RISE, d:-1], -first.room[:, FALL, d:-1])
        residual += first.moved[:, d:]  # this is ρ at a row that is left out, since such a row never flips

        # A second path lowers λ, to half of the grid's last value.
        length = self._lams[0] - self._lams[-1] / 2
        paths, slots = self._paths(position, in_elbow & ~self._left_out, distance, -folds.scores.numpy(), length)
        most_pivots = _SPARE_PIVOTS + _PIVOTS_PER_MISS * float((folds.alpha * (1 - folds.alpha)).sum())
        for n_steps in paths.steps():
            self._record(paths, slots, residual)
            if n_steps == 1:
                paths.stop(is_over[self._kernel_of])
            if n_steps % _STEPS_BETWEEN_REVIEWS == 0:
                kernel_of_path = self._kernel_of[paths.ids]
                is_over[kernel_of_path[slots.n_flipped() > max_elbow + d]] = True
                is_over |= self._has_turned_up()
                paths.stop(is_over[kernel_of_path] | (n_steps > most_pivots))

        not_reached = np.isnan(self._held_out).any(2)
        self._held_out[not_reached] = np.nan
        self._cost_factors[not_reached] = np.nan
        return HeldOut(torch.from_numpy(self._held_out), torch.from_numpy(self._cost_factors))

    def _record(self, paths: Paths, slots: Slots, first_residual: Floats) -> None:
        """Record the held-out residuals at every λ of the grid that the last step has passed."""
        d = self._d
        lam = self._lams[0] - paths.time
        while True:
            passing = (lam < self._grid[self._n_recorded[paths.ids]]).nonzero()[0]
            if len(passing) == 0:
                return
            ids = paths.ids[passing]
            kernel = self._kernel_of[ids]
            place = self._n_recorded[ids]
            grid_lam = self._grid[place][:, None]

            # Go back along the last step to the grid's λ, and divide ρ by it to get S − g.
            rate = paths.rate[passing]
            overshoot = (grid_lam - lam[passing, None]) / rate[:, -1:]
            residuals = (first_residual[ids] + paths.moved[passing, d:] - overshoot * rate[:, d:-1]) / grid_lam
            path, row = np.nonzero(self._left_out[ids])
            self._held_out[kernel[path], place[path], row] = residuals[path, row]

            n_priced = (slots.n_flipped()[passing] - d - _FREE_ELBOW).clip(0)
            np.add.at(self._cost_factors, (kernel, place), self._price_in_a_fold * n_priced)
            self._n_recorded[ids] += 1

    def _has_turned_up(self) -> Mask:
        """Return for each kernel whether its cost has clearly risen from its least value."""
        loss = pinball(torch.from_numpy(self._held_out), self._folds.alpha).mean(2).numpy()
        cost = loss * self._cost_factors
        return (cost > _TURNED_UP * np.fmin.accumulate(cost, axis=1)).sum(1) >= 2

    def _paths(
        self, position: Floats, in_elbow: Mask, residual: Floats, residual_rate: Floats, length: float
    ) -> tuple[Paths, Slots]:
        """Set up the paths from vertices (B, n). The clock changes q at ``residual_rate``, up to ``length``."""
        n_paths, n = position.shape
        d = self._d
        room = rooms(position, residual, in_elbow, d, _PRECISION, 1.0)
        room[:, RISE, d:-1][self._left_out] = np.inf
        room[:, FALL, d:-1][self._left_out] = -np.inf
        drive = np.zeros((n_paths, d + n + 1))
        drive[:, d:-1] = residual_rate
        flipped = padded_indices(np.hstack([self._folds.has_column[self._fold_of], in_elbow]))
        slots = Slots(self._columns, drive, flipped, _PRECISION, drive_size=1.0)
        return Paths(slots, room, np.full(n_paths, float(length)), n_watched=d + n), slots

    def _columns(self, ids: Indices, index: Indices) -> Floats:
        kernel_rows = self._grams[self._kernel_of[ids], np.maximum(index - self._d, 0)]
        return plain_columns(self._folds.phi, kernel_rows, index, self._fold_of[ids])
