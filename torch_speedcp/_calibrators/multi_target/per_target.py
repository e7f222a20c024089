"""One calibrator for each column of scores, fitted and asked together."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.inputs import Rows, features_of
from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.levels import levels, rows_needed
from torch_speedcp._calibrators.multi_target.shared_cutoffs import SharedCutoffs
from torch_speedcp._calibrators.multi_target.shared_fit import fit_together
from torch_speedcp._calibrators.per_label_cutoffs import label_cutoffs
from torch_speedcp._calibrators.pooled import PooledSpeedCP
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.progress import Advance, stage, watched_by

_SECONDS_BEFORE_A_BAR = 1


class PerTarget:
    """Each of the ``calibrators`` keeps its own guarantee."""

    def __init__(self, calibrators: list[Calibrator]) -> None:
        self.calibrators = calibrators
        self._shared: tuple[list[Any], list[tuple[list[int], SharedCutoffs]], list[int]] = [], [], []

    def __reduce__(self) -> tuple[Any, ...]:
        return PerTarget, (self.calibrators,)

    @staticmethod
    def fit(
        template: Calibrator, alphas: Sequence[float], calibration: Rows, tuning: Rows | None, progress: bool
    ) -> PerTarget:
        """Copies of ``template``, at each column's α. Without ``tuning`` rows they hold out their own."""
        for number in calibration.scores.isnan().all(0).nonzero()[:, 0].tolist():
            raise ValueError(f"no calibration row has the target in column {number}; add rows that have that target")
        with watched_by(_bar if progress else None):
            fitted = fit_together(template, alphas, calibration, tuning)
            others = [number for number in range(len(alphas)) if number not in fitted]
            with stage("Calibrating each target", len(others) * (len(others) > 1)) as advance:
                for number in others:
                    rows, calibrator = calibration.column(number), copy.copy(template)
                    calibrator.alpha = alphas[number]
                    fitted[number] = calibrator.fit_checked(rows, None if tuning is None else tuning.column(number))
                    advance(1)
        return PerTarget([fitted[number] for number in range(len(alphas))]).prepared()

    def prepared(self) -> PerTarget:
        """With all that the first request at the calibrators' own levels would have to build."""
        shared, others = self._by_projection()
        for number in others:
            self.calibrators[number].prepare()
        for _, together in shared:
            together.prepare()
        return self

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
    ) -> tuple[Tensor, Tensor]:
        """The cutoffs (L, m, t) at the levels ``alphas`` (L, t), and the first calibrator's latent points (m, k).

        The arguments are as ``check_points`` returns them. A row has one draw for all of its levels.
        """
        for calibrator in self.calibrators:
            if calibrator.draws_.stream != stream:
                calibrator.use_stream(stream)
        first = self.calibrators[0]
        if z.shape[0] == len(alphas) == len(self.calibrators) == 1 and type(first) is SpeedCP and not first.group_alpha:
            own, alpha = features_of(features, 0), alphas[0][0]
            first.require_layout(layout_of(z, groups, own))
            drawn = randomize and first.n_calibration_ >= rows_needed(alpha)
            cutoff, points = first.lone_cutoff(z, groups, own, alpha, drawn)
            return torch.from_numpy(cutoff.reshape(1, 1, 1)), points
        shared, others = self._by_projection() if z.shape[0] else ([], list(range(len(self.calibrators))))
        cutoffs, latent = np.empty((len(alphas), z.shape[0], len(self.calibrators))), None
        for members, together in shared:
            together.calibrators[0].require_layout(layout_of(z, groups, features_of(features, 0)))
            whole = len(members) == len(self.calibrators)
            own = features if whole or features is None or features.ndim == 2 else features[:, members]
            wanted = alphas if whole else [[each[number] for number in members] for each in alphas]
            found, points = together.cutoffs(z, groups, own, wanted, randomize)
            cutoffs[:, :, slice(None) if whole else members] = found.swapaxes(1, 2)
            latent = points if members[0] == 0 else latent
        for number in others:
            calibrator, own = self.calibrators[number], features_of(features, number)
            if isinstance(calibrator, PooledSpeedCP) and len(z):
                calibrator.require_layout(layout_of(z, groups, own))
                points = calibrator.latent_of(z)
                latent = points if number == 0 else latent
                for level, alpha in enumerate(each[number] for each in alphas):
                    pooled = calibrator.cutoffs_in(points, None if groups is None else groups[:, None], own, alpha)
                    calibrator.warn_of_small_groups(pooled, alpha)
                    cutoffs[level, :, number] = pooled[:, 0]
                continue
            share = calibrator.draw(z) if randomize and len(alphas) > 1 else None
            for level, alpha in enumerate(each[number] for each in alphas):
                # With so few rows a draw would give some inputs a finite bound that no data supports.
                drawn = randomize and calibrator.n_calibration_ >= rows_needed(alpha)
                u = None
                if drawn and share is not None:
                    u = share - levels(alpha, getattr(calibrator, "group_alpha", None), groups, len(z))
                cutoffs[level, :, number] = calibrator.cutoff(z, groups, own, u, alpha=alpha, randomize=drawn)
        return torch.from_numpy(cutoffs), self.calibrators[0].transform(z) if latent is None else latent

    def label_cutoffs(
        self,
        z: Tensor,
        features: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        counts: Tensor,
        alphas: list[float],
        randomize: bool,
        stream: int,
    ) -> tuple[Tensor, Tensor]:
        """The cutoffs (L, m, C) of each point in each of the groups ``labels``, and the latent points.

        ``labels`` is (C,), or for pooled rows also (m, C). ``scores`` (m, C) and ``counts`` (C,) are theirs.
        """
        first = self.calibrators[0]
        first.use_stream(stream)
        if not isinstance(first, PooledSpeedCP):
            return label_cutoffs(first, z, features, scores, labels, counts, alphas, randomize), first.transform(z)
        first.require_layout({"features": None if features is None else features.shape[1]})
        latent = first.transform(z)
        return torch.stack([first.cutoffs_in(latent, torch.atleast_2d(labels), features, a) for a in alphas]), latent

    def _by_projection(self) -> tuple[list[tuple[list[int], SharedCutoffs]], list[int]]:
        """The shared with their members' numbers, and the numbers of the calibrators that are of another kind."""
        # The list is public, so a calibrator may have been replaced or fitted again, which gives it a new layout.
        known, shared, others = self._shared
        current = [*self.calibrators, *(each.layout_ for each in self.calibrators)]
        if len(known) != len(current) or not all(map(operator.is_, known, current)):
            found, others = dict[object, dict[int, SpeedCP]](), []
            for number, calibrator in enumerate(self.calibrators):
                if type(calibrator) is SpeedCP and calibrator.n_calibration_:
                    found.setdefault(_projection_of(calibrator), {})[number] = calibrator
                else:
                    others.append(number)
            shared = [(list(members), SharedCutoffs(list(members.values()))) for members in found.values()]
            self._shared = current, shared, others
        return shared, others


def _projection_of(calibrator: Calibrator) -> object:
    """Equal for calibrators that take the same inputs to the same latent points."""
    embedding, layout = calibrator.embedding_, tuple(calibrator.layout_.items())
    if type(embedding) is PCA:
        return layout, embedding.mean_.numpy().tobytes(), embedding.projection_.numpy().tobytes()
    return layout, id(embedding)


@contextmanager
def _bar(name: str, total: float) -> Iterator[Advance]:
    """Only a stage that turns out to be long shows a bar."""
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with tqdm(desc=name, total=total, bar_format=layout, delay=_SECONDS_BEFORE_A_BAR, leave=False) as bar:
        yield lambda done: bar.update(max(0, min(done, total - bar.n)))
