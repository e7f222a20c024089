"""The λ-paths of all bandwidths and folds, in lockstep, evaluated on the rows that each fold leaves out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices
from torch_speedcp._solver.fitting.exact_fit import solve
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.linear_features import Design
from torch_speedcp._solver.pivoting.engine import Paths, Precision, Status, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.problem import Problem, plain_columns

# Wider than rounding by far, so that where η is not unique, the scores' unit does not decide which one is taken.
_PRECISION = Precision(zero_rate=1e-13, widening=1e-9)
_REVIEW_EVERY = 8
_TURNED_UP = 1.03
# About twice what a whole path usually takes.
_SPARE_PIVOTS, _PIVOTS_PER_MISS = 500, 4
# With so few points in the elbow, a cutoff's time is that of its calls.
_FREE_ELBOW = 8


def pinball(residual: Tensor, alpha: Tensor | float) -> Tensor:
    return residual.clamp(min=0) - alpha * residual


class FoldPaths:
    """Held-out residuals S − g of kernel quantile regressions, exact on one descending grid of λ.

    Args:
        scores: (n,), centred and of size 1.
        alpha: (n,).
        fold: the fold that leaves each row out, (n,).
        designs: Φ of all n rows for each fold, of full rank on the rows that the fold keeps.

    ``linear_residuals`` (n,) are those of the fits without a kernel, which is the limit of large λ.
    """

    def __init__(self, scores: Tensor, alpha: Tensor, fold: Tensor, designs: Sequence[Design]) -> None:
        n, n_folds = len(scores), len(designs)
        self._scores, self._alpha, self._fold = scores, alpha, fold.numpy()
        self._d = d = max(design.width for design in designs)
        self._used = np.arange(d) < np.array([[design.width] for design in designs])
        self._phi = np.zeros((n_folds, n, d))
        self._position = np.tile(alpha.numpy(), (n_folds, 1))  # v = 0 where a row is left out
        self._in_elbow, self._residual = np.zeros((n_folds, n), dtype=bool), np.zeros((n_folds, n))
        no_kernel = Gram(None, scores.new_zeros(n, 0))
        for number, design in enumerate(designs):
            kept = np.flatnonzero(self._fold != number)
            vertex = solve(Problem(no_kernel, design, scores, alpha).take(torch.from_numpy(kept)))
            self._phi[number, :, : design.width] = design.matrix().numpy()
            self._position[number, kept], self._in_elbow[number, kept] = vertex.position, vertex.in_elbow
            self._residual[number] = (scores - design.times(vertex.eta)).numpy()
        self.linear_residuals = torch.from_numpy(self._residual[self._fold, np.arange(n)])

    @np.errstate(all="ignore")
    def residuals(self, grams: Tensor, lams: Tensor, max_elbow: int, price: float = 0.0) -> tuple[Tensor, Tensor]:
        """(G, L, n) for the kernel matrices ``grams`` (G, n, n), and the factors (G, L) that their cost puts on a loss.

        A factor is 1 + ``price`` times the elbow's mean size past the free one.

        Both are NaN past where a kernel's paths stopped: once loss times factor has clearly turned up, an elbow holds
        more than ``max_elbow`` points, or the pivots are far more than usual. So many rows then lie near the fit that
        each cutoff's path would be long too.
        """
        n_kernels, n_folds, d = len(grams), len(self._phi), self._d
        self._grams, grid = grams.numpy(), np.append(lams.numpy(), -np.inf)
        self._kernel_of, self._fold_of = np.divmod(np.arange(n_kernels * n_folds), n_folds)
        self._left_out = self._fold == self._fold_of[:, None]

        # Each linear fit is optimal at the first λ if K is ignored, so one path brings K in and a second lowers λ.
        position, residual = self._position[self._fold_of], grid[0] * self._residual[self._fold_of]
        kernel_part = (torch.from_numpy(self._position - self._alpha.numpy()) @ grams).flatten(0, 1).numpy()
        first = self._paths(position, self._in_elbow[self._fold_of], residual, -kernel_part, 1.0)[0].run()
        position, in_elbow = read_rooms(first.final_room[:, :, d:-1])
        distance = np.minimum(first.final_room[:, 0, d:-1], -first.final_room[:, 1, d:-1])
        residual = residual + first.final_moved[:, d:]  # ρ where a row is left out, since it never flips
        paths, slots = self._paths(
            position, in_elbow & ~self._left_out, distance, -self._scores.numpy(), grid[0] - grid[-2] / 2
        )

        found = np.full((n_kernels, len(lams), len(self._fold)), np.nan)
        reached, factors = np.zeros(len(residual), dtype=np.intp), np.ones(found.shape[:2])
        over = (first.status != Status.ARRIVED).reshape(n_kernels, n_folds).any(1)
        most_pivots = _SPARE_PIVOTS + _PIVOTS_PER_MISS * float((self._alpha * (1 - self._alpha)).sum())
        for step in paths.steps():
            if step == 1 and over.any():
                paths.stop(over[self._kernel_of])
            lam = grid[0] - paths.time
            while len(live := np.flatnonzero(lam < grid[reached[paths.ids]])):
                ids = paths.ids[live]
                at = grid[reached[ids]][:, None]
                back = (at - lam[live, None]) / paths.rate[live, -1:]
                values = (residual[ids] + paths.moved[live, d:] - back * paths.rate[live, d:-1]) / at
                path, row = np.nonzero(self._left_out[ids])
                found[self._kernel_of[ids[path]], reached[ids[path]], row] = values[path, row]
                np.add.at(
                    factors,
                    (self._kernel_of[ids], reached[ids]),
                    price / n_folds * (slots.held()[live] - d - _FREE_ELBOW).clip(0),
                )
                reached[ids] += 1
            if step % _REVIEW_EVERY == 0:
                over[self._kernel_of[paths.ids[slots.held() > max_elbow + d]]] = True
                loss = pinball(torch.from_numpy(found), self._alpha).mean(2).numpy() * factors
                over |= (loss > _TURNED_UP * np.fmin.accumulate(loss, axis=1)).sum(1) >= 2
                paths.stop(over[self._kernel_of[paths.ids]] | (step > most_pivots))
        unreached = np.isnan(found).any(2)
        found[unreached] = factors[unreached] = np.nan
        return torch.from_numpy(found), torch.from_numpy(factors)

    def fold_sums(self, values: Tensor) -> Tensor:
        """(..., n) to (..., n_folds)."""
        return values.new_zeros(*values.shape[:-1], len(self._phi)).index_add_(-1, torch.from_numpy(self._fold), values)

    def _paths(
        self, position: Floats, in_elbow: np.ndarray, residual: Floats, push: Floats, length: float
    ) -> tuple[Paths, Slots]:
        count, n = position.shape
        d, clock = self._d, self._d + n
        room = rooms(position, residual, in_elbow, d, _PRECISION, 1.0)
        room[:, 0, d:-1][self._left_out], room[:, 1, d:-1][self._left_out] = np.inf, -np.inf
        drive = np.zeros((count, clock + 1))
        drive[:, d:-1] = push
        flipped = padded_indices(np.hstack([self._used[self._fold_of], in_elbow]))
        slots = Slots(self._columns, drive, flipped, _PRECISION, drive_size=1.0)
        return Paths(slots, room, np.full(count, length), clock), slots

    def _columns(self, ids: Indices, index: Indices) -> Floats:
        kernel_rows = self._grams[self._kernel_of[ids], np.maximum(index - self._d, 0)]
        return plain_columns(self._phi, self._fold_of[ids], kernel_rows, index)
