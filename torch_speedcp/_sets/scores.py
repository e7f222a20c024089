"""Scores: how badly a target fits a model's output. Every tensor here is float64 on the CPU."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import check_count, check_number

_LEAST_EXACT_SUM = 1e-290


class RegressionScore(ABC):
    """Subclass this for a score of your own. ``output`` is what the model gave, with one row per prediction."""

    #: Whether the output holds several numbers per target, along its last axis.
    stacked: ClassVar[bool] = False

    def prediction(self, output: Tensor) -> Tensor:
        """The point prediction, whose shape targets, cutoffs and bounds share."""
        return output

    @abstractmethod
    def score(self, output: Tensor, target: Tensor) -> Tensor:
        """One score per target; larger is worse."""

    @abstractmethod
    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest target whose score is at most ``cutoff``, which may be negative or infinite."""

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The cutoffs at which the lower and the upper end of ``interval`` reach the target."""
        raise NotImplementedError


def has_sides(score: RegressionScore) -> bool:
    """Not so for a user's score, even one that derives from a built-in one."""
    return "sides" in vars(type(score)) and type(score).__module__.startswith("torch_speedcp.")


@dataclass(frozen=True)
class Absolute(RegressionScore):
    """|y − prediction|."""

    def score(self, output: Tensor, target: Tensor) -> Tensor:
        return (target - output).abs()

    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        return output - cutoff, output + cutoff

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return output - target, target - output


@dataclass(frozen=True)
class Scaled(RegressionScore):
    """|y − mean| / std, for an output of (mean, spread). ``spread`` is "std", "variance" or "log_variance"."""

    spread: str = "std"
    stacked: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.spread not in ("std", "variance", "log_variance"):
            raise ValueError(f'spread must be "std", "variance" or "log_variance", not {self.spread!r}')

    def prediction(self, output: Tensor) -> Tensor:
        _require_last_axis(output, output.shape[-1] == 2, "a mean and a spread")
        return output[..., 0]

    def score(self, output: Tensor, target: Tensor) -> Tensor:
        return (target - output[..., 0]).abs() / self._std(output)

    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        radius = cutoff * self._std(output)
        return output[..., 0] - radius, output[..., 0] + radius

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        excess = (target - output[..., 0]) / self._std(output)
        return -excess, excess

    def _std(self, output: Tensor) -> Tensor:
        spread = output[..., 1]
        std = (
            (spread / 2).exp()
            if self.spread == "log_variance"
            else spread.sqrt()
            if self.spread == "variance"
            else spread
        )
        bad = (~((std > 0) & std.isfinite())).nonzero()
        if len(bad):
            raise ValueError(
                f"the predicted {self.spread} is {float(spread[tuple(bad[0])]):g} in row {int(bad[0, 0])}, which gives "
                'no positive finite scale; if the model predicts a logarithm, use Scaled(spread="log_variance")'
            )
        return std


@dataclass(frozen=True)
class CQR(RegressionScore):
    """max(low − y, y − high), for an output of quantiles (Romano et al., 2019). Crossed quantiles are sorted."""

    stacked: ClassVar[bool] = True

    def prediction(self, output: Tensor) -> Tensor:
        _require_last_axis(output, output.shape[-1] >= 2, "two or more quantiles")
        ordered, count = output.sort(-1).values, output.shape[-1]
        return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2

    def score(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.maximum(output.amin(-1) - target, target - output.amax(-1))

    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        return output.amin(-1) - cutoff, output.amax(-1) + cutoff

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return output.amin(-1) - target, target - output.amax(-1)


def _require_last_axis(output: Tensor, fits: bool, wanted: str) -> None:
    if output.ndim < 2 or not fits:
        raise ValueError(
            f"this score needs {wanted} along the output's last axis, or as a tuple, but the output has shape "
            f"{tuple(output.shape)}; rearrange it with read_output="
        )


class Masses(NamedTuple):
    """For some labels, the logarithms of their ``own`` probability and of those ranked ``before`` and ``after``.

    ``rank`` starts at 0. A built-in score needs no more, so one label's score costs no row of a whole vocabulary.
    """

    own: Tensor
    before: Tensor
    after: Tensor
    rank: Tensor


class ClassificationScore(ABC):
    """Subclass this for a score of your own."""

    @abstractmethod
    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        """The score of every label, (m, n_classes); larger is worse.

        ``uniform`` (m, 1) is a draw from [0, 1) for a randomised score, which must not fall as it rises.
        """


@dataclass(frozen=True)
class LAC(ClassificationScore):
    """1 − p (Sadinle et al., 2019), which gives the smallest sets. Its ``log_odds`` never saturate."""

    log_odds: bool = True

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        if not self.log_odds:
            return -log_probabilities.expm1()
        if log_probabilities.requires_grad or log_probabilities.dtype != torch.float64 or not log_probabilities.is_cpu:
            return _in_order(self.of_masses, log_probabilities, uniform)
        top, chances, log_odds = top_and_others(log_probabilities)
        scores = chances.neg_().log1p_().sub_(log_probabilities)
        scores.numpy()[top] = -log_odds
        return scores

    def of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        return masses.before.logaddexp(masses.after) - masses.own if self.log_odds else -masses.own.expm1()


@dataclass(frozen=True)
class APS(ClassificationScore):
    """The log-odds of the mass of more probable labels plus a random share of a label's own (Romano et al., 2020)."""

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        return _in_order(self.of_masses, log_probabilities, uniform)

    def of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        return RAPS(0).of_masses(masses, uniform, n_classes)


@dataclass(frozen=True)
class RAPS(ClassificationScore):
    """APS plus ``penalty`` for each rank past the first ``free_ranks`` (Angelopoulos et al., 2021)."""

    penalty: float = 0.01
    free_ranks: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", check_number(self.penalty, "penalty", 0, math.inf, include_low=True))
        object.__setattr__(self, "free_ranks", check_count(self.free_ranks, "free_ranks", 0))

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        return _in_order(self.of_masses, log_probabilities, uniform)

    def of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        """log(s) − log(greatest − s) for s = APS + the rank's penalty, with both terms summed in logarithms."""
        penalty = self.penalty * (masses.rank + 1 - self.free_ranks).clamp(min=0)
        spare = (self.penalty * max(0, n_classes - self.free_ranks) - penalty).clamp(min=0)
        score = masses.before.logaddexp(masses.own + uniform.log()).logaddexp(penalty.log())
        return score - masses.after.logaddexp(masses.own + (1 - uniform).log()).logaddexp(spare.log())


def top_and_others(log_probabilities: Tensor) -> tuple[tuple[np.ndarray, np.ndarray], Tensor, np.ndarray]:
    """The index of each row's top label, the probabilities with 0 in its place, and its log-odds (m,).

    1 − p rounds to zero for a confident label, so it is summed from the others. For one row NumPy's calls cost least.
    """
    logs, chances = log_probabilities.numpy(), log_probabilities.exp()
    top, others = (np.arange(len(logs)), logs.argmax(1)), chances.numpy()
    others[top] = 0
    rest = others.sum(1)
    if len(rest) and rest.min() > _LEAST_EXACT_SUM:
        return top, chances, logs[top] - np.log(rest)
    rest = log_probabilities.scatter(1, torch.from_numpy(top[1])[:, None], -math.inf).logsumexp(1).numpy()
    return top, chances, logs[top] - rest


def _in_order(of_masses: Any, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
    ordered, order = log_probabilities.sort(dim=1, descending=True, stable=True)
    nothing, n_classes = ordered.new_full((len(ordered), 1), -math.inf), ordered.shape[1]
    before = torch.cat([nothing, ordered[:, :-1].logcumsumexp(1)], 1)
    after = torch.cat([ordered[:, 1:].flip(1).logcumsumexp(1).flip(1), nothing], 1)
    scores = of_masses(Masses(ordered, before, after, ordered.new_ones(n_classes).cumsum(0) - 1), uniform, n_classes)
    return torch.empty_like(scores).scatter_(1, order, scores)


Score = RegressionScore | ClassificationScore
_BY_NAME: dict[str, Any] = {"absolute": Absolute, "scaled": Scaled, "cqr": CQR, "lac": LAC, "aps": APS, "raps": RAPS}


def as_score(value: Any) -> Score | None:
    if isinstance(value, str) and value.lower() in _BY_NAME:
        return _BY_NAME[value.lower()]()
    if value is None or isinstance(value, Score):
        return value
    raise ValueError(
        f"score must be one of {['learned', *_BY_NAME]}, or an instance of a subclass of RegressionScore or "
        f"ClassificationScore from torch_speedcp.scores, not {value!r}"
    )


def in_words(score: Score) -> str:
    """For a summary."""
    words: dict[Any, str] = {
        Absolute: "the absolute error",
        Scaled: "the error over the model's own spread",
        CQR: "the distance outside the model's quantiles (CQR)",
        LAC: "how improbable a label is (LAC)",
        APS: "the probability of the likelier labels (APS)",
    }
    return f"scored by {words.get(type(score)) or repr(score)}"


def score_state(score: Score) -> dict[str, Any]:
    for name, kind in _BY_NAME.items():
        if type(score) is kind:
            return {"name": name, **asdict(score)}  # type: ignore[call-overload]
    return {"name": "own"}


def score_from_state(state: dict[str, Any], own: Any) -> Score:
    settings = dict(state)
    name = settings.pop("name")
    if name != "own":
        return _BY_NAME[name](**settings)
    if not isinstance(own, Score):
        raise ValueError("this calibration used your own score, and code is never stored; pass it again as score=")
    return own
