"""Signs in the calibration rows that the sets will not mean what the user expects. Each gives a warning."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.rows import Examples, by_row

_ROWS_TO_JUDGE, _FEW_ROWS, _REPEATS = 30, 10, 3
_KEY_COLUMNS = 32
# How far beyond chance, in standard errors, and how large a correlation of neighbours must be.
_PLAIN_EVIDENCE, _PLAIN_CORRELATION = 4.5, 0.12
# A trend along the rows, as in a sorted table, is still there at this share of them; a subject is not.
_TREND_LAG = 1 / 16


def warn_of_a_sentinel(prediction: Tensor, target: Tensor) -> bool:
    """Whether one whole number recurs far from all other targets, in rows where the model does not predict it."""
    known = ~target.isnan()
    prediction, target = prediction[known], target[known]
    for value in (float(target.min()), float(target.max())) if len(target) >= _ROWS_TO_JUDGE else ():
        marked = target == value
        others = target[~marked]
        if value and value.is_integer() and marked.sum() >= _REPEATS and len(others.unique()) >= _FEW_ROWS:
            gap = (others - value).abs().min()
            if gap > 2 * (others.max() - others.min()) and (prediction[marked] - value).abs().median() > gap / 2:
                warn(
                    f"{int(marked.sum())} targets are {value:g}, far from all others, like a mark for missing ones. "
                    f"They are read as numbers that the intervals must hold; if they are missing, pass "
                    f"ignore_index={value:g}."
                )
                return True
    return False


def warn_of_one_class(labels: Tensor, ignore_index: float) -> None:
    if len(labels) >= _FEW_ROWS and len(labels.unique()) == 1:
        warn(
            f"without the labels of {ignore_index:g}, which are ignored, only the class {float(labels[0]):g} is left, "
            f"and the sets cover that class alone. If {ignore_index:g} is a class too, number the classes from 0."
        )


def warn_of_a_skipped_class(rows: Examples, ignore_index: int) -> None:
    """``ignore_index`` is that of one of the model's losses, which may be for another of its outputs."""
    skipped = (by_row(rows.target) == ignore_index).all(1)
    output = by_row(rows.output)[skipped]
    if len(output) >= _FEW_ROWS and output.shape[1] > 1 and (output.argmax(1) == ignore_index).double().mean() > 0.5:
        warn(
            f"labels of {ignore_index} are skipped, as one of the model's losses skips them, but the model predicts "
            "them like a class. To cover that class too, pass ignore_index=-100."
        )


def warn_of_labels_as_numbers(rows: Examples, ignored: Tensor) -> None:
    """For a task that was inferred to be regression."""
    target, output = by_row(rows.target).double(), by_row(rows.output).double()
    if len(target) < _ROWS_TO_JUDGE or target.shape != output.shape:
        return
    known, cause = target[~by_row(ignored)], None
    values = known.unique()
    others = values[(values != 0) & (values != 1)].tolist()
    total = float(target[0].sum())
    are_shares = len(known) > 0 and known.min() >= 0 and known.max() <= 1
    if len(others) == 1 and (others[0] in (-1, 255) or (others[0] <= -9 and others[0].is_integer())):
        cause = f"are only {values.tolist()}, like labels of ±1 or 0/1 labels with a mark for unknown ones"
    elif len(values) == 2 or (len(others) == 1 and rows.output.ndim > 2 and others[0].is_integer()):
        cause = f"are only {[round(value, 6) for value in values.tolist()]}, like hard or soft labels"
    elif target.shape[1] > 1 and target.min() >= 0 and total > 0 and ((target.sum(1) / total - 1).abs() < 1e-2).all():
        cause = f"sum to {total:.3g} in each row, like soft labels or votes"
    elif are_shares and ((output < -0.25) | (output > 1.25)).double().mean() > 0.2:
        cause = "lie between 0 and 1, like soft labels for outputs that are logits"
    if cause:
        warn(
            f"the targets {cause}, but are read as numbers to put intervals around. For sets of labels, make them "
            'classes from 0 or 0/1 flags, with ignore_index= for any mark; for intervals, pass task="regression".'
        )


def warn_of_constant_embedding(z: Tensor) -> None:
    if len(z) >= _ROWS_TO_JUDGE and not z.is_sparse and z.shape[1]:
        low, high = z.aminmax(dim=0)
        if (high - low <= 4 * torch.finfo(z.dtype).eps * high.abs()).all():
            warn(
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
        warn(
            f"neighbouring calibration rows have similar scores (rank correlation {near:.2f}), as rows from one "
            "patient, site or series do. Sets for new subjects may then cover less than promised; pass subjects= with "
            "each row's subject. For one series in time, pass new targets to update() as they arrive. "
            "If the rows are independent and only sorted, shuffle the data set."
        )


def shares_rows(rows: Examples, other: Examples) -> bool:
    """Whether many more of ``rows`` recur in ``other`` than their repeats among themselves would let one expect."""
    if rows.z.is_sparse or rows.z.shape[1] != other.z.shape[1] or rows.target[0].numel() != other.target[:1].numel():
        return False
    own, theirs = _keys(rows), _keys(other)
    repeats = len(own) - len(own.unique())
    found = int(torch.isin(own, theirs).sum())
    if found < _FEW_ROWS or found < 3 * (repeats + 3) * 2 * len(theirs) / len(own):
        return False
    warn(
        f"{rows.name} and {other.name} have {found:,} rows in common, so the sets may cover less than promised; "
        "calibrate on rows that are used for nothing else."
    )
    return True


def _keys(rows: Examples) -> Tensor:
    """A hash (n,) of each row's target and embedding, of which the last digits differ from batch to batch."""
    z = rows.z[:, :: rows.z.shape[1] // _KEY_COLUMNS + 1].bfloat16().float()
    values = torch.cat([z, by_row(rows.target)[:, :_KEY_COLUMNS].float().nan_to_num()], 1) + 0.0
    weights = torch.from_numpy(fitting_generator(0, "keys").integers(2**63, size=values.shape[1]))
    return (values.view(torch.int32) * weights).sum(1)
