"""Cutoffs for one column of scores that follow the latest rows.

A cutoff is floor + shape(z)·level·quantile·exp(θ), or for log-odds shape(z) + unit·(quantile + θ).

- The shape is a quantile regression of the recent scores, with the level taken out, on the features and on a
  difficulty that is learned from the embedding. It is refitted now and then.
- The level is a moving average of the scores' size, over a length that the rows choose.
- The quantile is that of the window's scores in these terms, or that of a group's own.
- θ = f(D) + Σ f(D_g), over the row's groups. D is the sum of (miss − α) so far, D_g that in group g, and f is odd,
  increasing and unbounded.

The first three make the sets small. θ gives the guarantee: a large θ covers any bounded score and a low one none, so
θ·(miss − α) is bounded. That is the growth of F(D) + Σ F(D_g) for F′ = f, which keeps each sum within O(√rows).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.arrays import Floats

WINDOW, _REFIT_EVERY = 1500, 300
#: f(D) = _STEP·D + (D/_KNEE)³. Where targets come more than _PROMPT rows late, D counts for less, lest θ overshoot.
_STEP, _KNEE, _PROMPT = 0.01, 60.0, 40
#: Past this θ a set holds every score so far, and past its negative an interval is empty.
_EXTREME = 3.0
_LEAST_SIZE = 0.01
#: The lengths of the level's moving averages, and the rows over which their errors are compared.
_LENGTHS, _MEMORY = (1000.0, 200.0, 50.0, 12.0), 400.0
#: The quantile is of the longest of these stretches that no shorter one contradicts by so many standard errors.
_STRETCHES, _CONTRADICTION = (120, 300, 700), 3.3
#: A group that is rare in the window also keeps older rows, up to so many in each group and about so many in all.
_ROWS_OF_A_GROUP, _OLDER_ROWS = 300, 10_000


@dataclass(frozen=True)
class Tracker:
    """``rows`` are the window, with latent points as z, and ``fitted`` (n,) is the shape at each.

    The scores are sizes above their ``floor_level`` quantile, or log-odds if that is None. ``largest`` is the largest
    so far, ``lag`` how many rows late targets come, and ``debts`` has D under None and each D_g under its group.

    ``older`` rows have left the window. Their scores are in the terms of θ, less the usual cutoff of their time, and
    their ``gaps`` are those less the present shape's distance from its usual value.
    """

    rows: Rows
    shape: SpeedCP
    fitted: Tensor
    floor_level: float | None
    unit: float
    largest: float
    debts: dict[int | None, float]
    older: Rows | None = None
    gaps: Tensor | None = None
    lag: float = 1.0
    since_refit: int = 0

    @staticmethod
    def starting_from(calibrator: SpeedCP, floor_level: float | None) -> Tracker:
        rows = calibrator.calibration_rows()
        unit, largest = calibrator.fit_at(calibrator.alpha).regression.scale, float(rows.scores.max())
        return Tracker(rows, calibrator, torch.ones_like(rows.scores), floor_level, unit, largest, {}).refitted()

    def cutoffs(
        self, latent: Tensor, groups: Tensor | None, features: Tensor | None, calibrator: SpeedCP, alpha: float
    ) -> Floats:
        """(m, c), for labels ``groups`` (m, c) or (1, c); or (m, 1), for memberships (m, g) or no groups."""
        offset, debt = self._quantile(alpha), self._push(self.debts.get(None, 0.0))
        offsets, debts = np.full((1, 1), offset), np.full((1, 1), debt)
        if groups is not None:
            names, inverse = np.arange(groups.shape[1]), None
            if groups.dtype != torch.bool:
                names, inverse = np.unique(groups.numpy(), return_inverse=True)
            own = np.array([self._push(self.debts.get(name, 0.0)) for name in names.tolist()])
            alphas = calibrator.group_alpha or {}
            quantiles = np.array([self._group_quantile(name, alphas.get(name, alpha)) for name in names.tolist()])
            if inverse is None:
                highest = np.where(groups.numpy(), quantiles, -np.inf).max(1, keepdims=True, initial=-np.inf)
                offsets, debts = np.where(highest > -np.inf, highest, offset), debt + groups.numpy() @ own[:, None]
            else:
                offsets, debts = (each[inverse.reshape(groups.shape)] for each in (quantiles, debt + own))
        shape = self._shape_at(latent, groups, features).numpy()[:, None]
        debts = np.where(debts > _EXTREME, np.inf, debts)
        if self.floor_level is None:
            cutoffs = shape + self.unit * (offsets + debts)
            return np.minimum(cutoffs, max(self.largest + self.unit, shape.max(initial=-np.inf)))
        reach = np.log(shape) + self._levels[1] + offsets
        # Past twice the largest score so far, a wider set would only repay the debt more slowly.
        most = math.log(2 * (self.largest - self._floor) + 1e-9 * self.unit)
        cutoffs = self._floor + np.exp(np.minimum(reach + debts, most))
        return np.where(debts < -_EXTREME, self._floor - 1e-6 * self.unit, cutoffs)

    def updated(self, rows: Rows, excess: Floats, lag: int) -> Tracker:
        """With new ``rows``, whose ``excess`` (m,) is miss − α."""
        debts = dict(self.debts)
        for name, chosen in members_of(rows.groups).items():
            debts[name] = debts.get(name, 0.0) + float(excess[chosen].sum())
        tracker = replace(
            self,
            rows=_joined(self.rows, rows),
            fitted=torch.cat([self.fitted, self._shape_at(rows.z, rows.groups, rows.features)]),
            largest=max(self.largest, float(rows.scores.max())),
            debts=debts,
            lag=max(float(lag), self.lag * math.exp(-len(rows) / (4 * self.lag))),
            since_refit=self.since_refit + len(rows),
        )
        return tracker.refitted() if tracker.since_refit >= _REFIT_EVERY else tracker

    def refitted(self) -> Tracker:
        """On real series a kernel term beside the learned difficulty gave no smaller sets, at twice the time."""
        n_old = max(0, len(self.rows) - WINDOW)
        rows = self.rows.take(torch.arange(n_old, len(self.rows), device="cpu"))
        window, scores = replace(self, rows=rows, fitted=self.fitted[n_old:]), rows.scores
        if self.floor_level is not None:
            scores = torch.from_numpy(window.levelled_sizes())
        selection = "guided" if len(scores) >= MIN_TUNING_ROWS else "cv"
        shape = SpeedCP(alpha=self.shape.alpha, kernel=None, tune_fraction=0, seed=self.shape.seed, selection=selection)
        shape.fit_checked(Rows(rows.z, scores, None, _linear(rows.groups, rows.features)), None)
        tracker = replace(window, shape=shape, since_refit=0)
        tracker = replace(tracker, fitted=shape.fit_at(shape.alpha).fitted_values.clamp(*tracker.limits))
        return tracker if rows.groups is None or not n_old else tracker.remembering(self.rows, n_old)

    def remembering(self, rows: Rows, n_old: int) -> Tracker:
        """With those of the first ``n_old`` of ``rows`` that a rare group needs among the ``older`` ones."""
        rows = rows.take(torch.arange(max(n_old, _REFIT_EVERY), device="cpu"))
        values = self._in_terms_of_theta(rows.scores.numpy() - self._floor)
        values -= _upper_quantile(values - self._relative_shape(rows), self.shape.alpha)
        older = replace(rows, scores=torch.from_numpy(values)).take(torch.arange(n_old, device="cpu"))
        older = older if self.older is None else _joined(self.older, older)
        members, recent, kept = members_of(older.groups), members_of(self.rows.groups), np.zeros(len(older), bool)
        wanted = max(3 * rows_needed(self.shape.alpha), min(_ROWS_OF_A_GROUP, _OLDER_ROWS // len(members)))
        for name in members.keys() - {None}:
            lacking = wanted - np.count_nonzero(recent.get(name, 0))
            kept[np.flatnonzero(members[name])[::-1][: max(0, lacking)]] = True
        if not kept.any():
            return replace(self, older=None, gaps=None)
        older = older.take(torch.from_numpy(np.flatnonzero(kept)))
        return replace(self, older=older, gaps=older.scores - torch.from_numpy(self._relative_shape(older)))

    def levelled_sizes(self) -> Floats:
        """The scores' sizes over their level, as that is seen in hindsight."""
        roots = self._ratios / 2
        around = np.logaddexp(_log_average(roots, _LENGTHS[2]), _log_average(roots[::-1], _LENGTHS[2])[::-1])
        return np.maximum(self.rows.scores.numpy() - self._floor, 0) / np.exp(2 * (around - around.mean()))

    def state_dict(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        debts = [[name, debt] for name, debt in self.debts.items()]
        rows = {name: None if state[name] is None else dict(vars(state[name])) for name in ("rows", "older")}
        return state | rows | {"shape": self.shape.state_dict(), "debts": debts}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Tracker:
        shape = Calibrator.from_state_dict(state["shape"])
        rows = {name: state[name] and Rows(**state[name]) for name in ("rows", "older")}
        return Tracker(**{**state, **rows, "shape": shape, "debts": dict(state["debts"])})

    def _shape_at(self, latent: Tensor, groups: Tensor | None, features: Tensor | None) -> Tensor:
        return self.shape.plug_in(latent, _linear(groups, features)).clamp(*self.limits)

    def _push(self, debt: float) -> float:
        debt *= min(1.0, _PROMPT / self.lag)
        return _STEP * debt + (debt / _KNEE) ** 3

    def _quantile(self, alpha: float) -> float:
        return self._quantiles(alpha)[0]

    def _quantiles(self, alpha: float) -> tuple[float, float]:
        """Of the latest stretch, and of the whole window."""
        if alpha not in self._known_quantiles:
            parts = self._standardised[-self._stretch :], self._standardised
            self._known_quantiles[alpha] = _upper_quantile(parts[0], alpha), _upper_quantile(parts[1], alpha)
        return self._known_quantiles[alpha]

    @cached_property
    def _known_quantiles(self) -> dict[float, tuple[float, float]]:
        return {}

    def _group_quantile(self, name: int, alpha: float) -> float:
        """A group with too few rows for its own quantile gets the largest value of any row."""
        recent, whole = self._quantiles(alpha)
        own = self._standardised[_in_group(self.rows, name)]
        if self.older is not None and self.gaps is not None:
            own = np.append(own, self.gaps.numpy()[_in_group(self.older, name)] + self._quantiles(self.shape.alpha)[1])
        own = own if len(own) >= max(1, rows_needed(alpha)) else own.max(initial=self._standardised.max())[None]
        return recent + _upper_quantile(own, alpha) - whole

    def _in_terms_of_theta(self, values: Floats) -> Floats:
        return values / self.unit if self.floor_level is None else np.log(np.maximum(values, 0) + 1e-12 * self.unit)

    def _relative_shape(self, rows: Rows) -> Floats:
        own = self._in_terms_of_theta(self._shape_at(rows.z, rows.groups, rows.features).numpy())
        return own - self._in_terms_of_theta(self.fitted.numpy()).mean()

    @cached_property
    def limits(self) -> tuple[float, float]:
        """A far input gets a shape of ordinary size, which for sizes is positive."""
        values = self.shape.fit_at(self.shape.alpha).fitted_values.numpy()
        if self.floor_level is None:
            return float(values.min()), float(values.max())
        low = max(float(np.quantile(values, 0.02)), 0.05 * float(np.median(values)), 1e-9 * self.unit)
        return low, max(low, float(values.max()))

    @cached_property
    def _floor(self) -> float:
        if self.floor_level is None:
            return 0.0
        scores = self.rows.scores.numpy()
        return float(np.quantile(scores, self.floor_level)) if self.floor_level else min(float(scores.min()), 0.0)

    @cached_property
    def _ratios(self) -> Floats:
        """Each score beyond its shape, in the terms of θ."""
        scores, fitted = self.rows.scores.numpy() - self._floor, self.fitted.numpy()
        ratios = self._in_terms_of_theta(scores) - self._in_terms_of_theta(fitted)
        if self.floor_level is None:
            return ratios
        # A run of scores at the floor must not take the level down by many orders of magnitude.
        return np.maximum(ratios, math.log(_LEAST_SIZE) + 2 * math.log(np.exp(ratios / 2).mean()))

    @cached_property
    def _levels(self) -> tuple[Floats, float]:
        """The logarithm of the level: as it stood before each row's target came, and as it is now."""
        roots, n = self._ratios / 2, len(self.rows)
        averages = np.stack([_log_average(roots, length) for length in _LENGTHS])
        candidates = np.concatenate([averages, (averages[:1] + averages[1:]) / 2])
        before = np.maximum(np.arange(n) - round(self.lag / 2 + 0.6), min(n, MIN_TUNING_ROWS) - 1)
        known = candidates[:, before]
        losses = np.exp(np.minimum(roots - known, 3)) + known  # the deviance of a mean, with outliers cut
        evidence = -2 * losses @ _fading(n, _MEMORY)[0]
        weights = np.exp(evidence - evidence.max())
        weights /= weights.sum()
        return 2 * weights @ known, float(2 * weights @ candidates[:, -1])

    @cached_property
    def _standardised(self) -> Floats:
        return self._ratios if self.floor_level is None else self._ratios - self._levels[0]

    @cached_property
    def _stretch(self) -> int:
        values, alpha = self._standardised, self.shape.alpha
        stretches = [each for each in _STRETCHES if each < len(values)] + [len(values)]
        for number, stretch in enumerate(stretches[1:], 1):
            cutoff = _upper_quantile(values[-stretch:], alpha)
            for shorter in stretches[:number]:
                excess = np.count_nonzero(values[-shorter:] > cutoff) - alpha * shorter
                if excess**2 > _CONTRADICTION**2 * alpha * (1 - alpha) * shorter:
                    return stretches[number - 1]
        return len(values)


def members_of(groups: Tensor | None) -> dict[int | None, Any]:
    """An index of the rows in each group that has any, and under None of all rows."""
    members: dict[int | None, Any] = {None: slice(None)}
    if groups is not None and (own := groups.numpy()).ndim == 2:
        members.update({number: column for number, column in enumerate(own.T) if column.any()})
    elif groups is not None:
        members.update({name: own == name for name in np.unique(own).tolist()})
    return members


def _in_group(rows: Rows, name: int) -> Any:
    assert rows.groups is not None
    return rows.groups.numpy() == name if rows.groups.ndim == 1 else rows.groups.numpy()[:, name]


def _joined(first: Rows, second: Rows) -> Rows:
    return Rows(**{name: torch.cat([own, vars(second)[name]]) for name, own in vars(first).items() if own is not None})


def _linear(groups: Tensor | None, features: Tensor | None) -> Tensor | None:
    """Groups that overlap enter the shape as features."""
    if groups is None or groups.dtype != torch.bool:
        return features
    return groups.double() if features is None else torch.cat([features, groups.double()], 1)


def _upper_quantile(values: Floats, alpha: float) -> float:
    place = min(len(values), math.ceil((1 - alpha) * (len(values) + 1))) - 1
    return float(np.partition(values, place)[place])


def _log_average(logs: Floats, length: float) -> Floats:
    """The logarithm of the exponentially weighted mean of exp(``logs``) up to each entry."""
    weights, totals = _fading(len(logs), length)
    return np.log(np.cumsum(weights * np.exp(logs - logs.max())) / totals) + logs.max()


@lru_cache(maxsize=32)
def _fading(n: int, length: float) -> tuple[Floats, Floats]:
    weights = np.exp((np.arange(n) - n) / length)
    return weights, weights.cumsum()
