"""A kernel of low rank, for calibrations with very many rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._solver.arrays import NO_INDICES, Floats, Indices, product
from torch_speedcp._solver.kernels import Gram, KernelSum

# The ε below. It bounds how much the whitening magnifies rounding, given that the full kernel's diagonal is near 1.
_RIDGE = 1e-6
_BLOCK_ROWS = 1024


class LandmarkGram(Gram):
    """Nyström's approximation k(a, L)(k(L, L) + εI)⁻¹k(L, b) = f(a)ᵀf(b) in place of k(a, b), for r landmarks L.

    It is a kernel like any other, so fits and cutoffs are exact for it. A lifted point is its r features f, and a
    product with the kernel matrix costs r operations for each point. The features of the fixed points are stored only
    if single entries of the matrix are asked for, which happens only for a few points.

    Args:
        landmarks: the full kernel, with the landmarks as its fixed points.
        x: the fixed points, (n, k).
        whitening: the matrix (r, r) that takes k(a, L) to f(a), if it is known already.
    """

    def __init__(self, landmarks: Gram, x: Tensor, whitening: Tensor | None = None) -> None:
        super().__init__(landmarks.kernel, x, landmarks.weight)
        if whitening is None:
            eigenvalues, eigenvectors = torch.linalg.eigh(landmarks.rows(landmarks.x))
            whitening = (eigenvectors / (eigenvalues.clamp(min=0) + _RIDGE).sqrt()).flip(1)  # the leading one first
        self._landmarks = landmarks
        self._whitening = whitening

    @property
    def rank(self) -> int:
        """The number of landmarks, r."""
        return len(self._whitening)

    @property
    def key(self) -> tuple[object, ...]:
        return *super().key, *self._landmarks.key

    def take(self, index: Tensor | slice) -> Gram:
        return LandmarkGram(self._landmarks, self.x[index], self._whitening)

    def lift(self, points: Floats) -> Floats:
        return product(self._landmarks.block(self._landmarks.lift(points)), self._whitening.numpy())

    def features(self, points: Tensor) -> Tensor:
        """Return f at ``points`` (m, k), as (m, r)."""
        return torch.from_numpy(self.lift(points.numpy()))

    def block(self, lifted: Floats) -> Floats:
        return product(lifted, self.lifted.T)

    def self_kernel(self, lifted: Floats) -> Floats:
        return (lifted * lifted).sum(1)

    def weights(self, v: Tensor) -> Tensor:
        """Return Σᵢ vᵢf(xᵢ), as (r,) or (r, c)."""
        total = v.new_zeros(self.rank, *v.shape[1:])
        for points, duals in zip(self.x.split(_BLOCK_ROWS), v.split(_BLOCK_ROWS), strict=True):
            total += self._landmarks.rows(points).T @ duals
        return self._whitening.T @ total

    def kernel_sum(self, weights: Tensor, columns: Indices = NO_INDICES) -> KernelSum:
        coefficients = weights.numpy()
        kept = self.take(torch.from_numpy(columns))
        return lambda lifted: (lifted @ coefficients, kept.block(lifted))

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return ``features(points) @ weights``, without computing those features."""
        return self._landmarks.times(points, self._whitening @ weights)
