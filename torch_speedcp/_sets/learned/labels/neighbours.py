"""What a classifier's training rows say about an input: which labels lie near it, and how near."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._sets.learned.coordinates import Coordinates, learn_coordinates

_RANK, _PROTOTYPES, _ROUNDS = 32, 192, 4
#: The kernel's squared width, as a share of the squared distance to the nearest prototype.
_WIDTH = 0.35
#: The share of the votes that a label has where no neighbour holds it, times √n_classes.
_LEAST_VOTE = 0.02
_BLOCK_ENTRIES = 2**16


@dataclass(frozen=True)
class Neighbours:
    """``prototypes`` (r, k) each stand for ``counts`` (r,) rows of one of the ``labels`` (r,).

    ``floor`` is added to squared distances, since a row may lie on a prototype.
    """

    coordinates: Coordinates
    prototypes: Tensor
    labels: Tensor
    counts: Tensor
    floor: float

    def __call__(self, z: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
        """The log of each label's share of the neighbours (m, n_classes), and of their squared distance (m, 1)."""
        points = self.coordinates(z)
        votes, nearest = points.new_zeros(len(points), n_classes), points.new_empty(len(points), 1)
        size = max(1, _BLOCK_ENTRIES // len(self.labels))
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            squares = _squared_distances(points[rows], self.prototypes)
            least = squares.amin(1, keepdim=True)
            nearest[rows] = least.clamp(min=0) + self.floor
            # Far prototypes count for nothing either way, and exp is slow where it underflows.
            weights = squares.sub_(least).mul_(-1 / _WIDTH / nearest[rows]).clamp_(min=-40).exp_().mul_(self.counts)
            votes[rows].index_add_(1, self.labels, weights)
        return votes.div_(votes.sum(1, keepdim=True)).add_(_LEAST_VOTE / n_classes**0.5).log_(), nearest.log_()


def learn_neighbours(z: Tensor, labels: Tensor, generator: np.random.Generator) -> Neighbours:
    """k-means within each class, with prototypes in proportion to its rows. ``labels`` (n,) start at 0."""
    coordinates = learn_coordinates(z, _RANK)
    points, spacing = coordinates(z), max(1, len(labels) // _PROTOTYPES)
    order = torch.from_numpy(generator.permutation(len(labels)))
    order = order[labels[order].argsort(stable=True)]
    found, scatter = [], 0.0
    for rows in order.split(labels.unique(return_counts=True)[1].tolist()):
        own = points[rows]
        centres, counts, error = _lloyd(own, own[::spacing])
        found.append((centres, labels[rows[0]].expand(len(counts)), counts))
        scatter += error
    prototypes, names, counts = map(torch.cat, zip(*found, strict=True))
    # The coordinates have a total variance of 1, which is the unit where prototypes and rows coincide.
    return Neighbours(coordinates, prototypes, names, counts, 0.3 * scatter / len(labels) + 1e-3)


def _lloyd(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor, float]:
    """The centres that keep some points, the numbers of those, and the summed squared distance."""
    for _ in range(_ROUNDS if len(centres) > 1 else 1):
        _, cell, counts = _squared_distances(points, centres).argmin(1).unique(return_inverse=True, return_counts=True)
        centres = points.new_zeros(len(counts), points.shape[1]).index_add_(0, cell, points) / counts[:, None]
    return centres, counts.double(), float((points - centres[cell]).square().sum())


def _squared_distances(points: Tensor, others: Tensor) -> Tensor:
    return torch.addmm(others.square().sum(1), points, others.T, alpha=-2).add_(points.square().sum(1, keepdim=True))
