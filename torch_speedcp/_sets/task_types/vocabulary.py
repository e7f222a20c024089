"""Sets of very many classes, such as a language model's tokens.

Every built-in score rises as the probability falls. So calibrating needs only the true label's masses, and a set is
one comparison of the logits with a threshold. Labels with equal logits enter a set together.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._sets.results import Result, VocabularySets
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import APS, LAC, RAPS, ClassificationScore, Masses
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.base import Request, joined_features
from torch_speedcp._sets.task_types.classification import Classification, grouping, scatter
from torch_speedcp._sets.task_types.labels import require_labels
from torch_speedcp._sets.task_types.pixels_and_tokens import MOST_CLASSES

# Rows that are not positions are so few that more classes than at a position still fit in memory.
_MOST_CLASSES_OF_A_ROW = 25_000
_BLOCK_ENTRIES = 1 << 19
# Logits count as at most this far below the largest, so that their exponentials stay normal float32 numbers.
_LEAST = -80.0
_ROUNDING = 1e-5


class _Top(NamedTuple):
    """Each row's ``largest`` logit, its ``column``, and the other classes' mass relative to it. All are (m, 1)."""

    largest: Tensor
    column: Tensor
    other_mass: Tensor

    @property
    def confidence(self) -> Tensor:
        """The asinh of the top label's log-odds, as ``confidence_of`` gives it."""
        return (-self.other_mass.log()).asinh()


class _Summary(NamedTuple):
    """What is kept in place of a row's output: its true label's ``Masses``, the confidence and the predicted label.

    Each is a column (n, 1).
    """

    log_probability: Tensor
    log_mass_before: Tensor
    log_mass_after: Tensor
    rank: Tensor
    confidence: Tensor
    predicted: Tensor

    @staticmethod
    def of(rows: Predictions) -> _Summary:
        return _Summary(*rows.output.split(1, 1))

    @property
    def masses(self) -> Masses:
        return Masses(self.log_probability, self.log_mass_before, self.log_mass_after, self.rank)


def is_vocabulary(n_classes: int, rows: Examples | None, settings: Settings) -> bool:
    """Return whether only a summary of the outputs is to be kept. ``rows`` is None for positions."""
    if n_classes <= (MOST_CLASSES if rows is None else _MOST_CLASSES_OF_A_ROW):
        return False
    if rows is not None and (rows.target.numel() != len(rows) or rows.target.is_floating_point()):
        return False
    if settings.task not in (None, "classification") or settings.classes_vary:
        return False
    # A cutoff for each class, or a user's score, needs all of the output.
    if settings.groups == "label" or settings.risk is not None:
        return False
    return settings.score in (None, LEARNED) or type(settings.score) in (LAC, APS, RAPS)


def reduced(rows: Examples, settings: Settings) -> Examples:
    """Return the labelled rows, each with the columns of a ``_Summary`` in place of its output."""
    rows = rows.without(is_ignored(rows.target.flatten(), settings.label_to_skip))
    rows = replace(rows, target=rows.target.flatten().double())
    first_label = settings.first_label or 0
    logits = _logits(rows)
    if len(rows):
        require_labels(rows, first_label)

    size = _block_rows(logits)
    true_columns = rows.target.long()[:, None] - first_label
    summaries = [
        torch.cat(_summarise(block, columns, first_label), 1)
        for block, columns in zip(logits.split(size), true_columns.split(size), strict=True)
    ]
    return replace(rows, output=torch.cat(summaries), logits=None, n_classes=logits.shape[1])


def _summarise(logits: Tensor, true_column: Tensor, first_label: int) -> _Summary:
    """Reduce each row of logits to the few numbers from which its true label's score follows, without sorting."""
    values, top = _below_the_top(logits)
    true_value = values.gather(1, true_column)
    is_before = values > true_value
    masses = values.exp_().scatter_(1, true_column, 0.0)
    before = (masses * is_before).sum(1, keepdim=True).double()
    after = masses.masked_fill_(is_before, 0.0).sum(1, keepdim=True).double()
    log_total = top.other_mass.log1p()
    return _Summary(
        log_probability=true_value.double() - log_total,
        log_mass_before=before.log() - log_total,
        log_mass_after=after.log() - log_total,
        rank=is_before.sum(1, keepdim=True),
        confidence=top.confidence,
        predicted=top.column + first_label,
    )


@dataclass(frozen=True)
class Vocabulary(Classification):
    """Classification that is fitted on ``reduced`` rows, and never scores all classes of a row.

    ``score="learned"`` is APS here. So many classes would take more rows to recalibrate than memory holds.
    """

    kind: ClassVar[str] = "vocabulary classification"
    # Its logits are too large to copy into blocks and join again.
    makes_its_own_blocks: ClassVar[bool] = True

    score: LAC | APS | RAPS

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        score = APS() if settings.score == LEARNED else settings.score
        task = cls(
            score=score or LAC(log_odds=settings.recipe == "default"),
            form="logits",
            n_classes=parts[0].n_classes,
            first_label=settings.first_label or 0,
            ignore_index=settings.label_to_skip,
            allow_empty=settings.allow_empty,
            confidence=False,
            grouped_by=grouping(settings, parts[0]),
        )
        return task, [task.checked(rows) for rows in parts]

    def condensed(self, rows: Examples, settings: Settings) -> Examples:
        return reduced(rows, settings)

    def checked(self, rows: Examples) -> Examples:
        return replace(rows, target=rows.target.long())

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        summary = _Summary.of(rows)
        uniform = draws.uniform(summary.confidence, 1) if draws else torch.full_like(summary.confidence, 0.5)
        scores = self.score._of_masses(summary.masses, uniform, self.n_classes)
        if self.scattered:
            scores = torch.from_numpy(scatter(scores.numpy()))
        groups = summary.predicted[:, 0].long() if self.grouped_by else rows.groups
        return Rows(rows.z, scores, groups, self._features(summary.confidence, rows), rows.subjects)

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        return None if type(self.score) is LAC else _Summary.of(rows).confidence

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        logits = _logits(rows)
        size = _block_rows(logits)
        top = _top_of(logits, size)
        confidence = top.confidence
        predicted = top.column[:, 0] + self.first_label
        uniform = self.uniform(confidence, request)
        groups = predicted if self.grouped_by else rows.groups
        cutoffs, latent = request.cutoffs(rows.z, groups, self._features(confidence, rows))
        if self.scattered:
            self.unscatter(cutoffs.numpy(), top.other_mass.log().numpy())

        # A depth says how far below the largest logit a set reaches. It is +∞ where the set is empty.
        if isinstance(self.score, LAC):
            depths = _depths_of_lac(self.score, cutoffs, top.other_mass)
        else:
            blocks = zip(logits.split(size), cutoffs.split(size, 1), uniform.split(size), strict=True)
            depths = torch.cat([self._depths_by_rank(*block) for block in blocks], 1)
        if not self.allow_empty:
            depths = depths.clamp(max=0)
        # Sums in float32 round, which must not part a label from a cutoff that its score ties with.
        thresholds = top.largest + depths - _ROUNDING * (1 + top.largest.abs())
        thresholds = thresholds.where(depths > _LEAST, -math.inf).float()

        return [
            VocabularySets(
                prediction=predicted,
                cutoff=cutoff[:, 0],
                mask=logits >= threshold,
                latent=latent,
                first_label=self.first_label,
                logits=logits,
                uniform=uniform[:, 0],
                scoring=AllScores(self.score),
            )
            for cutoff, threshold in zip(cutoffs, thresholds, strict=True)
        ]

    def _features(self, confidence: Tensor, rows: Predictions) -> Tensor | None:
        return joined_features(confidence if self.confidence else None, rows.features)

    def _depths_by_rank(self, logits: Tensor, cutoffs: Tensor, uniform: Tensor) -> Tensor:
        """Return the depths (L, m, 1), by bisection for the number of labels whose score is within the cutoff."""
        n_classes = logits.shape[1]
        values = (logits - logits.amax(1, keepdim=True)).clamp_(min=_LEAST)
        rising = torch.from_numpy(np.sort(values.numpy(), 1))  # several times faster than torch's
        # Sums from the small end keep the digits of the tail, and the head's mass is only needed roughly near 1.
        mass_up_to = rising.exp().cumsum(1, dtype=torch.float64)
        total = mass_up_to[:, -1:]
        log_total = total.log()

        cutoffs = cutoffs[:, :, 0].T  # (m, L)
        n_held = torch.zeros_like(cutoffs, dtype=torch.long)
        most_held = torch.full_like(cutoffs, n_classes, dtype=torch.long)
        for _ in range(n_classes.bit_length()):
            rank = ((n_held + most_held) // 2).clamp(max=n_classes - 1)
            place = n_classes - 1 - rank
            before = total - mass_up_to.gather(1, place)
            after = mass_up_to.gather(1, (place - 1).clamp(min=0)) * (place > 0)
            log_probability = rising.gather(1, place).double() - log_total
            masses = Masses(log_probability, before.log() - log_total, after.log() - log_total, rank.double())
            is_held = self.score._of_masses(masses, uniform, n_classes) <= cutoffs + _ROUNDING
            n_held = (rank + 1).where(is_held, n_held)
            most_held = most_held.where(is_held, rank)

        last_held = rising.gather(1, (n_classes - n_held).clamp(max=n_classes - 1)).double()
        return last_held.where(n_held > 0, math.inf).T[:, :, None]


def _depths_of_lac(score: LAC, cutoffs: Tensor, other_mass: Tensor) -> Tensor:
    """Return the depths (L, m, 1), which for LAC follow from the cutoff alone."""
    log_odds = cutoffs if score.log_odds else cutoffs.clamp(0, 1).logit()
    depths = (other_mass.log1p() + torch.nn.functional.logsigmoid(-log_odds)).clamp(max=0)
    return depths.where(other_mass.log() <= log_odds + _ROUNDING, math.inf)


def _logits(rows: Predictions) -> Tensor:
    """Return float32 logits (m, n_classes), up to a constant. So many logits never look like probabilities."""
    values = by_row(rows.output if rows.logits is None else rows.logits).float()
    are_probabilities = len(values) and values[0].min() >= 0 and abs(float(values[0].sum()) - 1) < 2e-2
    return values.log() if are_probabilities else values


def _below_the_top(logits: Tensor) -> tuple[Tensor, _Top]:
    """Return the logits less each row's largest, and what is known of that one."""
    column = torch.from_numpy(logits.numpy().argmax(1))[:, None]
    largest = logits.gather(1, column)
    if not largest.isfinite().all():
        raise ValueError("the model's output holds NaN or infinity; remove or repair such rows first")
    values = (logits - largest).clamp_(min=_LEAST)
    other_mass = values.exp().scatter_(1, column, 0.0).sum(1, keepdim=True)
    return values, _Top(largest.double(), column, other_mass.double())


def _top_of(logits: Tensor, block_size: int) -> _Top:
    tops = []
    for block in logits.split(block_size):
        _, top = _below_the_top(block)
        tops.append(top)
    return _Top(*(torch.cat(field) for field in zip(*tops, strict=True)))


def _block_rows(output: Tensor) -> int:
    return max(1, _BLOCK_ENTRIES // output.shape[1:].numel())


@dataclass(frozen=True)
class AllScores:
    """Computes the ``scores`` of ``VocabularySets``. Unlike a function, it can be loaded with ``weights_only=True``."""

    score: ClassificationScore

    def __call__(self, logits: Tensor, uniform: Tensor) -> Tensor:
        return _all_scores(self.score, logits, uniform)


torch.serialization.add_safe_globals([AllScores, LAC, APS, RAPS])


def _all_scores(score: Any, logits: Tensor, uniform: Tensor) -> Tensor:
    """Return the score of every class. Sets that were pickled in format 3 name this function."""
    size = _block_rows(logits)
    scores = torch.empty(logits.shape, dtype=torch.float64, device="cpu")
    for block, block_uniform, out in zip(logits.split(size), uniform.split(size), scores.split(size), strict=True):
        values, _ = _below_the_top(block)
        out.copy_(score.scores(values.double().log_softmax(1), block_uniform))
    return scores
