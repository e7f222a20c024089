"""Finds the leading singular directions of a dense or sparse matrix, without a full-size copy of it."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._solver.arrays import product

_BLOCK_ENTRIES = 2**18
_MAX_EXACT_COLUMNS = 512
_SPARE_DIRECTIONS = 16
_PASSES = 8
# Directions come from a squared matrix, which cannot resolve much smaller ones.
RANK_TOLERANCE = 1e-6


def row_blocks(x: Tensor) -> tuple[Tensor, ...]:
    """Return views of a dense matrix, each small enough to convert to float64 within the cache."""
    return x.split(max(1, _BLOCK_ENTRIES // max(1, x.shape[1])))


def project(x: Tensor, centre: Tensor, directions: Tensor) -> Tensor:
    """Return ``(x − centre) @ directions`` in float64, for ``x`` (n, p), ``centre`` (p,) and ``directions`` (p, k)."""
    if x.is_sparse:
        return torch.sparse.mm(x.double(), directions) - centre @ directions
    if x.numel() <= _BLOCK_ENTRIES:
        return torch.from_numpy(product(x.numpy().astype(float) - centre.numpy(), directions.numpy()))
    return torch.cat([(block.double() - centre) @ directions for block in row_blocks(x)])


def leading_directions(x: Tensor, centre: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return at most ``k`` descending singular values of ``x − centre``, and their right vectors as columns.

    They are exact up to 512 columns. A wider matrix gets eight passes of subspace iteration from a fixed start, which
    may mix directions whose singular values nearly tie. The first of each vector's largest entries is positive.
    """
    n_columns = x.shape[1]
    width = min(k + _SPARE_DIRECTIONS, n_columns)
    if x.is_sparse:
        x = x.double()
    if n_columns <= _MAX_EXACT_COLUMNS:
        basis = torch.linalg.eigh(_scatter(x, centre)).eigenvectors[:, -width:]
    else:
        basis = torch.from_numpy(fitting_generator(0, "directions").standard_normal((n_columns, width)))
        for _ in range(_PASSES):
            basis = torch.linalg.qr(_scatter_times(x, centre, basis)).Q.contiguous()
    _, singular_values, rotation = torch.linalg.svd(project(x, centre, basis), full_matrices=False)
    return singular_values[:k], _with_fixed_signs(basis @ rotation[:k].T)


def _with_fixed_signs(vectors: Tensor) -> Tensor:
    """Flip each column so that the first of its largest entries is positive."""
    # Entries that tie up to rounding must not let the rounding choose the sign.
    is_largest = vectors.abs() >= (1 - 1e-4) * vectors.abs().amax(0)
    first_largest = is_largest.byte().argmax(0, keepdim=True)
    return vectors * vectors.gather(0, first_largest).sign()


def _scatter(x: Tensor, centre: Tensor) -> Tensor:
    """Return the scatter matrix, ``(x − centre)ᵀ(x − centre)``."""
    if x.is_sparse:
        identity = torch.diag(torch.ones_like(centre))
        return torch.cat([_scatter_times(x, centre, columns) for columns in identity.split(32, 1)], 1)
    total = centre.new_zeros(len(centre), len(centre))
    for block in row_blocks(x):
        centred = block.double() - centre
        total.addmm_(centred.T, centred)
    return total


def _scatter_times(x: Tensor, centre: Tensor, basis: Tensor) -> Tensor:
    """Return the scatter matrix times ``basis``, without forming that matrix."""
    if x.is_sparse:
        projected = project(x, centre, basis)
        return torch.sparse.mm(x.t(), projected) - centre[:, None] * projected.sum(0)
    total = torch.zeros_like(basis)
    for block in row_blocks(x):
        centred = block.double() - centre
        total.addmm_(centred.T, centred @ basis)
    return total
