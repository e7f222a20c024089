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
from torch_speedcp._calibrators.inputs import Rows, require_finite, require_length
from torch_speedcp._calibrators.levels import rows_needed, supports_a_slope
from torch_speedcp._calibrators.pooled import subject_weights
from torch_speedcp._calibrators.rule import Candidates, Cutoffs
from torch_speedcp._calibrators.top_down import true_label_cutoffs_from_the_top
from torch_speedcp._common import small_batches
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.class_names import ClassNames, class_in_words
from torch_speedcp._sets.data_warnings import warn_of_a_skipped_class, warn_of_one_class
from torch_speedcp._sets.fit_warnings import ROWS_TO_JUDGE, FinishedFit, warn_of_a_missed_minority
from torch_speedcp._sets.label_hits import true_labels
from torch_speedcp._sets.rescaling import warn_of_unscaled_inputs
from torch_speedcp._sets.results import LabelSets, Result, distinct_class_names
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import LAC, ClassificationScore, in_words, score_from_state, score_state, top_and_others
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.task_types.base import GroupedBy, Request, Task, joined_features
from torch_speedcp._sets.task_types.labels import infer_first_label, labels_of, require_labels
from torch_speedcp._sets.task_types.logits import (
    LOG_OF_ZERO,
    form_of,
    logits_of,
    share_like_probabilities,
    warn_of_probabilities,
)

_BLOCK_ENTRIES = 1 << 20
# Among more classes than this, some are bound to be missed, and no warning names one.
_MOST_CLASSES_TO_REVIEW = 256
# A class of weight W is covered up to 2/(W + 1) too often. That is costly where it may use up all of α.
_EXCESS_PER_WEIGHT = 2


@dataclass(frozen=True)
class Classification(Task):
    """A label is in the set if its score is at most the cutoff.

    Attributes:
        score: gives each label its score, from the log-probabilities.
        form: whether the outputs are "logits", "probabilities", or "activated" with their logits at hand.
        n_classes, first_label: how many labels there are, and the label of the first output.
        ignore_index: the label that marks a missing one.
        allow_empty: False puts the top label into a set that would be empty.
        confidence: whether the model's confidence is a linear feature.
        grouped_by: which label is each row's group, if any.
        label_counts: the calibration rows (n_classes,) of each class, if each true class is covered.
        scattered: whether the calibrator sees ``scatter(scores)``.
        recall: whether a subject has the weight 1 in each class. A group is then a class within a group of the user's.
        unit_share: the share of the calibration's logits that lay in [0, 1].
    """

    kind: ClassVar[str] = "classification"
    family: ClassVar[str] = "classification"

    score: ClassificationScore
    form: str
    n_classes: int
    first_label: int
    ignore_index: float
    allow_empty: bool
    confidence: bool
    grouped_by: GroupedBy | None = None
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
        if settings.risk and parts[0].subjects is None:
            raise ValueError(
                'risk="recall" is for pixels, tokens, subjects and multilabel rows, but each row here stands alone and '
                'has one label; to cover each class, pass groups="label" instead'
            )
        grouped_by = grouping(settings, parts[0])
        if settings.ignore_index is None:
            warn_of_a_skipped_class(parts[0], settings.usual_ignore_index)
        parts = [_labelled(rows, settings.label_to_skip) for rows in parts]

        held_out = parts[0]
        score = settings.score
        if not isinstance(score, ClassificationScore):
            score = LAC(log_odds=settings.recipe == "default")
        form = form_of(held_out, settings.outputs, exclusive=True)
        task = cls(
            score=score,
            form=form,
            n_classes=max(2, held_out.output[0].numel()),
            first_label=infer_first_label(held_out) if settings.first_label is None else settings.first_label,
            ignore_index=settings.label_to_skip,
            allow_empty=settings.allow_empty,
            confidence=False,
            grouped_by=grouped_by,
            recall=settings.risk is not None,
            unit_share=share_like_probabilities(held_out, form),
        )
        parts = [task.checked(rows) for rows in parts]
        if form == "logits" and held_out.images is None:
            warn_of_unscaled_inputs(by_row(parts[0].output), parts[0].target - task.first_label)
        return task, parts

    def checked(self, rows: Examples) -> Examples:
        rows = _labelled(rows, self.ignore_index)
        require_labels(rows, self.first_label)
        return replace(rows, target=rows.target.long())

    @property
    def given_score(self) -> ClassificationScore:
        return self.score

    def calibrator(self, settings: Settings, n_rows: int) -> Calibrator:
        # Without slopes, a bound can settle most of the candidate labels.
        return super().calibrator(settings, n_rows)._with_tuning(slopes=self.grouped_by != "label")

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        is_wanted = settings.recipe == "default" and self.grouped_by != "label"
        confidence = is_wanted and supports_a_slope(n_rows, settings.template.alpha)
        is_default = settings.calibrator is None and type(self.score) is LAC and self.score.log_odds
        return replace(self, confidence=confidence, scattered=confidence and is_default)

    def calibrated_on(self, table: Rows, calibrator: Calibrator, classes: ClassNames | None) -> Self:
        if self.grouped_by != "label" or table.groups is None:
            return self
        counts = self._weight_of_each_class(table, by_group=self.recall)
        is_scarce = calibrator._scarce_labels(self._labels(), counts, calibrator.alpha)
        if table.subjects is not None and not self.recall:
            is_scarce &= ~self._warn_of_light_classes(table, calibrator.alpha, classes)
        scarce = is_scarce.nonzero()[:, 0]
        if len(scarce):
            first_name = class_in_words(int(scarce[0]) + self.first_label, classes)
            warn(
                f"{len(scarce)} class(es), first {first_name} with {int(counts[scarce[0]])}, "
                f"have too few calibration rows, so every set holds them; alpha = {calibrator.alpha:g} needs "
                f"{rows_needed(calibrator.alpha)} of each class. Add such rows, or merge classes."
            )
        return replace(self, label_counts=counts)

    def _weight_of_each_class(self, table: Rows, by_group: bool) -> Tensor:
        """Return the rows (n_classes,) of each class, or for pooled rows the whole subjects' worth of them."""
        assert table.groups is not None
        column = (table.groups - self.first_label) % self.n_classes
        weights = column.bincount(subject_weights(table, by_group), minlength=self.n_classes)
        return (weights + 1e-9).long()

    def _warn_of_light_classes(self, table: Rows, alpha: float, classes: ClassNames | None) -> Tensor:
        """Warn of, and return, the classes that are so small a share of each subject that recall would do better."""
        weights = self._weight_of_each_class(table, by_group=False)
        n_subjects = self._weight_of_each_class(table, by_group=True)
        recall_helps = (n_subjects >= rows_needed(alpha)) & (n_subjects >= 2 * weights)
        is_light = (_EXCESS_PER_WEIGHT / (weights + 1) >= alpha) & recall_helps
        if not is_light.any():
            return is_light
        lightest = int(weights.where(is_light, weights.max() + 1).argmin())
        is_scarce = weights[lightest] < rows_needed(alpha)
        name = class_in_words(lightest + self.first_label, classes)
        effect = "every set holds that class" if is_scarce else "the sets hold that class far more often than they need"
        warn(
            f"{int(is_light.sum())} class(es) are only a small share of each subject's rows. Class "
            f"{name} has {int(weights[lightest])} subjects' worth, so {effect}. Pass "
            f'risk="recall" in place of groups="label", which counts each of the {int(n_subjects[lightest])} subjects '
            "that have it in full."
        )
        return is_light

    def review(self, fit: FinishedFit) -> None:
        """Warn of a rare class of pixels or tokens that the sets mostly miss."""
        if fit.plan.unit != "image" or self.n_classes > _MOST_CLASSES_TO_REVIEW:
            return
        if fit.covered is None or fit.covered_strata is None:
            return
        column = fit.covered_strata - self.first_label
        weights = subject_weights(fit.calibration, by_group=False)
        recall = column.bincount(weights * fit.covered) / column.bincount(weights)
        worst = int(recall.where(column.bincount() >= ROWS_TO_JUDGE, 1.0).argmin())
        name = f"the positions of the rare class {class_in_words(worst + self.first_label, fit.classes)}"
        warn_of_a_missed_minority(column == worst, fit.covered, name)

    def log_probabilities(self, rows: Predictions) -> Tensor:
        """Return the model's own, (m, n_classes), which are finite wherever its output is a number."""
        logits = logits_of(rows, self.form, exclusive=True)
        if logits.shape[1] == 1:
            logits = torch.nn.functional.logsigmoid(torch.cat([-logits, logits], 1))
        values = small_batches.log_softmax(logits)
        if not math.isfinite(values.numpy().sum()):
            impossible = values.isneginf()
            least_possible = values.masked_fill(impossible, 0).amin(1, keepdim=True)
            values = values.where(~impossible, least_possible + LOG_OF_ZERO)
            require_finite(values, "the model's output")
        return values

    def evaluate(self, rows: Predictions, log_probabilities: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the log-probabilities that ``score`` is given, and any linear features (m, f)."""
        return log_probabilities, confidence_of(log_probabilities) if self.confidence else None

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        score_blocks = []
        feature_blocks = []
        predicted_blocks = []
        for block in rows.blocks(max(1, _BLOCK_ENTRIES // self.n_classes)):
            from_model = self.log_probabilities(block)
            log_probabilities, block_features = self.evaluate(block, from_model)
            uniform = draws.uniform(from_model, 1) if draws else from_model.new_full((len(block), 1), 0.5)
            true_column = block.target[:, None] - self.first_label
            score_blocks.append(self._scores(log_probabilities, uniform).gather(1, true_column))
            predicted_blocks.append(from_model.argmax(1) + self.first_label)
            if block_features is not None:
                feature_blocks.append(block_features)

        scores = torch.cat(score_blocks)
        if self.scattered:
            scores = torch.from_numpy(scatter(scores.numpy()))
        groups = rows.groups
        if self.grouped_by == "predicted_label":
            groups = torch.cat(predicted_blocks)
        elif self.grouped_by == "label":
            groups = rows.target if rows.groups is None else rows.groups * self.n_classes + rows.target
        features = joined_features(torch.cat(feature_blocks) if feature_blocks else None, rows.features)
        return Rows(rows.z, scores, groups, features, rows.subjects)

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        return None if type(self.score) is LAC else self.log_probabilities(rows)

    def strata(self, rows: Examples) -> Tensor | None:
        return rows.target

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        from_model = self.log_probabilities(rows)
        warn_of_probabilities(rows.output, self.unit_share, exclusive=True)
        if self.grouped_by and rows.groups is not None and not self.recall:
            raise ValueError(f'this calibration has groups="{self.grouped_by}", so it takes no groups of your own')
        log_probabilities, features = self.evaluate(rows, from_model)
        top = from_model.numpy().argmax(1)
        predicted = torch.from_numpy(top + self.first_label)
        scores = self._scores(log_probabilities, self.uniform(from_model, request))

        cutoffs, latent = self._cutoffs(rows, predicted, scores, joined_features(features, rows.features), request)
        if self.scattered:
            self.unscatter(cutoffs.numpy(), scores.numpy()[np.arange(len(top)), top, None])

        results: list[Result] = []
        for cutoff in cutoffs.numpy():
            mask = scores.numpy() <= cutoff
            if not self.allow_empty:
                # A learned score may rank another label first, and adding that one keeps the sets nested.
                best = top if log_probabilities is from_model else log_probabilities.numpy().argmax(1)
                mask[np.arange(len(mask)), best] |= ~mask.any(1)
            reported = torch.from_numpy(cutoff[:, 0] if self.label_counts is None else cutoff)
            results.append(LabelSets(predicted, reported, torch.from_numpy(mask), latent, scores, self.first_label))
        return results

    def _cutoffs(
        self, rows: Predictions, predicted: Tensor, scores: Tensor, features: Tensor | None, request: Request
    ) -> Cutoffs:
        """Ask for one cutoff for each row, or for each of its labels where each true class is covered."""
        if self.label_counts is None:
            groups = predicted if self.grouped_by else rows.groups
            if request.target is None:
                return request.cutoffs(rows.z, groups, features)
            true_scores = scores.gather(1, self._true_columns(scores, request.target)[:, None])
            if self.scattered:
                true_scores = torch.from_numpy(scatter(true_scores.numpy()))
            levels = [[alpha] for alpha in request.alphas]
            return request.cutoffs_from_the_top(rows.z, groups, features, levels, true_scores)

        labels = self._labels()
        if rows.groups is not None:
            labels = rows.groups[:, None] * self.n_classes + labels
        candidates = Candidates(labels, scores, self.label_counts)
        # Without empty sets, whether a set holds the true label also depends on the other labels' cutoffs.
        if request.target is None or not self.allow_empty or rows.groups is not None:
            return request.cutoffs(rows.z, None, features, candidates)
        (calibrator,) = request.rule.calibrators
        true_columns = self._true_columns(scores, request.target)
        return true_label_cutoffs_from_the_top(
            calibrator, rows.z, features, request.alphas, request.randomize, request.stream, candidates, true_columns
        )

    def _true_columns(self, scores: Tensor, target: Tensor) -> Tensor:
        """Return each row's column (m,) of ``scores``. A row whose label is ignored or unknown gets any valid one."""
        require_length(target, "target", len(scores))
        if by_row(target).shape[1] > 1:
            return by_row(target).double().argmax(1)
        columns = target.flatten().double().nan_to_num() - self.first_label
        return columns.clamp(0, scores.shape[1] - 1).long()

    def uniform(self, keys: Tensor, request: Request) -> Tensor:
        """Return the score's draws (m, 1)."""
        calibrator = request.rule.calibrators[0]
        is_randomised = type(self.score) is not LAC and request.randomize and calibrator.randomize
        if is_randomised and calibrator._may_draw(max(request.alphas)):
            return request.draws.uniform(keys, 1)
        # Scores that were calibrated with draws are at their least without one, which can only widen the set.
        return torch.from_numpy(np.full((keys.shape[0], 1), 0.0 if calibrator.randomize else 0.5))

    @staticmethod
    def unscatter(cutoffs: np.ndarray, top_scores: np.ndarray) -> None:
        """Raise, in place, each cutoff that admits the top label's scattered score to that label's plain score."""
        is_lower = cutoffs < top_scores
        if is_lower.any():
            np.copyto(cutoffs, top_scores, where=is_lower & (scatter(top_scores) <= cutoffs))

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        if self.grouped_by != "label" or self.recall:
            return {}
        column = (by_row(true_labels(result, target))[counted] - self.first_label).long()
        hits = column[covered[counted]].bincount(minlength=self.n_classes).tolist()
        totals = column.bincount(minlength=self.n_classes).tolist()
        names = distinct_class_names(result)
        return {f"coverage_class_{name}": (hits[place], totals[place]) for place, name in enumerate(names)}

    def describe(self) -> str:
        clauses = ["classification", in_words(self.score), f"labels from {self.first_label}"]
        if self.grouped_by == "label":
            clauses.append("each true class is a group")
        elif self.grouped_by == "predicted_label":
            clauses.append("each predicted label is a group")
        if self.ignore_index != -100:
            clauses.append(f"labels of {self.ignore_index:g} are skipped")
        return ", ".join(clauses)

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


def grouping(settings: Settings, rows: Examples) -> GroupedBy | None:
    """Return which label is each row's group, if any."""
    if settings.risk:
        if settings.groups == "predicted_label":
            raise ValueError('risk="recall" is for each true class, so leave groups="predicted_label" out')
        return "label"
    if settings.groups not in ("label", "predicted_label"):
        return None
    if rows.groups is not None:
        raise ValueError(f'groups="{settings.groups}" cannot be combined with groups of your own; pass one of the two')
    return "label" if settings.groups == "label" else "predicted_label"


def confidence_of(log_probabilities: Tensor) -> Tensor:
    """Return the asinh of the top label's log-odds, (m, 1).

    The log-odds themselves would equal the score of every correct prediction, so that most cutoffs tie. The log of
    the probability is nearly 0 for a good model, and its few large values then make cutoffs erratic.
    """
    _, _, log_odds = top_and_others(log_probabilities)
    return torch.from_numpy(np.arcsinh(log_odds)[:, None])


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
    """Return the rows that have a label, with that as their target."""
    rows.require_numbers(ignore_index, classes=True)
    ignored = is_ignored(by_row(rows.target), ignore_index).all(1)
    if ignored.all():
        raise ValueError(f"every label of {rows.name} is the ignore_index {ignore_index}; pass labelled rows")
    rows = rows.without(ignored)
    labels = labels_of(rows.output, rows.target)
    if ignored.any() or (rows.marks is not None and ignore_index != -100):  # ignored positions were never drawn
        warn_of_one_class(labels, ignore_index)
    return replace(rows, target=labels)
