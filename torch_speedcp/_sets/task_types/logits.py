"""A classifier's outputs as logits, whichever activation they have been through."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Predictions, by_row
from torch_speedcp._sets.settings import warn_of_no_effect

#: The logarithm of the least positive float64, which stands for a probability of zero.
LOG_OF_ZERO = math.log(math.ulp(0.0))
_ROWS_TO_JUDGE = 30


def form_of(rows: Predictions, outputs: str | None, exclusive: bool) -> str:
    """Return whether the outputs are "logits", "probabilities" or "activated".

    "activated" means that the model ends in a softmax or a sigmoid, whose input was captured as ``rows.logits``.
    ``outputs`` is the user's option of that name. ``exclusive`` says that exactly one label is true, so that
    probabilities must sum to 1.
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
    if output.shape[1] == 1 or not exclusive or _sum_to_one(output, 2e-2):
        return "probabilities"
    if rows.output.ndim > 2 and rows.output.shape[-1] == 2 and len(output) >= _ROWS_TO_JUDGE:
        raise ValueError(
            "each row's two outputs lie in [0, 1] and do not sum to 1, like a probability and its uncertainty; pick "
            'the probability with read_output=lambda out: out[..., 0], or if they are logits, pass outputs="logits"'
        )
    return "logits"


def share_like_probabilities(rows: Predictions, form: str) -> float:
    """Return the share of the logits that lie in [0, 1], or 1 for any other form."""
    if form != "logits":
        return 1.0
    sample = rows.output.flatten()[:: (rows.output.numel() // 100_000) | 1]
    return float(((sample >= 0) & (sample <= 1)).double().mean())


def warn_of_probabilities(output: Tensor, share: float, exclusive: bool) -> None:
    """Warn if new outputs look like probabilities, although only this ``share`` of the calibration's logits did."""
    if share > 0.9 or len(output) == 0 or output.min() < 0 or output.max() > 1:
        return
    values = by_row(output)
    are_distributions = exclusive and values.shape[1] > 1 and values.numel() > 2 and _sum_to_one(values, 1e-2)
    chance_as_logits = (share + 0.05) ** len(values.flatten()[:1000].unique())
    if are_distributions or chance_as_logits < 1e-12:
        warn(
            "the calibration was on logits, but these outputs look like probabilities, so their sets have no "
            "guarantee; pass the logits, or calibrate on probabilities."
        )


def logits_of(rows: Predictions, form: str, exclusive: bool) -> Tensor:
    """Return float64 logits (m, n_outputs), which may be infinite. Those of exclusive labels may all be shifted."""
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
        if form == "activated":
            advice = "pass the model's own output, with its final activation"
        raise ValueError(f"the outputs were read as probabilities, but this batch has values outside [0, 1]; {advice}")
    return values.log() if exclusive else values.log() - (1 - values).clamp(min=0).log()


def _sum_to_one(values: Tensor, tolerance: float) -> bool:
    return bool(((values.sum(1).double() - 1).abs() < tolerance).all())
