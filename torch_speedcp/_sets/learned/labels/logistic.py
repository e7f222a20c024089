"""Ridge-penalised softmax regression with few coefficients, and its evidence."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

_MAX_STEPS, _MAX_HALVINGS = 25, 20
_TOLERANCE = 1e-9


def fit_softmax(
    offset: Tensor, design: Tensor, labels: Tensor, penalties: Tensor, start: Tensor
) -> tuple[Tensor, float]:
    """The most probable w for the logits ``offset`` (n, c) + ``design`` (n, c, d) @ w, by Newton's method.

    ``penalties`` (d,) are the precisions of a normal prior about 0. The second result is the logarithm of the
    labels' probability under that prior, by Laplace's approximation, so a term that only fits noise lowers it.
    """

    def cost(w: Tensor) -> float:
        return float(cross_entropy(offset + design @ w, labels, reduction="sum") + penalties @ w.square() / 2)

    observed = design[torch.arange(len(labels), device="cpu"), labels].sum(0)
    w, value = start, cost(start)
    for _ in range(_MAX_STEPS):
        weighted = (offset + design @ w).softmax(1)[:, :, None] * design
        means = weighted.sum(1)
        gradient = means.sum(0) - observed + penalties * w
        hessian = weighted.flatten(0, 1).T @ design.flatten(0, 1) - means.T @ means + penalties.diag()
        step = torch.linalg.solve(hessian, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for _ in range(_MAX_HALVINGS):
            if (trial := cost(w - step)) <= value:
                w, value = w - step, trial
                break
            step = step / 2
    return w, -value - float(hessian.logdet() - penalties.log().sum()) / 2
