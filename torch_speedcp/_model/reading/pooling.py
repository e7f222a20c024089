"""Pooling a head's input as the model pools that head's output.

Some heads run once for each token, step or atom, and the model then sums, averages or picks among their outputs. The
gradient of the model's output with respect to the head's says how much each token counts. If only some rows of the
output are differentiated, it also says to which row each token belongs.

Throughout, ``leaf`` is the head's output, from which on gradients were kept, and ``axis`` is its axis of channels.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: The gradients are the pooling weights themselves, as they are where the rest of the model is linear.
WEIGHTS = "weights"
#: Only each token's share of its row's gradients means anything, as after a softmax.
SHARES = "shares"
BY_GRADIENT = (WEIGHTS, SHARES)


def token_weights(leaf: Tensor, axis: int, output: Tensor, way: str, rows: Tensor | None = None) -> Tensor:
    """Return how much each token counts, (n_tokens,), for all of ``output`` or for the ``rows`` that are marked 1."""
    cotangent = torch.ones_like(output)
    if way == SHARES:  # the plain sum of a softmax has no gradient
        ramp = torch.arange(output[0].numel(), device=output.device).to(output.dtype)
        cotangent = cotangent * (1 + ramp).reshape(output.shape[1:])
    if rows is not None:
        cotangent = cotangent * rows.to(output).reshape(-1, *[1] * (output.ndim - 1))
    (gradient,) = torch.autograd.grad(output, leaf, cotangent, retain_graph=True)
    return gradient.movedim(axis, -1).float().abs().mean(-1).flatten()


def token_rows(leaf: Tensor, axis: int, output: Tensor, way: str, *, backwards: bool = False) -> Tensor:
    """Return each token's row, (n_tokens,).

    A row's number is found one binary digit at a time, which is exact in any precision. If the rows are numbered
    ``backwards``, a token that reaches several of them gets another answer, and so gives itself away.
    """
    n_digits = (len(output) - 1).bit_length()
    inverted_digits = 2**n_digits - 1 if backwards else 0
    numbers = torch.arange(len(output), device=output.device) ^ inverted_digits
    n_tokens = leaf.numel() // max(1, leaf.shape[axis])
    rows = torch.zeros(n_tokens, dtype=torch.long, device=leaf.device)
    for digit in range(n_digits):
        rows_with_digit = numbers // 2**digit % 2
        reaches_them = token_weights(leaf, axis, output, way, rows_with_digit) > 0
        rows += reaches_them * 2**digit
    return rows ^ inverted_digits


def pooled_by_gradient(tokens: Tensor, leaf: Tensor, axis: int, output: Tensor, way: str, rows_first: bool) -> Tensor:
    """Pool the head's inputs ``tokens`` (..., d) into one vector for each row of the output, (m, d).

    ``rows_first`` says that the first axis of ``tokens`` is the rows, so that these need not be found. ``way`` is
    ``WEIGHTS`` for a weighted sum, or ``SHARES`` for a weighted mean.
    """
    n_rows = len(output)
    if tokens.element_size() < 4:
        tokens = tokens.float()
    if n_rows == 0:
        return tokens.new_zeros(0, tokens.shape[-1])
    weights = token_weights(leaf, axis, output, way).to(tokens.dtype)[:, None]
    weighted = (weights * tokens.flatten(0, -2)).where(weights > 0, 0.0)  # padding may hold anything, even NaN
    terms = torch.cat([weighted, weights], 1)
    if rows_first:
        sums = terms.reshape(n_rows, -1, terms.shape[1]).sum(1)
    else:
        rows = token_rows(leaf, axis, output, way).clamp(max=n_rows - 1)
        sums = terms.new_zeros(n_rows, terms.shape[1]).index_add_(0, rows, terms)
    weighted_sums = sums[:, :-1]
    if way == WEIGHTS:
        return weighted_sums
    total_weights = sums[:, -1:]
    return weighted_sums / total_weights.where(total_weights > 0, 1.0)
