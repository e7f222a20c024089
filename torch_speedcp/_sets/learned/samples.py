"""Decides which tuning and training rows a learner looks at, and says why others go unused."""

from __future__ import annotations

import torch

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Examples

MAX_TUNING_ROWS = 4000
MIN_TRAINING_ROWS = 50


def at_most(rows: Examples, count: int, seed: int) -> Examples:
    """Return ``rows``, or a random ``count`` of them if they are more."""
    if len(rows) <= count:
        return rows
    order = fitting_generator(seed, "learned rows").permutation(len(rows))
    return rows.take(torch.from_numpy(order[:count]))


def warn_of_too_few_rows(instead: str) -> None:
    """Warn that nothing was learned, and that the score is what ``instead`` names."""
    warn(
        f'score="learned" needs {MIN_TUNING_ROWS} tuning rows and has fewer, so the score is {instead}. Coverage still '
        "holds; add held-out rows, or raise tune_fraction."
    )


def why_unusable(training: Examples | None, tuning: Examples) -> str | None:
    """Return the summary's reason for leaving the ``training`` rows out, or None if they can be used."""
    if training is None:
        return "none given, or none that could be used"
    if len(training) < MIN_TRAINING_ROWS:
        return f"not used, since {len(training)} are too few"
    if training.z.shape[1] != tuning.z.shape[1] or training.output[0].numel() != tuning.output[0].numel():
        return "not used, since their embedding or output has another shape"
    return None
