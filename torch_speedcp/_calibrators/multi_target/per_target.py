"""The rule of a fit: one calibrator for each column of scores."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, features_of
from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.multi_target.shared_cutoffs import SharedCutoffs
from torch_speedcp._calibrators.multi_target.shared_fit import fit_together
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.progress import Advance, stage, watched_by

_SECONDS_BEFORE_A_BAR = 1


class _Grouping(NamedTuple):
    """The columns that are asked together, each set with what answers for it, and those that are asked alone."""

    together: list[tuple[list[int], SharedCutoffs]]
    alone: list[int]


class PerTarget:
    """A ``Rule`` in which each of the ``calibrators`` answers for one column, and keeps its own guarantee."""

    def __init__(self, calibrators: list[Calibrator]) -> None:
        self.calibrators = calibrators
        #: A grouping, after the objects that it was made for. They are replaced as one, since threads share them.
        self._cache: tuple[list[object], _Grouping] = ([], _Grouping([], []))

    def __reduce__(self) -> tuple[type[PerTarget], tuple[list[Calibrator]]]:
        return PerTarget, (self.calibrators,)

    @staticmethod
    def fit(
        template: Calibrator, alphas: Sequence[float], calibration: Rows, tuning: Rows | None, progress: bool
    ) -> PerTarget:
        """Fit a copy of ``template`` at each column's α. Without ``tuning`` rows, each holds out its own."""
        _require_rows_for_each_column(calibration)
        with watched_by(_bar if progress else None):
            fitted = fit_together(template, alphas, calibration, tuning)
            remaining = [column for column in range(len(alphas)) if column not in fitted]
            with stage("Calibrating each target", len(remaining) if len(remaining) > 1 else 0) as advance:
                for column in remaining:
                    calibrator = copy.copy(template)
                    calibrator.alpha = alphas[column]
                    column_tuning = None if tuning is None else tuning.column(column)
                    fitted[column] = calibrator._fit_checked(calibration.column(column), column_tuning)
                    advance(1)
        return PerTarget([fitted[column] for column in range(len(alphas))]).prepared()

    def with_own_draws(self, stream: int, position: int = 0) -> PerTarget:
        """Return a rule with the same fits, whose draws start at ``position`` of ``stream`` and leave these alone."""
        twins = [copy.copy(calibrator) for calibrator in self.calibrators]
        for twin in twins:
            twin._draws = Draws(twin.seed, stream, position, twin._draws.knots)
        return PerTarget(twins)

    def prepared(self) -> PerTarget:
        """Build all that the first request at the calibrators' own levels would have to, and return this rule."""
        grouping = self._by_projection()
        for column in grouping.alone:
            self.calibrators[column]._prepare()
        for _, shared in grouping.together:
            shared.prepare()
        return self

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
        """See ``Rule.cutoffs``."""
        for calibrator in self.calibrators:
            calibrator.use_stream(stream)
        if len(self.calibrators) > 1:
            return self._cutoffs_of_several(z, groups, features, alphas, randomize)
        (calibrator,) = self.calibrators
        levels = [alpha for (alpha,) in alphas]
        if candidates is not None:
            return calibrator._candidate_cutoffs(z, candidates, features, levels, randomize)
        return calibrator._cutoffs(z, groups, features_of(features, 0), levels, randomize)

    def _cutoffs_of_several(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
    ) -> Cutoffs:
        """Return the cutoffs of all columns. Calibrators that share a projection are solved together."""
        n_rows = z.shape[0]
        n_columns = len(self.calibrators)
        grouping = self._by_projection() if n_rows else _Grouping([], list(range(n_columns)))
        values = np.empty((len(alphas), n_rows, n_columns))
        latent_by_column = {}

        for columns, shared in grouping.together:
            self.calibrators[columns[0]]._require_layout(layout_of(z, groups, features_of(features, 0)))
            if len(columns) == n_columns:
                cutoffs, latent = shared.cutoffs(z, groups, features, alphas, randomize)
                values[:] = cutoffs.swapaxes(1, 2)
            else:
                their_features = features if features is None or features.ndim == 2 else features[:, columns]
                their_alphas = [[level[column] for column in columns] for level in alphas]
                cutoffs, latent = shared.cutoffs(z, groups, their_features, their_alphas, randomize)
                values[:, :, columns] = cutoffs.swapaxes(1, 2)
            latent_by_column[columns[0]] = latent

        for column in grouping.alone:
            levels = [level[column] for level in alphas]
            answer = self.calibrators[column]._cutoffs(z, groups, features_of(features, column), levels, randomize)
            values[:, :, column] = answer.values[:, :, 0].numpy()
            latent_by_column[column] = answer.latent
        return Cutoffs(torch.from_numpy(values), latent_by_column[0])

    def _by_projection(self) -> _Grouping:
        """Group the exact calibrators that use the same projection, since they can share their work."""
        # The list is public, so a calibrator may have been replaced or fitted again, which gives it a new layout.
        current: list[object] = [*self.calibrators, *(calibrator._layout for calibrator in self.calibrators)]
        known, grouping = self._cache
        if len(known) == len(current) and all(map(operator.is_, known, current)):
            return grouping

        columns_by_projection: dict[object, list[int]] = {}
        grouping = _Grouping(together=[], alone=[])
        for column, calibrator in enumerate(self.calibrators):
            if len(self.calibrators) > 1 and calibrator._follows_paths and calibrator.n_calibration_:
                columns_by_projection.setdefault(_projection_of(calibrator), []).append(column)
            else:
                grouping.alone.append(column)
        for columns in columns_by_projection.values():
            members = [cast(SpeedCP, self.calibrators[column]) for column in columns]
            grouping.together.append((columns, SharedCutoffs(members)))
        self._cache = (current, grouping)
        return grouping


def _require_rows_for_each_column(table: Rows) -> None:
    is_empty = table.scores.isnan().all(0)
    if is_empty.any():
        column = int(is_empty.nonzero()[0])
        raise ValueError(f"no calibration row has the target in column {column}; add rows that have that target")


def _projection_of(calibrator: Calibrator) -> object:
    """Return a key that is equal for calibrators that take the same inputs to the same latent points."""
    embedding = calibrator.embedding_
    layout = tuple(calibrator._layout.items())
    if type(embedding) is PCA:
        return layout, embedding.mean_.numpy().tobytes(), embedding.projection_.numpy().tobytes()
    return layout, id(embedding)


@contextmanager
def _bar(name: str, total: float) -> Iterator[Advance]:
    """Show a progress bar, but only once a stage turns out to be long."""
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with tqdm(desc=name, total=total, bar_format=layout, delay=_SECONDS_BEFORE_A_BAR, leave=False) as bar:
        yield lambda done: bar.update(max(0, min(done, total - bar.n)))
