"""The rows that a learner looks at."""

from __future__ import annotations

import torch

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Examples

MAX_TUNING_ROWS = 4000
MIN_TRAINING_ROWS = 50


def at_most(rows: Examples, count: int, seed: int) -> Examples:
    if len(rows) <= count:
        return rows
    return rows.take(torch.from_numpy(fitting_generator(seed, "learned rows").permutation(len(rows))[:count]))


def warn_of_too_few_rows(instead: str) -> None:
    warn(
        f'score="learned" needs {MIN_TUNING_ROWS} tuning rows and has fewer, so the score is {instead}. Coverage still '
        "holds; add held-out rows, or raise tune_fraction."
    )


def why_unusable(training: Examples | None, tuning: Examples) -> str | None:
    """For the summary; None if the training rows have the form of the tuning rows."""
    if training is None:
        return "none given, or none that could be used"
    if len(training) < MIN_TRAINING_ROWS:
        return f"not used, since {len(training)} are too few"
    if training.z.shape[1] != tuning.z.shape[1] or training.output[0].numel() != tuning.output[0].numel():
        return "not used, since their embedding or output has another shape"
    return None
