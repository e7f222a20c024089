"""Signs in the calibration rows that the sets will not mean what the user expects. Each gives a warning."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._sets.rows import Examples, by_row

_ROWS_TO_JUDGE = 30
# How far beyond chance, in standard errors, and how large a correlation of neighbours must be.
_PLAIN_EVIDENCE, _PLAIN_CORRELATION = 4.5, 0.12
# A trend along the rows, as in a sorted table, is still there at this share of them; a subject is not.
_TREND_LAG = 1 / 16


def warn_of_other_units(prediction: Tensor, target: Tensor) -> None:
    """Both are (n, t), and ``target`` is NaN where it is missing."""
    known = ~target.isnan()
    prediction = prediction.where(known, torch.nan)
    means = prediction.nanmean(0), target.nanmean(0)
    centred = prediction - means[0], target - means[1]
    own, theirs = (part.square().nanmean(0).sqrt() for part in centred)
    correlation = (centred[0] * centred[1]).nanmean(0) / (own * theirs)
    far = (target - prediction).nanmedian(0).values.abs() > 2 * theirs
    stretched = (own > 3 * theirs) | ((correlation > 0.7) & (correlation * theirs > 5 * own))
    for number in ((far | stretched) & (theirs > 0) & (known.sum(0) >= _ROWS_TO_JUDGE)).nonzero()[:1, 0].tolist():
        _warn(
            f"the predictions ({means[0][number]:.3g} ± {own[number]:.3g}) and the targets ({means[1][number]:.3g} ± "
            f"{theirs[number]:.3g}) seem to be in different units. The intervals hold targets in these targets' units, "
            "but are far too wide; give the targets the model's units, or convert its output with read_output=."
        )


def warn_of_labels_as_numbers(rows: Examples, ignored: Tensor) -> None:
    """For a task that was inferred to be regression."""
    target, output = by_row(rows.target).double(), by_row(rows.output).double()
    if len(target) < _ROWS_TO_JUDGE or target.shape != output.shape:
        return
    known, cause = target[~by_row(ignored)], None
    values = known.unique()
    others = values[(values != 0) & (values != 1)].tolist()
    are_shares = len(known) > 0 and known.min() >= 0 and known.max() <= 1
    if len(others) == 1 and (others[0] in (-1, 255) or (others[0] <= -9 and others[0].is_integer())):
        cause = f"are only {values.tolist()}, like labels of ±1 or 0/1 labels with a mark for unknown ones"
    elif are_shares and target.shape[1] > 1 and ((target.sum(1) - 1).abs() < 1e-2).all():
        cause = "sum to 1 in each row, like soft labels"
    elif are_shares and (len(values) == 2 or ((output < -0.25) | (output > 1.25)).double().mean() > 0.2):
        cause = "lie between 0 and 1, like soft labels for outputs that are logits"
    if cause:
        _warn(
            f"the targets {cause}, but are read as numbers to put intervals around. For sets of labels, make them "
            'classes from 0 or 0/1 flags, with ignore_index= for any mark; for intervals, pass task="regression".'
        )


def warn_of_constant_embedding(z: Tensor) -> None:
    if len(z) >= _ROWS_TO_JUDGE and not z.is_sparse and z.shape[1]:
        low, high = z.aminmax(dim=0)
        if (high - low <= 4 * torch.finfo(z.dtype).eps * high.abs()).all():
            _warn(
                "the embedding is constant: it is the same for every row, so cutoffs cannot adapt to it. Coverage "
                "holds on average; choose an embedding that depends on the input, with layer= or embed=."
            )


def warn_of_dependent_rows(scores: Tensor, strata: Tensor | None) -> None:
    """Whether the ranks of neighbouring ``scores`` (n,) are alike, beyond their ``strata`` (n,) and any slow trend."""
    known = ~scores.isnan()
    n = int(known.sum())
    if n < 2 * _ROWS_TO_JUDGE:
        return
    ranks = torch.searchsorted(scores[known].sort().values, scores[known]).double()
    stratum = torch.zeros_like(ranks).long() if strata is None else strata[known].unique(return_inverse=True)[1]
    ranks = ranks - (stratum.bincount(ranks) / stratum.bincount())[stratum]
    near, far = (float(ranks[lag:] @ ranks[:-lag] / (ranks @ ranks)) for lag in (1, int(n * _TREND_LAG)))
    if near > max(_PLAIN_CORRELATION, _PLAIN_EVIDENCE / n**0.5) and far < near / 2:
        _warn(
            f"neighbouring calibration rows have similar scores (rank correlation {near:.2f}), as rows from one "
            "patient, site or series do. Sets for new subjects may then cover less than promised; pass subjects= with "
            "each row's subject. If the rows are independent and only sorted, shuffle the data set."
        )


def _warn(message: str) -> None:
    warnings.warn(message, CalibrationWarning, stacklevel=4)
