"""Groups that are found in the latent space: k-means clusters, or the largest coordinate."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.kmeans import nearest


@dataclass(frozen=True)
class LatentGroups:
    """A point's group is its nearest of the ``centres`` (g, k), or without centres its largest coordinate."""

    centres: Tensor | None = None

    def labels(self, latent: Tensor) -> Tensor:
        """Return the group (m,) of each of the ``latent`` points (m, k)."""
        if self.centres is None:
            return latent.argmax(1)
        return nearest(latent, self.centres)

    def count(self, latent: Tensor) -> int:
        """Return how many groups there are."""
        return latent.shape[1] if self.centres is None else len(self.centres)

    def joined_with(self, latent: Tensor, groups: Tensor | None) -> Tensor:
        """Return the user's ``groups`` together with these.

        Labels are crossed, so that each pair is a group. Memberships get one more column for each latent group.
        """
        labels = self.labels(latent)
        if groups is None:
            return labels
        if groups.ndim == 1:
            return groups * self.count(latent) + labels
        memberships = torch.nn.functional.one_hot(labels, self.count(latent)).bool()
        return torch.cat([groups, memberships], 1)
