"""Noticing from the calibration rows that a model was trained on other units than it is calibrated on.

A training step that standardises its target, takes its logarithm or normalises its inputs breaks no guarantee, since
we calibrate and predict through the same ``forward``. But the sets are then useless. A model that is merely weak errs
at random. One in the wrong units errs systematically: a rising function of its prediction fits far better than it does.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_speedcp._common.warning import warn

Floats = NDArray[np.float64]

_FEWEST_ROWS = 30
# With fewer rows, one of the usual units fits a weak model too often by chance.
_ROWS_TO_NAME_UNITS = 100
_MOST_ROWS = 2000
_ROWS_PER_BIN = 10
_MOST_BINS = 20
# An overconfident classifier is wrong by up to about 20 in its logits. One that gets bytes in place of numbers from 0
# to 1 is wrong by hundreds.
_ABSURD_MARGIN = 40.0
_CONFIDENT_MARGIN = 2.0
_OFTEN_WRONG = 0.15
_LARGE_GAIN = 0.2
_MOST_LOGITS = 1 << 20


def warn_of_other_units(prediction: Tensor, target: Tensor) -> None:
    """Warn if predicted and true numbers seem to be in different units. Both are (n, t), and NaN marks a gap."""
    for predicted, true in zip(prediction.double().numpy().T, target.double().numpy().T, strict=True):
        known = np.flatnonzero(np.isfinite(predicted) & np.isfinite(true))
        if len(known) < _FEWEST_ROWS:
            continue
        rows = known[:: len(known) // _MOST_ROWS + 1]
        if _are_in_other_units(predicted[rows], true[rows]):
            warn(
                f"the predictions ({_in_words(predicted[known])}) and the targets ({_in_words(true[known])}) seem to "
                "be in different units, as when a step rescales its inputs or its target, or the model scales its "
                "output otherwise while it validates. The intervals hold targets in these targets' units, but are far "
                "too wide. Unless the model is simply untrained, prepare the batch as the step does with "
                "split_batch=, or convert the output with read_output=."
            )
            return


def warn_of_unscaled_inputs(logits: Tensor, label: Tensor) -> None:
    """Warn if a classifier is often and confidently wrong, in a way that inputs in other units would explain.

    ``label`` (n,) numbers the columns of ``logits`` (n, k) from 0. A single column holds the log-odds of the label 1.
    """
    if len(label) < _FEWEST_ROWS:
        return
    stride = min(logits.numel() // _MOST_LOGITS + 1, len(label) // _FEWEST_ROWS)
    logits = logits[::stride].double()
    if logits.shape[1] == 1:
        logits = torch.cat([torch.zeros_like(logits), logits], 1)
    label = label[::stride].long()
    margin = logits.amax(1) - logits.gather(1, label[:, None])[:, 0]
    wrong_by = margin[(margin > 0) & margin.isfinite()]
    if len(wrong_by) < _OFTEN_WRONG * len(margin):
        return
    typical = float(wrong_by.median())
    if typical > _ABSURD_MARGIN or (typical > _CONFIDENT_MARGIN and _gains_from_centring(logits, label)):
        warn(
            f"the model is wrong in {len(wrong_by) / len(margin):.0%} of the rows, and typically by {typical:.0f} in "
            "its logits. It seems to have been trained on inputs in different units, as when a step normalises them. "
            "The sets cover, but may be far too large; prepare the inputs as the step does, in forward or with "
            "split_batch=."
        )


def _gains_from_centring(logits: Tensor, label: Tensor) -> bool:
    """Return whether the classifier is far more often right once each class's mean logit is taken off.

    Shifted inputs push all rows towards a few classes. The gain must show over rows and over classes alike, since one
    alone comes from a model that follows, or was made to ignore, the classes' frequencies.
    """
    if len(label) < _ROWS_TO_NAME_UNITS or not logits.isfinite().all():
        return False
    is_right = logits.argmax(1) == label
    is_right_centred = (logits - logits.mean(0)).argmax(1) == label
    gain = is_right_centred.double() - is_right.double()
    gain_by_class = label.bincount(gain) / label.bincount()
    return bool(gain.mean() > _LARGE_GAIN and gain_by_class.nanmean() > _LARGE_GAIN)


def _are_in_other_units(predicted: Floats, true: Floats) -> bool:
    """Return whether the predictions seem to be in other units than the targets, and not merely poor."""
    spread = true.std()
    if spread == 0:
        return False
    is_far_off = abs(np.median(true - predicted)) > 2 * spread
    is_far_too_wide = predicted.std() > 3 * spread
    if is_far_off or is_far_too_wide or _is_far_too_narrow(predicted, true):
        return True

    error = _error(predicted, true)
    error_of_a_constant = _error(np.median(true), true)
    error_at_best = _error(_best_rising_function(predicted, true), true)
    if error_at_best > 0.8 * error_of_a_constant or error < 1.5 * error_at_best:
        return False  # the model knows little in any units, or other units would gain little
    # A model that is short of training is off too, but lies between the best constant and the truth. So short of a very
    # large gain, it must do worse than that constant, or be right in one of the usual units.
    if error > 3 * error_at_best and error > 0.7 * error_of_a_constant:
        return True
    if error > 2 * error_at_best and error > 1.1 * error_of_a_constant:
        return True
    if len(true) < _ROWS_TO_NAME_UNITS:
        return False
    allowed = min(1.2 * error_at_best + 0.05 * error_of_a_constant, error / 1.5)
    return any(_error(converted, true) < allowed for converted in _from_usual_units(predicted, true))


def _is_far_too_narrow(predicted: Floats, true: Floats) -> bool:
    """Return whether the predictions follow the targets closely, but at under a tenth of their scale."""
    if predicted.std() == 0:
        return False
    correlation = np.corrcoef(predicted, true)[0, 1]
    slope = correlation * true.std() / predicted.std()
    return bool(correlation > 0.7 and slope > 10)


def _best_rising_function(predicted: Floats, true: Floats) -> Floats:
    """Return the median target as a rising function of the prediction, linear between the medians of equal bins."""
    n_bins = min(_MOST_BINS, len(true) // _ROWS_PER_BIN)
    order = predicted.argsort(kind="stable")
    bins = order[np.linspace(0, len(order) - 1, len(order) // n_bins * n_bins).astype(int)].reshape(n_bins, -1)
    knots = np.median(predicted[bins], axis=1)
    values = np.sort(np.median(true[bins], axis=1))
    return np.interp(predicted, knots, values)


@np.errstate(over="ignore")
def _from_usual_units(predicted: Floats, true: Floats) -> list[Floats]:
    """Return the predictions as they would be if the model had learned a standardised target, or a logarithm."""
    return [true.mean() + true.std() * predicted, np.exp(predicted), np.expm1(predicted), 10.0**predicted]


@np.errstate(over="ignore")
def _error(predicted: Floats | np.floating, true: Floats) -> float:
    return float(np.abs(predicted - true).mean())


def _in_words(values: Floats) -> str:
    return f"{values.mean():.3g} ± {values.std():.3g}"
