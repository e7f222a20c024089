"""What every calibrator shares: the tuning split, the embedding, the draws and the stored state."""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws, fitting_generator, some_of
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
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.version_1 import calibrator_pickle
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import CalibrationWarning, warn  # noqa: F401  (earlier releases defined it here)

MAX_ROWS = 1_000_000
MIN_TUNING_ROWS = 30
_ARGUMENTS = ("z", "scores", "groups", "features")


class Calibrator(ABC):
    """Scores of held-out points in, one cutoff per test point out.

    Whatever a calibrator learns, it learns on tuning rows that do not calibrate, so that its guarantee holds.
    """

    _kinds: ClassVar[dict[str, type[Calibrator]]] = {}
    _kind: ClassVar[str]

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
        self.n_calibration_ = self.n_tuning_ = 0
        self._tuned_on_calibration = False
        self.layout_: dict[str, int | None] = {}
        self._columns: dict[str, list[str]] = {}
        self.draws_ = Draws(self.seed)

    def fit(
        self, z: Any, scores: Any, groups: Any = None, features: Any = None, *, tuning: Sequence[Any] | None = None
    ) -> Self:
        """Calibrate on ``z`` (n, p) and ``scores`` (n,). A call that raises leaves the earlier fit as it was.

        ``groups`` holds integer labels (n,) or 0/1 memberships (n, g), and ``features`` is (n, f). ``tuning`` is
        ``(z, scores[, groups[, features]])`` of other rows to learn on, in place of ``tune_fraction`` of these.
        """
        rows, names = check_rows(z, scores, groups, features), column_names(z=z, groups=groups, features=features)
        if tuning is not None and (not isinstance(tuning, tuple | list) or not 2 <= len(tuning) <= 4):
            raise ValueError("tuning must be a tuple (z, scores[, groups[, features]])")
        parts = [in_order(part, names.get(name), name) for name, part in zip(_ARGUMENTS, tuning or (), strict=False)]
        self.fit_checked(rows, check_rows(*parts, prefix="tuning ") if parts else None)
        self._columns = names
        self.prepare()
        return self

    def fit_checked(self, rows: Rows, tuning: Rows | None) -> Self:
        trial, calibration, tuning_rows = self.prepared(rows, tuning)
        trial._fit(calibration, tuning_rows)
        self.__dict__ = trial.__dict__
        return self

    def prepared(self, rows: Rows, tuning: Rows | None) -> tuple[Self, Rows, Rows | None]:
        """A copy with all that does not depend on the scores, and the rows that calibrate and that tune."""
        if len(rows) > MAX_ROWS and rows.subjects is None:
            raise ValueError(f"z has {len(rows):,} rows, past the limit of {MAX_ROWS:,}; pass a random subsample")
        trial = copy.copy(self)
        trial.layout_ = layout_of(rows.z, rows.groups, rows.features)
        trial._check(rows)
        calibration, tuning_rows = trial._split(rows, tuning)
        trial.n_calibration_, trial.n_tuning_ = len(calibration), 0 if tuning_rows is None else len(tuning_rows)
        trial._tuned_on_calibration = tuning_rows is calibration
        trial.embedding_ = copy.deepcopy(self.embedding)
        if trial.embedding_ is not None and not trial.embedding_.fitted:
            trial.embedding_ = None if tuning_rows is None else trial.embedding_.fit(tuning_rows.z)
        trial.draws_ = Draws.for_rows_like(self.seed, trial._draw_keys(some_of(calibration.z)))
        return trial, calibration, tuning_rows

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
        """The largest score that each test point's set admits: CPU float64, shape (m,).

        ``u``, one value in [−α, 1−α] per row, replaces the random draws. ``alpha`` and ``randomize`` replace the
        calibrator's own for this call.
        """
        self._require_fit()
        given = {"z": z, "groups": groups, "features": features}
        z, groups, features = check_points(
            *(in_order(each, self._columns.get(name), name) for name, each in given.items())
        )
        alpha = self.alpha if alpha is None else check_number(alpha, "alpha", 0, 1)
        if len(z) == 0:
            return torch.empty(0, dtype=torch.float64, device="cpu")
        self.require_layout(layout_of(z, groups, features))
        return self._cutoff(z, groups, features, u, alpha, self.randomize if randomize is None else randomize)

    def transform(self, z: Any) -> Tensor:
        """The latent points (m, k), in float64, on which this calibrator measures distance."""
        self._require_fit()
        z, _, _ = check_points(in_order(z, self._columns.get("z"), "z"), None, None)
        self.require_layout({"z": z.shape[1]})
        return self.latent_of(z)

    def summary(self) -> str:
        """What was chosen, and which guarantee holds."""
        self._require_fit()
        tuned = "the same rows" if self._tuned_on_calibration else f"{self.n_tuning_:,}"
        lines = [
            f"method: {type(self).__name__}, alpha = {self.alpha:g}, {'' if self.randomize else 'not '}randomised",
            f"rows: {self.n_calibration_:,} to calibrate, {tuned} to tune",
            *([] if self.embedding_ is None else [f"embeddings are compared by: {self.embedding_.describe()}"]),
            *self._describe(),
        ]
        caveat = "; approximate only, since the calibration rows also tuned" if self._tuned_on_calibration else ""
        return "\n".join([*lines, f"guarantee: {self._guarantee()}{caveat}"])

    def use_stream(self, stream: int) -> None:
        """Switch to the draws of process number ``stream``, so that ranks do not repeat one another."""
        if stream != self.draws_.stream:
            self.draws_ = self.draws_.on_stream(check_count(stream, "stream", 0))

    def state_dict(self) -> dict[str, Any]:
        """The fitted calibrator as tensors and builtins, for ``from_state_dict``."""
        self._require_fit()
        return {
            **self._unfitted_state(),
            "fitted_embedding": embedding_state(self.embedding_),
            "rows": [self.n_calibration_, self.n_tuning_],
            "tuned_on_calibration": self._tuned_on_calibration,
            "layout": dict(self.layout_),
            "columns": self._columns,
            "draws": self.draws_.state_dict(),
            "fit": self._state(),
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], *, kernel: Any = None, embedding: Any = None) -> Calibrator:
        """Rebuild a calibrator. Code is never stored, so pass your own ``kernel`` or fitted ``embedding`` again."""
        if (
            state.get("format_version") not in range(1, FORMAT_VERSION + 1)
            or state.get("kind") not in Calibrator._kinds
        ):
            raise ValueError(
                f"this state has format version {state.get('format_version')!r} and kind {state.get('kind')!r}, but "
                f"this release reads up to version {FORMAT_VERSION} of {sorted(Calibrator._kinds)}; "
                "upgrade torch_speedcp"
            )
        calibrator = Calibrator._kinds[state["kind"]]._from_settings(state["settings"], kernel)
        calibrator.embedding = embedding_from_state(state["embedding"], embedding)
        calibrator.embedding_ = embedding_from_state(state["fitted_embedding"], embedding)
        calibrator._adopt(state)
        return calibrator

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned state, and beside it the user's own objects, which a state leaves out."""
        state = self.state_dict() if self.n_calibration_ else self._unfitted_state()
        own = {name: getattr(self, name) for name in ("embedding", "embedding_") if holds_own_code(getattr(self, name))}
        if type(self) is not Calibrator._kinds[self._kind]:
            ours = vars(Calibrator._kinds[self._kind]._from_settings(state["settings"], vars(self).get("kernel")))
            own |= {name: value for name, value in vars(self).items() if name not in ours and name[0] != "_"}
        return {"state": state, "kernel": getattr(self, "kernel", None), "own": own}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "state" not in pickled:
            old = object.__new__(Calibrator._kinds[self._kind])
            vars(old).update(pickled)
            pickled = calibrator_pickle(self._kind, pickled, old._settings, old._state)
        state, own = pickled["state"], pickled["own"]
        require_known_version(state)
        vars(self).update(vars(Calibrator._kinds[state["kind"]]._from_settings(state["settings"], pickled["kernel"])))
        for name, key in (("embedding", "embedding"), ("embedding_", "fitted_embedding")):
            setattr(self, name, None if name in own else embedding_from_state(state.get(key), None))
        vars(self).update(own)
        if "fit" in state:
            self._adopt(state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A fit is never written to, so a copy shares it and need not verify it again."""
        twin = copy.copy(self)
        for name in ("draws_", "embedding", "embedding_"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    def __repr__(self) -> str:
        settings = (f"{name}={getattr(self, name)!r}" for name in inspect.signature(type(self)).parameters)
        return f"{type(self).__name__}({', '.join(settings)})"

    @abstractmethod
    def _learns(self) -> bool:
        """Whether the method itself, apart from the embedding, needs tuning rows."""

    @abstractmethod
    def _fit(self, calibration: Rows, tuning: Rows | None) -> None:
        """Assign (never mutate) the fitted attributes. ``tuning`` is None if none are needed or too few exist."""

    @abstractmethod
    def _cutoff(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, u: Any, alpha: float, randomize: bool
    ) -> Tensor: ...

    @abstractmethod
    def _guarantee(self) -> str: ...

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments as builtins, without the embedding."""

    @abstractmethod
    def _state(self) -> dict[str, Any]: ...

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None: ...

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
        self.layout_, self._columns = dict(state["layout"]), state.get("columns", {})
        self.draws_ = Draws(**state["draws"])
        self._restore(state["fit"])
        self.prepare()

    def _draw_keys(self, z: Tensor) -> Tensor:
        """The content of each row that its draws depend on: the latent points, where those are cheaper."""
        return z if self.embedding_ is None else self.latent_of(z)

    def draw(self, z: Tensor) -> Tensor:
        """Draws of u + α, (m,)."""
        return self.draws_.uniform(self._draw_keys(z))

    def replaced(self, changes: dict[str, Any]) -> Self:
        """An unfitted calibrator of this kind, with some settings changed."""
        names = inspect.signature(type(self)).parameters.keys()
        settings = self._settings() | ({"embedding": self.embedding} if "embedding" in names else {})
        if unknown := sorted(changes.keys() - names):
            raise ValueError(f"{type(self).__name__} has no setting {unknown[0]}; leave it out, or use SpeedCP")
        return self._from_settings(settings | changes, getattr(self, "kernel", None))

    def prepare(self) -> None:  # noqa: B027
        """Build now what the first request would have to."""

    def _describe(self) -> list[str]:
        return []

    def _check(self, rows: Rows) -> None:  # noqa: B027
        """Refuse rows that the method cannot take, before any work is done."""

    def latent_of(self, z: Tensor) -> Tensor:
        if type(self.embedding_) is PCA and z.shape[1] == self.embedding_.mean_.shape[0]:
            return project(z, self.embedding_.mean_, self.embedding_.projection_)  # z is checked already
        return z.to_dense().double() if self.embedding_ is None else self.embedding_.transform(z)

    def needs_tuning_rows(self) -> bool:
        return self._learns() or not (self.embedding is None or self.embedding.fitted)

    def _split(self, rows: Rows, own: Rows | None) -> tuple[Rows, Rows | None]:
        """The calibration rows and the tuning rows."""
        if own is not None:
            self.require_layout(layout_of(own.z, own.groups, own.features), "tuning ")
        if not self.needs_tuning_rows():
            return rows, None
        n_tuning = len(rows if own is None else own)
        if own is None and self.tune_fraction > 0:
            n_tuning = min(round(self.tune_fraction * len(rows)), len(rows) - 1)
            if len(rows) >= rows_needed(self.alpha):  # then never hold out rows that a finite cutoff needs
                n_tuning = min(n_tuning, len(rows) - rows_needed(self.alpha))
        if n_tuning < MIN_TUNING_ROWS:
            warn(
                f"{n_tuning} rows are too few to tune on ({MIN_TUNING_ROWS} are needed), so none are held out and the "
                "kernel or other learned term is dropped. Coverage still holds; add rows for cutoffs that adapt."
            )
            return rows, None
        if own is not None:
            return rows, own
        if self.tune_fraction == 0:
            return rows, rows
        order = torch.from_numpy(fitting_generator(self.seed, "split").permutation(len(rows)))
        return rows.take(order[n_tuning:].sort().values), rows.take(order[:n_tuning])

    def _require_fit(self) -> None:
        if not self.n_calibration_:
            raise RuntimeError(f"this {type(self).__name__} is not fitted; call fit(z, scores) first")

    def require_layout(self, layout: dict[str, int | None], prefix: str = "") -> None:
        for name, found in layout.items():
            if found != self.layout_[name]:
                raise ValueError(
                    f"{prefix}{name} is {_in_words(found)} here but was {_in_words(self.layout_[name])} in the "
                    "calibration rows; pass both in the same form"
                )


def layout_of(z: Tensor, groups: Tensor | None, features: Tensor | None) -> dict[str, int | None]:
    """The number of columns of each argument: None where it is absent, and −1 for a vector of labels."""
    return {
        "z": z.shape[1],
        "groups": None if groups is None else groups.shape[1] if groups.ndim == 2 else -1,
        "features": None if features is None else features.shape[1],
    }


def _in_words(columns: int | None) -> str:
    return "not given" if columns is None else "a vector of labels" if columns < 0 else f"{columns} columns wide"
