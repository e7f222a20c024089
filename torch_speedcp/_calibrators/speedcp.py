"""SpeedCP: one exact conformal cutoff per input, from kernel quantile regression of the scores."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs
from torch_speedcp._calibrators.descriptions import dependence_line, what_cutoffs_depend_on, why_infinite
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.group_names import group_number, names_of
from torch_speedcp._calibrators.inputs import Rows, as_matrix, as_vector, check_count, check_number, require_length
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest
from torch_speedcp._calibrators.latent_groups import LatentGroups
from torch_speedcp._calibrators.levels import check_duals, check_group_alpha, check_width, levels, supports_a_slope
from torch_speedcp._calibrators.selection.cross_validation import CrossValidation, Tuner
from torch_speedcp._calibrators.selection.difficulty import Difficulty, DifficultyLearner
from torch_speedcp._common.warning import is_muted, warn
from torch_speedcp._solver.arrays import Floats, as_array
from torch_speedcp._solver.cutoffs.quick_bounds import cutoff_bounds, has_bounds
from torch_speedcp._solver.fitting.exact_fit import Start
from torch_speedcp._solver.kernels import KernelFunction, RadialKernel, as_kernel, kernel_from_state, kernel_state
from torch_speedcp._solver.problem import Vertex, centre_and_scale
from torch_speedcp._solver.quantile_regression import QuantileFit, QuantileRegression, Sample

#: The fits at so many other levels than the calibrator's own are kept for later calls.
KEPT_LEVELS = 32
_TEST_BLOCK = 16384
# Past this the rank limits the fit, and not the penalty. A tuned λ then grows as √n, which keeps paths short.
_ROWS_PER_LANDMARK = 200
_LABELS_PER_PENALTY = 20
# Up to this many candidate labels, every cutoff is traced.
_FEW_CLASSES = 8
# Cross-validation takes time as the square of its rows, and the guided rule has a prior to make up for fewer.
_MAX_TUNING_ROWS = 2000
_MAX_GUIDED_ROWS = 1500
# A kernel of low rank misses detail that so many rows would show, so there the difficulty learns from more.
_ROWS_FOR_DETAIL = 32_000
_PLAIN_SETTINGS = (
    "alpha",
    "gamma",
    "lam",
    "tune_fraction",
    "randomize",
    "seed",
    "selection",
    "latent_groups",
    "group_alpha",
    "intercept",
    "landmarks",
)
_FITS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Tuning:
    """The rows on which a kernel is still to be chosen, with their levels ``alpha`` (n,)."""

    sample: Sample
    alpha: Tensor
    subjects: Tensor | None
    generator: np.random.Generator

    @property
    def spread(self) -> float:
        """The scores' unit, in which the grid of λ is laid out."""
        _, scale = centre_and_scale(self.sample.scores, float(self.alpha.median()), self.sample.intercept)
        return scale


class SpeedCP(Calibrator, kind="speedcp"):
    """Conformal cutoffs that adapt to the embedding, with exact coverage overall and in each group.

    The scores' 1−α quantile is modelled as g = Φη + Kv/λ, with Φ = [intercept, one-hot groups, features] and K a
    kernel on the embedding. A test point's cutoff is sup{S : v_test(S) < u} (Liu et al., arXiv:2509.24100).

    Args:
        alpha: the share of misses allowed.
        kernel: "rbf", "matern", "imq", an object of ``torch_speedcp.kernels``, your own function ``kernel(a, b)`` of
            two float64 matrices already multiplied by √γ, or None for the linear part alone.
        gamma: the inverse squared bandwidth; tuned if None.
        lam: λ in Σ pinball + (λ/2)‖g_kernel‖²; tuned if None.
        tune_fraction: the share of rows held out to learn on. 0 tunes on the calibration rows, which makes the
            guarantee approximate.
        randomize: draw u from Uniform(−α, 1−α), for coverage of exactly 1−α; else u = 1−α, for at least that.
        seed: of the tuning split, the folds and the draws.
        embedding: maps z to the kernel's space, see ``torch_speedcp.embeddings``; None takes z as it is.
        selection: "cv" picks (γ, λ) by joint cross-validation; "sic" picks γ so and λ by the Schwarz criterion.
            "guided", the default of ``ConformalHead``, needs fewer rows: it adds a learned difficulty to Φ, weighs
            the cross-validation against a prior, and drops the kernel if neither finds anything to adapt to.
        latent_groups: adds groups found in the latent space: a number of k-means clusters, or "dominant" for the
            largest coordinate, which is the dominant topic under pLSI.
        group_alpha: another α for some of the ``groups``, as ``{label or name: alpha}``.
        intercept: False leaves the intercept out of Φ, and with it the exact marginal guarantee.
        landmarks: for very many rows, the rank of a kernel that stands in for the full one. It is built on this many
            points from the tuning rows, so rows are held out even if γ and λ are given. The guarantee is the same.
            Past 200 calibration rows for each landmark, a tuned λ grows as their square root.

    After ``fit``, ``gamma_`` and ``lam_`` are the values in use (None without a kernel term), and
    ``cross_validation_`` holds the losses that chose them.

    Example:
        >>> import torch
        >>> from torch_speedcp import SpeedCP
        >>> _ = torch.manual_seed(0)
        >>> z = torch.randn(500, 1)
        >>> scores = (0.2 + z[:, 0].abs()) * torch.randn(500).abs()
        >>> easy, hard = SpeedCP(alpha=0.1).fit(z, scores).cutoff([[0.0], [1.5]])
        >>> bool(easy < hard)
        True
    """

    #: False keeps the guided rule from adding a difficulty, where groups are too small to bear a slope.
    _slopes = True
    #: A factor on a tuned λ, which trades a little of the fit's detail for shorter paths.
    _stiffness = 1.0

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        kernel: str | KernelFunction | None = "rbf",
        gamma: float | None = None,
        lam: float | None = None,
        tune_fraction: float = 0.3,
        randomize: bool = True,
        seed: int = 0,
        embedding: Any = None,
        selection: str = "cv",
        latent_groups: int | str | None = None,
        group_alpha: Mapping[Any, float] | None = None,
        intercept: bool = True,
        landmarks: int | None = None,
    ) -> None:
        super().__init__(alpha=alpha, embedding=embedding, tune_fraction=tune_fraction, randomize=randomize, seed=seed)
        self.kernel = as_kernel(kernel)
        self.gamma = None if gamma is None else check_number(gamma, "gamma", 0, math.inf)
        self.lam = None if lam is None else check_number(lam, "lam", 0, math.inf)
        if selection not in ("cv", "sic", "guided"):
            raise ValueError(f'selection must be "cv", "sic" or "guided", not {selection!r}')
        self.selection = selection
        if latent_groups not in (None, "dominant"):
            latent_groups = check_count(latent_groups, 'latent_groups, unless it is "dominant",', 1)
        self.latent_groups = latent_groups
        self.group_alpha = check_group_alpha(group_alpha)
        self.intercept = bool(intercept)
        self.landmarks = None if landmarks is None else check_count(landmarks, "landmarks", 1)
        if self.landmarks and self.kernel is None:
            raise ValueError("landmarks stand in for a kernel, but kernel=None; drop one of the two")
        self.gamma_: float | None = None
        self.lam_: float | None = None
        self.cross_validation_: CrossValidation | None = None
        self._landmark_points: Tensor | None = None
        self._difficulty: Difficulty | None = None

    def local_coverage(self, z: Any, *, latent: bool = False) -> Tensor:
        """Estimate the coverage around some points, with the fitted kernel as the weight.

        Args:
            z: the points, (m, p).
            latent: whether ``z`` holds points of the latent space, and not embeddings.

        Returns:
            The estimates (m,), which are NaN where no calibration row has weight.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> calibrator = SpeedCP(gamma=0.5, lam=2.0).fit(torch.randn(300, 2), torch.rand(300))
            >>> calibrator.local_coverage(torch.zeros(1, 2)).shape
            torch.Size([1])
        """
        self._require_fit()
        if self.gamma_ is None:
            raise ValueError("this calibration has no kernel to say what is near; use tilted_coverage with a tilt")
        fit = self._fit_at(self.alpha)
        points = as_matrix(z, "z").double() if latent else self.transform(z)
        n_dimensions = fit.regression.sample.z.shape[1]
        if points.shape[1] != n_dimensions:
            raise ValueError(f"z has {points.shape[1]} columns, but the latent space {n_dimensions}")
        # A row's position is 1 above the fitted quantile and 0 below it, so its weighted mean is the share of misses.
        weights = torch.stack([fit.vertex.position, torch.ones_like(fit.duals)], 1)
        missed, total = fit.problem.gram.times(fit.regression.chart(points), weights).T
        return 1 - missed / total

    def tilted_coverage(self, tilt: Callable[[Tensor], Any]) -> float:
        """Estimate the coverage if the inputs are reweighted by a function f.

        Args:
            tilt: takes the calibration rows' latent points (n, k) to their non-negative weights f (n,).

        Returns:
            The estimate 1 − α − Σvᵢf(zᵢ)/Σf(zᵢ), where v are the dual coefficients.

        Example:
            >>> import torch
            >>> from torch_speedcp import SpeedCP
            >>> calibrator = SpeedCP(gamma=0.5, lam=2.0).fit(torch.randn(300, 2), torch.rand(300))
            >>> round(calibrator.tilted_coverage(lambda latent: torch.ones(len(latent))), 6)
            0.9
        """
        self._require_fit()
        fit = self._fit_at(self.alpha)
        weights = as_vector(tilt(fit.regression.sample.z.clone()), "the tilt")
        require_length(weights, "the tilt", len(fit.duals))
        if (weights < 0).any() or not weights.any():
            raise ValueError("the tilt must be non-negative, and positive for some calibration row")
        return float(1 - fit.vertex.position @ weights / weights.sum())

    # Facts and unfitted variants.

    @property
    def _group_alpha(self) -> dict[int, float] | None:
        if self.group_alpha is None:
            return None
        return {group_number(group): alpha for group, alpha in self.group_alpha.items()}

    @property
    def _wanted_latent_groups(self) -> int | str | None:
        return self.latent_groups

    @property
    def _user_kernel(self) -> KernelFunction | None:
        return self.kernel

    @property
    def _follows_paths(self) -> bool:
        # A user's subclass may have its own ``cutoff``, which must then be called.
        return type(self) is SpeedCP

    @property
    def _adapts(self) -> bool:
        return self.n_tuning_ > 0 or self.gamma_ is not None

    @property
    def _tunes_kernel(self) -> bool:
        return self.kernel is not None and None in (self.gamma, self.lam)

    def _learns(self) -> bool:
        finds_clusters = isinstance(self.latent_groups, int)
        return self._tunes_kernel or finds_clusters or self.selection == "guided" or self.landmarks is not None

    def _with_tuning(self, *, slopes: bool = True, stiffness: float = 1.0) -> Self:
        twin = copy.copy(self)
        twin._slopes = slopes and self._slopes
        twin._stiffness = stiffness * self._stiffness
        return twin

    def _with_landmarks(self, count: int | None) -> Self:
        twin = copy.copy(self)
        twin.landmarks = count
        return twin

    def _for_latent_points(self) -> Self:
        twin = super()._for_latent_points()
        twin.latent_groups = None
        return twin

    # Learning, on the tuning rows.

    def _check(self, rows: Rows) -> None:
        check_width(rows.groups, rows.features)
        if self.kernel is not None and rows.z.shape[1] == 0:
            raise ValueError("z has no columns for the kernel to compare; pass an embedding, or kernel=None")
        if not self.intercept and self.kernel is None and rows.groups is None and rows.features is None:
            raise ValueError("intercept=False with kernel=None leaves nothing to fit; pass groups or features")
        if self.group_alpha and (self.latent_groups or rows.groups is None or rows.groups.ndim != 1):
            raise ValueError("group_alpha needs groups as one label per row, and no latent_groups")
        if self.group_alpha:
            present = names_of(rows.groups)
            for group in self.group_alpha:
                if isinstance(group, str) and group not in present:
                    warn(
                        f"group_alpha names {group!r}, but no calibration row is in that group; check the spelling. "
                        "The names of classes can be used only with classes=."
                    )

    def _learn(self, tuning: Rows | None) -> None:
        open_choice = self._learn_all_but_the_kernel(tuning, DifficultyLearner())
        if open_choice is not None:
            self._choose_kernel(open_choice)

    def _learn_all_but_the_kernel(
        self, rows: Rows | None, learner: DifficultyLearner, is_latent: bool = False
    ) -> Tuning | None:
        """Learn the clusters, the landmarks and the difficulty. Return what the choice of γ and λ needs, if it is open.

        ``is_latent`` says that the rows' ``z`` are latent points already.
        """
        self._forget_what_was_learned(has_tuning_rows=rows is not None)
        if rows is None:
            return None

        is_guided = self.selection == "guided"
        most_for_kernel = _MAX_GUIDED_ROWS if is_guided else _MAX_TUNING_ROWS
        most_for_difficulty = _ROWS_FOR_DETAIL if self.landmarks and is_guided else _MAX_TUNING_ROWS
        generator = fitting_generator(self.seed, "tuning")
        if len(rows) > most_for_kernel:
            rows = rows.take(torch.from_numpy(generator.permutation(len(rows))[:most_for_difficulty]))
        if not is_latent:
            rows = replace(rows, z=self._latent_of(rows.z))
        kernel_rows = rows.take(torch.arange(min(len(rows), most_for_kernel), device="cpu"))
        latent = kernel_rows.z

        if isinstance(self.latent_groups, int):
            self._latent_groups = LatentGroups(kmeans(latent, self.latent_groups, generator))
        if self.landmarks:
            self._landmark_points = kmeans(latent, self.landmarks, fitting_generator(self.seed, "landmarks"))
            if not isinstance(self.kernel, RadialKernel):
                # A user's kernel may not be defined between the rows.
                self._landmark_points = latent[nearest(self._landmark_points, latent).unique()]
        if is_guided and self._slopes and supports_a_slope(self.n_calibration_, self.alpha):
            self._difficulty = learner.learn(rows.z, rows.features, rows.scores, generator)

        # Equal scores leave a kernel nothing to fit, and would put every point into the elbow.
        if not self._tunes_kernel or kernel_rows.scores.min() == kernel_rows.scores.max():
            return None
        # The difficulty has seen these rows' scores, so it stays out of their cross-validation.
        groups = self._all_groups(latent, kernel_rows.groups)
        sample = Sample(latent, kernel_rows.scores, groups, kernel_rows.features, self.intercept)
        alpha = levels(self.alpha, self.group_alpha, kernel_rows.groups, len(kernel_rows))
        return Tuning(sample, alpha, kernel_rows.subjects, generator)

    def _forget_what_was_learned(self, has_tuning_rows: bool) -> None:
        """Keep only what the settings fix: a given γ and λ, and groups by the largest coordinate."""
        self.gamma_ = None
        self.lam_ = None
        self.cross_validation_ = None
        self._difficulty = None
        self._landmark_points = None
        self._adopt_centres(None)
        lacks_landmarks = self.landmarks and not has_tuning_rows
        if self.kernel is not None and not self._tunes_kernel and self._has_latent_space and not lacks_landmarks:
            self.gamma_ = self.gamma
            self.lam_ = self.lam

    @property
    def _has_latent_space(self) -> bool:
        """False if the embedding had too few rows to be fitted on."""
        return self.embedding is None or self.embedding_ is not None

    def _adopt_centres(self, centres: Tensor | None) -> None:
        is_dominant = self.latent_groups == "dominant" and self._has_latent_space
        self._latent_groups = LatentGroups(centres) if centres is not None or is_dominant else None

    def _choose_kernel(self, tuning: Tuning, price: float = 1.0) -> None:
        """Choose γ and λ. ``price`` multiplies what the guided rule asks of each point in the elbow."""
        assert self.kernel is not None
        is_guided = self.selection == "guided"
        least_penalty = 0.0
        if is_guided and not self._slopes and tuning.sample.groups is not None:
            # Where every label of a set has a cutoff, the bounds that settle most of them are as wide as 1/λ.
            least_penalty = len(tuning.sample.groups.unique()) / _LABELS_PER_PENALTY

        tuner = Tuner(tuning.sample, tuning.alpha, tuning.generator, tuning.subjects, self.selection)
        choice = tuner.choose(self.kernel, self.gamma, self.lam, least_penalty, price)
        self.gamma_ = choice.gamma
        self.lam_ = choice.lam
        self.cross_validation_ = choice.surface
        if is_guided and self._difficulty is None and not tuner.clearly_helps(choice):
            self.gamma_ = None
            self.lam_ = None
        if self.lam_ and self.lam is None:
            crowding = self.n_calibration_ / (_ROWS_PER_LANDMARK * self.landmarks) if self.landmarks else 1.0
            self.lam_ *= self._stiffness * max(1.0, crowding) ** 0.5

    def _for_target(
        self, alpha: float, calibration: Rows, tuning: Rows, learner: DifficultyLearner
    ) -> tuple[Self, Tuning | None]:
        """Return a copy of this prepared calibrator that has learned all but γ and λ, from rows of latent points."""
        twin = copy.copy(self)
        twin.alpha = alpha
        twin.n_calibration_ = len(calibration)
        twin.n_tuning_ = len(tuning)
        twin._draws = copy.copy(self._draws)
        twin._layout = dict(self._layout)
        return twin, twin._learn_all_but_the_kernel(tuning, learner, is_latent=True)

    # The exact fit, on the calibration rows.

    def _calibrate(self, rows: Rows) -> None:
        self._solve(self._regression_for(rows))

    def _regression_for(self, rows: Rows) -> QuantileRegression:
        """Return the problem to solve. All but the latent points is copied, so the caller may reuse its arrays."""
        groups = self._all_groups(rows.z, rows.groups)
        if groups is not None:
            groups = groups.clone()
        linear = self._all_features(rows.z.numpy(), as_array(rows.features))
        features = None if linear is None else torch.from_numpy(linear.copy())
        return self._regression_of(Sample(rows.z, rows.scores.clone(), groups, features, self.intercept))

    def _all_features(self, latent: Floats, features: Floats | None) -> Floats | None:
        """Return the user's features, followed by any learned difficulty."""
        if self._difficulty is None:
            return features
        difficulty = self._difficulty.of(latent, features)
        return difficulty if features is None else np.concatenate([features, difficulty], 1)

    def _regression_of(self, sample: Sample) -> QuantileRegression:
        alpha = levels(self.alpha, self.group_alpha, sample.groups, len(sample.scores))
        kernel = None if self.gamma_ is None else self.kernel
        return QuantileRegression(sample, alpha, kernel, self.gamma_, self.lam_, self._landmark_points)

    def _solve(self, regression: QuantileRegression, start: Start | None = None) -> None:
        """Solve ``regression`` exactly, and adopt it as this calibrator's fit."""
        self._regression = regression
        self._fits = {self.alpha: QuantileFit(regression, regression.problem.alpha, start)}
        self._warned_levels: set[float] = set()

    def _prepare(self) -> None:
        self._fit_at(self.alpha).prepare()
        if self._difficulty is not None:
            _ = self._difficulty.formula  # built on first use

    def _fit_at(self, alpha: float) -> QuantileFit:
        """Return the fit at any α. It has the same γ and λ, and is kept for later calls."""
        fit = self._fits.get(alpha)
        if fit is None:
            sample = self._regression.sample
            fit = QuantileFit(self._regression, levels(alpha, self.group_alpha, sample.groups, len(sample.scores)))
            with _FITS_LOCK:
                if len(self._fits) > KEPT_LEVELS:
                    _, oldest_other_level, *_ = self._fits
                    del self._fits[oldest_other_level]
                self._fits[alpha] = fit
        return fit

    def _calibration_rows(self) -> Rows:
        sample = self._regression.sample
        features = sample.features
        if features is not None and self._difficulty is not None:
            features = features[:, :-1]
        if features is not None and features.numel() == 0:
            features = None
        return Rows(sample.z, sample.scores, sample.groups, features)

    def _plug_in(self, latent: Tensor, features: Tensor | None) -> Tensor:
        """Return the fitted quantile (m,) at ``latent`` points, which has no guarantee. The fit must have no groups."""
        return self._fit_at(self.alpha).plug_in(latent, self._all_features(latent.numpy(), as_array(features)))

    def _location_and_scale(self, latent: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor]:
        location = self._plug_in(latent, features)
        return location, torch.ones_like(location)

    # Cutoffs.

    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        row_alphas = levels(alpha, self.group_alpha, groups, len(z))
        duals = None if u is None else check_duals(u, row_alphas).numpy()
        latent = self._latent_of(z)
        if duals is None:
            draws = self._draws_for(z, latent) if randomize else 1.0
            duals = draws - row_alphas.numpy()
        cutoffs = self._cutoffs_at(alpha, latent, groups, as_array(features), duals)
        self._warn_of_infinity(alpha, z, groups, cutoffs)
        return torch.from_numpy(cutoffs)

    def _cutoffs(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alphas: Sequence[float], randomize: bool
    ) -> Cutoffs:
        n_rows = z.shape[0]
        if n_rows == 0 or not self._follows_paths:
            return super()._cutoffs(z, groups, features, alphas, randomize)
        self._require_layout(layout_of(z, groups, features))
        if n_rows == 1 and len(alphas) == 1 and not self.group_alpha:
            return self._lone_cutoff(z, groups, features, alphas[0], randomize)

        latent = self._latent_of(z)
        # The largest α needs the fewest rows.
        draws = self._draws_for(z, latent) if randomize and self._may_draw(max(alphas)) else np.ones(n_rows)
        values = np.empty((len(alphas), n_rows, 1))
        for level, alpha in enumerate(alphas):
            row_alphas = levels(alpha, self.group_alpha, groups, n_rows).numpy() if self.group_alpha else alpha
            duals = (draws if self._may_draw(alpha) else np.ones(n_rows)) - row_alphas
            cutoffs = self._cutoffs_at(alpha, latent, groups, as_array(features), duals)
            self._warn_of_infinity(alpha, z, groups, cutoffs)
            values[level, :, 0] = cutoffs
        return Cutoffs(torch.from_numpy(values), latent)

    def _lone_cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alpha: float, randomize: bool
    ) -> Cutoffs:
        """Answer for one row at one level, without ``group_alpha``, in as few calls as possible."""
        latent = self._latent_of(z)
        point = latent.numpy()
        draw = self._draws.number(point[0]) if randomize and self._may_draw(alpha) else 1.0
        all_groups = as_array(self._all_groups(latent, groups))
        all_features = self._all_features(point, as_array(features))
        cutoff = self._fit_at(alpha).cutoffs(point, all_groups, all_features, np.array([draw - alpha]))
        if math.isinf(cutoff.item()):
            self._warn_of_infinity(alpha, z, groups, cutoff)
        return Cutoffs(torch.from_numpy(cutoff.reshape(1, 1, 1)), latent)

    def _draws_for(self, z: Tensor, latent: Tensor) -> Floats:
        """Return what ``_draw`` does, where the latent points are at hand."""
        return self._draws.numbers(z if self.embedding_ is None else latent)

    def _cutoffs_at(
        self, alpha: float, latent: Tensor, groups: Tensor | None, features: Floats | None, u: Floats
    ) -> Floats:
        """Return the exact cutoffs (m,) of ``latent`` points at the duals ``u`` (m,)."""
        fit = self._fit_at(alpha)
        points = latent.numpy()
        all_groups = as_array(self._all_groups(latent, groups))
        cutoffs = np.empty(len(u))
        for start in range(0, len(u), _TEST_BLOCK):
            block = slice(start, start + _TEST_BLOCK)
            block_features = self._all_features(points[block], None if features is None else features[block])
            block_groups = None if all_groups is None else all_groups[block]
            cutoffs[block] = fit.cutoffs(points[block], block_groups, block_features, u[block])
        return cutoffs

    def _candidate_bounds(
        self, z: Tensor, candidates: Candidates, u: Tensor, alpha: float
    ) -> tuple[Tensor, Tensor] | None:
        if len(candidates.labels) <= _FEW_CLASSES or candidates.counts is None or self.latent_groups:
            return None
        fit = self._fit_at(alpha)
        if not has_bounds(fit):
            return None
        floor = torch.full_like(candidates.scores, -torch.inf)
        ceiling = torch.full_like(candidates.scores, torch.inf)
        is_seen = candidates.counts > 0
        floor[:, is_seen], ceiling[:, is_seen] = cutoff_bounds(fit, self._latent_of(z), u[:, is_seen])
        return floor, ceiling

    def _covered_in_sample(self, rows: Rows) -> Tensor:
        fit = self._fit_at(self.alpha)
        return fit.regression.sample.scores <= fit.fitted_values + fit.slack

    def _warn_of_infinity(self, alpha: float, z: Tensor, groups: Tensor | None, cutoffs: Floats) -> None:
        """Warn, once for each α, if any of the ``cutoffs`` is infinite."""
        (infinite,) = np.isinf(cutoffs).nonzero()
        if len(infinite) == 0 or alpha in self._warned_levels or is_muted():
            return
        row = int(infinite[0])
        row_groups = None if groups is None else groups[row : row + 1]
        row_alpha = float(levels(alpha, self.group_alpha, row_groups, 1))
        latent = self._latent_of(z.index_select(0, torch.from_numpy(infinite[:1])))
        cause = why_infinite(
            cutoffs[row],
            row_alpha,
            self.n_calibration_,
            self._all_groups(latent, row_groups),
            self._regression.sample.groups,
            self._group_in_words,
        )
        warn(
            f"{len(infinite)} of {len(cutoffs)} cutoffs are infinite, first in row {row}: {cause}. "
            "Add such rows, merge groups, drop features or change alpha."
        )
        self._warned_levels.add(alpha)

    # Words and stored state.

    def _describe(self) -> list[str]:
        terms = what_cutoffs_depend_on(self._regression, self._difficulty is not None, self.gamma_ is not None)
        lines = [dependence_line(terms)]
        if self.gamma_ is not None:
            kernel = f"kernel: {self.kernel!r}, gamma = {self.gamma_:.4g}, lam = {self.lam_:.4g}"
            if self._landmark_points is not None:
                kernel += f", of low rank on {len(self._landmark_points)} landmarks from the tuning rows"
            lines.append(kernel)
        elif self.cross_validation_ is not None:
            lines.append("kernel: left out, since it did not help on the tuning rows")
        return lines

    def _caveats(self) -> list[str]:
        caveats = super()._caveats()
        groups = self._regression.sample.groups
        if not self.intercept and (groups is None or groups.ndim == 2):
            caveats.append("coverage is approximate without an intercept")
        return caveats

    def _cutoffs_of_calibration_rows(self) -> Tensor:
        return self._fit_at(self.alpha).fitted_values

    def _settings(self) -> dict[str, Any]:
        return {"kernel": kernel_state(self.kernel), **{name: getattr(self, name) for name in _PLAIN_SETTINGS}}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], kernel: Any) -> Self:
        return cls(**{**settings, "kernel": kernel_from_state(settings["kernel"], kernel)})

    def _state(self) -> dict[str, Any]:
        fit = self._fit_at(self.alpha)
        return {
            "gamma": self.gamma_,
            "lam": self.lam_,
            "centres": None if self._latent_groups is None else self._latent_groups.centres,
            "landmarks": self._landmark_points,
            "difficulty": None if self._difficulty is None else self._difficulty.state_dict(),
            "cross_validation": None if self.cross_validation_ is None else dict(vars(self.cross_validation_)),
            "sample": dict(vars(fit.regression.sample)),
            "vertex": dict(vars(fit.vertex)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.gamma_ = state["gamma"]
        self.lam_ = state["lam"]
        self._adopt_centres(state["centres"])
        self._landmark_points = state.get("landmarks")
        if state["difficulty"] is not None:
            self._difficulty = Difficulty.from_state_dict(state["difficulty"])
        if state["cross_validation"] is not None:
            self.cross_validation_ = CrossValidation(**state["cross_validation"])
        self._solve(self._regression_of(Sample(**state["sample"])), Start(Vertex(**state["vertex"])))
