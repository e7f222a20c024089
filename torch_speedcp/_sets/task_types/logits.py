"""A classifier's outputs as logits, whichever activation they have been through."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_speedcp._sets.rows import Predictions, by_row
from torch_speedcp._sets.settings import warn_of_no_effect

#: The logarithm of the least positive float64, which stands for a probability of zero.
LOG_OF_ZERO = math.log(math.ulp(0.0))


def form_of(rows: Predictions, outputs: str | None, exclusive: bool) -> str:
    """ "logits", "probabilities", or "activated" if the logits behind the output are at hand.

    The probabilities of ``exclusive`` labels sum to 1.
    """
    if rows.logits is not None:
        if outputs == "logits":
            warn_of_no_effect('outputs="logits"', "the model ends in a softmax or a sigmoid, whose input is used")
        return "activated"
    if outputs is not None:
        return outputs
    output = by_row(rows.output)
    if output.min() < 0 or output.max() > 1:
        return "logits"
    return "probabilities" if output.shape[1] == 1 or not exclusive or _sum_to_one(output, 2e-2) else "logits"


def logits_of(rows: Predictions, form: str, exclusive: bool) -> Tensor:
    """Float64 (m, n_outputs), which may be infinite. For exclusive labels they are known up to a constant."""
    if form == "activated" and rows.logits is not None:
        return by_row(rows.logits).double()
    values = by_row(rows.output).double()
    if form == "logits":
        return values
    exclusive = exclusive and values.shape[1] > 1
    if form == "activated":
        are_logarithms = bool((values <= 0).all() and (values < 0).any())
        probabilities = values.exp() if are_logarithms else values
        rounding = 8 * torch.finfo(rows.output.dtype).eps
        exclusive = exclusive and _sum_to_one(probabilities, max(rounding, 1e-5))
        if are_logarithms:
            return values if exclusive else values - (-values.expm1()).log()
    if ((values < 0) | (values > 1 + 1e-2)).any():
        advice = 'calibrate with outputs="logits" if they are logits'
        raise ValueError(
            "the outputs were read as probabilities, but this batch has values outside [0, 1]; "
            + ("pass the model's own output, with its final activation" if form == "activated" else advice)
        )
    return values.log() if exclusive else values.log() - (1 - values).clamp(min=0).log()


def _sum_to_one(values: Tensor, tolerance: float) -> bool:
    return bool(((values.sum(1).double() - 1).abs() < tolerance).all())
