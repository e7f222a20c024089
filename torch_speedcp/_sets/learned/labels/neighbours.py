"""What a classifier's training rows say about an input: which labels lie near it, and how near."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._sets.learned.coordinates import Coordinates, learn_coordinates

_RANK = 32
#: About so many prototypes stand for all training rows, after so many rounds of k-means.
_PROTOTYPES = 192
_ROUNDS = 4
#: The kernel's squared width, as a share of the squared distance to the nearest prototype.
_WIDTH = 0.35
#: The share of the votes that a label has where no neighbour holds it, times √n_classes.
_LEAST_VOTE = 0.02
_BLOCK_ENTRIES = 2**16


@dataclass(frozen=True)
class Neighbours:
    """A kernel classifier on prototypes of the training rows.

    Each of the ``prototypes`` (r, k) stands for ``counts`` (r,) rows of one of the ``labels`` (r,). ``floor`` is added
    to squared distances, since a row may lie on a prototype.
    """

    coordinates: Coordinates
    prototypes: Tensor
    labels: Tensor
    counts: Tensor
    floor: float

    def __call__(self, z: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
        """Return the logarithms of each label's share of the votes (m, n_classes), and of the squared distance (m, 1).

        That distance is to the nearest prototype, and it also sets the kernel's width for the row.
        """
        points = self.coordinates(z)
        votes = points.new_zeros(len(points), n_classes)
        nearest = points.new_empty(len(points), 1)
        block_rows = max(1, _BLOCK_ENTRIES // len(self.labels))
        for start in range(0, len(points), block_rows):
            rows = slice(start, start + block_rows)
            squares = _squared_distances(points[rows], self.prototypes)
            least = squares.amin(1, keepdim=True)
            nearest[rows] = least.clamp(min=0) + self.floor
            exponents = squares.sub_(least).mul_(-1 / _WIDTH / nearest[rows])
            # Far prototypes count for nothing either way, and exp is slow where it underflows.
            weights = exponents.clamp_(min=-40).exp_().mul_(self.counts)
            votes[rows].index_add_(1, self.labels, weights)
        shares = votes.div_(votes.sum(1, keepdim=True)).add_(_LEAST_VOTE / n_classes**0.5)
        return shares.log_(), nearest.log_()


class _Clusters(NamedTuple):
    """The ``centres`` that kept some points, the ``counts`` of those, and their summed squared distance."""

    centres: Tensor
    counts: Tensor
    scatter: float


def learn_neighbours(z: Tensor, labels: Tensor, generator: np.random.Generator) -> Neighbours:
    """Run k-means within each class, with prototypes in proportion to its rows. ``labels`` (n,) start at 0."""
    coordinates = learn_coordinates(z, _RANK)
    points = coordinates(z)
    rows_per_prototype = max(1, len(labels) // _PROTOTYPES)
    shuffled = torch.from_numpy(generator.permutation(len(labels)))
    by_label = shuffled[labels[shuffled].argsort(stable=True)]
    classes, class_sizes = labels.unique(return_counts=True)
    clusters = [
        _lloyd(members, members[::rows_per_prototype]) for members in points[by_label].split(class_sizes.tolist())
    ]

    n_prototypes = classes.new_tensor([len(cluster.counts) for cluster in clusters])
    scatter = sum(cluster.scatter for cluster in clusters)
    return Neighbours(
        coordinates=coordinates,
        prototypes=torch.cat([cluster.centres for cluster in clusters]),
        labels=classes.repeat_interleave(n_prototypes),
        counts=torch.cat([cluster.counts for cluster in clusters]),
        # The coordinates have a total variance of 1, which is the unit where prototypes and rows coincide.
        floor=0.3 * scatter / len(labels) + 1e-3,
    )


def _lloyd(points: Tensor, centres: Tensor) -> _Clusters:
    """Improve ``centres`` by a few rounds of Lloyd's algorithm."""
    for _ in range(_ROUNDS if len(centres) > 1 else 1):
        nearest = _squared_distances(points, centres).argmin(1)
        _, cells, counts = nearest.unique(return_inverse=True, return_counts=True)
        sums = points.new_zeros(len(counts), points.shape[1]).index_add_(0, cells, points)
        centres = sums / counts[:, None]
    return _Clusters(centres, counts.double(), float((points - centres[cells]).square().sum()))


def _squared_distances(points: Tensor, others: Tensor) -> Tensor:
    return torch.addmm(others.square().sum(1), points, others.T, alpha=-2).add_(points.square().sum(1, keepdim=True))
