"""Correcting a classifier's logits by a temperature, and by the further terms for which labels give evidence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_speedcp._sets.learned.labels.logistic import fit_softmax

#: A logit further than about this below the largest counts less and less, so that one wild error decides nothing.
_FAR = 10.0
_SCALES = [2 ** (step / 2) for step in range(-20, 11)]


def logit_gaps(log_probabilities: Tensor, scale: float) -> Tensor:
    """Return each logit less the largest, times ``scale``, with far ones drawn in by asinh."""
    far = (log_probabilities.amax(1, keepdim=True) - log_probabilities).mul_(scale / _FAR).clamp_(max=1e100)
    # torch's own asinh is not vectorised.
    return far.square().add_(1).sqrt_().add_(far).log_().mul_(-_FAR)


def best_scale(log_probabilities: Tensor, labels: Tensor) -> float:
    """Return the most probable inverse temperature on a grid, under a log-normal prior about 1."""

    def cost(scale: float) -> float:
        loss = cross_entropy(logit_gaps(log_probabilities, scale), labels, reduction="sum")
        return float(loss) + math.log(scale) ** 2 / 2

    return min(_SCALES, key=cost)


def supported_terms(
    gaps: Tensor,
    designs: Mapping[str, Tensor],
    labels: Tensor,
    penalties: Mapping[str, Sequence[float]],
    margin: float = 0.0,
) -> dict[str, Tensor]:
    """Fit the logits ``gaps`` (n, c) + Σ design (n, c, d) @ w, and return the w (d,) of each term that is kept.

    The term "sharpness" is always kept. The others are added in the order of ``penalties``, which lists the precisions
    of the normal priors to try for each. A term stays if it raises the logarithm of the evidence by over ``margin``.
    """
    names = ["sharpness"]
    design = designs["sharpness"]
    precisions = gaps.new_ones(1)
    weights, evidence = fit_softmax(gaps, design, labels, precisions, gaps.new_zeros(1))
    for name in penalties:
        if name not in designs:
            continue
        wider = torch.cat([design, designs[name]], 2)
        zeros = gaps.new_zeros(designs[name].shape[2])
        priors = [torch.cat([precisions, zeros + penalty]) for penalty in penalties[name]]
        fits = [fit_softmax(gaps, wider, labels, prior, torch.cat([weights, zeros])) for prior in priors]
        evidences = [wider_evidence for _, wider_evidence in fits]
        if max(evidences) > evidence + margin:
            best = evidences.index(max(evidences))
            weights, evidence = fits[best]
            precisions = priors[best]
            design = wider
            names.append(name)
    return dict(zip(names, weights.split([designs[name].shape[2] for name in names]), strict=True))
