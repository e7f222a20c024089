"""What every calibrator shares: the tuning split, the embedding, the draws and the stored state.

The public classes show only their documented members. So a method that begins with an underscore may still be meant
for the rest of this package, and is then listed in ``pyproject.toml``.
"""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs
from torch_speedcp._calibrators.descriptions import (
    GroupSize,
    group_lines,
    method_and_rows,
    named_group,
    percent,
    where_it_holds,
)
from torch_speedcp._calibrators.draws import Draws, some_of
from torch_speedcp._calibrators.group_names import names_of, remember
from torch_speedcp._calibrators.inputs import (
    Rows,
    check_count,
    check_number,
    check_points,
    check_rows,
    column_names,
    in_order,
)
from torch_speedcp._calibrators.latent.conversion import (
    PCA,
    Embedding,
    as_embedding,
    embedding_from_state,
    embedding_state,
    holds_own_code,
)
from torch_speedcp._calibrators.latent.svd import project
from torch_speedcp._calibrators.latent_groups import LatentGroups
from torch_speedcp._calibrators.levels import levels, rows_needed
from torch_speedcp._calibrators.splitting import random_split
from torch_speedcp._calibrators.version_1 import calibrator_pickle
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import CalibrationWarning, warn  # noqa: F401  (earlier releases defined it here)
from torch_speedcp._solver.kernels import KernelFunction
from torch_speedcp._storage.conversion import as_builtins

MAX_ROWS = 1_000_000
MIN_TUNING_ROWS = 30
_ARGUMENTS = ("z", "scores", "groups", "features")
_PAIRS_AT_ONCE = 1 << 14


class Calibrator(ABC):
    """Takes the nonconformity scores of held-out points, and gives each test point a cutoff.

    It is the base class of ``SpeedCP`` and of the baselines. Whatever a calibrator learns, it learns on tuning rows
    that do not calibrate, so that its guarantee holds.

    Example:
        >>> import torch
        >>> from torch_speedcp import Calibrator
        >>> from torch_speedcp.baselines import SplitCP
        >>> calibrator = SplitCP(alpha=0.1).fit(torch.zeros(99, 1), torch.arange(1.0, 100.0))
        >>> Calibrator.from_state_dict(calibrator.state_dict()).cutoff(torch.zeros(1, 1)).tolist()
        [90.0]
    """

    _kinds: ClassVar[dict[str, type[Calibrator]]] = {}
    _kind: ClassVar[str]
    #: Whether ``features`` have any part in a cutoff.
    _uses_features: ClassVar[bool] = True
    #: Whether the method is a quantile of transformed scores, which can be taken over all rows of each subject.
    _is_a_quantile: ClassVar[bool] = False
    #: What a layer calls the groups that it made, such as classes, by their numbers. It is for words only.
    _layers_group_names: dict[int, str] | None = None

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            Calibrator._kinds[kind] = cls

    def __init__(self, *, alpha: float, embedding: Any, tune_fraction: float, randomize: bool, seed: int) -> None:
        self.alpha = check_number(alpha, "alpha", 0, 1)
        self.embedding = as_embedding(embedding)
        self.tune_fraction = check_number(tune_fraction, "tune_fraction", 0, 1, include_low=True)
        self.randomize = bool(randomize)
        self.seed = check_count(seed, "seed", 0)
        self.embedding_: Embedding | None = None
        self.n_calibration_ = 0
        self.n_tuning_ = 0
        self._tuned_on_calibration = False
        self._layout: dict[str, int | None] = {}
        self._columns: dict[str, list[str]] = {}
        self._group_names: list[str] = []
        self._draws = Draws(self.seed)
        self._latent_groups: LatentGroups | None = None

    def fit(
        self, z: Any, scores: Any, groups: Any = None, features: Any = None, *, tuning: Sequence[Any] | None = None
    ) -> Self:
        """Calibrate on held-out points. A call that raises leaves the earlier fit as it was.

        Args:
            z: the embeddings, (n, p).
            scores: the nonconformity scores, (n,).
            groups: numbers, strings, categories or dates (n,), or 0/1 memberships (n, g) of groups that may overlap.
            features: linear features, (n, f).
            tuning: ``(z, scores[, groups[, features]])`` of other rows to learn on, in place of ``tune_fraction``.

        Returns:
            This calibrator.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> SpeedCP().fit(torch.randn(200, 2), torch.rand(200)).n_calibration_
            140
        """
        rows = check_rows(z, scores, groups, features)
        names = column_names(z=z, groups=groups, features=features)
        tuning_rows = None
        if tuning is not None:
            if not isinstance(tuning, tuple | list) or not 2 <= len(tuning) <= 4:
                raise ValueError("tuning must be a tuple (z, scores[, groups[, features]])")
            ordered = [in_order(value, names.get(name), name) for name, value in zip(_ARGUMENTS, tuning, strict=False)]
            tuning_rows = check_rows(*ordered, prefix="tuning ")
        self._fit_checked(rows, tuning_rows)
        self._columns = names
        self._prepare()
        return self

    def cutoff(
        self,
        z: Any,
        groups: Any = None,
        features: Any = None,
        u: Any = None,
        *,
        alpha: float | None = None,
        randomize: bool | None = None,
    ) -> Tensor:
        """Return the largest score that each test point's set admits.

        Args:
            z, groups, features: m test points, in the form that ``fit`` was given.
            u: one value in [−α, 1−α] for each row, in place of the random draws.
            alpha, randomize: replace the calibrator's own for this call.

        Returns:
            The cutoffs (m,), as CPU float64.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> calibrator = SpeedCP().fit(torch.randn(200, 2), torch.rand(200))
            >>> calibrator.cutoff(torch.zeros(3, 2), alpha=0.2).shape
            torch.Size([3])
        """
        self._require_fit()
        z, groups, features = check_points(
            in_order(z, self._columns.get("z"), "z"),
            in_order(groups, self._columns.get("groups"), "groups"),
            in_order(features, self._columns.get("features"), "features"),
        )
        alpha = self.alpha if alpha is None else check_number(alpha, "alpha", 0, 1)
        if len(z) == 0:
            return torch.empty(0, dtype=torch.float64, device="cpu")
        self._require_layout(layout_of(z, groups, features))
        return self._cutoff(z, groups, features, u, alpha, self.randomize if randomize is None else randomize)

    def transform(self, z: Any) -> Tensor:
        """Return the latent points on which this calibrator measures distance.

        Args:
            z: embeddings, (m, p).

        Returns:
            The latent points (m, k), as CPU float64.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> from torch_speedcp.embeddings import PCA
            >>> SpeedCP(embedding=PCA(2)).fit(torch.randn(200, 5), torch.rand(200)).transform(torch.ones(1, 5)).shape
            torch.Size([1, 2])
        """
        self._require_fit()
        z, _, _ = check_points(in_order(z, self._columns.get("z"), "z"), None, None)
        self._require_layout({"z": z.shape[1]})
        return self._latent_of(z)

    def summary(self) -> str:
        """Say what is guaranteed, how large the cutoffs are, which groups are short of rows, and what was chosen.

        Returns:
            A few lines of text.

        Example:
            >>> import torch
            >>> from torch_speedcp.baselines import SplitCP
            >>> print(SplitCP().fit(torch.randn(50, 2), torch.rand(50)).summary())  # doctest: +ELLIPSIS
            method: SplitCP...
        """
        self._require_fit()
        method, *details = self._description()
        lines = [method, f"guarantee: {self._guarantee()}"]
        lines += [f"caveat: {caveat}" for caveat in self._caveats()]
        cutoffs = self._cutoffs_of_calibration_rows()
        if cutoffs is not None:
            low, high = np.quantile(cutoffs.numpy(), [0.1, 0.9], method="nearest")
            span = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"from {low:.3g} to {high:.3g}"
            lines.append(f"cutoffs: {span} for most calibration rows")
        lines += group_lines(self._group_sizes(), self._group_in_words, self._unit, "cutoffs there may be infinite")
        return "\n".join(lines + details)

    def use_stream(self, stream: int) -> None:
        """Switch to the draws of another process, so that processes do not repeat one another's.

        Args:
            stream: the number of the process, such as its rank.

        Example:
            >>> from torch_speedcp import SpeedCP
            >>> SpeedCP().use_stream(1)
        """
        if stream != self._draws.stream:
            self._draws = self._draws.on_stream(check_count(stream, "stream", 0))

    def state_dict(self) -> dict[str, Any]:
        """Return the fitted calibrator in a form that ``torch.load(weights_only=True)`` can read.

        Returns:
            Tensors and builtins, for ``from_state_dict``.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> SpeedCP().fit(torch.randn(200, 2), torch.rand(200)).state_dict()["kind"]
            'speedcp'
        """
        self._require_fit()
        state = {
            **self._unfitted_state(),
            "fitted_embedding": embedding_state(self.embedding_),
            "rows": [self.n_calibration_, self.n_tuning_],
            "tuned_on_calibration": self._tuned_on_calibration,
            "layout": dict(self._layout),
            "columns": self._columns,
            "group_names": self._group_names,
            "draws": self._draws.state_dict(),
            "fit": self._state(),
        }
        return as_builtins(state)

    @staticmethod
    def from_state_dict(state: dict[str, Any], *, kernel: Any = None, embedding: Any = None) -> Calibrator:
        """Rebuild a fitted calibrator.

        Args:
            state: what ``state_dict`` returned.
            kernel, embedding: your own kernel function or fitted embedding, if one was used. Code is never stored.

        Returns:
            A calibrator of the class that was stored.

        Example:
            >>> import torch
            >>> from torch_speedcp import Calibrator, SpeedCP
            >>> state = SpeedCP().fit(torch.randn(200, 2), torch.rand(200)).state_dict()
            >>> Calibrator.from_state_dict(state).n_tuning_
            60
        """
        version = state.get("format_version")
        if version not in range(1, FORMAT_VERSION + 1) or state.get("kind") not in Calibrator._kinds:
            raise ValueError(
                f"this state has format version {version!r} and kind {state.get('kind')!r}, but "
                f"this release reads up to version {FORMAT_VERSION} of {sorted(Calibrator._kinds)}; "
                "upgrade torch_speedcp"
            )
        calibrator = Calibrator._kinds[state["kind"]]._from_settings(state["settings"], kernel)
        calibrator.embedding = embedding_from_state(state["embedding"], embedding)
        calibrator.embedding_ = embedding_from_state(state["fitted_embedding"], embedding)
        calibrator._adopt(state)
        return calibrator

    # What a method must provide.

    @abstractmethod
    def _learns(self) -> bool:
        """Return whether the method itself, apart from the embedding, needs tuning rows."""

    @abstractmethod
    def _learn(self, tuning: Rows | None) -> None:
        """Learn what must not depend on the calibration rows. ``tuning`` is None if none are needed or too few exist.

        This and ``_calibrate`` assign their attributes and never change one in place, since copies share them.
        """

    @abstractmethod
    def _calibrate(self, rows: Rows) -> None:
        """Calibrate on ``rows``, whose ``z`` are latent points, with what was learned."""

    @abstractmethod
    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        """Return the cutoffs (m,) of one or more checked test points."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Return the constructor's arguments as builtins, without the embedding."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Return what was fitted, as tensors and builtins."""

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None:
        """Adopt what ``_state`` returned."""

    # Facts that the package asks for, in place of a calibrator's class.

    @property
    def _group_alpha(self) -> dict[int, float] | None:
        """The groups that have a level of their own."""
        return None

    @property
    def _wanted_latent_groups(self) -> int | str | None:
        """The number of clusters to find in the latent space, "dominant", or None."""
        return None

    @property
    def _has_latent_groups(self) -> bool:
        return self._wanted_latent_groups is not None

    @property
    def _user_kernel(self) -> KernelFunction | None:
        """The kernel, which a stored state leaves out if it is the user's own code."""
        return None

    @property
    def _follows_paths(self) -> bool:
        """Whether this is ``SpeedCP`` itself, whose fit the package may use without calling ``cutoff``."""
        return False

    @property
    def _can_be_pooled(self) -> bool:
        # A user's subclass may have its own ``cutoff``, which pooling would pass over.
        return self._is_a_quantile and type(self) is Calibrator._kinds[self._kind]

    @property
    def _adapts(self) -> bool:
        """Whether the fitted cutoffs follow the embedding."""
        return self.n_tuning_ > 0

    def _needs_tuning_rows(self) -> bool:
        return self._learns() or not (self.embedding is None or self.embedding.fitted)

    def _may_draw(self, alpha: float) -> bool:
        """Return whether enough rows calibrate for a randomised cutoff at ``alpha``.

        With fewer, a draw would give some inputs a finite bound that no data supports.
        """
        return self.n_calibration_ >= rows_needed(alpha)

    def _calibration_rows(self) -> Rows | None:
        """Return the calibration rows, with latent points as ``z`` and all groups, if the method keeps them."""
        return None

    def _group_labels(self) -> Tensor | None:
        """Return the calibration rows' groups in any order, if there are groups and the method keeps them."""
        rows = self._calibration_rows()
        return None if rows is None else rows.groups

    def _covered_in_sample(self, rows: Rows) -> Tensor | None:
        """Return whether each row that calibrated lies under the fit, if the method can tell at little cost.

        ``rows`` are those that the fit was given.
        """
        return None

    def _groups_of_tuning_rows(self, tuning: Rows) -> Tensor | None:
        """Return the groups that the ``tuning`` rows would have in a pooled fit."""
        return tuning.groups

    # Unfitted variants.

    def _replaced(self, changes: dict[str, Any]) -> Self:
        """Return an unfitted calibrator of this kind, with some settings changed."""
        names = inspect.signature(type(self)).parameters.keys()
        unknown = sorted(changes.keys() - names)
        if unknown:
            raise ValueError(f"{type(self).__name__} has no setting {unknown[0]}; leave it out, or use SpeedCP")
        settings = self._settings()
        if "embedding" in names:
            settings["embedding"] = self.embedding
        return self._from_settings(settings | changes, self._user_kernel)

    def _with_tuning(self, *, slopes: bool = True, stiffness: float = 1.0) -> Self:
        """Return a copy that learns no slopes unless ``slopes``, and is smoother by the factor ``stiffness``.

        These are hints, which only ``SpeedCP`` has a use for.
        """
        return self

    def _with_landmarks(self, count: int | None) -> Self:
        """Return a copy whose kernel, if it has one, is of rank ``count``, or the full kernel for None."""
        return self

    def _for_latent_points(self) -> Self:
        """Return an unfitted copy that takes latent points as they are, and finds no groups among them."""
        twin = copy.copy(self)
        twin.embedding = None
        return twin

    # Fitting.

    def _fit_checked(self, rows: Rows, tuning: Rows | None) -> Self:
        """Fit a copy and then take over its attributes, so that an error leaves this calibrator as it was."""
        trial, calibration, tuning = self._prepared(rows, tuning)
        trial._fit(calibration, tuning)
        self.__dict__ = trial.__dict__
        return self

    def _prepared(self, rows: Rows, tuning: Rows | None) -> tuple[Self, Rows, Rows | None]:
        """Return a copy with all that does not depend on the scores, and the rows that calibrate and that tune."""
        if len(rows) > MAX_ROWS and rows.subjects is None:
            raise ValueError(f"z has {len(rows):,} rows, past the limit of {MAX_ROWS:,}; pass a random subsample")
        trial = copy.copy(self)
        trial._layout = layout_of(rows.z, rows.groups, rows.features)
        trial._group_names = names_of(rows.groups)
        trial._check(rows)
        calibration, tuning = trial._split(rows, tuning)
        trial.n_calibration_ = len(calibration)
        trial.n_tuning_ = 0 if tuning is None else len(tuning)
        trial._tuned_on_calibration = tuning is calibration
        trial.embedding_ = self._embedding_fitted_on(tuning)
        trial._draws = Draws.for_rows_like(self.seed, trial._draw_keys(some_of(calibration.z)))
        return trial, calibration, tuning

    def _check(self, rows: Rows) -> None:  # noqa: B027
        """Refuse rows that the method cannot take, before any work is done."""

    def _split(self, rows: Rows, tuning: Rows | None) -> tuple[Rows, Rows | None]:
        """Return the rows that calibrate and those that tune, which are held out unless ``tuning`` is given."""
        if tuning is not None:
            self._require_layout(layout_of(tuning.z, tuning.groups, tuning.features), "tuning ")
        if not self._needs_tuning_rows():
            return rows, None

        if tuning is not None:
            calibration = rows
        elif self.tune_fraction == 0:
            calibration = tuning = rows
        else:
            split = random_split(torch.arange(len(rows), device="cpu"), self.tune_fraction, self.seed, self.alpha)
            calibration = rows.take(split.calibration)
            tuning = rows.take(split.tuning)

        if len(tuning) < MIN_TUNING_ROWS:
            warn(
                f"{len(tuning)} rows are too few to tune on ({MIN_TUNING_ROWS} are needed), so the kernel or other "
                "learned term is dropped. Coverage still holds; add rows for cutoffs that adapt."
            )
            return rows, None
        return calibration, tuning

    def _embedding_fitted_on(self, tuning: Rows | None) -> Embedding | None:
        embedding = copy.deepcopy(self.embedding)
        if embedding is None or embedding.fitted:
            return embedding
        return None if tuning is None else embedding.fit(tuning.z)

    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        self._learn(tuning)
        self._calibrate(self._in_latent_space(calibration))

    def _prepare(self) -> None:  # noqa: B027
        """Build now what the first request would have to."""

    # Points.

    def _latent_of(self, z: Tensor) -> Tensor:
        """Return the latent points of embeddings that are checked already."""
        if self.embedding_ is None:
            return z.to_dense().double()
        if type(self.embedding_) is PCA and z.shape[1] == self.embedding_.mean_.shape[0]:
            return project(z, self.embedding_.mean_, self.embedding_.projection_)
        return self.embedding_.transform(z)

    def _in_latent_space(self, rows: Rows) -> Rows:
        """Return the rows with latent points as ``z``, which share no memory with the caller's array."""
        return replace(rows, z=self._latent_of(rows.z).clone())

    def _all_groups(self, latent: Tensor, groups: Tensor | None) -> Tensor | None:
        """Return the user's groups together with any latent ones."""
        if self._latent_groups is None:
            return groups
        return self._latent_groups.joined_with(latent, groups)

    def _draw_keys(self, z: Tensor) -> Tensor:
        """Return the content of each row that its draws depend on: the latent points, where those are cheaper."""
        return z if self.embedding_ is None else self._latent_of(z)

    def _draw(self, z: Tensor) -> Tensor:
        """Return draws of u + α, (m,)."""
        return self._draws.uniform(self._draw_keys(z))

    def _require_fit(self) -> None:
        if not self.n_calibration_:
            raise RuntimeError(f"this {type(self).__name__} is not fitted; call fit(z, scores) first")

    def _require_layout(self, layout: dict[str, int | None], prefix: str = "") -> None:
        for name, n_columns in layout.items():
            if n_columns != self._layout[name]:
                raise ValueError(
                    f"{prefix}{name} is {_in_words(n_columns)} here but was {_in_words(self._layout[name])} in the "
                    "calibration rows; pass both in the same form"
                )

    # Cutoffs for a rule.

    def _cutoffs(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alphas: Sequence[float], randomize: bool
    ) -> Cutoffs:
        """Return the cutoffs (L, m, 1) at each of ``alphas``. A point has one draw for all of its levels."""
        shared_draw = self._draw(z) if randomize and len(alphas) > 1 else None
        values = []
        for alpha in alphas:
            is_drawn = randomize and self._may_draw(alpha)
            u = None
            if is_drawn and shared_draw is not None:
                u = shared_draw - levels(alpha, self._group_alpha, groups, len(z))
            values.append(self.cutoff(z, groups, features, u, alpha=alpha, randomize=is_drawn))
        return Cutoffs(torch.stack(values).double()[:, :, None], self.transform(z))

    def _candidate_cutoffs(
        self, z: Tensor, candidates: Candidates, features: Tensor | None, alphas: Sequence[float], randomize: bool
    ) -> Cutoffs:
        """Return the cutoffs (L, m, C) of each point with each candidate label as its group.

        A label with too few rows has an infinite cutoff. A bound stands in for a cutoff wherever it already tells
        whether the label is in the set.
        """
        labels, scores, counts = candidates
        assert counts is not None
        self._require_layout({"z": z.shape[1], "features": None if features is None else features.shape[1]})
        draw = self._draw(z)[:, None] if randomize else scores.new_ones(len(z), 1)
        values = scores.new_full((len(alphas), *scores.shape), torch.inf)
        for cutoffs, alpha in zip(values, alphas, strict=True):
            u = draw - levels(alpha, self._group_alpha, labels, len(labels))
            is_open = ~self._scarce_labels(labels, counts, alpha).expand_as(scores)
            bounds = self._candidate_bounds(z, candidates, u, alpha)
            if bounds is not None:
                floor, ceiling = bounds
                cutoffs[is_open] = floor.where(scores <= floor, ceiling)[is_open]
                is_open = is_open & (scores > floor) & (scores <= ceiling)
            for pairs in is_open.nonzero().split(_PAIRS_AT_ONCE):
                row, column = pairs.unbind(1)
                row_features = None if features is None else features[row]
                cutoffs[row, column] = self.cutoff(
                    z.index_select(0, row), labels[column], row_features, u[row, column], alpha=alpha
                )
        return Cutoffs(values, self.transform(z))

    def _candidate_bounds(
        self, z: Tensor, candidates: Candidates, u: Tensor, alpha: float
    ) -> tuple[Tensor, Tensor] | None:
        """Return a floor and a ceiling (m, C) on each candidate's cutoff, if the method has cheap ones."""
        return None

    def _scarce_labels(self, labels: Tensor, counts: Tensor, alpha: float) -> Tensor:
        """Return which of ``labels`` (C,), with ``counts`` (C,) calibration rows, have too few for a finite cutoff."""
        needed = [rows_needed(level) for level in levels(alpha, self._group_alpha, labels, len(labels)).tolist()]
        return counts < counts.new_tensor(needed).clamp(min=1)

    def _location_and_scale(self, latent: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor] | None:
        """Return what was learned of the scores at ``latent`` points, each (m,), if the method has such a model."""
        return None

    # Words.

    @property
    def _unit(self) -> str:
        """What a group needs enough of."""
        return "rows"

    def _guarantee(self) -> str:
        """Say what holds."""
        return (
            f"at least {percent(1 - self.alpha)} of new scores are within their cutoff, {self._where_it_holds()}, "
            f"on average over new {self._unit} drawn like those that calibrated"
        )

    def _where_it_holds(self) -> str:
        has_groups = self._layout["groups"] is not None or self._latent_groups is not None
        return where_it_holds(has_groups, self._group_alpha, self._group_before_clustering_in_words)

    def _caveats(self) -> list[str]:
        """Return what weakens the guarantee."""
        if self._tuned_on_calibration:
            return ["coverage is approximate only, since the calibration rows also tuned"]
        return []

    def _cutoffs_of_calibration_rows(self) -> Tensor | None:
        """Return about what cutoffs (n,) the calibration rows would get, if the method knows that without draws."""
        return None

    def _rows_by_group(self) -> dict[int, int]:
        """Return how many calibration rows each group has. Groups that overlap go by their columns."""
        groups = self._group_labels()
        if groups is None:
            return {}
        if groups.ndim == 2:
            return dict(enumerate(groups.sum(0).long().tolist()))
        labels, counts = groups.unique(return_counts=True)
        return dict(zip(labels.tolist(), counts.tolist(), strict=True))

    def _group_sizes(self) -> list[GroupSize]:
        counts = self._rows_by_group()
        if self._latent_groups is None and counts:
            # A class that no calibration row has is a group too.
            counts = dict.fromkeys(self._layers_group_names or (), 0) | counts
        own_levels = self._group_alpha or {}
        return [GroupSize(group, count, own_levels.get(group, self.alpha)) for group, count in counts.items()]

    def _group_in_words(self, group: int) -> str:
        """Name a group of the fit, which may be a latent cluster within one of the given groups."""
        are_memberships = (self._layout["groups"] or 0) > 0
        if self._latent_groups is None or are_memberships:
            return self._group_before_clustering_in_words(group)
        if self._layout["groups"] is None:
            return f"latent group {group}"
        if self._latent_groups.centres is None:
            return "latent group within a group"
        given_group, cluster = divmod(group, len(self._latent_groups.centres))
        return f"latent group {cluster} of {self._group_before_clustering_in_words(given_group)}"

    def _group_before_clustering_in_words(self, group: int) -> str:
        return (self._layers_group_names or {}).get(group) or named_group(group)

    def _description(self) -> list[str]:
        """Return the lines of the summary that say what was chosen."""
        lines = self._method_and_rows()
        if self.embedding_ is not None:
            lines.append(f"embeddings are compared by: {self.embedding_.describe()}")
        return lines + self._describe()

    def _method_and_rows(self) -> list[str]:
        n_tuning = None if self._tuned_on_calibration else self.n_tuning_
        return method_and_rows(type(self).__name__, self.alpha, self.randomize, self.n_calibration_, n_tuning)

    def _describe(self) -> list[str]:
        """Return the method's own lines of the summary."""
        return []

    def __repr__(self) -> str:
        settings = (f"{name}={getattr(self, name)!r}" for name in inspect.signature(type(self)).parameters)
        return f"{type(self).__name__}({', '.join(settings)})"

    # Storing and copying.

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], kernel: Any) -> Self:
        return cls(**settings)

    def _unfitted_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "kind": self._kind,
            "settings": self._settings(),
            "embedding": embedding_state(self.embedding),
        }

    def _adopt(self, state: dict[str, Any]) -> None:
        self.n_calibration_, self.n_tuning_ = state["rows"]
        self._tuned_on_calibration = state["tuned_on_calibration"]
        self._layout = dict(state["layout"])
        self._columns = state.get("columns", {})
        self._group_names = list(state.get("group_names", []))
        remember(self._group_names)
        self._draws = Draws(**state["draws"])
        self._restore(state["fit"])
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        """Return the versioned state, and beside it the user's own objects, which a state leaves out."""
        state = self.state_dict() if self.n_calibration_ else self._unfitted_state()
        user_objects = {}
        for name in ("embedding", "embedding_"):
            if holds_own_code(getattr(self, name)):
                user_objects[name] = getattr(self, name)
        built_in = Calibrator._kinds[self._kind]
        if type(self) is not built_in:
            # A user's subclass may have attributes of its own.
            known = vars(built_in._from_settings(state["settings"], self._user_kernel))
            for name, value in vars(self).items():
                if name not in known and not name.startswith("_"):
                    user_objects[name] = value
        return {"state": state, "kernel": self._user_kernel, "own": user_objects}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "state" not in pickled:
            old = object.__new__(Calibrator._kinds[self._kind])
            vars(old).update(pickled)
            pickled = calibrator_pickle(self._kind, pickled, old._settings, old._state)
        state = pickled["state"]
        user_objects = pickled["own"]
        require_known_version(state)
        vars(self).update(vars(Calibrator._kinds[state["kind"]]._from_settings(state["settings"], pickled["kernel"])))
        for name, key in (("embedding", "embedding"), ("embedding_", "fitted_embedding")):
            if name not in user_objects:
                setattr(self, name, embedding_from_state(state.get(key), None))
        vars(self).update(user_objects)
        if "fit" in state:
            self._adopt(state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return a copy that shares the fit, which is never written to and so need not be verified again."""
        twin = copy.copy(self)
        for name in ("_draws", "embedding", "embedding_"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin


def layout_of(z: Tensor, groups: Tensor | None, features: Tensor | None) -> dict[str, int | None]:
    """Return the number of columns of each argument: None where it is absent, and −1 for a vector of labels."""
    layout: dict[str, int | None] = {"z": z.shape[1], "groups": None, "features": None}
    if groups is not None:
        layout["groups"] = groups.shape[1] if groups.ndim == 2 else -1
    if features is not None:
        layout["features"] = features.shape[1]
    return layout


def _in_words(n_columns: int | None) -> str:
    if n_columns is None:
        return "not given"
    if n_columns < 0:
        return "a vector of labels"
    return f"{n_columns} columns wide"
