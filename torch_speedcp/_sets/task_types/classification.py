"""Sets of labels, of which exactly one is true."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, require_finite
from torch_speedcp._calibrators.levels import rows_needed, supports_a_slope
from torch_speedcp._calibrators.per_label_cutoffs import scarce_labels
from torch_speedcp._calibrators.pooled import PooledSpeedCP, subject_weights
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.data_warnings import warn_of_a_skipped_class, warn_of_one_class
from torch_speedcp._sets.results import LabelSets, Result
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import LAC, ClassificationScore, in_words, score_from_state, score_state, top_and_others
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.task_types.base import Request, Task, joined_features
from torch_speedcp._sets.task_types.labels import infer_first_label, labels_of, require_labels
from torch_speedcp._sets.task_types.logits import (
    LOG_OF_ZERO,
    form_of,
    logits_of,
    share_like_probabilities,
    warn_of_probabilities,
)

_BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Classification(Task):
    """``form`` is that of the outputs, and ``confidence`` adds the model's confidence as a linear feature.

    ``grouped_by`` is "label" or "predicted_label" where that label is the group. ``label_counts`` (n_classes,) are
    those of the calibration rows, if each true class is covered. ``scattered`` calibrates on ``scatter(scores)``.
    For ``recall``, each true label within each of the rows' own groups is a group. ``unit_share`` is the share of
    the calibration's logits that lay in [0, 1].
    """

    kind: ClassVar[str] = "classification"

    score: ClassificationScore
    form: str
    n_classes: int
    first_label: int
    ignore_index: float
    allow_empty: bool
    confidence: bool
    grouped_by: str | None = None
    label_counts: Tensor | None = None
    scattered: bool = False
    recall: bool = False
    unit_share: float = 1.0

    @classmethod
    def require_suited(cls, settings: Settings) -> None:
        require_no_interval_options(settings)

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        if settings.multi_target == "joint":
            warn_of_no_effect('multi_target="joint"', "a classifier has one target")
        if settings.risk and parts[0].images is None:
            raise ValueError(
                'risk="recall" is for pixels, tokens and multilabel rows, but each row here has one label; to cover '
                'each class, pass groups="label" instead'
            )
        grouped_by = grouping(settings, parts[0])
        if settings.ignore_index is None:
            warn_of_a_skipped_class(parts[0], settings.usual_ignore_index)
        parts = [_labelled(part, settings.label_to_skip) for part in parts]
        task = cls(
            settings.score if isinstance(settings.score, ClassificationScore) else LAC(settings.recipe == "default"),
            form := form_of(parts[0], settings.outputs, exclusive=True),
            max(2, parts[0].output[0].numel()),
            infer_first_label(parts[0]) if settings.first_label is None else settings.first_label,
            settings.label_to_skip,
            settings.allow_empty,
            confidence=False,
            grouped_by=grouped_by,
            recall=settings.risk is not None,
            unit_share=share_like_probabilities(parts[0], form),
        )
        return task, [task.checked(part) for part in parts]

    def checked(self, rows: Examples) -> Examples:
        rows = _labelled(rows, self.ignore_index)
        require_labels(rows, self.first_label)
        return replace(rows, target=rows.target.long())

    def calibrator(self, settings: Settings, n_rows: int) -> Calibrator:
        calibrator = super().calibrator(settings, n_rows)
        # Without slopes a bound can settle most labels.
        by_label = self.grouped_by == "label" and isinstance(calibrator, SpeedCP)
        return calibrator.with_tuning(slopes=False) if by_label else calibrator  # type: ignore[attr-defined]

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        wanted = settings.recipe == "default" and self.grouped_by != "label"
        confidence = wanted and supports_a_slope(n_rows, settings.template.alpha)
        is_default = settings.calibrator is None and type(self.score) is LAC and self.score.log_odds
        return replace(self, confidence=confidence, scattered=confidence and is_default)

    def calibrated_on(self, table: Rows, calibrator: Calibrator) -> Self:
        if self.grouped_by != "label" or table.groups is None:
            return self
        weights = subject_weights(table, calibrator.by_group) if isinstance(calibrator, PooledSpeedCP) else None
        counts = ((table.groups - self.first_label) % self.n_classes).bincount(weights, minlength=self.n_classes)
        counts = (counts + 1e-9).long()
        scarce = scarce_labels(calibrator, self._labels(), counts, calibrator.alpha).nonzero()[:, 0]
        if len(scarce):
            warn(
                f"{len(scarce)} class(es), first {int(scarce[0]) + self.first_label} with {int(counts[scarce[0]])}, "
                f"have too few calibration rows, so every set holds them; alpha = {calibrator.alpha:g} needs "
                f"{rows_needed(calibrator.alpha)} of each class. Add such rows, or merge classes."
                + ' For a rare class of pixels or tokens, pass risk="recall".'
                * (weights is not None and not self.recall)
            )
        return replace(self, label_counts=counts)

    def log_probabilities(self, rows: Predictions) -> Tensor:
        """The model's own, (m, n_classes), finite wherever its output is a number."""
        values = logits_of(rows, self.form, exclusive=True)
        if values.shape[1] == 1:
            values = torch.nn.functional.logsigmoid(torch.cat([-values, values], 1))
        values = values.log_softmax(1)
        if not math.isfinite(values.numpy().sum()):
            impossible = values.isneginf()
            values = values.where(~impossible, values.masked_fill(impossible, 0).amin(1, keepdim=True) + LOG_OF_ZERO)
            require_finite(values, "the model's output")
        return values

    def evaluate(self, rows: Predictions, log_probabilities: Tensor) -> tuple[Tensor, Tensor | None]:
        """The log-probabilities that ``score`` is given, and any linear features (m, f)."""
        return log_probabilities, confidence_of(log_probabilities) if self.confidence else None

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        scores, features, predicted = [], [], []
        for block in rows.blocks(max(1, _BLOCK_ENTRIES // self.n_classes)):
            own = self.log_probabilities(block)
            values, linear = self.evaluate(block, own)
            uniform = draws.uniform(own, 1) if draws else own.new_full((len(own), 1), 0.5)
            scores.append(self._scores(values, uniform).gather(1, block.target[:, None] - self.first_label))
            features += [] if linear is None else [linear]
            predicted.append(own.argmax(1) + self.first_label)
        groups = {"label": rows.target, "predicted_label": torch.cat(predicted), None: rows.groups}[self.grouped_by]
        if self.recall and rows.groups is not None:
            groups = rows.groups * self.n_classes + rows.target
        linear = joined_features(torch.cat(features) if features else None, rows.features)
        column = torch.from_numpy(scatter(torch.cat(scores).numpy())) if self.scattered else torch.cat(scores)
        return Rows(rows.z, column, groups, linear, rows.subjects)

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        return None if type(self.score) is LAC else self.log_probabilities(rows)

    def strata(self, rows: Examples) -> Tensor | None:
        return rows.target

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        own = self.log_probabilities(rows)
        warn_of_probabilities(rows.output, self.unit_share, exclusive=True)
        if self.grouped_by and rows.groups is not None and not self.recall:
            raise ValueError(f'this calibration has groups="{self.grouped_by}", so it takes no groups of your own')
        values, features = self.evaluate(rows, own)
        top, features = own.numpy().argmax(1), joined_features(features, rows.features)
        predicted, scores = torch.from_numpy(top + self.first_label), self._scores(values, self.uniform(own, request))
        if self.label_counts is None:
            groups, levels = predicted if self.grouped_by else rows.groups, [[alpha] for alpha in request.alphas]
            cutoffs, latent = request.columns.cutoffs(
                rows.z, groups, features, levels, request.randomize, request.stream
            )
        else:
            labels = self._labels() if rows.groups is None else rows.groups[:, None] * self.n_classes + self._labels()
            cutoffs, latent = request.columns.label_cutoffs(
                rows.z, features, scores, labels, self.label_counts, request.alphas, request.randomize, request.stream
            )
        if self.scattered:
            self.unscatter(cutoffs.numpy(), scores.numpy()[np.arange(len(top)), top, None])
        results: list[Result] = []
        for cutoff in cutoffs.numpy():
            mask = scores.numpy() <= cutoff
            if not self.allow_empty:
                # A learned score may rank another label first, and adding that one keeps the sets nested.
                best = top if values is own else values.numpy().argmax(1)
                mask[np.arange(len(mask)), best] |= ~mask.any(1)
            cutoff = torch.from_numpy(cutoff[:, 0] if self.label_counts is None else cutoff)
            results.append(LabelSets(predicted, cutoff, torch.from_numpy(mask), latent, scores, self.first_label))
        return results

    def uniform(self, keys: Tensor, request: Request) -> Tensor:
        """The score's draws (m, 1)."""
        first = request.columns.calibrators[0]
        drawn = request.randomize and first.randomize and first.n_calibration_ >= rows_needed(max(request.alphas))
        if drawn and type(self.score) is not LAC:
            return request.draws.uniform(keys, 1)
        # Scores that were calibrated with draws are at their least without one, which can only widen the set.
        return torch.from_numpy(np.full((keys.shape[0], 1), 0.0 if first.randomize else 0.5))

    @staticmethod
    def unscatter(cutoffs: np.ndarray, least: np.ndarray) -> None:
        """In terms of the plain scores, a cutoff that admits the top label is at least that label's, ``least``."""
        if (lower := cutoffs < least).any():
            np.copyto(cutoffs, least, where=lower & (scatter(least) <= cutoffs))

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        if self.grouped_by != "label" or self.recall:
            return {}
        column = (by_row(result.labels_in(target))[counted] - self.first_label).long()
        hits, rows = (
            column[chosen].bincount(minlength=self.n_classes).tolist() for chosen in (covered[counted], slice(None))
        )
        return {
            f"coverage_class_{label}": (hit, row)
            for label, (hit, row) in enumerate(zip(hits, rows, strict=True), self.first_label)
        }

    def describe(self) -> str:
        grouped = {"label": ", each true class is a group", "predicted_label": ", each predicted label is a group"}
        skipped = "" if self.ignore_index == -100 else f", labels of {self.ignore_index:g} are skipped"
        labels = f"labels from {self.first_label}{grouped.get(self.grouped_by or '', '')}{skipped}"
        return f"classification, {in_words(self.score)}, {labels}"

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "score": score_state(self.score)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        return cls(**{**state, "score": score_from_state(state["score"], own_score)})

    def _labels(self) -> Tensor:
        return self.first_label + torch.arange(self.n_classes, device="cpu")

    def _scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        scores = self.score.scores(log_probabilities, uniform)
        if type(self.score) is LAC:
            return scores
        if scores.shape != log_probabilities.shape or scores.isnan().any():
            raise ValueError(
                f"score must give shape {tuple(log_probabilities.shape)} and no NaN, not {tuple(scores.shape)}"
            )
        return scores.detach().double()


def grouping(settings: Settings, rows: Examples) -> str | None:
    """Which label is each row's group, if any."""
    grouped_by = settings.groups if settings.groups in ("label", "predicted_label") else None
    if settings.risk and grouped_by == "predicted_label":
        raise ValueError('risk="recall" is for each true class, so leave groups="predicted_label" out')
    if grouped_by and rows.groups is not None and not settings.risk:
        raise ValueError(f'groups="{grouped_by}" cannot be combined with groups of your own; pass one of the two')
    return "label" if settings.risk else grouped_by


def confidence_of(log_probabilities: Tensor) -> Tensor:
    """asinh of the top label's log-odds, (m, 1).

    The log-odds themselves would equal the score of every correct prediction, so that most cutoffs tie. The log of
    the probability is nearly 0 for a good model, and its few large values then make cutoffs erratic.
    """
    return torch.from_numpy(np.arcsinh(top_and_others(log_probabilities)[2])[:, None])


def scatter(scores: np.ndarray) -> np.ndarray:
    """Lower each log-odds score under −1 by an irregular share of its excess. Only a top label has such a score.

    The score of a confident, correct prediction is a smooth function of the embedding. A kernel would fit it almost
    exactly, which changes no set but puts so many rows near the quantile that every path is ten times as long.
    """
    turns = 8 * np.arcsinh(scores)
    return scores + np.minimum(scores + 1, 0) * 2 * np.abs(turns - np.rint(turns))


def require_no_interval_options(settings: Settings) -> None:
    if settings.distribution:
        raise ValueError("distribution=True gives a regressor's quantiles, but this is classification; leave it out")
    for name in ("bounds", "tails"):
        if getattr(settings, name) is not None:
            raise ValueError(
                f'{name} are for regression, but this is classification; drop them, or pass task="regression"'
            )


def _labelled(rows: Examples, ignore_index: float) -> Examples:
    """The rows that have a label, with that as their target."""
    rows.require_numbers(ignore_index, classes=True)
    ignored = is_ignored(by_row(rows.target), ignore_index).all(1)
    if ignored.all():
        raise ValueError(f"every label of {rows.name} is the ignore_index {ignore_index}; pass labelled rows")
    rows = rows.without(ignored)
    labels = labels_of(rows.output, rows.target)
    if ignored.any() or (rows.marks is not None and ignore_index != -100):  # ignored positions were never drawn
        warn_of_one_class(labels, ignore_index)
    return replace(rows, target=labels)
