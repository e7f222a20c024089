"""Pooling a head's input as the model pools that head's output.

The gradient of the model's output with respect to the head's says how much each token, step or atom counts. With
only some rows in the cotangent, it also says to which row each belongs.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: The gradients are the weights where the rest of the model is linear. Otherwise only their shares mean anything.
WEIGHTS, SHARES = "weights", "shares"
BY_GRADIENT = (WEIGHTS, SHARES)


def token_weights(leaf: Tensor, axis: int, output: Tensor, way: str, rows: Tensor | None = None) -> Tensor:
    """(n_tokens,), for the head's output ``leaf`` with its channels along ``axis``, and the marked ``rows``."""
    cotangent = torch.ones_like(output)
    if way == SHARES:  # the plain sum of a softmax has no gradient
        ramp = torch.arange(output[0].numel(), device=output.device).to(output.dtype)
        cotangent = cotangent * (1 + ramp).reshape(output.shape[1:])
    if rows is not None:
        cotangent = cotangent * rows.to(output).reshape(-1, *[1] * (output.ndim - 1))
    (gradient,) = torch.autograd.grad(output, leaf, cotangent, retain_graph=True)
    return gradient.movedim(axis, -1).float().abs().mean(-1).flatten()


def token_rows(leaf: Tensor, axis: int, output: Tensor, way: str, *, backwards: bool = False) -> Tensor:
    """Each token's row, found one binary digit at a time, which is exact in any precision.

    Counted ``backwards``, a token that reaches several rows gets another answer.
    """
    n_digits = (len(output) - 1).bit_length()
    flipped = (2**n_digits - 1) * backwards
    numbers = torch.arange(len(output), device=output.device) ^ flipped
    found = torch.zeros(leaf.numel() // max(1, leaf.shape[axis]), dtype=torch.long, device=leaf.device)
    for digit in range(n_digits):
        found += (token_weights(leaf, axis, output, way, numbers // 2**digit % 2) > 0) * 2**digit
    return found ^ flipped


def pooled_by_gradient(tokens: Tensor, leaf: Tensor, axis: int, output: Tensor, way: str, rows_first: bool) -> Tensor:
    """(m, d), from ``tokens`` (..., d)."""
    n_rows, tokens = len(output), tokens.float() if tokens.element_size() < 4 else tokens
    if n_rows == 0:
        return tokens.new_zeros(0, tokens.shape[-1])
    weights = token_weights(leaf, axis, output, way).to(tokens.dtype)[:, None]
    # Padding has no weight, but may hold anything.
    parts = torch.cat([(weights * tokens.flatten(0, -2)).where(weights > 0, 0.0), weights], 1)
    if rows_first:
        sums = parts.reshape(n_rows, -1, parts.shape[1]).sum(1)
    else:
        rows = token_rows(leaf, axis, output, way).clamp(max=n_rows - 1)
        sums = parts.new_zeros(n_rows, parts.shape[1]).index_add_(0, rows, parts)
    return sums[:, :-1] if way == WEIGHTS else sums[:, :-1] / sums[:, -1:].where(sums[:, -1:] > 0, 1.0)
