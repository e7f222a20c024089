"""Whether all rows of each subject calibrate, or one.

All rows give a steady cutoff with a guarantee of at least 1 − α. One row is exact, and can follow features, groups
that overlap and any calibrator. The choice never depends on the calibration subjects' rows.
"""

from __future__ import annotations

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.pooled import PooledSpeedCP, subject_weights
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._sets.rows import Examples
from torch_speedcp._sets.settings import Settings

# A few subjects have rows enough to tune on, while every one that calibrates brings the coverage nearer to 1 − α.
_FEW_SUBJECTS, _FRACTION_OF_FEW = 200, 0.2
_MANY_SUBJECTS, _SMALL_SUBJECT = 1000, 3
_LANDMARKS = 32
_MOST_KERNELS = 8


def pooled_calibrator(settings: Settings, rows: Examples, template: Calibrator) -> PooledSpeedCP | None:
    """In place of ``template``, if the options allow it."""
    has_labels = rows.groups is None or rows.groups.ndim == 1
    is_plain = settings.calibrator is None and rows.features is None and has_labels
    is_plain = is_plain and isinstance(template, SpeedCP) and not template.latent_groups
    by_class = rows.images is not None or settings.groups == "label"
    if settings.risk and by_class and not is_plain:
        raise ValueError(
            'risk="recall" gives each class one cutoff, so it cannot follow features=, calibrator=, latent groups or '
            "groups that overlap; leave those out"
        )
    if not (is_plain and isinstance(template, SpeedCP)):
        return None
    fraction = template.tune_fraction
    if settings.tune_fraction is None and rows.subjects is not None and len(rows.subjects.unique()) < _FEW_SUBJECTS:
        fraction = _FRACTION_OF_FEW
    if settings.risk:  # for a given recall, one threshold on the probabilities gives the smallest sets
        return PooledSpeedCP.like(template, by_group=True, kernel=None, selection="cv", tune_fraction=fraction)
    if rows.subjects is None:
        return None
    kernel = {"kernel": None} if rows.target[0].numel() > _MOST_KERNELS else {"landmarks": _LANDMARKS}
    pooled = PooledSpeedCP.like(template, tune_fraction=fraction, **kernel)
    # A classifier's confidence is its difficulty, and an image has too many pixels to learn another for each.
    return pooled.with_tuning(slopes=rows.images is None or settings.task == "regression")


def one_row_is_better(settings: Settings, tuning: Rows | None, n_subjects: int, are_positions: bool) -> bool:
    """For very many small subjects, and for a group so small that its pooled cutoff would be infinite or nearly so."""
    if settings.risk or tuning is None or tuning.subjects is None or len(tuning) == 0:
        return False
    n_tuning = len(tuning.subjects.unique())
    if not are_positions and len(tuning) <= n_tuning * (_SMALL_SUBJECT if n_subjects >= _MANY_SUBJECTS else 1):
        return True
    if tuning.groups is None or settings.groups == "label":
        return False
    shares = tuning.groups.unique(return_inverse=True)[1].bincount(subject_weights(tuning, False)) / n_tuning
    return float(shares.min()) * n_subjects < rows_needed(settings.template.alpha)
