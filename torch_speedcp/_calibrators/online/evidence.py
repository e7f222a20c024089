"""Choosing among a few forecasts by how well each has done lately.

A forecast's evidence is minus its recent pinball loss, and its weight is proportional to exp(evidence). This is the
exponentially weighted average of online learning, with a memory that fades.
"""

from __future__ import annotations

import numpy as np

from torch_speedcp._solver.arrays import Floats

#: The pinball loss times this is about a negative log-likelihood, for residuals on a logarithmic scale.
_SHARPNESS = 4.0
#: The rows after which evidence, and all else that fades, has fallen to 1/e.
MEMORY = 500.0


def pinball(excess: Floats, alpha: Floats | float) -> Floats:
    """Return the loss of a cutoff that a score exceeds by ``excess``. The 1 − α quantile has the least mean loss."""
    return np.maximum(excess, 0) - alpha * excess


def with_losses(evidence: Floats, losses: Floats, n_rows: Floats | float) -> Floats:
    """Return the evidence (..., k) of k forecasts after ``n_rows`` more rows, on which they lost ``losses`` in all."""
    evidence = evidence * np.exp(-n_rows / MEMORY) - _SHARPNESS * losses
    return evidence - evidence.max(-1, keepdims=True)


def weights_of(evidence: Floats) -> Floats:
    """Return the softmax weights (..., k) of k forecasts.

    They are listed with the most cautious first, and the prior weight of each is 1/e times that of the one before.
    """
    weights = np.exp(evidence - np.arange(evidence.shape[-1]))
    return weights / weights.sum(-1, keepdims=True)


def evidence_for(weights: Floats) -> Floats:
    """Return the evidence that gives these positive ``weights``."""
    return np.log(weights) + np.arange(weights.shape[-1])
