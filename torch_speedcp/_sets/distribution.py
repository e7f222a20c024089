"""A regressor's whole predictive distribution, and p-values for any task.

The distribution is a conformal predictive system (Vovk et al., 2019). Half of the held-out rows teach a band around
the prediction, with a centre and a reach to each side. The other half calibrate: a target's position in its band
rises with the target, so the ranks of their positions give every quantile and the CDF at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator, layout_of
from torch_speedcp._calibrators.baselines.quantiles import RankedScores
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows, as_dense, require_finite, squeezed
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.learned.intervals.band import Band, Errors, learn_band
from torch_speedcp._sets.learned.samples import MAX_TUNING_ROWS, MIN_TRAINING_ROWS, at_most, why_unusable
from torch_speedcp._sets.learned.states import restored, state_of
from torch_speedcp._sets.rows import Examples, Predictions, by_row, is_ignored
from torch_speedcp._sets.scores import CQR, Scaled
from torch_speedcp._sets.splitting import one_row_of_each_subject, split
from torch_speedcp._sets.task_types.regression import Regression

_LEARNING_SHARE, _BAND_TAIL, _SHARED_REACH = 0.5, 0.2, 0.05
# Positions round differently in each batch, which must not part a value from a quantile that it ties with.
_TIES = 1e-9
_OWN_ROWS = (
    "calibration rows in the input's group, or in its combination of groups that overlap. Half of the held-out rows "
    "calibrate; add rows, or use fewer groups."
)


@dataclass(frozen=True)
class Distribution:
    """``ranked`` has each target's calibration positions by group. Too few rows leave no ``band``.

    The reach to each side is then the ``spread`` (t,) of the target's errors.
    """

    band: Band | None
    spread: Tensor
    ranked: list[RankedScores]

    @staticmethod
    def fit(task: Regression, parts: list[Examples], training: Examples | None, first: Calibrator) -> Distribution:
        """``parts`` are the held-out rows and any tuning rows, and ``first`` is a calibrator fitted on them."""
        rows, learning = parts[0], parts[1] if parts[1:] else None
        if getattr(first, "latent_groups", None) and learning is None and rows.target.isnan().any():
            raise ValueError("distribution=True with latent groups and missing targets needs tuning data; pass some")
        # These include the rows that tuned the calibrator, on which any latent groups were found.
        if learning is None and (
            halves := split(rows, max(_LEARNING_SHARE, first.tune_fraction), first.seed, first.alpha)
        ):
            rows, learning = map(rows.take, halves)
        band = None
        if learning is not None and len(learning) >= MIN_TUNING_ROWS:
            learning, more = at_most(learning, MAX_TUNING_ROWS, first.seed), None
            if (
                training
                and not why_unusable(training, learning)
                and training.target[0].numel() == learning.target[0].numel()
            ):
                more = _errors(task, training)
                more = more if int((~more.error.isnan()).any(1).sum()) >= MIN_TRAINING_ROWS else None
            band = learn_band(_errors(task, learning), more, [_BAND_TAIL] * 2, learning.subjects, first.seed)
        spread = _errors(task, rows).error.abs().nanmean(0)  # one factor on all positions changes no rank
        unranked = Distribution(band, spread.where(spread > 0, 1.0), [])
        table = Rows(
            rows.z, unranked.positions(task, rows, by_row(rows.target)[:, :, None])[:, :, 0], _cells(first, rows)
        )
        if rows.subjects is not None:
            table = one_row_of_each_subject(replace(table, subjects=rows.subjects), first.seed)
        cells: Any = table.groups
        ranked = [RankedScores.rank(each[~each.isnan()], cells[~each.isnan()])[0] for each in table.scores.T]
        return replace(unranked, ranked=ranked)

    def quantiles(self, task: Regression, first: Calibrator, rows: Predictions, levels: Any) -> Tensor:
        """(*prediction.shape, len(levels)). Of n positions, level τ takes the ⌈τ(n + 1)⌉-th."""
        levels, cells, found = checked_levels(levels), _cells(first, rows), []
        for ranked in self.ranked:
            start, stop = (each[:, None] for each in ranked.spans(cells))
            rank = levels * (stop - start + 1)
            rank = (rank - _TIES).ceil().long().where((rank > 1 - _TIES) | (levels >= 0.5), 0)
            found.append(ranked.pick(start + rank - 1, start, stop))
        position, (centre, below, above) = torch.stack(found, 1), self._band(task, rows)
        if position.isinf().any():
            warn(f"some quantiles are infinite, or at the bounds: a level τ needs 1/min(τ, 1 − τ) − 1 {_OWN_ROWS}")
        values = centre + (position + _TIES / 2) * below.where(position + _TIES / 2 < 0, above)
        return values.clamp(*task.bounds).reshape(*task.point(rows.output.double()).shape, len(levels))

    def cdf(self, task: Regression, first: Calibrator, rows: Predictions, values: Any) -> Tensor:
        """The share of n + 1 positions that are at most each value's."""
        given, shape = as_dense(values, "values").double(), task.point(rows.output.double()).shape
        given = (
            given.expand(shape) if getattr(values, "ndim", 0) == 0 and not isinstance(values, list | tuple) else given
        )
        if squeezed(shape) not in (squeezed(given.shape), squeezed(given.shape[:-1])) or len(given) != len(rows):
            raise ValueError(
                f"values has shape {tuple(given.shape)}; pass one number, or the predictions' shape {tuple(shape)}, "
                "perhaps with a last axis of several values for each"
            )
        table = given.reshape(len(rows), len(self.ranked), -1 if len(rows) else 0)
        position, cells, shares = (
            self.positions(task, rows, table) + _TIES,
            _cells(first, rows),
            torch.empty_like(table),
        )
        for cell in cells.unique():
            chosen = cells == cell
            for number, ranked in enumerate(self.ranked):
                if not len(own := ranked.scores[ranked.labels == cell]):
                    warn(f"cdf is 0 throughout for some inputs, since there are no {_OWN_ROWS}")
                ranks = torch.searchsorted(own, position[chosen, number], right=True)
                shares[chosen, number] = ranks.double() / (len(own) + 1)
        shares = shares.masked_fill(table < task.bounds[0], 0).masked_fill(table >= task.bounds[1], 1)
        return shares.masked_fill(table.isnan(), torch.nan).reshape(given.shape)

    def positions(self, task: Regression, rows: Predictions, values: Tensor) -> Tensor:
        """Of ``values`` (m, t, k) in their bands: 0 at the centre, and about ±1 at the edges."""
        centre, below, above = self._band(task, rows)
        return (values - centre) / below.where(values < centre, above)

    def state_dict(self) -> dict[str, Any]:
        return {"band": state_of(self.band), "spread": self.spread, "ranked": list(map(state_of, self.ranked))}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Distribution:
        return Distribution(
            restored(Band, state["band"]), state["spread"], [RankedScores(**each) for each in state["ranked"]]
        )

    def _band(self, task: Regression, rows: Predictions) -> tuple[Tensor, Tensor, Tensor]:
        """The centre and both reaches, each (m, t, 1)."""
        require_finite(rows.output, "the model's output")
        prediction, unit = _prediction_and_unit(task, rows)
        centre, below, above = self.band(rows.z, prediction) if self.band else (prediction, self.spread, self.spread)
        below, above = ((reach + _SHARED_REACH * (below + above)) * unit for reach in (below, above))
        return (prediction + (centre - prediction) * unit)[:, :, None], below[:, :, None], above[:, :, None]


def checked_levels(levels: Any) -> Tensor:
    values = as_dense(levels, "levels")
    if values.ndim != 1 or len(values) == 0 or not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"levels must be a list of numbers strictly between 0 and 1, such as [0.1, 0.5], not {levels!r}"
        )
    return values.double() if values.dtype == torch.float64 else values.double().round(decimals=7)


def _prediction_and_unit(task: Regression, rows: Predictions) -> tuple[Tensor, Tensor]:
    """Both (m, t). The unit of an error is the model's own spread, if it gives one."""
    output = rows.output.double()
    prediction = task.point(output)
    unit = torch.ones_like(prediction)
    if type(task.score) in (Scaled, CQR):
        lower, upper = task.score.interval(output, unit * (type(task.score) is Scaled))
        unit = (upper - lower).maximum(1e-6 * prediction.abs()).clamp(min=1e-30)
    return by_row(prediction), by_row(unit)


def _errors(task: Regression, rows: Examples) -> Errors:
    prediction, unit = _prediction_and_unit(task, rows)
    target = by_row(rows.target)
    missing = is_ignored(target, task.ignore_index) | ~target.isfinite()
    return Errors(rows.z, prediction, (target.double().masked_fill(missing, torch.nan) - prediction) / unit)


def _cells(first: Any, rows: Predictions) -> Tensor:
    """Each row's group (m,). Where groups overlap, each combination of them is one."""
    own = layout_of(rows.z, rows.groups, None)
    first.require_layout({name: own[name] for name in ("z", "groups")})
    groups = (
        first.all_groups(first.latent_of(rows.z), rows.groups) if getattr(first, "latent_groups", None) else rows.groups
    )
    if groups is None:
        return torch.zeros(len(rows), dtype=torch.long, device="cpu")
    codes = torch.from_numpy(
        fitting_generator(0, "cells").integers(2**62, size=groups.shape[-1] if groups.ndim == 2 else 0)
    )
    return groups if groups.ndim == 1 else (groups * codes).sum(1)
