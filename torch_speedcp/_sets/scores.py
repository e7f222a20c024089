"""Nonconformity scores, which say how badly a target fits a model's output.

Every tensor that the package passes to a score is float64 on the CPU.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._common import small_batches

#: A sum of probabilities below this has lost digits to underflow, and is taken in logarithms instead.
_LEAST_EXACT_SUM = 1e-290


class RegressionScore(ABC):
    """The base class of scores for regression. A score of your own defines ``score`` and ``interval``.

    Example:
        >>> from torch_speedcp import ConformalLayer
        >>> from torch_speedcp.scores import RegressionScore
        >>> class Relative(RegressionScore):
        ...     def score(self, output, target):
        ...         return (target - output).abs() / output
        ...
        ...     def interval(self, output, cutoff):
        ...         return output * (1 - cutoff), output * (1 + cutoff)
        >>> output = torch.linspace(1, 100, 200)
        >>> layer = ConformalLayer(score=Relative()).fit(None, output, output * (1 + 0.1 * torch.randn(200)))
        >>> layer(None, output[:3]).lower.shape
        torch.Size([3])
    """

    #: Whether the output holds several numbers per target, along its last axis.
    stacked: ClassVar[bool] = False

    def prediction(self, output: Tensor) -> Tensor:
        """Return the point prediction, whose shape the targets, the cutoffs and the bounds share.

        Args:
            output: what the model gave, with one row for each input.

        Returns:
            The output itself, unless a subclass picks a part of it.

        Example:
            >>> from torch_speedcp.scores import Scaled
            >>> Scaled().prediction(torch.tensor([[5.0, 2.0]]))
            tensor([5.])
        """
        return output

    @abstractmethod
    def score(self, output: Tensor, target: Tensor) -> Tensor:
        """Return how badly each target fits the output.

        Args:
            output: what the model gave, with one row for each input.
            target: the true values, shaped like the prediction.

        Returns:
            One score for each target. A larger one is a worse fit.

        Example:
            >>> from torch_speedcp.scores import Absolute
            >>> Absolute().score(torch.tensor([5.0]), torch.tensor([3.0]))
            tensor([2.])
        """

    @abstractmethod
    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        """Return the interval of all targets whose score is at most a cutoff.

        Args:
            output: what the model gave, with one row for each input.
            cutoff: the largest score to admit, shaped like the prediction. It may be negative or infinite.

        Returns:
            The lower and the upper bounds. The interval is empty where the lower one is the greater.

        Example:
            >>> from torch_speedcp.scores import Absolute
            >>> Absolute().interval(torch.tensor([5.0]), torch.tensor([2.0]))
            (tensor([3.]), tensor([7.]))
        """

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return a score for each side of the interval. ``tails=`` needs it, and only the built-in scores have it.

        Args:
            output: what the model gave, with one row for each input.
            target: the true values, shaped like the prediction.

        Returns:
            The cutoff at which the lower bound reaches each target, and that at which the upper bound does.

        Example:
            >>> from torch_speedcp.scores import Absolute
            >>> Absolute().sides(torch.tensor([5.0]), torch.tensor([3.0]))
            (tensor([2.]), tensor([-2.]))
        """
        raise NotImplementedError


def has_sides(score: RegressionScore) -> bool:
    """Return whether ``sides`` can be trusted. A user's subclass may have changed ``score`` and left ``sides``."""
    return "sides" in vars(type(score)) and type(score).__module__.startswith("torch_speedcp.")


@dataclass(frozen=True)
class Absolute(RegressionScore):
    """The absolute error, |y − prediction|. It is the default for regression, and its name is ``"absolute"``.

    Example:
        >>> from torch_speedcp.scores import Absolute
        >>> Absolute().score(torch.tensor([5.0, 1.0]), torch.tensor([3.0, 1.5]))
        tensor([2.0000, 0.5000])
    """

    def score(self, output: Tensor, target: Tensor) -> Tensor:
        return (target - output).abs()

    def interval(self, output: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        return output - cutoff, output + cutoff

    def sides(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return output - target, target - output


@dataclass(frozen=True)
class Scaled(RegressionScore):
    """The error in standard deviations, |y − mean| / std. Its name is ``"scaled"``.

    The model's output holds a mean and a spread along its last axis.

    Args:
        spread: what the second number is: "std", "variance" or "log_variance".

    Example:
        >>> from torch_speedcp.scores import Scaled
        >>> Scaled(spread="variance").score(torch.tensor([[5.0, 4.0]]), torch.tensor([8.0]))
        tensor([1.5000])
    """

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
        """Return the standard deviation that the model's second output stands for."""
        spread = output[..., 1]
        if self.spread == "log_variance":
            std = (spread / 2).exp()
        elif self.spread == "variance":
            std = spread.sqrt()
        else:
            std = spread
        is_usable = (std > 0) & std.isfinite()
        if not is_usable.all():
            place = tuple((~is_usable).nonzero()[0].tolist())
            raise ValueError(
                f"the predicted {self.spread} is {float(spread[place]):g} in row {place[0]}, which gives "
                'no positive finite scale; if the model predicts a logarithm, use Scaled(spread="log_variance")'
            )
        return std


@dataclass(frozen=True)
class CQR(RegressionScore):
    """The distance outside the model's quantiles, max(low − y, y − high). Its name is ``"cqr"``.

    This is conformalised quantile regression (Romano et al., 2019). The model's output holds two or more quantiles
    along its last axis. They are sorted if they cross, and their median is the point prediction.

    Example:
        >>> from torch_speedcp.scores import CQR
        >>> CQR().score(torch.tensor([[2.0, 6.0], [2.0, 6.0]]), torch.tensor([7.0, 5.0]))
        tensor([ 1., -1.])
    """

    stacked: ClassVar[bool] = True

    def prediction(self, output: Tensor) -> Tensor:
        _require_last_axis(output, output.shape[-1] >= 2, "two or more quantiles")
        ordered = output.sort(-1).values
        count = output.shape[-1]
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
    """All that a built-in score needs to know about a label, so that it need not see a whole vocabulary.

    Labels are ranked by falling probability, and ``rank`` starts at 0. The other fields are logarithms: of the label's
    ``own`` probability, and of the total probability of the labels ranked ``before`` and ``after`` it.
    """

    own: Tensor
    before: Tensor
    after: Tensor
    rank: Tensor


class ClassificationScore(ABC):
    """The base class of scores for classification. A score of your own defines ``scores``.

    Example:
        >>> from torch_speedcp import ConformalLayer
        >>> from torch_speedcp.scores import ClassificationScore
        >>> class Margin(ClassificationScore):
        ...     def scores(self, log_probabilities, uniform):
        ...         return log_probabilities.amax(1, keepdim=True) - log_probabilities
        >>> logits = 2 * torch.randn(200, 3)
        >>> layer = ConformalLayer(score=Margin()).fit(None, logits, logits.softmax(1).multinomial(1))
        >>> layer(None, logits[:5]).mask.shape
        torch.Size([5, 3])
    """

    @abstractmethod
    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        """Return how badly each label fits the model's output.

        Args:
            log_probabilities: the logarithms of the model's probabilities, (m, n_classes).
            uniform: one draw from [0, 1) for each row, (m, 1), which a randomised score may use. No score may fall as
                its draw rises.

        Returns:
            The score of every label, (m, n_classes). A larger one is a worse fit.

        Example:
            >>> from torch_speedcp.scores import LAC
            >>> LAC(log_odds=False).scores(torch.tensor([[0.75, 0.25]]).log(), torch.rand(1, 1))
            tensor([[0.2500, 0.7500]])
        """


@dataclass(frozen=True)
class LAC(ClassificationScore):
    """How improbable a label is, 1 − p. It is the default for classification, and its name is ``"lac"``.

    This is the least ambiguous classifier of Sadinle et al. (2019), which gives the smallest sets on average.

    Args:
        log_odds: use log((1 − p)/p), which ranks labels in the same way, but never rounds to 0 or 1.

    Example:
        >>> from torch_speedcp.scores import LAC
        >>> LAC().scores(torch.tensor([[0.75, 0.25]]).log(), torch.rand(1, 1))
        tensor([[-1.0986,  1.0986]])
    """

    log_odds: bool = True

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        if not self.log_odds:
            return -log_probabilities.expm1()
        if log_probabilities.requires_grad or log_probabilities.dtype != torch.float64 or not log_probabilities.is_cpu:
            return _scores_by_rank(self._of_masses, log_probabilities, uniform)
        # This form needs no sorting, but it works through NumPy.
        top = top_and_others(log_probabilities)
        others = top.other_probabilities.numpy()
        np.negative(others, out=others)
        scores = small_batches.log1p(top.other_probabilities)
        values = scores.numpy()
        values -= log_probabilities.numpy()
        values[top.places] = -top.log_odds
        return scores

    def _of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        """Return the scores of the labels that ``masses`` describes. Large vocabularies need only this."""
        if self.log_odds:
            return masses.before.logaddexp(masses.after) - masses.own
        return -masses.own.expm1()


@dataclass(frozen=True)
class APS(ClassificationScore):
    """The probability of all likelier labels, plus a random share of a label's own. Its name is ``"aps"``.

    These are the adaptive prediction sets of Romano et al. (2020), which are larger for harder inputs. The score is
    the log-odds of that sum.

    Example:
        >>> from torch_speedcp.scores import APS
        >>> APS().scores(torch.tensor([[0.6, 0.4]]).log(), torch.tensor([[0.5]])).sigmoid()
        tensor([[0.3000, 0.8000]])
    """

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        return _scores_by_rank(self._of_masses, log_probabilities, uniform)

    def _of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        """Return the scores of the labels that ``masses`` describes. Large vocabularies need only this."""
        return RAPS(penalty=0)._of_masses(masses, uniform, n_classes)


@dataclass(frozen=True)
class RAPS(ClassificationScore):
    """APS with a penalty on low ranks, which keeps long tails out of the sets. Its name is ``"raps"``.

    These are the regularised adaptive prediction sets of Angelopoulos et al. (2021). If s is APS's sum plus the
    penalty, the score is log(s) − log(s_max − s), where s_max is the greatest value that s can take.

    Args:
        penalty: what is added for each rank past the free ones.
        free_ranks: how many of the likeliest labels have no penalty.

    Example:
        >>> from torch_speedcp.scores import RAPS
        >>> RAPS(penalty=0.5).scores(torch.tensor([[0.6, 0.4]]).log(), torch.tensor([[0.5]]))
        tensor([[-1.3863,  1.8718]])
    """

    penalty: float = 0.01
    free_ranks: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", check_number(self.penalty, "penalty", 0, math.inf, include_low=True))
        object.__setattr__(self, "free_ranks", check_count(self.free_ranks, "free_ranks", 0))

    def scores(self, log_probabilities: Tensor, uniform: Tensor) -> Tensor:
        return _scores_by_rank(self._of_masses, log_probabilities, uniform)

    def _of_masses(self, masses: Masses, uniform: Tensor, n_classes: int) -> Tensor:
        """Return the scores of the labels that ``masses`` describes. Large vocabularies need only this."""
        penalty = self.penalty * (masses.rank + 1 - self.free_ranks).clamp(min=0)
        greatest_penalty = self.penalty * max(0, n_classes - self.free_ranks)
        unused_penalty = (greatest_penalty - penalty).clamp(min=0)
        # Both s and s_max − s are summed in logarithms, so that neither rounds to 0.
        log_sum = masses.before.logaddexp(masses.own + uniform.log()).logaddexp(penalty.log())
        log_rest = masses.after.logaddexp(masses.own + (1 - uniform).log()).logaddexp(unused_penalty.log())
        return log_sum - log_rest


class TopLabels(NamedTuple):
    """The likeliest label of each row.

    ``places`` indexes those labels in an array (m, n_classes), and ``log_odds`` (m,) are theirs.
    ``other_probabilities`` (m, n_classes) has 0 in their places.
    """

    places: tuple[np.ndarray, np.ndarray]
    other_probabilities: Tensor
    log_odds: np.ndarray


def top_and_others(log_probabilities: Tensor) -> TopLabels:
    """Find each row's likeliest label. This uses NumPy, whose calls cost least for a single row.

    1 − p rounds to zero for a confident label, so it is summed from the other labels' probabilities.
    """
    logs = log_probabilities.numpy()
    top_labels = logs.argmax(1)
    places = (np.arange(len(logs)), top_labels)
    probabilities = small_batches.exp(log_probabilities)
    others = probabilities.numpy()
    others[places] = 0
    rest = others.sum(1)
    if len(rest) and rest.min() > _LEAST_EXACT_SUM:
        log_rest = np.log(rest)
    else:
        without_top = log_probabilities.scatter(1, torch.from_numpy(top_labels)[:, None], -math.inf)
        log_rest = without_top.logsumexp(1).numpy()
    return TopLabels(places, probabilities, logs[places] - log_rest)


def _scores_by_rank(
    of_masses: Callable[[Masses, Tensor, int], Tensor], log_probabilities: Tensor, uniform: Tensor
) -> Tensor:
    """Rank each row's labels, score their ``Masses``, and return the scores in the labels' own order."""
    ordered, order = log_probabilities.sort(dim=1, descending=True, stable=True)
    n_rows, n_classes = ordered.shape
    no_mass = ordered.new_full((n_rows, 1), -math.inf)
    masses = Masses(
        own=ordered,
        before=torch.cat([no_mass, ordered[:, :-1].logcumsumexp(1)], 1),
        after=torch.cat([ordered[:, 1:].flip(1).logcumsumexp(1).flip(1), no_mass], 1),
        rank=ordered.new_ones(n_classes).cumsum(0) - 1,
    )
    scores = of_masses(masses, uniform, n_classes)
    return torch.empty_like(scores).scatter_(1, order, scores)


Score = RegressionScore | ClassificationScore
_BY_NAME: dict[str, Any] = {"absolute": Absolute, "scaled": Scaled, "cqr": CQR, "lac": LAC, "aps": APS, "raps": RAPS}


def as_score(value: Any) -> Score | None:
    """Return the score for what a user passed as ``score=``. None stays None."""
    if isinstance(value, str) and value.lower() in _BY_NAME:
        return _BY_NAME[value.lower()]()
    if value is None or isinstance(value, Score):
        return value
    raise ValueError(
        f"score must be one of {['learned', 'graph', *_BY_NAME]}, or an instance of a subclass of RegressionScore or "
        f"ClassificationScore from torch_speedcp.scores, not {value!r}"
    )


def in_words(score: Score) -> str:
    """Return the words by which a summary names ``score``."""
    words: dict[type, str] = {
        Absolute: "the absolute error",
        Scaled: "the error over the model's own spread",
        CQR: "the distance outside the model's quantiles (CQR)",
        LAC: "how improbable a label is (LAC)",
        APS: "the probability of the likelier labels (APS)",
    }
    return f"scored by {words.get(type(score)) or repr(score)}"


def score_state(score: Score) -> dict[str, Any]:
    """Return a built-in score's name and settings. A user's score is code, and leaves only a mark."""
    for name, kind in _BY_NAME.items():
        if type(score) is kind:
            return {"name": name, **asdict(score)}  # type: ignore[call-overload]
    return {"name": "own"}


def score_from_state(state: dict[str, Any], user_score: Any) -> Score:
    """Undo ``score_state``. If the stored score was the user's own, it must be passed again as ``user_score``."""
    settings = dict(state)
    name = settings.pop("name")
    if name != "own":
        return _BY_NAME[name](**settings)
    if not isinstance(user_score, Score):
        raise ValueError("this calibration used your own score, and code is never stored; pass it again as score=")
    return user_score
