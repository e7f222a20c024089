"""SpeedCP: one exact conformal cutoff per input, from kernel quantile regression of the scores."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.descriptions import parts_of_a_cutoff, where_it_holds, why_infinite
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import Rows, as_matrix, as_vector, check_count, check_number, require_length
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest
from torch_speedcp._calibrators.levels import check_duals, check_group_alpha, check_width, levels, supports_a_slope
from torch_speedcp._calibrators.selection.cross_validation import CrossValidation, Tuner
from torch_speedcp._calibrators.selection.difficulty import Difficulty, learn_difficulty
from torch_speedcp._common.warning import is_muted, warn
from torch_speedcp._solver.arrays import Floats, as_array
from torch_speedcp._solver.fitting.exact_fit import Start
from torch_speedcp._solver.kernels import KernelFunction, RadialKernel, as_kernel, kernel_from_state, kernel_state
from torch_speedcp._solver.problem import Vertex, centre_and_scale
from torch_speedcp._solver.quantile_regression import QuantileFit, QuantileRegression, Sample

_TEST_BLOCK = 16384
# Past this the rank limits the fit, and not the penalty. A tuned λ then grows as √n, which keeps paths short.
_ROWS_PER_LANDMARK = 200
_LABELS_PER_PENALTY = 20
# Cross-validation takes time as the square of its rows, and the guided rule has a prior to make up for fewer.
_MAX_TUNING_ROWS, _MAX_GUIDED_ROWS, _ROWS_FOR_DETAIL = 2000, 1500, 32_000
KEPT_LEVELS = 32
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
        return centre_and_scale(self.sample.scores, float(self.alpha.median()), self.sample.intercept)[1]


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
        group_alpha: another α for some labels of ``groups``, as ``{label: alpha}``.
        intercept: False leaves the intercept out of Φ, and with it the exact marginal guarantee.
        landmarks: for very many rows, the rank of a kernel that stands in for the full one. It is built on this many
            points from the tuning rows, so rows are held out even if γ and λ are given. The guarantee is the same.
            Past 200 calibration rows for each landmark, a tuned λ grows as their square root.

    After ``fit``, ``gamma_`` and ``lam_`` are the values in use (None without a kernel term), and
    ``cross_validation_`` holds the losses that chose them.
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
        group_alpha: Mapping[int, float] | None = None,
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
        self._centres: Tensor | None = None
        self._landmark_points: Tensor | None = None
        self.difficulty_: Difficulty | None = None

    def local_coverage(self, z: Any, *, latent: bool = False) -> Tensor:
        """The estimated coverage around each row of ``z``, with the fitted kernel as the weight: (m,).

        With ``latent=True`` the rows are points of the latent space. It is NaN where no calibration row has weight.
        """
        self._require_fit()
        if self.gamma_ is None:
            raise ValueError("this calibration has no kernel to say what is near; use tilted_coverage with a tilt")
        fit = self.fit_at(self.alpha)
        points = as_matrix(z, "z").double() if latent else self.transform(z)
        if points.shape[1] != fit.regression.sample.z.shape[1]:
            raise ValueError(
                f"z has {points.shape[1]} columns, but the latent space {fit.regression.sample.z.shape[1]}"
            )
        weights = torch.stack([fit.vertex.position, torch.ones_like(fit.duals)], 1)
        missed, total = fit.problem.gram.times(fit.regression.chart(points), weights).T
        return 1 - missed / total

    def tilted_coverage(self, tilt: Any) -> float:
        """The estimated coverage, 1 − α − Σvᵢf(zᵢ)/Σf(zᵢ), if inputs are reweighted by f.

        ``tilt`` takes the calibration rows' latent points (n, k) to their non-negative weights f (n,).
        """
        self._require_fit()
        fit = self.fit_at(self.alpha)
        weights = as_vector(tilt(fit.regression.sample.z.clone()), "the tilt")
        require_length(weights, "the tilt", len(fit.duals))
        if (weights < 0).any() or not weights.any():
            raise ValueError("the tilt must be non-negative, and positive for some calibration row")
        return float(1 - fit.vertex.position @ weights / weights.sum())

    def plug_in(self, latent: Tensor, features: Tensor | None) -> Tensor:
        """The fitted quantile (m,) at ``latent`` points, which has no guarantee. The fit must have no groups."""
        return self.fit_at(self.alpha).plug_in(latent, self._all_features(latent.numpy(), as_array(features)))

    def calibration_rows(self) -> Rows:
        """With latent points as z, all groups, and the features that were given."""
        sample = self._regression.sample
        features = sample.features if self.difficulty_ is None else sample.features[:, :-1]  # type: ignore[index]
        return Rows(
            sample.z, sample.scores, sample.groups, features if features is not None and features.numel() else None
        )

    def with_tuning(self, *, slopes: bool = True, stiffness: float = 1.0) -> Self:
        """A copy that learns no difficulty unless ``slopes``, and multiplies its tuned λ by ``stiffness``."""
        twin = copy.copy(self)
        twin._slopes, twin._stiffness = slopes and self._slopes, stiffness * self._stiffness
        return twin

    def for_target(self, alpha: float, calibration: Rows, tuning: Rows) -> tuple[Self, Tuning | None]:
        """From a ``prepared`` calibrator, a copy that has learned all but γ and λ. The rows hold latent points."""
        twin = copy.copy(self)
        twin.alpha, twin.n_calibration_, twin.n_tuning_ = alpha, len(calibration), len(tuning)
        twin.draws_, twin.layout_ = copy.copy(self.draws_), dict(self.layout_)
        return twin, twin._learn(tuning, is_latent=True)

    def _learns(self) -> bool:
        guided = self.selection == "guided"
        return self._tunes_kernel or isinstance(self.latent_groups, int) or guided or self.landmarks is not None

    @property
    def _tunes_kernel(self) -> bool:
        return self.kernel is not None and None in (self.gamma, self.lam)

    def _check(self, rows: Rows) -> None:
        check_width(rows.groups, rows.features)
        if self.kernel is not None and rows.z.shape[1] == 0:
            raise ValueError("z has no columns for the kernel to compare; pass an embedding, or kernel=None")
        if not self.intercept and self.kernel is None and rows.groups is None and rows.features is None:
            raise ValueError("intercept=False with kernel=None leaves nothing to fit; pass groups or features")
        if self.group_alpha and (self.latent_groups or rows.groups is None or rows.groups.ndim != 1):
            raise ValueError("group_alpha needs groups as one label per row, and no latent_groups")

    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        if pending := self._learn(tuning):
            self.choose_kernel(pending)
        self.solve(self.regression_for(self.latent_of(calibration.z).clone(), calibration))

    def _learn(self, rows: Rows | None, is_latent: bool = False) -> Tuning | None:
        """Learn all but γ and λ on the tuning ``rows``. Returns what their choice needs, if it is open."""
        fixed = self.kernel is not None and not self._tunes_kernel and (self.embedding is None or self.embedding_)
        fixed = fixed and not (self.landmarks and rows is None)
        self.gamma_, self.lam_ = (self.gamma, self.lam) if fixed else (None, None)
        self.cross_validation_ = self._centres = self.difficulty_ = self._landmark_points = None
        if rows is None:
            return None
        generator = fitting_generator(self.seed, "tuning")
        # A kernel of low rank misses detail that so many rows would show, so there the difficulty learns from more.
        is_guided = self.selection == "guided"
        most = _ROWS_FOR_DETAIL if self.landmarks and is_guided else _MAX_TUNING_ROWS
        for_kernel = _MAX_GUIDED_ROWS if is_guided else _MAX_TUNING_ROWS
        if len(rows) > for_kernel:
            rows = rows.take(torch.from_numpy(generator.permutation(len(rows))[:most]))
        many = replace(rows, z=rows.z if is_latent else self.latent_of(rows.z))
        rows = many.take(torch.arange(min(len(many), for_kernel), device="cpu"))
        latent = rows.z
        if isinstance(self.latent_groups, int):
            self._centres = kmeans(latent, self.latent_groups, generator)
        if self.landmarks:
            centres = kmeans(latent, self.landmarks, fitting_generator(self.seed, "landmarks"))
            # A user's kernel may not be defined between the rows.
            radial = isinstance(self.kernel, RadialKernel)
            self._landmark_points = centres if radial else latent[nearest(centres, latent).unique()]
        if is_guided and self._slopes and supports_a_slope(self.n_calibration_, self.alpha):
            self.difficulty_ = learn_difficulty(many.z, many.features, many.scores, generator)
        # Equal scores leave a kernel nothing to fit, and would put every point into the elbow.
        if not self._tunes_kernel or rows.scores.min() == rows.scores.max():
            return None
        # The difficulty has seen these rows' scores, so it stays out of their cross-validation.
        sample = Sample(latent, rows.scores, self.all_groups(latent, rows.groups), rows.features, self.intercept)
        return Tuning(sample, levels(self.alpha, self.group_alpha, rows.groups, len(rows)), rows.subjects, generator)

    def choose_kernel(self, tuning: Tuning, price: float = 1.0) -> None:
        """``price`` multiplies what the guided rule asks of each point in the elbow."""
        assert self.kernel is not None
        tuner = Tuner(tuning.sample, tuning.alpha, tuning.generator, tuning.subjects, self.selection)
        # Where every label of a set has a cutoff, the bounds that settle most of them are as wide as 1/λ.
        by_label = self.selection == "guided" and not self._slopes and tuning.sample.groups is not None
        least = len(tuning.sample.groups.unique()) / _LABELS_PER_PENALTY if by_label else 0.0  # type: ignore[union-attr]
        choice = tuner.choose(self.kernel, self.gamma, self.lam, least, price)
        self.gamma_, self.lam_, self.cross_validation_ = choice.gamma, choice.lam, choice.surface
        if self.selection == "guided" and self.difficulty_ is None and not tuner.clearly_helps(choice):
            self.gamma_ = self.lam_ = None
        if self.lam_ and self.lam is None:
            crowding = self.n_calibration_ / (_ROWS_PER_LANDMARK * self.landmarks) if self.landmarks else 1.0
            self.lam_ *= self._stiffness * max(1.0, crowding) ** 0.5

    def regression_for(self, latent: Tensor, rows: Rows) -> QuantileRegression:
        """The problem to solve. All but ``latent`` is copied, so that the caller may go on using the arrays."""
        groups, given = self.all_groups(latent, rows.groups), as_array(rows.features)
        linear = self._all_features(latent.numpy(), given)
        features = None if linear is None else torch.from_numpy(linear.copy())
        groups = None if groups is None else groups.clone()
        return self._regression_of(Sample(latent, rows.scores.clone(), groups, features, self.intercept))

    def _all_features(self, latent: Floats, features: Floats | None) -> Floats | None:
        if self.difficulty_ is None:
            return features
        learned = self.difficulty_.of(latent, features)
        return learned if features is None else np.concatenate([features, learned], 1)

    def all_groups(self, latent: Tensor, groups: Tensor | None) -> Tensor | None:
        """The caller's groups together with the latent ones."""
        if self._centres is not None:
            found, count = nearest(latent, self._centres), len(self._centres)
        elif self.latent_groups == "dominant" and (self.embedding is None or self.embedding_):
            found, count = latent.argmax(1), latent.shape[1]
        else:
            return groups
        if groups is None:
            return found
        if groups.ndim == 1:
            return groups * count + found
        return torch.cat([groups, torch.nn.functional.one_hot(found, count).bool()], 1)

    def _regression_of(self, sample: Sample) -> QuantileRegression:
        alpha = levels(self.alpha, self.group_alpha, sample.groups, len(sample.scores))
        kernel = None if self.gamma_ is None else self.kernel
        return QuantileRegression(sample, alpha, kernel, self.gamma_, self.lam_, self._landmark_points)

    def solve(self, regression: QuantileRegression, start: Start | None = None) -> None:
        """Adopt the exact fit."""
        self._regression = regression
        self._fits = {self.alpha: QuantileFit(regression, regression.problem.alpha, start)}
        self._warned: set[float] = set()

    def prepare(self) -> None:
        self.fit_at(self.alpha).prepare()
        _ = self.difficulty_ and self.difficulty_.formula

    def fit_at(self, alpha: float) -> QuantileFit:
        """The fit at another α has the same γ and λ, and is kept for later calls."""
        fit = self._fits.get(alpha)
        if fit is None:
            level = levels(alpha, self.group_alpha, self._regression.sample.groups, len(self._regression.sample.scores))
            fit = QuantileFit(self._regression, level)
            with _FITS_LOCK:
                if len(self._fits) > KEPT_LEVELS:
                    del self._fits[list(self._fits)[1]]
                self._fits[alpha] = fit
        return fit

    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor:
        level = levels(alpha, self.group_alpha, groups, len(z))
        u, latent = None if u is None else check_duals(u, level).numpy(), self.latent_of(z)
        if u is None:
            u = (self.draws_.numbers(z if self.embedding_ is None else latent) if randomize else 1) - level.numpy()
        cutoffs = self.cutoffs_at(alpha, latent, groups, as_array(features), u)
        self.warn_of_infinity(alpha, z, groups, cutoffs)
        return torch.from_numpy(cutoffs)

    def lone_cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alpha: float, randomize: bool
    ) -> tuple[Floats, Tensor]:
        """The cutoff (1,) and latent point of one checked row without ``group_alpha``, in as few calls as possible."""
        latent = self.latent_of(z)
        point = latent.numpy()
        u = np.array([(self.draws_.number(point[0]) if randomize else 1) - alpha])
        linear = self._all_features(point, as_array(features))
        cutoff = self.fit_at(alpha).cutoffs(point, as_array(self.all_groups(latent, groups)), linear, u)
        if math.isinf(cutoff.item()):
            self.warn_of_infinity(alpha, z, groups, cutoff)
        return cutoff, latent

    def cutoffs_at(
        self, alpha: float, latent: Tensor, groups: Tensor | None, features: Floats | None, u: Floats
    ) -> Floats:
        fit, points, all_groups = self.fit_at(alpha), latent.numpy(), as_array(self.all_groups(latent, groups))
        cutoffs = np.empty(len(u))
        for start in range(0, len(u), _TEST_BLOCK):
            rows = slice(start, start + _TEST_BLOCK)
            linear = self._all_features(points[rows], None if features is None else features[rows])
            labels = None if all_groups is None else all_groups[rows]
            cutoffs[rows] = fit.cutoffs(points[rows], labels, linear, u[rows])
        return cutoffs

    def warn_of_infinity(self, overall: float, z: Tensor, groups: Tensor | None, cutoffs: Floats) -> None:
        """Once for each ``overall`` α, if any of the ``cutoffs`` is infinite."""
        infinite = np.isinf(cutoffs).nonzero()[0]
        if len(infinite) == 0 or overall in self._warned or is_muted():
            return
        row, known = int(infinite[0]), self._regression.sample.groups
        groups = None if groups is None else groups[row : row + 1]
        alpha = float(levels(overall, self.group_alpha, groups, 1))
        latent = self.latent_of(z.index_select(0, torch.from_numpy(infinite[:1])))
        groups = self.all_groups(latent, groups)
        cause = why_infinite(cutoffs[row], alpha, self.n_calibration_, groups, known, bool(self.latent_groups))
        warn(
            f"{len(infinite)} of {len(cutoffs)} cutoffs are infinite, first in row {row}: {cause}. "
            "Add such rows, merge groups, drop features or change alpha."
        )
        self._warned.add(overall)

    def _describe(self) -> list[str]:
        lines = [parts_of_a_cutoff(self._regression, self.difficulty_ is not None, self.gamma_ is not None)]
        if self.gamma_ is not None:
            points = self._landmark_points
            rank = "" if points is None else f", of low rank on {len(points)} landmarks from the tuning rows"
            lines.append(f"kernel: {self.kernel!r}, gamma = {self.gamma_:.4g}, lam = {self.lam_:.4g}{rank}")
        elif self.cross_validation_ is not None:
            lines.append("kernel: left out, since it did not help on the tuning rows")
        return lines

    def _guarantee(self) -> str:
        sample = self._regression.sample
        local = "; only approximate around any one input" if self.gamma_ is not None else ""
        if not self.intercept and (sample.groups is None or sample.groups.ndim == 2):
            return "coverage is approximate without an intercept"
        where = where_it_holds(sample.groups is not None, self.group_alpha)
        least = "" if self.randomize else "at least "
        return f"coverage {least}{1 - self.alpha:g} {where}, for new rows drawn like the calibration rows{local}"

    def _settings(self) -> dict[str, Any]:
        names = ("alpha", "gamma", "lam", "tune_fraction", "randomize", "seed", "selection", "latent_groups")
        own = {name: getattr(self, name) for name in (*names, "group_alpha", "intercept", "landmarks")}
        return {"kernel": kernel_state(self.kernel), **own}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], kernel: Any) -> Self:
        return cls(**{**settings, "kernel": kernel_from_state(settings["kernel"], kernel)})

    def _state(self) -> dict[str, Any]:
        fit = self.fit_at(self.alpha)
        return {
            "gamma": self.gamma_,
            "lam": self.lam_,
            "centres": self._centres,
            "landmarks": self._landmark_points,
            "difficulty": self.difficulty_ and self.difficulty_.state_dict(),
            "cross_validation": None if self.cross_validation_ is None else dict(vars(self.cross_validation_)),
            "sample": dict(vars(fit.regression.sample)),
            "vertex": dict(vars(fit.vertex)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.gamma_, self.lam_, self._centres = state["gamma"], state["lam"], state["centres"]
        self.difficulty_ = state["difficulty"] and Difficulty.from_state_dict(state["difficulty"])
        self.cross_validation_ = state["cross_validation"] and CrossValidation(**state["cross_validation"])
        self._landmark_points = state.get("landmarks")
        self.solve(self._regression_of(Sample(**state["sample"])), Start(Vertex(**state["vertex"])))
