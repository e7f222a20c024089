"""Ways to divide test points into groups, and to count the coverage in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.group_names import reading_order
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest


class Tally(NamedTuple):
    """For every group in which something counts: its label, its covered targets and all its targets, as int64."""

    labels: Tensor
    covered: Tensor
    counted: Tensor


def tally(groups: Tensor, covered: Tensor, counted: Tensor) -> Tally:
    """Add up the rows' counts in each group. The groups come in the order of their labels or names.

    ``groups`` holds labels (m,) or memberships (m, g).
    """
    counts = torch.stack([covered, counted], 1).long()
    if groups.ndim == 2:
        rows, groups = groups.nonzero().unbind(1)
        counts = counts[rows]
    labels, index = groups.unique(return_inverse=True)
    n_covered, n_counted = counts.new_zeros(len(labels), 2).index_add_(0, index, counts).unbind(1)
    listed = labels.tolist()
    order = sorted(n_counted.nonzero()[:, 0].tolist(), key=lambda place: reading_order(listed[place]))
    return Tally(labels[order], n_covered[order], n_counted[order])


def voronoi_cells(latent: Tensor, n_cells: int, seed: int) -> Tensor:
    """Return the k-means cell of each point. It does not depend on the order of the points."""
    if len(latent) == 0:
        return latent.new_empty(0, dtype=torch.int64)
    centres = kmeans(sort_rows(latent), n_cells, fitting_generator(seed, "cells"))
    return nearest(latent, centres)


def quantile_bins(values: Tensor, n_bins: int) -> Tensor:
    """Return the bin of each value, for bins of equal count. Equal values stay together."""
    if len(values) == 0:
        return values.long()
    chunks = values.sort().values.tensor_split(n_bins)
    edges = torch.stack([chunk[-1] for chunk in chunks if len(chunk)])
    return torch.bucketize(values.contiguous(), edges)


def sort_rows(table: Tensor) -> Tensor:
    """Put a table's rows into one order, however they were batched or shared between ranks."""
    return table[torch.from_numpy(np.lexsort(table.numpy().T))]
