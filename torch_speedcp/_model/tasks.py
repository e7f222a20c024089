"""Regression and classification: from collected rows to scores, and from cutoffs back to sets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.collection import Collected
from torch_speedcp._model.reader import Observation
from torch_speedcp._model.results import Intervals, LabelSets
from torch_speedcp._model.scores import ClassificationScore, RegressionScore, score_from_state, score_state

_BLOCK_ENTRIES = 1 << 20
#: The logarithm of the least positive float64, which stands for a probability of zero.
_LOG_OF_ZERO = math.log(math.ulp(0.0))


@dataclass(frozen=True)
class Regression:
    """``scales`` (n_targets,) is set if the targets are covered jointly, by the largest of score/scale."""

    score: RegressionScore
    bounds: list[float]
    allow_empty: bool
    scales: Tensor | None = None

    def scores(self, collected: Collected) -> Tensor:
        """(n, n_targets)."""
        output, target = collected.rows.output.double(), collected.target
        shape = self.score.prediction(output).shape
        if squeezed(target.shape) != squeezed(shape):
            raise ValueError(
                f"the predictions have shape {tuple(shape)} but the targets {tuple(target.shape)};"
                ' use score="scaled" or "cqr" if the model gives a spread or quantiles, or else set read_output='
            )
        target = target.double().reshape(shape)
        outside = (target < self.bounds[0]) | (target > self.bounds[1])
        if outside.any():
            raise ValueError(
                f"the target lies outside bounds={tuple(self.bounds)} in {collected.where(outside)}; widen them"
            )
        scores = self.score.score(output, target)
        if scores.shape != shape:
            raise ValueError(f"score must give one value per target, shape {tuple(shape)}, not {tuple(scores.shape)}")
        return scores.reshape(len(scores), -1)

    def sets(self, observation: Observation, cutoffs: Tensor, latent: Tensor) -> Intervals:
        """``cutoffs`` is (m, 1) or (m, n_targets)."""
        output = observation.output.cpu().double()
        centre = self.score.prediction(output)
        each = cutoffs if self.scales is None else cutoffs * self.scales
        # A score that ties with the cutoff must not be lost to the rounding of a product or a sum.
        each = torch.where(each.isfinite(), each + 4 * math.ulp(1.0) * each.abs(), each)
        lower, upper = self.score.interval(output, each.reshape(centre.shape))
        lower, upper = lower.clamp(min=self.bounds[0]), upper.clamp(max=self.bounds[1])
        if not self.allow_empty:
            empty, point = lower > upper, centre.clamp(*self.bounds)
            lower, upper = point.where(empty, lower), point.where(empty, upper)
        cutoff = cutoffs[:, 0] if cutoffs.shape[1] == 1 else cutoffs
        prediction = observation.output if centre is output else centre.to(observation.output)
        return Intervals(prediction, *(_beside(part, prediction) for part in (cutoff, lower, upper, latent)))

    def describe(self) -> str:
        return f"regression, {self.score!r}" + ("" if self.scales is None else ", all targets jointly")


@dataclass(frozen=True)
class Classification:
    """``probabilities`` says that the outputs are those and not logits; ``confidence`` adds it as a feature."""

    score: ClassificationScore
    probabilities: bool
    first_label: int
    ignore_index: int
    allow_empty: bool
    confidence: bool

    def log_probabilities(self, observation: Observation, rows: slice = slice(None)) -> Tensor:
        source = observation.output if observation.logits is None else observation.logits
        values = source[rows].cpu().double()
        values = values.reshape(len(values), math.prod(values.shape[1:]))
        if self.probabilities:
            if ((values < 0) | (values > 1 + 1e-2)).any():
                raise ValueError(
                    "the outputs were read as probabilities, but this batch has values outside [0, 1]; calibrate with "
                    'outputs="logits" if they are logits'
                )
            values = (torch.cat([(1 - values).clamp(min=0), values], 1) if values.shape[1] == 1 else values).log()
        elif values.shape[1] == 1:
            values = torch.cat([torch.zeros_like(values), values], 1)
        values = values.log_softmax(1)
        impossible = values.isneginf()
        if impossible.any():
            values = values.where(~impossible, values.masked_fill(impossible, 0).amin(1, keepdim=True) + _LOG_OF_ZERO)
        return values

    def label_scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        scores = self.score.scores(log_probabilities, uniform)
        if scores.shape != log_probabilities.shape or scores.isnan().any():
            raise ValueError(
                f"score must give shape {tuple(log_probabilities.shape)} and no NaN, not {tuple(scores.shape)}"
            )
        return scores.double()

    def scores(self, collected: Collected, labels: Tensor, draws: Draws | None) -> tuple[Tensor, Tensor, Tensor]:
        """The true labels' scores (n, 1), the confidence (n, 1) and the predicted labels (n,)."""
        size, parts = max(1, _BLOCK_ENTRIES // collected.rows.output[0].numel()), []
        for start in range(0, len(labels), size):
            rows = slice(start, start + size)
            log_probabilities = self.log_probabilities(collected.rows, rows)
            count = len(log_probabilities)
            uniform = draws.uniform(log_probabilities, 1) if draws else log_probabilities.new_full((count, 1), 0.5)
            scores = self.label_scores(log_probabilities, uniform).gather(1, labels[rows, None] - self.first_label)
            parts.append((scores, *self.confidence_and_label(log_probabilities)))
        scores, confidence, predicted = map(torch.cat, zip(*parts, strict=True))
        return scores, confidence, predicted

    def confidence_and_label(self, log_probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The confidence is asinh of the top label's log-odds.

        The log-odds themselves would equal the score of every correct prediction, so that most cutoffs tie. The log of
        the probability is nearly 0 for a good model, and its few large values then make cutoffs erratic.
        """
        largest, top = log_probabilities.max(1, keepdim=True)
        others = log_probabilities.scatter(1, top, -math.inf).logsumexp(1, keepdim=True)
        return (largest - others).asinh(), top[:, 0] + self.first_label

    def sets(self, like: Tensor, scores: Tensor, predicted: Tensor, cutoff: Tensor, latent: Tensor) -> LabelSets:
        mask = scores <= cutoff[:, None]
        if not self.allow_empty:
            mask[torch.arange(len(mask), device="cpu"), predicted - self.first_label] |= ~mask.any(1)
        parts = [_beside(part, like) for part in (predicted, cutoff, mask, latent, scores)]
        return LabelSets(parts[0], parts[1], parts[2], parts[3], parts[4], self.first_label)

    def describe(self) -> str:
        return f"classification, {self.score!r}, labels from {self.first_label}"


Task = Regression | Classification


def task_state(task: Task) -> dict[str, Any]:
    return {"kind": type(task).__name__.lower(), **vars(task), "score": score_state(task.score)}


def task_from_state(state: dict[str, Any], own_score: Any) -> Task:
    settings = {**state, "score": score_from_state(state["score"], own_score)}
    return {"regression": Regression, "classification": Classification}[settings.pop("kind")](**settings)


def _beside(value: Tensor, like: Tensor) -> Tensor:
    """On the device of ``like``; Apple's has no float64."""
    return (value.float() if like.is_mps and value.is_floating_point() else value).to(like.device)
