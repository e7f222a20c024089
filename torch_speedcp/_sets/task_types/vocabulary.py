"""Sets of very many classes, such as a language model's tokens.

Every built-in score rises as the probability falls. So calibrating needs only the true label's masses, and a set is
one comparison of the logits with a threshold. Labels with equal logits enter a set together.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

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

_FOR_ROWS = 25_000
_BLOCK_ENTRIES = 1 << 19
# Logits count as at most this far below the largest, so that their exponentials stay normal float32 numbers.
_LEAST = -80.0
_ROUNDING = 1e-5


def is_vocabulary(n_classes: int, rows: Examples | None, settings: Settings) -> bool:
    """``rows`` is None for positions. A cutoff for each class, or a user's score, needs all of the output."""
    has_labels = rows is None or (rows.target.numel() == len(rows) and not rows.target.is_floating_point())
    is_plain = settings.task in (None, "classification") and settings.groups != "label" and settings.risk is None
    is_plain = is_plain and not settings.classes_vary
    is_built_in = settings.score in (None, LEARNED) or type(settings.score) in (LAC, APS, RAPS)
    return n_classes > (MOST_CLASSES if rows is None else _FOR_ROWS) and has_labels and is_plain and is_built_in


def reduced(rows: Examples, settings: Settings) -> Examples:
    """The labelled rows. In place of its output each has its label's ``Masses``, the confidence and the top class."""
    rows = rows.without(is_ignored(rows.target.flatten(), settings.label_to_skip))
    rows, first = replace(rows, target=rows.target.flatten().double()), settings.first_label or 0
    logits, parts = _logits(rows), [torch.empty(0, 6, dtype=torch.float64, device="cpu")]
    if len(rows):
        require_labels(rows, first)
    for block, label in zip(
        *(each.split(_block_rows(logits)) for each in (logits, rows.target.long() - first)), strict=True
    ):
        values, _, top, others = _below_the_top(block)
        own, total = values.gather(1, label[:, None]), others.log1p()
        is_before, masses = values > own, values.exp_().scatter_(1, label[:, None], 0.0)
        before = (masses * is_before).sum(1, keepdim=True).double()
        after = masses.masked_fill_(is_before, 0.0).sum(1, keepdim=True).double()
        logs = [each - total for each in (own.double(), before.log(), after.log())]
        parts.append(torch.cat([*logs, is_before.sum(1, keepdim=True), (-others.log()).asinh(), top + first], 1))
    return replace(rows, output=torch.cat(parts), logits=None, n_classes=logits.shape[1])


@dataclass(frozen=True)
class Vocabulary(Classification):
    """``score="learned"`` is APS here. So many classes would take more rows to recalibrate than memory holds."""

    kind: ClassVar[str] = "vocabulary classification"
    # Its logits are too large to copy into blocks and join again.
    makes_its_own_blocks: ClassVar[bool] = True

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        score = APS() if settings.score == LEARNED else settings.score or LAC(settings.recipe == "default")
        first, skipped, grouped_by = settings.first_label or 0, settings.label_to_skip, grouping(settings, parts[0])
        task = cls(score, "logits", parts[0].n_classes, first, skipped, settings.allow_empty, False, grouped_by)
        return task, [task.checked(part) for part in parts]

    def condensed(self, rows: Examples, settings: Settings) -> Examples:
        return reduced(rows, settings)

    def checked(self, rows: Examples) -> Examples:
        return replace(rows, target=rows.target.long())

    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        *masses, confidence, top = rows.output.split(1, 1)
        uniform = draws.uniform(confidence, 1) if draws else torch.full_like(confidence, 0.5)
        scores = self.score.of_masses(Masses(*masses), uniform, self.n_classes)  # type: ignore[attr-defined]
        scores = torch.from_numpy(scatter(scores.numpy())) if self.scattered else scores
        features = joined_features(confidence if self.confidence else None, rows.features)
        return Rows(rows.z, scores, top[:, 0].long() if self.grouped_by else rows.groups, features, rows.subjects)

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        return None if type(self.score) is LAC else rows.output[:, 4:5]

    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        logits, size = _logits(rows), _block_rows(rows.output)
        summaries = [_below_the_top(block)[1:] for block in logits.split(size)]
        largest, top, others = (torch.cat(each) for each in zip(*summaries, strict=True))
        confidence, predicted = (-others.log()).asinh(), top[:, 0] + self.first_label
        uniform = self.uniform(confidence, request)
        groups = predicted if self.grouped_by else rows.groups
        features = joined_features(confidence if self.confidence else None, rows.features)
        cutoffs, latent = request.cutoffs(rows.z, groups, features)
        if self.scattered:
            self.unscatter(cutoffs.numpy(), others.log().numpy())
        if type(self.score) is LAC:
            depths = self._depths_of_lac(cutoffs, others)
        else:
            blocks = zip(logits.split(size), cutoffs.split(size, 1), uniform.split(size), strict=True)
            depths = torch.cat([self._depths_by_rank(*each) for each in blocks], 1)
        depths = depths if self.allow_empty else depths.clamp(max=0)
        # Sums in float32 round, which must not part a label from a cutoff that its score ties with.
        thresholds = (largest + depths - _ROUNDING * (1 + largest.abs())).where(depths > _LEAST, -math.inf).float()
        more: dict[str, Any] = {"logits": logits, "uniform": uniform[:, 0], "scoring": AllScores(self.score)}
        return [
            VocabularySets(predicted, cutoff[:, 0], logits >= least, latent, first_label=self.first_label, **more)
            for cutoff, least in zip(cutoffs, thresholds, strict=True)
        ]

    def _depths_of_lac(self, cutoffs: Tensor, others: Tensor) -> Tensor:
        """(L, m, 1): how far below the largest logit a set reaches, and +∞ where it is empty."""
        log_odds = cutoffs if self.score.log_odds else cutoffs.clamp(0, 1).logit()  # type: ignore[attr-defined]
        depths = (others.log1p() + torch.nn.functional.logsigmoid(-log_odds)).clamp(max=0)
        return depths.where(others.log() <= log_odds + _ROUNDING, math.inf)

    def _depths_by_rank(self, logits: Tensor, cutoffs: Tensor, uniform: Tensor) -> Tensor:
        """The same, by bisection for the last rank whose score is within the cutoff."""
        values = (logits - logits.amax(1, keepdim=True)).clamp_(min=_LEAST)
        rising = torch.from_numpy(np.sort(values.numpy(), 1))  # several times faster than torch's
        # Sums from the small end keep the digits of the tail, and the head's mass is only needed roughly near 1.
        sums, n = rising.exp().cumsum(1, dtype=torch.float64), logits.shape[1]
        total, cutoff = sums[:, -1:], cutoffs[:, :, 0].T
        low, high = torch.zeros_like(cutoff, dtype=torch.long), torch.full_like(cutoff, n, dtype=torch.long)
        for _ in range(n.bit_length()):
            rank = ((low + high) // 2).clamp(max=n - 1)
            place = n - 1 - rank
            after = sums.gather(1, (place - 1).clamp(min=0)) * (place > 0)
            logs = (rising.gather(1, place).double(), (total - sums.gather(1, place)).log(), after.log())
            masses = Masses(*(each - total.log() for each in logs), rank.double())  # type: ignore[call-arg]
            is_held = self.score.of_masses(masses, uniform, n) <= cutoff + _ROUNDING  # type: ignore[attr-defined]
            low, high = (rank + 1).where(is_held, low), high.where(is_held, rank)
        return rising.gather(1, (n - low).clamp(max=n - 1)).double().where(low > 0, math.inf).T[:, :, None]


def _logits(rows: Predictions) -> Tensor:
    """Float32 (m, n_classes), up to a constant. Logits of so many classes never look like probabilities."""
    values = by_row(rows.output if rows.logits is None else rows.logits).float()
    are_probabilities = len(values) and values[0].min() >= 0 and abs(float(values[0].sum()) - 1) < 2e-2
    return values.log() if are_probabilities else values


def _below_the_top(logits: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The logits less the largest, and as (m, 1) that one, its class, and the others' mass relative to it."""
    top = torch.from_numpy(logits.numpy().argmax(1))[:, None]
    largest = logits.gather(1, top)
    if not largest.isfinite().all():
        raise ValueError("the model's output holds NaN or infinity; remove or repair such rows first")
    values = (logits - largest).clamp_(min=_LEAST)
    return values, largest.double(), top, values.exp().scatter_(1, top, 0.0).sum(1, keepdim=True).double()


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
    size, scores = _block_rows(logits), torch.empty(logits.shape, dtype=torch.float64, device="cpu")
    for block, share, out in zip(logits.split(size), uniform.split(size), scores.split(size), strict=True):
        out.copy_(score.scores(_below_the_top(block)[0].double().log_softmax(1), share))
    return scores
