"""Ridge-penalised softmax regression with few coefficients, and its evidence."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

_MAX_STEPS = 25
_MAX_HALVINGS = 20
_TOLERANCE = 1e-9


def fit_softmax(
    offset: Tensor, design: Tensor, labels: Tensor, penalties: Tensor, start: Tensor
) -> tuple[Tensor, float]:
    """Find the most probable w for the logits ``offset`` (n, c) + ``design`` (n, c, d) @ w, by Newton's method.

    ``penalties`` (d,) are the precisions of a normal prior about 0, and ``start`` (d,) is the first guess.

    Returns:
        w, and the logarithm of the evidence. That is the labels' probability under the prior, by Laplace's
        approximation, so a term that only fits noise lowers it.
    """

    def cost_of(weights: Tensor) -> float:
        loss = cross_entropy(offset + design @ weights, labels, reduction="sum")
        return float(loss + penalties @ weights.square() / 2)

    observed = design[torch.arange(len(labels), device="cpu"), labels].sum(0)
    weights = start
    cost = cost_of(start)
    for _ in range(_MAX_STEPS):
        weighted_design = (offset + design @ weights).softmax(1)[:, :, None] * design
        expected = weighted_design.sum(1)
        gradient = expected.sum(0) - observed + penalties * weights
        hessian = weighted_design.flatten(0, 1).T @ design.flatten(0, 1) - expected.T @ expected + penalties.diag()
        step = torch.linalg.solve(hessian, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for _ in range(_MAX_HALVINGS):
            new_cost = cost_of(weights - step)
            if new_cost <= cost:
                weights = weights - step
                cost = new_cost
                break
            step = step / 2
    return weights, -cost - float(hessian.logdet() - penalties.log().sum()) / 2
