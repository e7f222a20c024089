"""What a request for cutoffs may carry, and what comes back."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Cutoffs(NamedTuple):
    """The answer for m test points at L levels.

    ``values`` is (L, m, t) for t columns of scores, or (L, m, C) for C candidate labels. ``latent`` (m, k) holds the
    points on which the first calibrator measures distance.
    """

    values: Tensor
    latent: Tensor


class Candidates(NamedTuple):
    """The labels that a test point might have, where the calibration's groups are the true labels.

    ``labels`` is the group of each candidate: (C,), or (m, C) for pooled rows that also have groups of their own.
    ``scores`` (m, C) are the candidates' scores, and ``counts`` (C,) the calibration rows of each label. A
    calibrator that pools rows needs no counts.
    """

    labels: Tensor
    scores: Tensor
    counts: Tensor | None = None
