"""Ways to divide test points into parts, and to count coverage in each."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest


def tally(parts: Tensor, covered: Tensor, counted: Tensor) -> Tensor:
    """Int64 rows (label, covered, counted), one for each part in which something counts.

    ``parts`` holds labels (m,) or memberships (m, g); ``covered`` and ``counted`` are each row's counts.
    """
    counts = torch.stack([covered, counted], 1).long()
    if parts.ndim == 2:
        rows, parts = parts.nonzero().unbind(1)
        counts = counts[rows]
    labels, index = parts.unique(return_inverse=True)
    table = torch.cat([labels[:, None], counts.new_zeros(len(labels), 2).index_add_(0, index, counts)], 1)
    return table[table[:, 2] > 0]


def voronoi_cells(latent: Tensor, n_cells: int, seed: int) -> Tensor:
    """The k-means cell of each point, whatever the order of the points."""
    if len(latent) == 0:
        return latent.new_empty(0, dtype=torch.int64)
    return nearest(latent, kmeans(sort_rows(latent), n_cells, fitting_generator(seed, "cells")))


def quantile_bins(values: Tensor, n_bins: int) -> Tensor:
    """The bin of each value, for bins of equal count, except that equal values stay together."""
    edges = [chunk[-1] for chunk in values.sort().values.tensor_split(n_bins) if len(chunk)]
    return torch.bucketize(values.contiguous(), torch.stack(edges)) if edges else values.long()


def sort_rows(table: Tensor) -> Tensor:
    """One order for a table's rows, however they were batched or shared between ranks."""
    return table[torch.from_numpy(np.lexsort(table.numpy().T))]
