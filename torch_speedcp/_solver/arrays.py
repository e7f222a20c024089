"""Products and exponentials of NumPy arrays, with a thread pool only where the work is large.

A server runs several worker processes on the same cores. A small product that is handed to a thread pool then waits
for threads that are not running, which takes far longer than the product. The thread count is the user's to set, so
we keep small work on the calling thread by cutting it into pieces that neither NumPy nor torch would share out.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
NO_INDICES: Indices = np.arange(0)

# OpenBLAS, which NumPy ships, does a product of up to this many multiplications on the calling thread.
_MULTIPLICATIONS_IN_A_PIECE = 450_000
# A product of more multiplications takes long enough, about a millisecond, to be worth torch's threads.
_MULTIPLICATIONS_WITHOUT_THREADS = 1 << 23

# Up to this size, the cost of a call to torch outweighs its faster exponential.
_ENTRIES_FOR_NUMPY = 2000
# torch applies exp2 to this many entries on the calling thread.
_ENTRIES_IN_A_PIECE = 1 << 15
#: ``exp2_in_place`` uses no thread pool for an array of up to this size.
ENTRIES_WITHOUT_THREADS = 1 << 17


def as_array(tensor: torch.Tensor | None) -> np.ndarray | None:
    """Return a NumPy view of a CPU tensor, or None for None."""
    return None if tensor is None else tensor.numpy()


def product(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right``, for ``left`` of shape (..., m, k) or (k,), and ``right`` of shape (..., k, n)."""
    if left.ndim <= 2 and right.ndim == 2:
        multiplications = left.size * right.shape[1]
        if multiplications <= _MULTIPLICATIONS_IN_A_PIECE:
            # ``dot`` is the quicker call, but it copies a matrix that is not contiguous.
            return left.dot(right) if right.flags.c_contiguous else left @ right
        if multiplications <= _MULTIPLICATIONS_WITHOUT_THREADS and left.ndim == 2:
            return _product_in_pieces(left, right)
    elif left.ndim > 1 and left.shape[-2] * left.shape[-1] * right.shape[-1] <= _MULTIPLICATIONS_IN_A_PIECE:
        return left @ right  # NumPy multiplies a stack of matrices one by one
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


def _product_in_pieces(left: Floats, right: Floats) -> Floats:
    """Multiply two matrices, cutting the result along its longer side."""
    n_rows = left.shape[0]
    n_columns = right.shape[1]
    result = np.empty((n_rows, n_columns))
    if n_rows >= n_columns:
        for rows in even_slices(n_rows, _MULTIPLICATIONS_IN_A_PIECE // right.size):
            np.matmul(left[rows], right, out=result[rows])
    else:
        for columns in even_slices(n_columns, _MULTIPLICATIONS_IN_A_PIECE // left.size):
            np.matmul(left, right[:, columns], out=result[:, columns])
    return result


def even_slices(length: int, longest: int) -> list[slice]:
    """Cut ``range(length)`` into the fewest slices of about equal size that have at most ``longest`` entries, or 1."""
    n_slices = -(-length // max(longest, 1))
    return [slice(length * number // n_slices, length * (number + 1) // n_slices) for number in range(n_slices)]


def combine(weights: Floats, vectors: Floats) -> Floats:
    """Return a weighted sum of vectors for each of B paths: ``weights`` (B, s) and ``vectors`` (B, s, W) to (B, W)."""
    if len(weights) == 1:
        return product(weights, vectors[0])
    return product(weights[:, None], vectors)[:, 0]


def dots(left: Floats, right: Floats) -> Floats:
    """Return the inner product of each pair of rows: two arrays (B, W) to (B,)."""
    return (left[:, None] @ right[:, :, None]).ravel()


def exp2_in_place(values: Floats) -> Floats:
    """Replace each of the ``values`` by 2 to its power, and return them."""
    if values.size <= _ENTRIES_FOR_NUMPY:
        return np.exp2(values, out=values)
    if _ENTRIES_IN_A_PIECE < values.size <= ENTRIES_WITHOUT_THREADS and values.flags.c_contiguous:
        entries = values.reshape(-1)
        for start in range(0, values.size, _ENTRIES_IN_A_PIECE):
            torch.from_numpy(entries[start : start + _ENTRIES_IN_A_PIECE]).exp2_()
    else:
        torch.from_numpy(values).exp2_()
    return values
