"""The rule that answers after an update: the calibration's own cutoffs, moved by a tracker for each column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.online.tracker import Points, Tracker
from torch_speedcp._calibrators.rule import Candidates, Cutoffs, Rule
from torch_speedcp._common.warning import muted, warn
from torch_speedcp._solver.arrays import as_array


@dataclass(frozen=True)
class MovedRule:
    """A ``Rule`` that wraps the ``original`` one."""

    original: Rule
    trackers: list[Tracker]

    @property
    def calibrators(self) -> list[Calibrator]:
        return self.original.calibrators

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
        candidates: Candidates | None = None,
    ) -> Cutoffs:
        """See ``Rule.cutoffs``. Every level of α is moved alike."""
        if candidates is not None:
            return self._candidate_cutoffs(z, features, alphas, randomize, stream, candidates)
        with muted():  # an infinite cutoff of the calibration may become finite here
            original = self.original.cutoffs(z, groups, features, alphas, randomize, stream)
        values = original.values.numpy().copy()
        for column, (calibrator, tracker) in enumerate(zip(self.calibrators, self.trackers, strict=True)):
            all_groups = as_array(groups_of(calibrator, z, groups))
            for cutoffs in values[:, :, column]:
                cutoffs[:] = tracker.cutoffs(Points(cutoffs, original.latent.numpy(), all_groups))
        if np.isinf(values).any():
            warn(
                "some cutoffs are infinite, since their group is new: the calibration has too few of its rows, and "
                "update has seen none. They are finite once you have given update a row of that group."
            )
        return Cutoffs(torch.from_numpy(values), original.latent)

    def _candidate_cutoffs(
        self,
        z: Tensor,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
        candidates: Candidates,
    ) -> Cutoffs:
        """Return a cutoff for each candidate label, moved by what the tracker has learned of that label's group."""
        (tracker,) = self.trackers
        shape = candidates.scores.shape
        labels = candidates_groups(self.calibrators[0], z, candidates).numpy().reshape(-1)
        # A mere bound on a cutoff is returned where it settles a label, so the rule must see the scores as moved.
        moves = torch.from_numpy(tracker.label_moves(labels)).view(shape)
        candidates = candidates._replace(scores=candidates.scores - moves)
        original = self.original.cutoffs(z, None, features, alphas, randomize, stream, candidates)
        no_latent = np.zeros((len(labels), 0))
        values = [
            tracker.cutoffs(Points(cutoffs.reshape(-1), no_latent, labels)) for cutoffs in original.values.numpy()
        ]
        return Cutoffs(torch.from_numpy(np.stack(values)).view(original.values.shape), original.latent)


def groups_of(calibrator: Calibrator, z: Tensor, groups: Tensor | None) -> Tensor | None:
    """Return the user's ``groups`` together with the calibrator's latent ones."""
    if not calibrator._has_latent_groups:
        return groups
    return calibrator._all_groups(calibrator._latent_of(z), groups)


def candidates_groups(calibrator: Calibrator, z: Tensor, candidates: Candidates) -> Tensor:
    """Return the group (m, C) that each point would be in with each candidate label."""
    labels = candidates.labels.expand_as(candidates.scores)
    if not calibrator._has_latent_groups:
        return labels
    latent = calibrator._latent_of(z).repeat_interleave(labels.shape[1], 0)
    groups = calibrator._all_groups(latent, labels.reshape(-1))
    assert groups is not None
    return groups.view(labels.shape)
