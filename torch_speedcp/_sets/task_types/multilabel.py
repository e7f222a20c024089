"""Sets that hold all of an input's true labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, require_finite, squeezed
from torch_speedcp._sets.learned.samples import warn_of_too_few_rows
from torch_speedcp._sets.results import LabelSets, Result
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.base import Request, Task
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

    ``rescaling`` (1 + n_labels,) holds a slope for the logits and a bias for each, if those are learned.
    For ``recall`` each true label has a score, and its row is its subject. ``by_label`` makes each label a group.
    """

    kind: ClassVar[str] = "multilabel"

    form: str
    first_label: int
    ignore_index: float
    allow_empty: bool
    rescaling: Tensor | None
    recall: bool = False
    by_label: bool = False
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
        parts = [_flagged(part, settings.label_to_skip) for part in parts]
        rescaling = None
        if settings.score == LEARNED:
            rescaling = torch.eye(1 + parts[0].target.shape[1], 1, dtype=torch.float64, device="cpu")[:, 0]
        form = form_of(parts[0], settings.outputs, exclusive=False)
        recall, by_label = settings.risk is not None, settings.groups == "label"
        if by_label and parts[0].groups is not None:
            raise ValueError('groups="label" cannot be combined with groups of your own; pass one of the two')
        if recall and not (parts[0].target == 1).any():
            raise ValueError(f"no row of {parts[0].name} has a true label, so there is no recall; add rows that have")
        first, skipped = settings.first_label or 0, settings.label_to_skip
        return cls(
            form,
            first,
            skipped,
            settings.allow_empty,
            rescaling,
            recall,
            by_label,
            share_like_probabilities(parts[0], form),
        ), parts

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
        if self.recall:
            return Rows(rows.z, scores.where(rows.target == 1, torch.nan), rows.groups, rows.features, rows.subjects)
        worst = scores.where(rows.target == 1, -torch.inf).amax(1)
        worst = worst.where(worst.isfinite(), _EMPTY_ROW - scores.amin(1).abs().log1p())
        return Rows(rows.z, worst[:, None], rows.groups, rows.features, rows.subjects)

    def strata(self, rows: Examples) -> Tensor | None:
        return (rows.target == 1).any(1).long()

    def expanded(self, table: Rows) -> Rows:
        if not self.recall:
            return table
        is_true = ~table.scores.isnan()
        row, label = is_true.nonzero().T
        rows = replace(table, scores=table.scores[:, :1]).take(row)
        return replace(
            rows,
            scores=table.scores[row, label, None],
            groups=label + self.first_label if self.by_label else rows.groups,
            subjects=row if rows.subjects is None else rows.subjects,
            weights=None if self.by_label else 1 / is_true.sum(1).double()[row],
        )

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        scores, levels = self._scores(rows), [[alpha] for alpha in request.alphas]
        warn_of_probabilities(rows.output, self.unit_share, exclusive=False)
        if self.by_label:
            labels = self.first_label + torch.arange(scores.shape[1], device="cpu")
            cutoffs, latent = request.columns.label_cutoffs(
                rows.z, None, scores, labels, labels, request.alphas, request.randomize, request.stream
            )
        else:
            cutoffs, latent = request.columns.cutoffs(
                rows.z, rows.groups, rows.features, levels, request.randomize, request.stream
            )
        predicted = logits_of(rows, self.form, exclusive=False) > 0
        results: list[Result] = []
        for cutoff in cutoffs:
            mask = scores <= cutoff
            if not self.allow_empty:
                mask[torch.arange(len(mask), device="cpu"), scores.argmin(1)] = True
            results.append(
                LabelSets(
                    predicted,
                    cutoff if self.by_label else cutoff[:, 0],
                    mask,
                    latent,
                    scores,
                    self.first_label,
                    self.ignore_index,
                    True,
                )
            )
        return results

    def describe(self) -> str:
        learned = "" if self.rescaling is None else "\nlearned: a slope, and a bias for each label, on the tuning rows"
        aim = "each label has its own recall" if self.by_label else "a set holds most of a row's true labels"
        return f"multilabel, {aim if self.recall else 'each set holds all true labels'}{learned}"

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        return cls(**state)

    def _scores(self, rows: Predictions) -> Tensor:
        logits = logits_of(rows, self.form, exclusive=False).nan_to_num(torch.nan, -LOG_OF_ZERO, LOG_OF_ZERO)
        require_finite(logits, "the model's output")
        return -logits if self.rescaling is None else -(self.rescaling[0] * logits + self.rescaling[1:])


def _flagged(rows: Examples, ignore_index: float) -> Examples:
    """The rows with a known label, whose targets are 0, 1, or NaN where unknown."""
    rows.require_numbers(ignore_index, classes=True)
    shape = squeezed(rows.output.shape[1:])
    if len(shape) > 1 or squeezed(rows.target.shape[1:]) != shape:
        raise ValueError(
            'task="multilabel" needs one output and one 0/1 flag for each label, but the output has shape '
            f"{tuple(rows.output.shape)} and the target {tuple(rows.target.shape)}; reshape both to (rows, labels). "
            "For masks that overlap, leave task out: each mask then gets a set at each position"
        )
    unknown, flags = is_ignored(by_row(rows.target), ignore_index), by_row(rows.target).double()
    bad = ~unknown & (flags != 0) & (flags != 1)
    if bad.any():
        raise ValueError(
            f"the target is {float(flags[bad][0]):g} in {rows.where(bad)}, which is neither 0 nor 1; make it one of "
            "those, or pass it as ignore_index= if it marks an unknown label"
        )
    if unknown.all():
        raise ValueError(f"every label of {rows.name} is the ignore_index {ignore_index}; pass labelled rows")
    return replace(rows, target=flags.masked_fill(unknown, torch.nan)).without(unknown.all(1))


def _fit_rescaling(logits: Tensor, flags: Tensor) -> Tensor:
    """Minimise the logistic loss of slope·logit + bias on the known ``flags`` (n, L), plus a Gaussian prior.

    Newton's method with halved steps. The Hessian is diagonal but for the slope's row, which is eliminated.
    """
    known, flags = ~flags.isnan(), flags.nan_to_num()
    start = torch.eye(1 + logits.shape[1], 1, dtype=torch.float64, device="cpu")[:, 0]

    def loss(values: Tensor) -> float:
        fitted = values[0] * logits + values[1:]
        misfit = ((torch.nn.functional.softplus(fitted) - flags * fitted) * known).sum()
        return float(misfit + _PRIOR_WEIGHT / 2 * (values - start).square().sum())

    values = start
    for _ in range(_NEWTON_STEPS):
        chance, pull = (values[0] * logits + values[1:]).sigmoid(), _PRIOR_WEIGHT * (values - start)
        error, weight = (chance - flags) * known, chance * (1 - chance) * known
        own, cross, by_bias = weight.sum(0) + _PRIOR_WEIGHT, (weight * logits).sum(0), error.sum(0) + pull[1:]
        curvature = (weight * logits.square()).sum() + _PRIOR_WEIGHT - (cross.square() / own).sum()
        slope = ((error * logits).sum() + pull[0] - (cross * by_bias / own).sum()) / curvature
        step, before = torch.cat([slope[None], (by_bias - cross * slope) / own]), loss(values)
        while loss(values - step) > before:
            step = step / 2
        values = values - step
        if step.abs().max() < 1e-8:
            break
    return values
