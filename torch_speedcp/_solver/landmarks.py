"""A kernel of low rank, for very many rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._solver.arrays import NO_INDICES, Floats, Indices, product
from torch_speedcp._solver.kernels import Function, Gram

# Bounds how much the whitening magnifies rounding. The full kernel's diagonal is near 1.
_RIDGE = 1e-6
_BLOCK_ROWS = 1024


class LandmarkGram(Gram):
    """Nyström's k(a, L)(k(L, L) + εI)⁻¹k(L, b) = f(a)ᵀf(b) in place of k(a, b), for the r points L of ``landmarks``.

    It is a kernel like any other, so fits and cutoffs are exact for it. A product with it costs r for each point, and
    the features f are kept only for those few points ``x`` of which single entries are asked.
    """

    def __init__(self, landmarks: Gram, x: Tensor, whitening: Tensor | None = None) -> None:
        self.kernel, self.x, self.weight, self._landmarks = landmarks.kernel, x, landmarks.weight, landmarks
        if whitening is None:
            values, vectors = torch.linalg.eigh(landmarks.rows(landmarks.x))
            whitening = (vectors / (values.clamp(min=0) + _RIDGE).sqrt()).flip(1)  # the leading feature first
        self._whitening = whitening

    def take(self, index: Tensor | slice) -> Gram:
        return LandmarkGram(self._landmarks, self.x[index], self._whitening)

    @property
    def key(self) -> tuple[object, ...]:
        return *super().key, *self._landmarks.key

    def lift(self, points: Floats) -> Floats:
        return product(self._landmarks.block(self._landmarks.lift(points)), self._whitening.numpy())

    def block(self, lifted: Floats) -> Floats:
        return product(lifted, self.lifted.T)

    def own(self, lifted: Floats) -> Floats:
        return (lifted * lifted).sum(1)

    def function(self, v: Tensor, columns: Indices = NO_INDICES) -> Function:
        weights, kept = v.numpy(), self.take(torch.from_numpy(columns))
        return lambda lifted: (lifted @ weights, kept.block(lifted))

    @property
    def rank(self) -> int:
        return len(self._whitening)

    def features(self, points: Tensor) -> Tensor:
        """f at ``points`` (m, k): (m, r)."""
        return torch.from_numpy(self.lift(points.numpy()))

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        """``features(points) @ weights``."""
        return self._landmarks.times(points, self._whitening @ weights)

    def weights(self, v: Tensor) -> Tensor:
        """Σ vᵢf(xᵢ): (r,) or (r, c)."""
        total = v.new_zeros(len(self._whitening), *v.shape[1:])
        for points, part in zip(self.x.split(_BLOCK_ROWS), v.split(_BLOCK_ROWS), strict=True):
            total += self._landmarks.rows(points).T @ part
        return self._whitening.T @ total
