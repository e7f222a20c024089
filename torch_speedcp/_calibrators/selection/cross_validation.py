"""Chooses the kernel's inverse squared bandwidth γ and the penalty λ, by cross-validation along λ-paths."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.selection.smoother import pull_in_tails
from torch_speedcp._solver.fitting.cross_validation_paths import FoldPaths, pinball
from torch_speedcp._solver.fitting.lambda_path import schwarz_choice
from torch_speedcp._solver.kernels import KernelFunction, gram_of
from torch_speedcp._solver.linear_features import Basis, Design
from torch_speedcp._solver.problem import centre_and_scale
from torch_speedcp._solver.quantile_regression import QuantileRegression, Sample

_N_FOLDS = 5
#: With many rows, fewer folds tell as much, and the guided rule takes those.
_FEWER_FOLDS = 3
_MANY_ROWS = 1000
#: The grid of γ, times the median squared distance between the rows.
_BANDWIDTHS = [2.0**power for power in range(-3, 5)]
#: The grid of λ, times the scores' spread.
_PENALTIES = [300 / 1.5**power for power in range(22)]
#: A path stops once its elbow, the set of rows that the fit interpolates, is larger than this.
_MAX_ELBOW = 120
#: From this many rows on, the wide and the narrow kernels are traced apart.
_ROWS_FOR_HALVES = 400
#: Cross-validation uses at most so many linear features, and so many groups of at least so many rows.
_MAX_COLUMNS = 16
_MAX_GROUPS = 8
_MIN_GROUP = 10
#: A cutoff's time grows with the elbow. Under the guided rule each point in it must lower the loss by this share over
#: √n, which is how the loss's own noise shrinks.
_ELBOW_PRICE = 0.03
#: Tied scores are spread over this share of the scores' spread.
_TIE_BREAK = 1e-3
#: The guided rule's log-normal prior: its centre, in the units of the grids, and its deviation.
_PRIOR_BANDWIDTH = 0.4
_PRIOR_PENALTY = 1.0
_PRIOR_DEVIATION = 1.5
#: The weight of one row against that prior.
_ROW_WEIGHT = 0.3


@dataclass(frozen=True)
class CrossValidation:
    """The mean held-out pinball loss (G, L) over ``gammas`` (G,) and descending ``lams`` (L,).

    It is infinite past the λ at which a bandwidth's paths were stopped.
    """

    gammas: Tensor
    lams: Tensor
    loss: Tensor
    loss_without_kernel: float


@dataclass(frozen=True)
class Choice:
    """The chosen pair, each row's held-out loss (n,) under it, and the ``surface`` of losses that it was chosen from.

    ``gamma`` and ``lam`` are None where no kernel could be tuned.
    """

    gamma: float | None
    lam: float | None
    losses: Tensor
    surface: CrossValidation | None


class _Kernels(NamedTuple):
    """The kernel ``matrices`` (G, n, n) of all bandwidths, and the ``weight`` that brings their diagonals near 1."""

    matrices: Tensor
    weight: float


class Tuner:
    """Cross-validates kernels on one sample, with the miscoverage levels ``alpha`` (n,). All calls use the same folds.

    Tuning affects the size of the sets and never their guarantee, so it takes three short cuts. It pools small or many
    groups. It keeps only the leading directions of very many features. And it parts tied scores, on which paths are
    far longer.
    """

    def __init__(
        self, sample: Sample, alpha: Tensor, generator: np.random.Generator, subjects: Tensor | None, selection: str
    ) -> None:
        self._alpha = alpha
        self._selection = selection
        n_rows = len(sample.scores)
        n_folds = _FEWER_FOLDS if selection == "guided" and n_rows > _MANY_ROWS else _N_FOLDS
        fold = random_folds(n_rows, n_folds, subjects, generator)
        sample = _with_pooled_groups(sample)
        designs = [_fold_design(sample, fold != number) for number in range(n_folds)]

        centre, self._scale = centre_and_scale(sample.scores, float(alpha.median()), designs[0].n_groups > 0)
        scores = _without_ties((sample.scores - centre) / self._scale, generator)
        self._sample = replace(sample, scores=scores * self._scale + centre)
        self._paths = FoldPaths(scores, alpha, fold, designs)
        self.without_kernel = Choice(None, None, pinball(self._paths.linear_residuals, alpha) * self._scale, None)

    def choose(
        self, kernel: KernelFunction, gamma: float | None, lam: float | None, least_penalty: float, price: float
    ) -> Choice:
        """Return the best pair for ``kernel``. A given ``gamma`` or ``lam`` stays as it is.

        The grid ends where λ times the scores' spread falls below ``least_penalty``. ``price`` multiplies what the
        guided rule asks of each point in the elbow.
        """
        z = self._sample.z
        distance = _median_squared_distance(z)
        gammas = z.new_tensor([gamma] if gamma else [bandwidth / distance for bandwidth in _BANDWIDTHS])
        kernels = _kernel_matrices(kernel, z, gammas)
        grid = [penalty / (self._scale * kernels.weight) for penalty in _PENALTIES if penalty >= least_penalty]
        lams = z.new_tensor([lam] if lam else grid)

        max_elbow = len(z) if lam else min(_MAX_ELBOW, len(z) // 3)
        losses, cost_factors = self._held_out_losses(kernels, lams, max_elbow, price)
        mean_loss = losses.mean(2)
        surface = CrossValidation(gammas, lams, mean_loss, float(self.without_kernel.losses.mean()))
        if not mean_loss.isfinite().any():
            return replace(self.without_kernel, surface=surface)
        if self._selection == "sic" and not lam:
            return self._choice_by_schwarz(kernel, surface, losses)

        cost = mean_loss * cost_factors / self._scale
        if self._selection == "guided":
            cost = _with_the_prior(cost, gammas * distance, lams * self._scale * kernels.weight, len(z))
        # Of pairs that tie up to rounding, take the smoothest.
        row, column = (cost <= cost.min() + 1e-9).nonzero()[0].tolist()
        return Choice(float(gammas[row]), float(lams[column]), losses[row, column], surface)

    def clearly_helps(self, choice: Choice) -> bool:
        """Return whether ``choice`` beats the fit without a kernel by two standard errors."""
        gains = self.without_kernel.losses - choice.losses
        return bool(gains.mean() > 2 * gains.std() / len(gains) ** 0.5)

    def _held_out_losses(self, kernels: _Kernels, lams: Tensor, max_elbow: int, price: float) -> tuple[Tensor, Tensor]:
        """Return each row's loss (G, L, n), and the factors (G, L) by which the elbows' sizes raise the cost."""
        n_rows = len(self._alpha)
        elbow_price = price * (_ELBOW_PRICE / n_rows**0.5) if self._selection == "guided" else 0.0
        # Paths in lockstep all pay for the largest elbow, which a narrow kernel has.
        batches = kernels.matrices.chunk(2 if n_rows >= _ROWS_FOR_HALVES else 1)
        penalties = lams * (self._scale * kernels.weight)
        traced = [self._paths.residuals(matrices, penalties, max_elbow, elbow_price) for matrices in batches]
        residuals, cost_factors = (torch.cat(tensors) for tensors in zip(*traced, strict=True))
        losses = pinball(residuals, self._alpha) * self._scale
        return losses.nan_to_num(nan=torch.inf, posinf=torch.inf), cost_factors.nan_to_num(nan=1.0)

    def _choice_by_schwarz(self, kernel: KernelFunction, surface: CrossValidation, losses: Tensor) -> Choice:
        """Take the γ that is best when each fold has its own best λ, and then λ by the Schwarz criterion."""
        row = int(self._paths.fold_sums(losses).amin(1).sum(1).argmin())
        gamma = float(surface.gammas[row])
        least_lam = float(surface.lams[surface.loss[row].isfinite()][-1])
        regression = QuantileRegression(self._sample, self._alpha, kernel, gamma, least_lam)
        return Choice(gamma, schwarz_choice(regression, least_lam), losses[row, surface.loss[row].argmin()], surface)


def random_folds(n_rows: int, n_folds: int, subjects: Tensor | None, generator: np.random.Generator) -> Tensor:
    """Return each row's fold (n,). A subject's rows stay together, unless there are fewer subjects than folds."""
    if subjects is not None:
        names, subject = subjects.unique(return_inverse=True)
        if len(names) >= n_folds:
            return torch.from_numpy(generator.permutation(len(names)) % n_folds)[subject]
    return torch.from_numpy(generator.permutation(n_rows) % n_folds)


def _kernel_matrices(kernel: KernelFunction, z: Tensor, gammas: Tensor) -> _Kernels:
    matrices = z.new_empty(len(gammas), len(z), len(z))
    weights = []
    for matrix, gamma in zip(matrices, gammas.tolist(), strict=True):
        gram, _ = gram_of(kernel, z, gamma)
        matrix.copy_(gram.rows(gram.x))
        weights.append(gram.weight)
    # One grid of λ serves all bandwidths, so a user's kernel gets one weight.
    common_weight = float(np.median(weights))
    matrices *= z.new_tensor([common_weight / weight for weight in weights])[:, None, None]
    return _Kernels(matrices, common_weight)


def _with_the_prior(cost: Tensor, bandwidths: Tensor, penalties: Tensor, n_rows: int) -> Tensor:
    """Return the guided rule's negative log-posterior (G, L), for ``bandwidths`` and ``penalties`` in grid units."""
    off_centre = (bandwidths[:, None] / _PRIOR_BANDWIDTH).log().square() + (penalties / _PRIOR_PENALTY).log().square()
    return _ROW_WEIGHT * n_rows * (cost + 1e-12).log() + off_centre / (2 * _PRIOR_DEVIATION**2)


def _without_ties(scores: Tensor, generator: np.random.Generator) -> Tensor:
    _, value_of_row, counts = scores.unique(return_inverse=True, return_counts=True)
    is_tied = counts[value_of_row] > 1
    return scores + _TIE_BREAK * is_tied * torch.from_numpy(generator.random(len(scores)) - 0.5)


def _median_squared_distance(z: Tensor) -> float:
    """Return the median among distinct points. If all are equal, so are all bandwidths, and this returns 1."""
    distances = torch.pdist(z[:: len(z) // 500 + 1])
    distances = distances[distances > 1e-14 * z.abs().max()]
    return float(distances.median()) ** 2 if len(distances) else 1.0


def _with_pooled_groups(sample: Sample) -> Sample:
    """Merge small groups. Very many groups are dropped instead, and each one's scores lose their mean.

    If the means stayed, the kernel would get the credit for the groups' levels.
    """
    if sample.groups is None or sample.groups.ndim == 2:
        return sample
    _, labels, counts = sample.groups.unique(return_inverse=True, return_counts=True)
    if len(counts) <= _MAX_GROUPS:
        return replace(sample, groups=labels.where(counts[labels] >= _MIN_GROUP, -1))
    winsorised = pull_in_tails(sample.scores)
    means = labels.bincount(winsorised - winsorised.mean()) / (counts + 1)
    return replace(sample, scores=sample.scores - means[labels], groups=None, intercept=True)


def _fold_design(sample: Sample, kept: Tensor) -> Design:
    """Return Φ for all rows, in a basis that has full rank on the rows that a fold has ``kept``."""
    kept_groups = None if sample.groups is None else sample.groups[kept]
    kept_features = None if sample.features is None else sample.features[kept]
    basis = Basis(int(kept.sum()), kept_groups, kept_features, sample.intercept)
    design, _ = basis(len(kept), sample.groups, sample.features)
    return replace(design, dense=design.dense[:, :_MAX_COLUMNS])
