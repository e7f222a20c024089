"""Sets that hold all of an input's true labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.descriptions import listed
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, require_finite, squeezed
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.pooled import subject_weights
from torch_speedcp._calibrators.rule import Candidates
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.class_names import ClassNames, class_in_words
from torch_speedcp._sets.fit_warnings import FinishedFit, warn_of_a_missed_minority
from torch_speedcp._sets.learned.samples import warn_of_too_few_rows
from torch_speedcp._sets.results import LabelSets, Result
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.base import GroupedBy, Request, Task
from torch_speedcp._sets.task_types.classification import require_no_interval_options
from torch_speedcp._sets.task_types.logits import (
    LOG_OF_ZERO,
    form_of,
    logits_of,
    share_like_probabilities,
    warn_of_probabilities,
)

# A row with no true label is covered by any set. Its score starts this far below the odds of one to one.
_EMPTY_ROW = -5.0
_NEWTON_STEPS = 30
# In rows' worth of evidence, the pull of each learned bias towards 0 and of the slope towards 1.
_PRIOR_WEIGHT = 1.0


@dataclass(frozen=True)
class Multilabel(Task):
    """A label's score is the log-odds against it, and a row's is the largest among its known true labels.

    Attributes:
        form: whether the outputs are "logits", "probabilities", or "activated" with their logits at hand.
        first_label: the label of the first output.
        ignore_index: the flag that marks an unknown label.
        allow_empty: False puts the top label into a set that would be empty.
        rescaling: a slope for the logits and then a bias for each, (1 + n_labels,), if those are learned.
        recall: whether each true label has a score of its own, with its row as its subject.
        grouped_by: "label" if each label has its own recall.
        unit_share: the share of the calibration's logits that lay in [0, 1].
    """

    kind: ClassVar[str] = "multilabel"
    family: ClassVar[str] = "multilabel"
    has_target_columns: ClassVar[bool] = True

    form: str
    first_label: int
    ignore_index: float
    allow_empty: bool
    rescaling: Tensor | None
    recall: bool = False
    grouped_by: GroupedBy | None = None
    unit_share: float = 1.0

    @classmethod
    def require_suited(cls, settings: Settings) -> None:
        require_no_interval_options(settings)
        if settings.groups == "predicted_label" or (settings.groups == "label" and not settings.risk):
            raise ValueError(
                f'groups="{settings.groups}" needs one label a row, and task="multilabel" has several; '
                'use "latent_cluster" or a function, or for the recall of each label, groups="label" with risk="recall"'
            )

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        """See ``Task.read``. ``parts`` holds the held-out rows, followed by any separate tuning rows."""
        parts = [_flagged(rows, settings.label_to_skip) for rows in parts]
        held_out = parts[0]
        by_label = settings.groups == "label"
        if by_label and held_out.groups is not None:
            raise ValueError('groups="label" cannot be combined with groups of your own; pass one of the two')
        if settings.risk and not (held_out.target == 1).any():
            raise ValueError(f"no row of {held_out.name} has a true label, so there is no recall; add rows that have")

        # Where each label has a threshold of its own, a slope and a bias change no set. No rows are spent on them.
        learns = settings.score == LEARNED and not by_label
        form = form_of(held_out, settings.outputs, exclusive=False)
        task = cls(
            form=form,
            first_label=settings.first_label or 0,
            ignore_index=settings.label_to_skip,
            allow_empty=settings.allow_empty,
            rescaling=_no_rescaling(held_out.target.shape[1]) if learns else None,
            recall=settings.risk is not None,
            grouped_by="label" if by_label else None,
            unit_share=share_like_probabilities(held_out, form),
        )
        return task, parts

    def checked(self, rows: Examples) -> Examples:
        return _flagged(rows, self.ignore_index)

    @property
    def learns(self) -> bool:
        return self.rescaling is not None

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        if tuning is None:
            warn_of_too_few_rows("the model's own log-odds")
            return replace(self, rescaling=None)
        return replace(self, rescaling=_fit_rescaling(-self._scores(tuning), tuning.target))

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        scores = self._scores(rows)
        is_true = rows.target == 1
        if self.recall:
            return Rows(rows.z, scores.where(is_true, torch.nan), rows.groups, rows.features, rows.subjects)
        worst = scores.where(is_true, -torch.inf).amax(1)
        worst = worst.where(worst.isfinite(), _EMPTY_ROW - scores.amin(1).abs().log1p())
        return Rows(rows.z, worst[:, None], rows.groups, rows.features, rows.subjects)

    def strata(self, rows: Examples) -> Tensor | None:
        return (rows.target == 1).any(1).long()

    def expanded(self, table: Rows) -> Rows:
        """For recall, return one row for each true label. Those of one example share its weight."""
        if not self.recall:
            return table
        is_true = ~table.scores.isnan()
        row, column = is_true.nonzero().T
        rows = replace(table, scores=table.scores[:, :1]).take(row)
        subjects = row if rows.subjects is None else rows.subjects
        rows = replace(rows, scores=table.scores[row, column, None], subjects=subjects)
        if self.grouped_by == "label":
            return replace(rows, groups=column + self.first_label)
        return replace(rows, weights=1 / is_true.sum(1).double()[row])

    def calibrated_on(self, table: Rows, calibrator: Calibrator, classes: ClassNames | None) -> Self:
        if self.grouped_by == "label" and table.groups is not None:
            labels, place = table.groups.unique(return_inverse=True)
            n_units = place.bincount(subject_weights(table, by_group=True)).round()
            needed = rows_needed(calibrator.alpha)
            scarce = [class_in_words(label, classes) for label in labels[n_units < needed].tolist()]
            if scarce:
                warn(
                    f"{len(scarce)} label(s) are true in under {needed} rows, so every set holds them: "
                    f"{listed(scarce)}."
                )
        return self

    def review(self, fit: FinishedFit) -> None:
        if fit.covered is not None and fit.covered_strata is not None:
            name = "the rows that have a label, since most rows have none"
            warn_of_a_missed_minority(fit.covered_strata == 1, fit.covered, name)

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        scores = self._scores(rows)
        warn_of_probabilities(rows.output, self.unit_share, exclusive=False)
        if self.grouped_by == "label":
            labels = self.first_label + torch.arange(scores.shape[1], device="cpu")
            cutoffs, latent = request.cutoffs(rows.z, None, rows.features, Candidates(labels, scores))
        elif request.target is not None and by_row(request.target).shape == scores.shape:
            worst = scores.where(by_row(request.target) == 1, -torch.inf).amax(1, keepdim=True)
            levels = [[alpha] for alpha in request.alphas]
            cutoffs, latent = request.cutoffs_from_the_top(rows.z, rows.groups, rows.features, levels, worst)
        else:
            cutoffs, latent = request.cutoffs(rows.z, rows.groups, rows.features)

        predicted = logits_of(rows, self.form, exclusive=False) > 0
        results: list[Result] = []
        for cutoff in cutoffs:
            mask = scores <= cutoff
            if not self.allow_empty:
                mask[torch.arange(len(mask), device="cpu"), scores.argmin(1)] = True
            sets = LabelSets(
                prediction=predicted,
                cutoff=cutoff if self.grouped_by == "label" else cutoff[:, 0],
                mask=mask,
                latent=latent,
                scores=scores,
                first_label=self.first_label,
                ignore_index=self.ignore_index,
                multilabel=True,
            )
            results.append(sets)
        return results

    def describe(self) -> str:
        if self.grouped_by == "label":
            words = "multilabel, each label has its own recall"
        elif self.recall:
            words = "multilabel, a set holds most of a row's true labels"
        else:
            words = "multilabel, each set holds all true labels"
        if self.rescaling is not None:
            words += "\nlearned: a slope, and a bias for each label, on the tuning rows"
        return words

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        state = dict(state)
        if state.pop("by_label", False):  # the field of format version 3
            state["grouped_by"] = "label"
        return cls(**state)

    def _scores(self, rows: Predictions) -> Tensor:
        logits = logits_of(rows, self.form, exclusive=False).nan_to_num(torch.nan, -LOG_OF_ZERO, LOG_OF_ZERO)
        require_finite(logits, "the model's output")
        return -logits if self.rescaling is None else -_rescaled(logits, self.rescaling)


def _flagged(rows: Examples, ignore_index: float) -> Examples:
    """Return the rows that have a known label, with targets of 0, 1, or NaN where unknown."""
    rows.require_numbers(ignore_index, classes=True)
    shape = squeezed(rows.output.shape[1:])
    if len(shape) > 1 or squeezed(rows.target.shape[1:]) != shape:
        raise ValueError(
            'task="multilabel" needs one output and one 0/1 flag for each label, but the output has shape '
            f"{tuple(rows.output.shape)} and the target {tuple(rows.target.shape)}; reshape both to (rows, labels). "
            "For masks that overlap, leave task out: each mask then gets a set at each position"
        )
    unknown = is_ignored(by_row(rows.target), ignore_index)
    flags = by_row(rows.target).double()
    bad = ~unknown & (flags != 0) & (flags != 1)
    if bad.any():
        raise ValueError(
            f"the target is {float(flags[bad][0]):g} in {rows.where(bad)}, which is neither 0 nor 1; make it one of "
            "those, or pass it as ignore_index= if it marks an unknown label"
        )
    if unknown.all():
        raise ValueError(f"every label of {rows.name} is the ignore_index {ignore_index}; pass labelled rows")
    return replace(rows, target=flags.masked_fill(unknown, torch.nan)).without(unknown.all(1))


def _no_rescaling(n_labels: int) -> Tensor:
    """Return the slope 1 and biases of 0."""
    return torch.eye(1 + n_labels, 1, dtype=torch.float64, device="cpu")[:, 0]


def _rescaled(logits: Tensor, rescaling: Tensor) -> Tensor:
    slope = rescaling[0]
    biases = rescaling[1:]
    return slope * logits + biases


def _fit_rescaling(logits: Tensor, flags: Tensor) -> Tensor:
    """Minimise the logistic loss of slope·logit + bias on the known ``flags`` (n, L), plus a Gaussian prior.

    This is Newton's method with halved steps. The Hessian is diagonal but for the slope's row, which is eliminated.
    """
    known = ~flags.isnan()
    flags = flags.nan_to_num()
    prior_mean = _no_rescaling(logits.shape[1])

    def loss(rescaling: Tensor) -> float:
        fitted = _rescaled(logits, rescaling)
        misfit = ((torch.nn.functional.softplus(fitted) - flags * fitted) * known).sum()
        return float(misfit + _PRIOR_WEIGHT / 2 * (rescaling - prior_mean).square().sum())

    def newton_step(rescaling: Tensor) -> Tensor:
        probability = _rescaled(logits, rescaling).sigmoid()
        error = (probability - flags) * known
        variance = probability * (1 - probability) * known
        prior_gradient = _PRIOR_WEIGHT * (rescaling - prior_mean)
        slope_gradient = (error * logits).sum() + prior_gradient[0]
        bias_gradient = error.sum(0) + prior_gradient[1:]
        bias_curvature = variance.sum(0) + _PRIOR_WEIGHT
        mixed_curvature = (variance * logits).sum(0)
        slope_curvature = (variance * logits.square()).sum() + _PRIOR_WEIGHT
        slope_curvature -= (mixed_curvature.square() / bias_curvature).sum()
        slope_step = (slope_gradient - (mixed_curvature * bias_gradient / bias_curvature).sum()) / slope_curvature
        bias_step = (bias_gradient - mixed_curvature * slope_step) / bias_curvature
        return torch.cat([slope_step[None], bias_step])

    rescaling = prior_mean
    for _ in range(_NEWTON_STEPS):
        step = newton_step(rescaling)
        loss_before = loss(rescaling)
        while loss(rescaling - step) > loss_before:
            step = step / 2
        rescaling = rescaling - step
        if step.abs().max() < 1e-8:
            break
    return rescaling
