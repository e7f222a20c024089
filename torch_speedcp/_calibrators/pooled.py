"""Calibrating on every row of each subject: hierarchical conformal prediction (Lee et al., arXiv:2306.06342)."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs
from torch_speedcp._calibrators.descriptions import dependence_line, percent, pooled_method_and_rows
from torch_speedcp._calibrators.draws import fitting_generator, some_of
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.latent.kmeans import kmeans
from torch_speedcp._calibrators.latent_groups import LatentGroups
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._common.warning import is_muted, warn

_FITTED_ROWS = 2000
# Sums of weights and of the fit's terms round, which must not part a score from a cutoff that it ties with.
_ROUNDING = 1e-11
# What a pooled calibrator shows of the method inside it.
_SHOWN = ("kernel", "gamma", "lam", "selection", "latent_groups", "group_alpha", "intercept", "landmarks")
_SHOWN_OF_THE_FIT = ("gamma_", "lam_", "cross_validation_")


class WeightedResiduals(NamedTuple):
    """One group's ``residuals`` in rising order, and the total weight of the rows up to each."""

    residuals: Tensor
    cumulative_weight: Tensor

    def quantile(self, alpha: float) -> float:
        """Return the 1 − α quantile, with one more unit of weight at +∞ for the new subject."""
        cumulative = self.cumulative_weight.numpy()
        needed = (1 - alpha) * (cumulative[-1] + 1) * (1 - _ROUNDING)
        place = int(np.searchsorted(cumulative, needed))
        return float(self.residuals[place]) if place < len(cumulative) else torch.inf


class Pooled(Calibrator, kind="pooled"):
    """A cutoff is location(z) + scale(z)·Q, where Q is a weighted quantile over all rows of the calibration subjects.

    The location and the scale are what ``method`` learns on rows of the tuning subjects: SpeedCP's fitted quantile,
    NormalizedSplitCP's smoothers, or nothing. A row's residual is (score − location)/scale.

    Each calibration subject has the weight 1, shared among its rows. Let a group's rows have the weight W in all. Its
    Q is the least residual such that the larger ones weigh at most α·W − (1 − α), and +∞ if there is none. The 1 − α
    stands for the new subject, all of whose rows may be misses. With ``by_group``, a subject has the weight 1 in each
    of the user's groups that it has rows in, which controls the recall of each (Angelopoulos et al., arXiv:2208.02814).
    """

    def __init__(self, method: Calibrator, *, by_group: bool = False) -> None:
        super().__init__(
            alpha=method.alpha,
            embedding=method.embedding,
            tune_fraction=method.tune_fraction,
            randomize=method.randomize,
            seed=method.seed,
        )
        self._method = method
        self._by_group = by_group
        self._residuals: dict[int, WeightedResiduals] = {}
        self._warned_levels: set[float] = set()
        vars(self).update({name: value for name, value in vars(method).items() if name in _SHOWN})
        self._adopt_model(None)

    def local_coverage(self, z: Any, *, latent: bool = False) -> NoReturn:
        """Refuse, since the estimate needs SpeedCP's exact fit to the calibration rows."""
        raise _no_estimate("local_coverage")

    def tilted_coverage(self, tilt: Callable[[Tensor], Any]) -> NoReturn:
        """Refuse, since the estimate needs SpeedCP's exact fit to the calibration rows."""
        raise _no_estimate("tilted_coverage")

    # Facts and unfitted variants.

    @property
    def _wanted_latent_groups(self) -> int | str | None:
        return self._method._wanted_latent_groups

    def _learns(self) -> bool:
        return self._method._learns() or self._has_latent_groups

    def _needs_tuning_rows(self) -> bool:
        # If nothing else is learned, the embedding has no part in a cutoff and may be fitted on any rows.
        return self._learns()

    def _replaced(self, changes: dict[str, Any]) -> Any:
        """Return the method alone, since the next fit decides for itself whether to pool."""
        method = copy.copy(self._method)
        method.embedding = self.embedding
        return method._replaced(changes)

    # Fitting.

    def _split(self, rows: Rows, tuning: Rows | None) -> tuple[Rows, Rows | None]:
        """Hold out no rows here, since those of one subject must not be parted."""
        if tuning is None and self.tune_fraction > 0:
            tuning = rows.take(torch.arange(0, device="cpu"))
        return super()._split(rows, tuning)

    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        self._learn(tuning)
        if self.embedding is not None and self.embedding_ is None:
            # Without tuning rows, the embedding only gives the latent points that a result reports.
            self.embedding_ = copy.deepcopy(self.embedding).fit(some_of(calibration.z))
        if tuning is not None:
            calibration = replace(calibration, z=self._latent_of(calibration.z))
        self._calibrate(calibration)

    def _learn(self, tuning: Rows | None) -> None:
        self._latent_groups = None
        self._adopt_model(None)
        if tuning is None:
            return
        sample = self._sample_in_latent_space(tuning)
        self._latent_groups = self._latent_groups_of(sample.z)
        model = self._unfitted_model()
        if model._learns():
            sample = replace(sample, groups=None)
            self._adopt_model(model._fit_checked(sample, sample))

    def _sample_in_latent_space(self, tuning: Rows) -> Rows:
        """Return as many tuning rows as a fit needs, drawn so that subjects weigh alike."""
        waits = np.random.default_rng(self.seed).exponential(size=len(tuning))
        earliest = (waits / subject_weights(tuning, by_group=False).numpy()).argsort()[:_FITTED_ROWS]
        return self._in_latent_space(tuning.take(torch.from_numpy(np.sort(earliest))))

    def _latent_groups_of(self, latent: Tensor) -> LatentGroups | None:
        wanted = self._wanted_latent_groups
        if wanted is None:
            return None
        if isinstance(wanted, int):
            return LatentGroups(kmeans(latent, wanted, fitting_generator(self.seed, "tuning")))
        return LatentGroups()

    def _groups_of_tuning_rows(self, tuning: Rows) -> Tensor | None:
        """Return the groups that the ``tuning`` rows would have after a fit on them, latent ones included."""
        if not self._has_latent_groups:
            return tuning.groups
        trial = copy.copy(self)
        trial.embedding_ = self._embedding_fitted_on(tuning)
        trial._latent_groups = self._latent_groups_of(trial._sample_in_latent_space(tuning).z)
        return trial._all_groups(trial._latent_of(tuning.z), tuning.groups)

    def _unfitted_model(self) -> Calibrator:
        model = self._method._for_latent_points()
        model.alpha = self.alpha
        return model

    def _adopt_model(self, model: Calibrator | None) -> None:
        """Keep the method as it was fitted on the tuning rows, and show what it chose as attributes."""
        self._model = model
        shown = vars(self._method if model is None else model)
        vars(self).update({name: shown[name] for name in _SHOWN_OF_THE_FIT if name in shown})

    def _calibrate(self, rows: Rows) -> None:
        residuals = rows.scores
        learned = self._location_and_scale(rows.z, rows.features)
        if learned is not None:
            location, scale = learned
            residuals = (residuals - location) / scale
        # Latent groups share the weight of the user's group that they divide, so that group's guarantee follows.
        weights = subject_weights(rows, self._by_group)
        groups = self._all_groups(rows.z, rows.groups)
        if groups is None:
            groups = torch.zeros(len(rows), dtype=torch.long, device="cpu")

        order = residuals.argsort(stable=True)
        order = order[groups[order].argsort(stable=True)]
        labels, counts = groups.unique(return_counts=True)
        self._residuals = {
            label: WeightedResiduals(residuals[members], weights[members].cumsum(0))
            for label, members in zip(labels.tolist(), order.split(counts.tolist()), strict=True)
        }
        self._warned_levels = set()
        self.n_calibration_ = len(rows) if rows.subjects is None else len(rows.subjects.unique())

    def _location_and_scale(self, latent: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor] | None:
        return None if self._model is None else self._model._location_and_scale(latent, features)

    # Cutoffs, which take no draws.

    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        return self._cutoffs(z, groups, features, [alpha], randomize).values[0, :, 0]

    def _cutoffs(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alphas: Sequence[float], randomize: bool
    ) -> Cutoffs:
        if len(z) == 0:
            return Cutoffs(torch.empty(len(alphas), 0, 1, dtype=torch.float64, device="cpu"), self.transform(z))
        self._require_layout(layout_of(z, groups, features))
        latent = self._latent_of(z)
        values = self._cutoffs_in(latent, _as_column(groups), features, alphas)
        for cutoffs, alpha in zip(values, alphas, strict=True):
            self._warn_of_small_groups(cutoffs, alpha)
        return Cutoffs(values, latent)

    def _candidate_cutoffs(
        self, z: Tensor, candidates: Candidates, features: Tensor | None, alphas: Sequence[float], randomize: bool
    ) -> Cutoffs:
        self._require_layout({"features": None if features is None else features.shape[1]})
        latent = self.transform(z)
        return Cutoffs(self._cutoffs_in(latent, torch.atleast_2d(candidates.labels), features, alphas), latent)

    def _covered_in_sample(self, rows: Rows) -> Tensor:
        cutoffs = self._cutoffs_in(self._latent_of(rows.z), _as_column(rows.groups), rows.features, [self.alpha])
        return rows.scores <= cutoffs.flatten()

    def _cutoffs_in(self, latent: Tensor, groups: Tensor, features: Tensor | None, alphas: Sequence[float]) -> Tensor:
        """Return the cutoffs (L, m, c) in the user's ``groups``, which are (m, c) or (1, c)."""
        if self._latent_groups is not None:
            groups = groups * self._latent_groups.count(latent) + self._latent_groups.labels(latent)[:, None]
        labels, places = groups.unique(return_inverse=True)
        by_label = [[self._quantile(label, alpha) for label in labels.tolist()] for alpha in alphas]
        quantiles = torch.tensor(by_label, dtype=torch.float64, device="cpu")[:, places]

        learned = self._location_and_scale(latent, features)
        if learned is None:
            return quantiles.expand(-1, len(latent), -1).clone()
        location, scale = learned
        location = location.add(location.abs(), alpha=_ROUNDING)
        quantiles = quantiles.add(quantiles.abs(), alpha=_ROUNDING)
        return torch.addcmul(location[:, None], scale[:, None], quantiles)

    def _quantile(self, group: int, alpha: float) -> float:
        return self._residuals[group].quantile(alpha) if group in self._residuals else torch.inf

    def _warn_of_small_groups(self, cutoffs: Tensor, alpha: float) -> None:
        if alpha not in self._warned_levels and not is_muted() and bool(cutoffs.isinf().any()):
            self._warned_levels.add(alpha)
            warn(
                f"some cutoffs are infinite: alpha = {alpha:g} needs {rows_needed(alpha)} calibration subjects, and as "
                "many subjects' worth of rows in each group. Add subjects, merge groups or change alpha."
            )

    # Words and stored state.

    def _method_and_rows(self) -> list[str]:
        name = type(self._method).__name__
        return pooled_method_and_rows(name, self.alpha, self._by_group, self.n_calibration_, self.n_tuning_)

    def _describe(self) -> list[str]:
        if self._model is None:
            return [dependence_line(["the group"] if len(self._residuals) > 1 else [])]
        lines = self._model._describe()
        if len(self._residuals) > 1:
            # The model was fitted without the groups, each of which has a quantile of its own on top of it.
            lines = [line for line in lines if line != dependence_line([])]
            lines.append("each group has a cutoff of its own")
        return lines

    @property
    def _unit(self) -> str:
        return "subjects"

    def _guarantee(self) -> str:
        aim = "recall" if self._by_group else "coverage"
        return (
            f"{aim} of at least {percent(1 - self.alpha)}, {self._where_it_holds()}, on average over new subjects "
            "drawn like those that calibrated"
        )

    def _rows_by_group(self) -> dict[int, int]:
        """Return how many whole subjects' worth of rows each group has."""
        if self._layout["groups"] is None and self._latent_groups is None:
            return {}
        return {
            group: int(weighted.cumulative_weight[-1] * (1 + _ROUNDING)) for group, weighted in self._residuals.items()
        }

    def _settings(self) -> dict[str, Any]:
        """Return the method's settings, with this calibrator's α, which is that of its own column."""
        pooling = {"alpha": self.alpha, "by_group": self._by_group, "method": self._method._kind}
        return self._method._settings() | pooling

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], kernel: Any) -> Self:
        settings = dict(settings)
        by_group = settings.pop("by_group")
        kind = settings.pop("method", "speedcp")  # the only method that format version 3 pooled
        return cls(Calibrator._kinds[kind]._from_settings(settings, kernel), by_group=by_group)

    def _state(self) -> dict[str, Any]:
        return {
            "model": None if self._model is None else self._model._state(),
            "latent_groups": None if self._latent_groups is None else dict(vars(self._latent_groups)),
            "residuals": [[label, *weighted] for label, weighted in self._residuals.items()],
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if "model" not in state:
            # Format version 3 held SpeedCP's fit beside the residuals, and a placeholder if there were no tuning rows.
            state = {**state, "model": state if self.n_tuning_ else None, "latent_groups": None}
        if state["model"] is not None:
            model = self._unfitted_model()
            model._restore(state["model"])
            self._adopt_model(model)
        if state["latent_groups"] is not None:
            self._latent_groups = LatentGroups(**state["latent_groups"])
        self._residuals = {label: WeightedResiduals(*weighted) for label, *weighted in state["residuals"]}

    def __repr__(self) -> str:
        return f"Pooled({type(self._method).__name__}, alpha={self.alpha:g}, by_group={self._by_group})"


#: The name under which pickles of format version 3 know this class.
PooledSpeedCP = Pooled


def subject_weights(rows: Rows, by_group: bool) -> Tensor:
    """Return weights (n,) that sum to 1 over each subject's rows, or with ``by_group`` over those in each group."""
    ones = torch.ones(len(rows), dtype=torch.float64, device="cpu")
    if rows.subjects is None:
        return ones
    weights = ones if rows.weights is None else rows.weights
    _, unit = rows.subjects.unique(return_inverse=True)
    if by_group and rows.groups is not None:
        _, group = rows.groups.unique(return_inverse=True)
        _, unit = (group * len(rows) + unit).unique(return_inverse=True)
    return weights / unit.bincount(weights)[unit]


def _as_column(groups: Tensor | None) -> Tensor:
    """Return labels as (m, 1), and no groups as the one group 0."""
    return torch.zeros(1, 1, dtype=torch.long, device="cpu") if groups is None else groups[:, None]


def _no_estimate(name: str) -> ValueError:
    return ValueError(
        f"{name} is estimated from SpeedCP's fit to the calibration rows, and a calibration that pools the rows of "
        "subjects or controls recall has no such fit; measure it on labelled test data with torch_speedcp.metrics"
    )
