"""Calibrations that were updated under format version 3.

That version kept a window of recent rows, and had cutoffs of the form floor + shape(z)·level·quantile·exp(θ), or for
log-odds shape(z) + unit·(quantile + θ). This module can only read such a state. It gives the same cutoffs until the
next update, and then hands what had been learned to today's trackers. Its constants are part of the stored format.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.inputs import Rows, features_of
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._calibrators.online.groups import restored
from torch_speedcp._calibrators.online.ridge import Inputs, Ridge
from torch_speedcp._calibrators.online.starting import row_alphas
from torch_speedcp._calibrators.online.tracker import Outcomes, Points, Tracker, account_keys
from torch_speedcp._calibrators.rule import Candidates, Cutoffs
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.arrays import Floats, as_array

#: The lengths of the level's moving averages, and the rows over which their errors were compared.
_LENGTHS = (1000.0, 200.0, 50.0, 12.0)
_MEMORY = 400.0
#: The quantile is of the longest of these stretches that no shorter one contradicts by so many standard errors.
_STRETCHES = (120, 300, 700)
_CONTRADICTION = 3.3
#: Past this θ a set holds every score so far, and past its negative an interval is empty.
_EXTREME = 3.0
#: The window is given to today's tracker in batches of this size.
_REPLAY_BATCH = 50


class OldTracker:
    """One column's stored tracker. ``rows`` are its window, with latent points as z."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.rows = _rows_on_cpu(state["rows"])
        self.debts: dict[int | None, float] = dict(state["debts"])
        self._state = state
        self._shape = cast(SpeedCP, Calibrator.from_state_dict(state["shape"]))
        self._unit: float = state["unit"]
        self._is_size = state["floor_level"] is not None

    def cutoffs(
        self, latent: Tensor, groups: Tensor | None, features: Tensor | None, calibrator: Calibrator, alpha: float
    ) -> Floats:
        """Return the cutoffs (m, c) for labels ``groups`` (m, c) or (1, c), or (m, 1) for memberships or no groups."""
        quantiles, thetas = self._quantiles_and_thetas(as_array(groups), calibrator._group_alpha or {}, alpha)
        thetas = np.where(thetas > _EXTREME, np.inf, thetas)
        if groups is not None and groups.dtype == torch.bool:
            features = groups.double() if features is None else torch.cat([features, groups.double()], 1)
        shape = self._shape._plug_in(latent, features).numpy().clip(*self._limits)[:, None]
        largest = self._state["largest"]
        if not self._is_size:
            most = max(largest + self._unit, shape.max(initial=-np.inf))
            return np.minimum(shape + self._unit * (quantiles + thetas), most)
        most = math.log(2 * (largest - self._floor) + 1e-9 * self._unit)
        cutoffs = self._floor + np.exp(np.minimum(np.log(shape) + self._levels[-1] + quantiles + thetas, most))
        return np.where(thetas < -_EXTREME, self._floor - 1e-6 * self._unit, cutoffs)

    def handed_to(self, tracker: Tracker, calibrator: Calibrator, n_updated: int) -> Tracker:
        """Carry this old tracker's state over to a new ``tracker``, and return that.

        The last ``n_updated`` stored rows came from ``update``. They are replayed, and then the old debts are copied.
        """
        calibrator = cast(SpeedCP, calibrator)
        fit = calibrator._fit_at(calibrator.alpha)
        for numbers in torch.arange(len(self.rows), device="cpu")[-n_updated:].split(_REPLAY_BATCH):
            rows = self.rows.take(numbers)
            latent = rows.z.numpy()
            groups = as_array(rows.groups)
            alphas = row_alphas(calibrator, rows.groups, len(rows))
            cutoffs = fit.cutoffs(
                latent, groups, calibrator._all_features(latent, as_array(rows.features)), 0.5 - alphas
            )
            nothing = np.zeros(len(rows), bool)
            outcomes = Outcomes(rows.scores.numpy(), nothing, alphas, nothing)
            if len(tracker.inputs.mean) <= latent.shape[1]:  # a later column may have had a smaller latent space
                tracker = tracker.updated(Points(cutoffs, latent, groups), outcomes, 0)

        group_debts = {label: debt for label, debt in self.debts.items() if label is not None}
        if self.rows.groups is None:
            group_debts = {0: self.debts.get(None, 0.0)}
        accounts = tracker.accounts.records.copy()
        by_key = dict(zip(account_keys(np.array([*group_debts]), False).tolist(), group_debts.values(), strict=True))
        accounts["debt"] = [by_key.get(key, 0.0) for key in tracker.accounts.keys.tolist()]
        overall = tracker.overall.records.copy()
        overall["debt"] = self.debts.get(None, 0.0)
        # The old θ rose half as fast with a debt as today's, and slower still with a lag of over 40 rows.
        accounts["lag"] = overall["lag"] = max(40.0, self._state["lag"])
        return replace(
            tracker,
            accounts=replace(tracker.accounts, records=accounts),
            overall=replace(tracker.overall, records=overall),
        )

    def _quantiles_and_thetas(
        self, groups: np.ndarray | None, group_alpha: dict[int, float], alpha: float
    ) -> tuple[Floats, Floats]:
        """Return the quantile and the feedback θ that version 3 would apply to rows of these ``groups``."""
        quantile = _upper_quantile(self._standardised[-self._stretch :], alpha)
        theta = self._theta(None)
        if groups is None:
            return np.full((1, 1), quantile), np.full((1, 1), theta)
        labels = np.arange(groups.shape[1]) if groups.dtype == bool else np.unique(groups)
        thetas = np.array([self._theta(label) for label in labels.tolist()])
        quantiles = np.array([self._group_quantile(label, group_alpha.get(label, alpha)) for label in labels.tolist()])
        if groups.dtype != bool:
            places = labels.searchsorted(groups)
            return quantiles[places], theta + thetas[places]
        highest = np.where(groups, quantiles, -np.inf).max(1, keepdims=True, initial=-np.inf)
        return np.where(highest > -np.inf, highest, quantile), theta + groups @ thetas[:, None]

    def _theta(self, label: int | None) -> float:
        debt = self.debts.get(label, 0.0) * min(1.0, 40 / self._state["lag"])
        return 0.01 * debt + (debt / 60) ** 3

    def _group_quantile(self, label: int, alpha: float) -> float:
        window = self._standardised
        values = window[_in_group(self.rows, label)]
        if self._state["older"] is not None:
            gaps = restored(self._state["gaps"])[_in_group(_rows_on_cpu(self._state["older"]), label)]
            values = np.append(values, gaps + _upper_quantile(window, self._shape.alpha))
        if len(values) < max(1, rows_needed(alpha)):
            values = values.max(initial=window.max(), keepdims=True)
        recent = _upper_quantile(window[-self._stretch :], alpha)
        return recent + _upper_quantile(values, alpha) - _upper_quantile(window, alpha)

    @cached_property
    def _limits(self) -> tuple[float, float]:
        values = self._shape._fit_at(self._shape.alpha).fitted_values.numpy()
        if not self._is_size:
            return float(values.min()), float(values.max())
        low = max(float(np.quantile(values, 0.02)), 0.05 * float(np.median(values)), 1e-9 * self._unit)
        return low, max(low, float(values.max()))

    @cached_property
    def _floor(self) -> float:
        scores = self.rows.scores.numpy()
        floor_level = self._state["floor_level"]
        return float(np.quantile(scores, floor_level)) if floor_level else min(float(scores.min()), 0.0)

    @cached_property
    def _ratios(self) -> Floats:
        """Return how far each stored score lies above its fitted value: a log-ratio for sizes, or else a difference."""
        scores = self.rows.scores.numpy()
        fitted = restored(self._state["fitted"])
        if not self._is_size:
            return scores / self._unit - fitted / self._unit
        tiny = 1e-12 * self._unit
        ratios = np.log(np.maximum(scores - self._floor, 0) + tiny) - np.log(np.maximum(fitted, 0) + tiny)
        return np.maximum(ratios, math.log(0.01) + 2 * math.log(np.exp(ratios / 2).mean()))

    @cached_property
    def _levels(self) -> Floats:
        """The logarithm of the level before each row's target came, and then as it is now: (n + 1,)."""
        roots = self._ratios / 2
        n_rows = len(roots)
        averages = np.stack([_log_moving_average(roots, length) for length in _LENGTHS])
        candidates = np.concatenate([averages, (averages[:1] + averages[1:]) / 2])
        before = np.maximum(np.arange(n_rows) - round(self._state["lag"] / 2 + 0.6), min(n_rows, 30) - 1)
        known = candidates[:, before]
        losses = np.exp(np.minimum(roots - known, 3)) + known
        evidence = -2 * losses @ _fading(n_rows, _MEMORY)
        weights = np.exp(evidence - evidence.max())
        return 2 * (weights / weights.sum()) @ np.column_stack([known, candidates[:, -1]])

    @cached_property
    def _standardised(self) -> Floats:
        return self._ratios - self._levels[:-1] if self._is_size else self._ratios

    @cached_property
    def _stretch(self) -> int:
        values = self._standardised
        alpha = self._shape.alpha
        stretches = [length for length in _STRETCHES if length < len(values)] + [len(values)]
        for number, stretch in enumerate(stretches[1:], 1):
            cutoff = _upper_quantile(values[-stretch:], alpha)
            for shorter in stretches[:number]:
                excess = np.count_nonzero(values[-shorter:] > cutoff) - alpha * shorter
                if excess**2 > _CONTRADICTION**2 * alpha * (1 - alpha) * shorter:
                    return stretches[number - 1]
        return len(values)


@dataclass(frozen=True)
class OldRule:
    """A ``Rule`` that answers with the old ``trackers``. The calibrators map inputs to latent points and groups."""

    calibrators: list[Calibrator]
    trackers: list[OldTracker]

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
        candidates: Candidates | None = None,
    ) -> Cutoffs:
        """See ``Rule.cutoffs``. Nothing is drawn."""
        first = self.calibrators[0]
        if candidates is not None:
            latent = first.transform(z)
            labels = candidates.labels[None]
            by_level = [self.trackers[0].cutoffs(latent, labels, features, first, alpha) for (alpha,) in alphas]
            return Cutoffs(torch.from_numpy(np.stack(by_level)), latent)
        values = np.empty((len(alphas), len(z), len(self.trackers)))
        for column, (calibrator, tracker) in enumerate(zip(self.calibrators, self.trackers, strict=True)):
            column_features = features_of(features, column)
            calibrator._require_layout(layout_of(z, groups, column_features))
            latent = calibrator._latent_of(z)
            all_groups = calibrator._all_groups(latent, groups)
            if all_groups is not None and all_groups.ndim == 1:
                all_groups = all_groups[:, None]
            for level, column_alphas in enumerate(alphas if len(z) else ()):
                cutoffs = tracker.cutoffs(latent, all_groups, column_features, calibrator, column_alphas[column])
                values[level, :, column] = cutoffs[:, 0]
        return Cutoffs(torch.from_numpy(values), first._latent_of(z))


def centre_from(state: dict[str, Tensor]) -> Centre:
    """Return today's ``Centre`` with the offsets that the stored one gave, which was the same kind of regression."""
    arrays = {name: restored(values) for name, values in state.items()}
    _, _, squared_weights, borne_out, predicted = arrays["sums"]
    trusts = (borne_out / (predicted + 2)).clip(0, 1)
    ridges = []
    for gram, moment, squares, trust in zip(arrays["gram"], arrays["moment"], squared_weights, trusts, strict=True):
        if squares == 0:
            ridges.append(Ridge.empty(len(moment)))
            continue
        ridges.append(Ridge.giving(gram, moment, penalty=3 * squares / gram[0, 0], trust=float(trust)))
    return Centre(Inputs(arrays["mean"], arrays["spread"]), ridges, arrays["largest"], np.zeros(len(ridges)))


def _rows_on_cpu(state: dict[str, Tensor | None]) -> Rows:
    tensors: dict[str, Any] = {name: values.cpu() for name, values in state.items() if values is not None}
    return Rows(**tensors)


def _in_group(rows: Rows, label: int) -> np.ndarray:
    assert rows.groups is not None
    groups = rows.groups.numpy()
    return groups == label if groups.ndim == 1 else groups[:, label]


def _upper_quantile(values: Floats, alpha: float) -> float:
    place = min(len(values), math.ceil((1 - alpha) * (len(values) + 1))) - 1
    return float(np.partition(values, place)[place])


def _log_moving_average(logs: Floats, length: float) -> Floats:
    weights = _fading(len(logs), length)
    return np.log(np.cumsum(weights * np.exp(logs - logs.max())) / weights.cumsum()) + logs.max()


def _fading(n_rows: int, length: float) -> Floats:
    return np.exp((np.arange(n_rows) - n_rows) / length)
