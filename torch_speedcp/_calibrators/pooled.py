"""Calibrating on every row of each subject: hierarchical conformal prediction (Lee et al., arXiv:2306.06342)."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.descriptions import BUILT_FROM
from torch_speedcp._calibrators.draws import some_of
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import is_muted, warn

_FITTED_ROWS = 2000
# Sums of weights and of the fit's terms round, which must not part a score from a cutoff that it ties with.
_ROUNDING = 1e-11


class PooledSpeedCP(SpeedCP, kind="pooled"):
    """A cutoff is g(z) + Q, where g is SpeedCP's fit to rows of the tuning subjects, or 0 without those.

    Each calibration subject has the weight 1, shared among its rows. Let a group's rows have the weight W in all. Its
    Q is the least residual S − g(z) such that the larger ones weigh at most α·W − (1 − α), and +∞ if there is none.
    The 1 − α stands for the new subject, all of whose rows may be misses. With ``by_group``, a subject has the weight
    1 in each group that it has rows in, which controls the recall of each (Angelopoulos et al., arXiv:2208.02814).
    """

    def __init__(self, *, by_group: bool = False, **settings: Any) -> None:
        super().__init__(**settings)
        self.by_group = by_group
        self._residuals: dict[int, tuple[Tensor, Tensor]] = {}
        self._warned_levels: set[float] = set()

    @staticmethod
    def like(template: SpeedCP, **changes: Any) -> PooledSpeedCP:
        names = ("alpha", "kernel", "gamma", "lam", "tune_fraction", "randomize", "seed", "embedding", "selection")
        return PooledSpeedCP(**{name: getattr(template, name) for name in (*names, "group_alpha")} | changes)

    def replaced(self, changes: dict[str, Any]) -> Self:
        return self._from_settings(self._settings() | {"embedding": self.embedding} | changes, self.kernel)

    def prepare(self) -> None:
        """A cutoff takes no path."""

    def needs_tuning_rows(self) -> bool:
        return self._learns()

    def summary(self) -> str:
        method = f"method: {'risk control' if self.by_group else 'SpeedCP on pooled rows'}, alpha = {self.alpha:g}"
        rows = f"rows: those of {self.n_calibration_:,} subjects to calibrate, {self.n_tuning_:,} rows to tune"
        return "\n".join([method, rows, *super().summary().splitlines()[2:]])

    def offsets(self, groups: Tensor, alpha: float) -> Tensor:
        """Q for each of the labels ``groups``, in their shape."""
        names, inverse = groups.unique(return_inverse=True)
        found = [self._offset(name, (self.group_alpha or {}).get(name, alpha)) for name in names.tolist()]
        return torch.tensor(found, dtype=torch.float64, device="cpu")[inverse]

    def cutoffs_in(self, latent: Tensor, groups: Tensor | None, features: Tensor | None, alpha: float) -> Tensor:
        """(m, c), for ``groups`` of a shape that broadcasts to it."""
        offsets = self.offsets(torch.zeros(1, 1, dtype=torch.long, device="cpu") if groups is None else groups, alpha)
        if not self.n_tuning_:
            return offsets.expand(len(latent), -1).clone()
        fitted = self.plug_in(latent, features)[:, None]
        return fitted.add(fitted.abs(), alpha=_ROUNDING) + offsets.add(offsets.abs(), alpha=_ROUNDING)

    def warn_of_small_groups(self, cutoffs: Tensor, alpha: float) -> None:
        if alpha not in self._warned_levels and not is_muted() and bool(cutoffs.isinf().any()):
            self._warned_levels.add(alpha)
            warn(
                f"some cutoffs are infinite: alpha = {alpha:g} needs {rows_needed(alpha)} calibration subjects, and as "
                "many subjects' worth of rows in each group. Add subjects, merge groups or change alpha."
            )

    def _offset(self, group: int, alpha: float) -> float:
        if group not in self._residuals:
            return torch.inf
        residuals, weight_up_to = (each.numpy() for each in self._residuals[group])
        place = int(np.searchsorted(weight_up_to, (1 - alpha) * (weight_up_to[-1] + 1) * (1 - _ROUNDING)))
        return float(residuals[place]) if place < len(residuals) else torch.inf

    def _split(self, rows: Rows, own: Rows | None) -> tuple[Rows, Rows | None]:
        """A subject's rows must not be parted, so no rows are held out here."""
        if own is None and self.tune_fraction > 0:
            own = rows.take(torch.arange(0, device="cpu"))
        return super()._split(rows, own)

    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        if tuning is None:
            # The embedding then only names the latent points, and has no part in a cutoff.
            if self.embedding is not None and self.embedding_ is None:
                self.embedding_ = copy.deepcopy(self.embedding).fit(some_of(calibration.z))
            self._learn(None)
            self.gamma_ = self.lam_ = None
            nothing = Rows(calibration.z.index_select(0, torch.arange(1, device="cpu")), calibration.scores[:1] * 0)
            self.solve(self.regression_for(self.latent_of(nothing.z).clone(), nothing))
            residuals = calibration.scores
        else:
            # Subjects weigh alike in the fit too.
            keys = (
                np.random.default_rng(self.seed).exponential(size=len(tuning)) / subject_weights(tuning, False).numpy()
            )
            some = replace(tuning.take(torch.from_numpy(np.sort(keys.argsort()[:_FITTED_ROWS]))), groups=None)
            self.n_calibration_ = len(some)
            super()._fit(some, some)
            residuals = calibration.scores - self.plug_in(self.latent_of(calibration.z), calibration.features)
        weights, order = subject_weights(calibration, self.by_group), residuals.argsort(stable=True)
        groups = torch.zeros_like(order) if calibration.groups is None else calibration.groups
        order = order[groups[order].argsort(stable=True)]
        names, counts = groups.unique(return_counts=True)
        self._residuals = {
            name: (residuals[rows], weights[rows].cumsum(0))
            for name, rows in zip(names.tolist(), order.split(counts.tolist()), strict=True)
        }
        self._warned_levels = set()
        self.n_calibration_ = len(calibration if calibration.subjects is None else calibration.subjects.unique())

    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        cutoffs = self.cutoffs_in(self.latent_of(z), None if groups is None else groups[:, None], features, alpha)[:, 0]
        self.warn_of_small_groups(cutoffs, alpha)
        return cutoffs

    def _describe(self) -> list[str]:
        return super()._describe() if self.n_tuning_ else [f"{BUILT_FROM} its level alone"]

    def _guarantee(self) -> str:
        where = "overall" if self.layout_["groups"] is None else "in each group"
        aim = "recall" if self.by_group else "coverage"
        return f"{aim} at least {1 - self.alpha:g} {where}, for new subjects drawn like those that calibrated"

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"by_group": self.by_group}

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"residuals": [[name, *parts] for name, parts in self._residuals.items()]}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._residuals = {name: (residuals, weights) for name, residuals, weights in state["residuals"]}

    def __repr__(self) -> str:
        return f"PooledSpeedCP(alpha={self.alpha:g}, by_group={self.by_group})"


def subject_weights(rows: Rows, by_group: bool) -> Tensor:
    """(n,), which sum to 1 over each subject's rows, or ``by_group`` over those in each group."""
    weights = torch.ones(len(rows), dtype=torch.float64, device="cpu") if rows.weights is None else rows.weights
    if rows.subjects is None:
        return torch.ones_like(weights)
    unit = rows.subjects.unique(return_inverse=True)[1]
    if by_group and rows.groups is not None:
        unit = (rows.groups.unique(return_inverse=True)[1] * len(rows) + unit).unique(return_inverse=True)[1]
    return weights / unit.bincount(weights)[unit]
