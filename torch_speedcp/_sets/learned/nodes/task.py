"""The task of ``score="graph"``: label sets for nodes, from probabilities that their neighbours have corrected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.learned.labels.task import ThriftyAPS
from torch_speedcp._sets.learned.nodes.correction import NodeCorrection, learn_correction, nodes_to_learn_from
from torch_speedcp._sets.learned.samples import MAX_TUNING_ROWS, at_most
from torch_speedcp._sets.learned.states import restored, state_of
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.scores import APS
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.classification import Classification

#: With this weight the odds of a miss are in proportion to p^−0.6, for the probability p of the label at the set's
#: edge. A smaller one gives sets that are more even, but larger than those of other methods for graphs.
_SCORE = ThriftyAPS(thrift=0.6)
_IN_WORDS = {
    "offsets": "an offset for each class",
    "neighbours": "the logarithms of the neighbours' votes",
    "shares": "the shares of their votes",
    "degree": "the degree",
    "affinities": "which classes adjoin which",
}


@dataclass(frozen=True)
class NodeClassification(Classification):
    """The task behind ``score="graph"``: label sets for nodes, from probabilities that their neighbours correct.

    Without a ``correction`` it is the default classification. ``source`` says in words what was learned.
    """

    kind: ClassVar[str] = "node classification"

    correction: NodeCorrection | None = None
    source: str = "nothing, since there are too few tuning nodes"

    def checked(self, rows: Examples) -> Examples:
        _votes_of(rows)
        return super().checked(rows)

    @property
    def learns(self) -> bool:
        return True

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        """Return the task with a correction from the tuning nodes, if the edges help. Training rows are not used."""
        if tuning is None:
            warn(
                f'score="graph" needs {MIN_TUNING_ROWS} tuning nodes and has fewer, so the score is the default one, '
                "which ignores the edges. Coverage still holds; add held-out nodes, or raise tune_fraction."
            )
            return self
        tuning = at_most(tuning, min(MAX_TUNING_ROWS, nodes_to_learn_from(self.n_classes)), settings.template.seed)
        labels = tuning.target - self.first_label
        correction = learn_correction(self.log_probabilities(tuning), _votes_of(tuning), labels)
        if correction is None:
            return replace(self, source=f"nothing, since the edges did not help on {len(tuning):,} tuning nodes")
        terms = "".join(f", {words}" for name, words in _IN_WORDS.items() if name in correction.terms)
        source = f"probabilities, from {len(tuning):,} tuning nodes, by a temperature{terms}"
        return replace(self, score=_SCORE, correction=correction, source=source)

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        if self.correction is None:
            return super().for_calibration_on(n_rows, tuning, settings)
        # The corrected score already allows for the confidence, so a slope on that would only add noise.
        return self

    def evaluate(self, rows: Predictions, log_probabilities: Tensor) -> tuple[Tensor, Tensor | None]:
        votes = _votes_of(rows)
        if self.correction is None:
            return super().evaluate(rows, log_probabilities)
        return self.correction(log_probabilities, votes), None

    def describe(self) -> str:
        return f"{super().describe()}\nlearned: {self.source}"

    def state_dict(self) -> dict[str, Any]:
        if self.correction is None:
            return super().state_dict()
        # The corrected score has no stored name, so a built-in one holds its place.
        return {**Classification.state_dict(replace(self, score=APS())), "correction": state_of(self.correction)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        correction = restored(NodeCorrection, state["correction"])
        task = super().from_state_dict({**state, "correction": correction}, None)
        return task if correction is None else replace(task, score=_SCORE)


def _votes_of(rows: Predictions) -> Tensor:
    if rows.votes is None:
        raise ValueError(
            'score="graph" needs the edges between the rows, which arrays do not have. Calibrate the model itself '
            'with ConformalHead(graph, mask=..., score="graph") and call model.predict_set(graph), or for arrays '
            "calibrate with another score"
        )
    return rows.votes
