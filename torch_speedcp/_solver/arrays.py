"""Operations on NumPy arrays. Small ones stay in NumPy, whose calls cost less; large ones use torch and its threads."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
NO_INDICES: Indices = np.arange(0)

# Multiplications in one call of BLAS, up to which NumPy's starts no threads of its own.
_SMALL_PRODUCT = 1 << 17
# Up to here the cost of a call to torch outweighs its faster exponential.
_FEW_ENTRIES = 3000


def as_array(tensor: torch.Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.numpy()


def product(a: Floats, b: Floats) -> Floats:
    """``a @ b`` for (..., m, k) or (k,), and (..., k, n)."""
    if b.ndim == 2 and a.ndim <= 2 and a.size * b.shape[1] <= _SMALL_PRODUCT:
        return a.dot(b) if b.flags.c_contiguous else a @ b
    if a.ndim > 1 and a.shape[-2] * a.shape[-1] * b.shape[-1] <= _SMALL_PRODUCT:
        return a @ b
    return (torch.from_numpy(a) @ torch.from_numpy(b)).numpy()


def combine(weights: Floats, rows: Floats) -> Floats:
    """Σₛ weights[b, s] · rows[b, s, :], of shape (B, W)."""
    if len(weights) == 1:
        return product(weights, rows[0])
    return product(weights[:, None], rows)[:, 0]


def dots(a: Floats, b: Floats) -> Floats:
    """Row by row: (B, W) and (B, W) to (B,)."""
    return (a[:, None] @ b[:, :, None]).ravel()


def exp2_in_place(values: Floats) -> Floats:
    return np.exp2(values, out=values) if values.size <= _FEW_ENTRIES else torch.from_numpy(values).exp2_().numpy()


def packed(array: np.ndarray, holes: Indices, tail: Indices, count: int) -> np.ndarray:
    """The first ``count`` rows, after those at ``tail`` have filled the ``holes``."""
    array[holes] = array[tail]
    return array[:count]
