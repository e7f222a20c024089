"""The classification task of ``score="learned"``, which corrects the probabilities and scores them by APS."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._sets.learned.labels.neighbours import Neighbours, learn_neighbours
from torch_speedcp._sets.learned.labels.recalibration import Recalibration, learn_recalibration, rows_to_learn_from
from torch_speedcp._sets.learned.samples import (
    MAX_TUNING_ROWS,
    MIN_TRAINING_ROWS,
    at_most,
    warn_of_too_few_rows,
    why_unusable,
)
from torch_speedcp._sets.learned.states import restored, state_of
from torch_speedcp._sets.rows import Examples, Predictions, by_row
from torch_speedcp._sets.scores import APS, LAC, ClassificationScore
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.classification import Classification

_IN_WORDS = {
    "offsets": "an offset for each class",
    "votes": "the labels of nearby training rows",
    "distance": "the distance from the training rows",
    "position": "the position in the embedding",
}
#: APS alone gives every input the same chance of a miss, however many labels its last percent costs. With this
#: weight the odds of a miss are in proportion to p^−0.04, for the probability p of the label at the set's edge.
_THRIFT = 0.04
#: Probabilities are held above the exponential of this, which keeps their sums normal numbers.
_LEAST_LOG = -300.0


@dataclass(frozen=True, repr=False)
class ThriftyAPS(ClassificationScore):
    """APS (Romano et al., 2020) as log-odds, with a penalty on improbable labels that makes sets smaller.

    The penalty is ``thrift`` times −log p, for the label's probability p.
    """

    thrift: float = _THRIFT

    def __repr__(self) -> str:
        return "a learned rule"

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        ordered, order = log_probabilities.sort(dim=1, descending=True, stable=True)
        masses = ordered.clamp(min=_LEAST_LOG).exp_()
        # The mass after a label is summed from the far end, since 1 less the mass before it would round to 0.
        after = pad(masses[:, 1:].flip(1).cumsum(1).flip(1), (0, 1)).addcmul_(masses, 1 - uniform)
        before = pad(masses[:, :-1].cumsum(1), (1, 0)).addcmul_(masses, uniform)
        scores = before.div_(after).log_().sub_(ordered, alpha=self.thrift)
        return torch.empty_like(scores).scatter_(1, order, scores)


@dataclass(frozen=True)
class LearnedClassification(Classification):
    """Classification on corrected probabilities. If too few rows left no ``recalibration``, it takes the model's own.

    ``source`` is the summary's account of what was learned, and from which rows.
    """

    kind: ClassVar[str] = "learned classification"

    recalibration: Recalibration | None = None
    source: str = "nothing, since there are too few tuning rows"

    @classmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        task, parts = super().read(settings, parts)
        return replace(task, score=LAC() if task.recall else ThriftyAPS()), parts

    @property
    def learns(self) -> bool:
        return True

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        if tuning is None:
            warn_of_too_few_rows("APS on the model's own probabilities")
            return self
        if settings.classes_vary:
            return replace(self, source="nothing, since the classes differ from batch to batch")
        seed = settings.template.seed
        tuning = at_most(tuning, min(MAX_TUNING_ROWS, rows_to_learn_from(self.n_classes)), seed)
        neighbours, training_note = self._neighbours(training, tuning, seed)
        labels = tuning.target - self.first_label
        recalibration = learn_recalibration(tuning.z, self.log_probabilities(tuning), labels, neighbours)

        if neighbours is not None and recalibration.neighbours is None:
            training_note += " read but not used, since they did not help"
        terms = ["a temperature"] + [words for name, words in _IN_WORDS.items() if name in recalibration.terms]
        source = f"probabilities, from {len(tuning):,} tuning rows, by {', '.join(terms)}"
        return replace(self, recalibration=recalibration, source=f"{source}\ntraining rows: {training_note}")

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """Add no slope on the model's confidence. The score already allows for that, so a slope would be noise."""
        return self

    def evaluate(self, rows: Predictions, log_probabilities: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.recalibration is None:
            return log_probabilities, None
        return self.recalibration(rows.z, log_probabilities), None

    def describe(self) -> str:
        return f"{super().describe()}\nlearned: {self.source}"

    def state_dict(self) -> dict[str, Any]:
        # The score follows from the other fields, so a built-in one stands in for it.
        return {**Classification.state_dict(replace(self, score=APS())), "recalibration": state_of(self.recalibration)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        recalibration = restored(Recalibration, state["recalibration"])
        task = super().from_state_dict({**state, "recalibration": recalibration}, None)
        return replace(task, score=LAC() if task.recall else ThriftyAPS())

    def _neighbours(self, training: Examples | None, tuning: Examples, seed: int) -> tuple[Neighbours | None, str]:
        """Return the training rows as neighbours, or None if they are of no use, and what the summary says of them."""
        reason = why_unusable(training, tuning)
        if training is None or reason:
            return None, str(reason)
        target = by_row(training.target).double()
        if target.shape[1] == self.n_classes:  # one-hot, smoothed or mixed
            labels = target.argmax(1)
            known = target.isfinite().all(1) & (target.amax(1) > 0)
        elif target.shape[1] == 1:
            nearest = target[:, 0].round() - self.first_label
            known = (nearest >= 0) & (nearest < self.n_classes) & (target[:, 0] != self.ignore_index)
            labels = nearest.where(known, 0).long()
        else:
            return None, "not used, since their targets have another shape"
        count = int(known.sum())
        if count < MIN_TRAINING_ROWS:
            return None, f"not used, since only {count} have a label"
        generator = fitting_generator(seed, "neighbours")
        return learn_neighbours(training.without(~known).z, labels[known], generator), f"{count:,}"
