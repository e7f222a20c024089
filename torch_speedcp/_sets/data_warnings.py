"""Signs in the calibration rows that the sets will not mean what the user expects. Each gives a warning."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Examples, by_row

_ROWS_TO_JUDGE = 30
_FEW_ROWS = 10
_REPEATS = 3
_KEY_COLUMNS = 32
# How far beyond chance, in standard errors, and how large a correlation of neighbours must be.
_PLAIN_EVIDENCE = 4.5
_PLAIN_CORRELATION = 0.12
# A trend along the rows, as in a sorted table, is still there at this share of them; a subject is not.
_TREND_LAG = 1 / 16


def warn_of_a_sentinel(prediction: Tensor, target: Tensor) -> bool:
    """Warn, and return True, if one whole number recurs far from all other targets and the model never predicts it."""
    is_known = ~target.isnan()
    prediction = prediction[is_known]
    target = target[is_known]
    if len(target) < _ROWS_TO_JUDGE:
        return False
    for value in (float(target.min()), float(target.max())):
        if _is_a_sentinel(value, prediction, target):
            warn(
                f"{int((target == value).sum())} targets are {value:g}, far from all others, like a mark for missing "
                "ones. They are read as numbers that the intervals must hold; if they are missing, pass "
                f"ignore_index={value:g}."
            )
            return True
    return False


def _is_a_sentinel(value: float, prediction: Tensor, target: Tensor) -> bool:
    is_marked = target == value
    others = target[~is_marked]
    if value == 0 or not value.is_integer() or is_marked.sum() < _REPEATS or len(others.unique()) < _FEW_ROWS:
        return False
    gap = (others - value).abs().min()
    is_far_away = gap > 2 * (others.max() - others.min())
    return bool(is_far_away and (prediction[is_marked] - value).abs().median() > gap / 2)


def warn_of_one_class(labels: Tensor, ignore_index: float) -> None:
    """Warn if the ``labels`` that are not ignored are all the same."""
    if len(labels) >= _FEW_ROWS and len(labels.unique()) == 1:
        warn(
            f"without the labels of {ignore_index:g}, which are ignored, only the class {float(labels[0]):g} is left, "
            f"and the sets cover that class alone. If {ignore_index:g} is a class too, number the classes from 0."
        )


def warn_of_a_skipped_class(rows: Examples, ignore_index: int) -> None:
    """Warn if the model predicts the skipped label. That is the ``ignore_index`` of one of its losses."""
    skipped = (by_row(rows.target) == ignore_index).all(1)
    output = by_row(rows.output)[skipped]
    if len(output) >= _FEW_ROWS and output.shape[1] > 1 and (output.argmax(1) == ignore_index).double().mean() > 0.5:
        warn(
            f"labels of {ignore_index} are skipped, as one of the model's losses skips them, but the model predicts "
            "them like a class. To cover that class too, pass ignore_index=-100."
        )


def warn_of_labels_as_numbers(rows: Examples, ignored: Tensor) -> None:
    """Warn if the targets of a task that was inferred to be regression look like labels."""
    target = by_row(rows.target).double()
    output = by_row(rows.output).double()
    if len(target) < _ROWS_TO_JUDGE or target.shape != output.shape:
        return
    cause = _why_like_labels(target, output, target[~by_row(ignored)], has_positions=rows.output.ndim > 2)
    if cause is not None:
        warn(
            f"the targets {cause}, but are read as numbers to put intervals around. For sets of labels, make them "
            'classes from 0 or 0/1 flags, with ignore_index= for any mark; for intervals, pass task="regression".'
        )


def _why_like_labels(target: Tensor, output: Tensor, known: Tensor, has_positions: bool) -> str | None:
    """Return why regression targets (n, t) look like labels, or None. ``known`` holds those that are not ignored."""
    return _why_like_hard_labels(known, has_positions) or _why_like_soft_labels(target, output, known)


def _why_like_hard_labels(known: Tensor, has_positions: bool) -> str | None:
    values = known.unique()
    others = values[(values != 0) & (values != 1)].tolist()
    has_one_other_integer = len(others) == 1 and others[0].is_integer()
    if has_one_other_integer and (others[0] in (-1, 255) or others[0] <= -9):
        return f"are only {values.tolist()}, like labels of ±1 or 0/1 labels with a mark for unknown ones"
    if len(values) == 2 or (has_one_other_integer and has_positions):
        return f"are only {[round(value, 6) for value in values.tolist()]}, like hard or soft labels"
    return None


def _why_like_soft_labels(target: Tensor, output: Tensor, known: Tensor) -> str | None:
    total = float(target[0].sum())
    could_be_votes = target.shape[1] > 1 and target.min() >= 0 and total > 0
    if could_be_votes and ((target.sum(1) / total - 1).abs() < 1e-2).all():
        return f"sum to {total:.3g} in each row, like soft labels or votes"

    are_shares = len(known) > 0 and known.min() >= 0 and known.max() <= 1
    if are_shares and ((output < -0.25) | (output > 1.25)).double().mean() > 0.2:
        return "lie between 0 and 1, like soft labels for outputs that are logits"
    return None


def warn_of_constant_embedding(z: Tensor) -> None:
    """Warn if the rows of ``z`` differ only by rounding."""
    if len(z) >= _ROWS_TO_JUDGE and not z.is_sparse and z.shape[1]:
        low, high = z.aminmax(dim=0)
        if (high - low <= 4 * torch.finfo(z.dtype).eps * high.abs()).all():
            warn(
                "the embedding is constant: it is the same for every row, so cutoffs cannot adapt to it. Coverage "
                "holds on average; choose an embedding that depends on the input, with layer= or embed=."
            )


def warn_of_dependent_rows(scores: Tensor, strata: Tensor | None) -> None:
    """Warn if neighbouring ``scores`` (n,) have similar ranks, beyond their ``strata`` (n,) and any slow trend."""
    is_known = ~scores.isnan()
    scores = scores[is_known]
    n = len(scores)
    if n < 2 * _ROWS_TO_JUDGE:
        return
    ranks = torch.searchsorted(scores.sort().values, scores).double()
    stratum = torch.zeros_like(ranks).long()
    if strata is not None:
        _, stratum = strata[is_known].unique(return_inverse=True)
    ranks = ranks - (stratum.bincount(ranks) / stratum.bincount())[stratum]
    near = _autocorrelation(ranks, lag=1)
    far = _autocorrelation(ranks, lag=int(n * _TREND_LAG))
    if near > max(_PLAIN_CORRELATION, _PLAIN_EVIDENCE / n**0.5) and far < near / 2:
        warn(
            f"neighbouring calibration rows have similar scores (rank correlation {near:.2f}), as rows from one "
            "patient, site or series do. Sets for new subjects may then cover less than promised; pass subjects= with "
            "each row's subject. For one series in time, pass new targets to update() as they arrive. "
            "If the rows are independent and only sorted, shuffle the data set."
        )


def _autocorrelation(centred: Tensor, lag: int) -> float:
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred))


def shares_rows(rows: Examples, other: Examples) -> bool:
    """Warn, and return True, if far more of ``rows`` recur in ``other`` than their own repeats would explain."""
    if rows.z.is_sparse or rows.z.shape[1] != other.z.shape[1] or rows.target[0].numel() != other.target[:1].numel():
        return False
    keys = _keys(rows)
    other_keys = _keys(other)
    n_repeats = len(keys) - len(keys.unique())
    # Two independent samples of one size share about twice as many rows as either repeats. The 3 allows for luck.
    n_by_chance = (n_repeats + 3) * 2 * len(other_keys) / len(keys)
    n_shared = int(torch.isin(keys, other_keys).sum())
    if n_shared < _FEW_ROWS or n_shared < 3 * n_by_chance:
        return False
    warn(
        f"{rows.name} and {other.name} have {n_shared:,} rows in common, so the sets may cover less than promised; "
        "calibrate on rows that are used for nothing else."
    )
    return True


def _keys(rows: Examples) -> Tensor:
    """Return a hash (n,) of each row's target and embedding, without the last digits, which differ between batches."""
    z = rows.z[:, :: rows.z.shape[1] // _KEY_COLUMNS + 1].bfloat16().float()
    target = by_row(rows.target)[:, :_KEY_COLUMNS].float().nan_to_num()
    values = torch.cat([z, target], 1) + 0.0  # the sum turns −0 into 0
    weights = torch.from_numpy(fitting_generator(0, "keys").integers(2**63, size=values.shape[1]))
    return (values.view(torch.int32) * weights).sum(1)
