"""Reduces a wide or sparse matrix to a few coordinates without a unit, for the learners to work on."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.latent.svd import project


@dataclass(frozen=True)
class Coordinates:
    """Principal components, half whitened and with a total variance of 1.

    Full whitening would magnify the noise in the last components. Without any, the first would decide every distance.
    """

    mean: Tensor
    projection: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return project(x, self.mean, self.projection)


def learn_coordinates(x: Tensor, rank: int) -> Coordinates:
    """Learn at most ``rank`` coordinates, and at least one, which is zero if the rows of ``x`` are all equal."""
    if x.shape[1] == 0:
        return Coordinates(x.new_zeros(0).to_dense().double(), x.new_zeros(0, 1).to_dense().double())
    pca = PCA(rank).fit(x)
    deviations = pca.transform(x).square().mean(0).sqrt()
    if not deviations.any():
        return Coordinates(pca.mean_, pca.projection_)
    return Coordinates(pca.mean_, pca.projection_ / (deviations * deviations.sum()).sqrt())
