"""The choice of (γ, λ) by cross-validation along λ-paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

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

#: With many rows, fewer folds tell as much, and the guided rule takes those.
_N_FOLDS, _FEWER_FOLDS, _MANY_ROWS = 5, 3, 1000
#: γ times the median squared distance, and λ times the scores' spread.
_BANDWIDTHS = [2.0**power for power in range(-3, 5)]
_PENALTIES = [300 / 1.5**power for power in range(22)]
_MAX_ELBOW = 120
_ROWS_FOR_HALVES = 400
_MAX_COLUMNS = 16
_MAX_GROUPS, _MIN_GROUP = 8, 10
#: A cutoff's time grows with the elbow. Under the guided rule each point in it must lower the loss by this share over
#: √n, which is how the loss's own noise shrinks.
_ELBOW_PRICE = 0.03
_TIE_BREAK = 1e-3
#: The guided rule's log-normal prior: its centre in the units above, its deviation, and the weight of a row against it.
_PRIOR_BANDWIDTH, _PRIOR_PENALTY, _PRIOR_DEVIATION, _ROW_WEIGHT = 0.4, 1.0, 1.5, 0.3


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
    """``gamma`` and ``lam`` are None where no kernel could be tuned. ``losses`` (n,) are held-out, row by row."""

    gamma: float | None
    lam: float | None
    losses: Tensor
    surface: CrossValidation | None


class Tuner:
    """Cross-validates kernels on one sample, with levels ``alpha`` (n,). Every call uses the same folds.

    Tuning affects the size of the sets and never their guarantee, so it takes three short cuts: it pools small or many
    groups, keeps the leading directions of very many features, and parts tied scores, on which paths are far longer.
    """

    def __init__(
        self, sample: Sample, alpha: Tensor, generator: np.random.Generator, subjects: Tensor | None, selection: str
    ) -> None:
        n, self._alpha, self._selection = len(sample.scores), alpha, selection
        n_folds = _FEWER_FOLDS if selection == "guided" and n > _MANY_ROWS else _N_FOLDS
        fold = _folds(n, n_folds, subjects, generator)
        sample = _pooled(sample)
        designs = [_fold_design(sample, fold != number) for number in range(n_folds)]
        centre, self._scale = centre_and_scale(sample.scores, float(alpha.median()), designs[0].n_groups > 0)
        scores = (sample.scores - centre) / self._scale
        _, value, count = scores.unique(return_inverse=True, return_counts=True)
        scores = scores + _TIE_BREAK * (count[value] > 1) * torch.from_numpy(generator.random(n) - 0.5)
        self._sample = replace(sample, scores=scores * self._scale + centre)
        self._paths = FoldPaths(scores, alpha, fold, designs)
        self.without_kernel = Choice(None, None, pinball(self._paths.linear_residuals, alpha) * self._scale, None)

    def choose(
        self,
        kernel: KernelFunction,
        gamma: float | None,
        lam: float | None,
        least_penalty: float,
        price: float,
    ) -> Choice:
        """The best pair for ``kernel``. A given ``gamma`` or ``lam`` stays as it is.

        The grid ends where λ times the scores' spread falls below ``least_penalty``. ``price`` multiplies what the
        guided rule asks of each point in the elbow.
        """
        z, n, selection = self._sample.z, len(self._alpha), self._selection
        distance = _median_squared_distance(z)
        gammas = z.new_tensor([gamma] if gamma else [bandwidth / distance for bandwidth in _BANDWIDTHS])
        grams, weights = z.new_empty(len(gammas), n, n), []
        for matrix, value in zip(grams, gammas.tolist(), strict=True):
            gram, _ = gram_of(kernel, z, value)
            matrix.copy_(gram.rows(gram.x))
            weights.append(gram.weight)
        # One grid of λ serves all bandwidths, so a user's kernel gets one weight.
        weight = float(np.median(weights))
        grams *= z.new_tensor([weight / each for each in weights])[:, None, None]
        penalties = [each for each in _PENALTIES if each >= least_penalty]
        lams = z.new_tensor([lam] if lam else [penalty / (self._scale * weight) for penalty in penalties])
        max_elbow = n if lam else min(_MAX_ELBOW, n // 3)
        # Paths in lockstep all pay for the largest elbow, which a narrow kernel has.
        halves = grams.chunk(2 if n >= _ROWS_FOR_HALVES else 1)
        price *= _ELBOW_PRICE / n**0.5 if selection == "guided" else 0.0
        found = [self._paths.residuals(each, lams * (self._scale * weight), max_elbow, price) for each in halves]
        residuals, factors = map(torch.cat, zip(*found, strict=True))
        losses = (pinball(residuals, self._alpha) * self._scale).nan_to_num(nan=torch.inf, posinf=torch.inf)
        loss = losses.mean(2)
        surface = CrossValidation(gammas, lams, loss, float(self.without_kernel.losses.mean()))
        if not loss.isfinite().any():
            return replace(self.without_kernel, surface=surface)
        cost = loss * factors.nan_to_num(nan=1.0) / self._scale
        if selection == "guided":
            off_centre = (gammas[:, None] * distance / _PRIOR_BANDWIDTH).log().square()
            off_centre = off_centre + (lams * self._scale * weight / _PRIOR_PENALTY).log().square()
            cost = _ROW_WEIGHT * n * (cost + 1e-12).log() + off_centre / (2 * _PRIOR_DEVIATION**2)
        # Of pairs that tie up to rounding, take the smoothest.
        row, column = (cost <= cost.min() + 1e-9).nonzero()[0].tolist()
        if selection != "sic" or lam:
            return Choice(float(gammas[row]), float(lams[column]), losses[row, column], surface)
        row = int(self._paths.fold_sums(losses).amin(1).sum(1).argmin())
        gamma, lam_min = float(gammas[row]), float(lams[loss[row].isfinite()][-1])
        regression = QuantileRegression(self._sample, self._alpha, kernel, gamma, lam_min)
        return Choice(gamma, schwarz_choice(regression, lam_min), losses[row, loss[row].argmin()], surface)

    def clearly_helps(self, choice: Choice) -> bool:
        """Whether ``choice`` beats the fit without a kernel by two standard errors."""
        gains = self.without_kernel.losses - choice.losses
        return bool(gains.mean() > 2 * gains.std() / len(gains) ** 0.5)


def _folds(n_rows: int, n_folds: int, subjects: Tensor | None, generator: np.random.Generator) -> Tensor:
    """A subject's rows stay together, unless there are fewer subjects than folds."""
    if subjects is not None:
        names, subject = subjects.unique(return_inverse=True)
        if len(names) >= n_folds:
            return torch.from_numpy(generator.permutation(len(names)) % n_folds)[subject]
    return torch.from_numpy(generator.permutation(n_rows) % n_folds)


def _median_squared_distance(z: Tensor) -> float:
    """Among distinct points; 1 if there are none, when no bandwidth differs from another."""
    distances = torch.pdist(z[:: len(z) // 500 + 1])
    distances = distances[distances > 1e-14 * z.abs().max()]
    return float(distances.median()) ** 2 if len(distances) else 1.0


def _pooled(sample: Sample) -> Sample:
    """Small groups become one. Of many groups each loses its mean, lest the kernel get the credit for their levels."""
    if sample.groups is None or sample.groups.ndim == 2:
        return sample
    _, label, count = sample.groups.unique(return_inverse=True, return_counts=True)
    if len(count) <= _MAX_GROUPS:
        return replace(sample, groups=label.where(count[label] >= _MIN_GROUP, -1))
    tame = pull_in_tails(sample.scores)
    means = label.bincount(tame - tame.mean()) / (count + 1)
    return replace(sample, scores=sample.scores - means[label], groups=None, intercept=True)


def _fold_design(sample: Sample, kept: Tensor) -> Design:
    groups, features = sample.groups, sample.features
    basis = Basis(
        int(kept.sum()),
        None if groups is None else groups[kept],
        None if features is None else features[kept],
        sample.intercept,
    )
    design, _ = basis(len(kept), groups, features)
    return replace(design, dense=design.dense[:, :_MAX_COLUMNS])
