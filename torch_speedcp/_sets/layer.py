"""The module that turns an embedding and an output into sets."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._calibrators.inputs import as_dense, in_order
from torch_speedcp._common.no_compile import eagerly
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._sets import arguments, fitting
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.results import on_device
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.sampling import kept_of
from torch_speedcp._sets.scores import ClassificationScore, RegressionScore
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.pixels_and_tokens import LEAST_POSITIONS, Layout
from torch_speedcp._sets.task_types.registry import require_suited
from torch_speedcp._sets.update_state import UpdateReport
from torch_speedcp._sets.updating import update
from torch_speedcp._storage.files import reporting_damage, stored_calibration


class ConformalLayer(nn.Module):
    """From a model's embedding and output to prediction sets. The model may run anywhere, and need not be torch.

    It has no parameters, and ``to`` leaves its float64 state alone. Threads may share it.

    Args:
        alpha: the share of misses allowed; 0.1 unless ``calibrator`` has another.
        task: "regression", "classification" or "multilabel"; inferred if None.
        recipe: "paper" takes the paper's PCA, plain cross-validation and score 1 − p, with no learned difficulty or
            confidence feature.
        calibrator: an unfitted ``SpeedCP`` or baseline, in place of the default.
        embedding, tune_fraction, randomize, seed: replace the calibrator's own.
        score: "learned", "absolute", "scaled", "cqr", "lac", "aps", "raps", or an object of ``torch_speedcp.scores``.
        groups: exact coverage for each "label", "predicted_label", "latent_cluster" or "dominant_topic".
        multi_target: "each" covers every target by itself, and "joint" all of them at once.
        bounds: (low, high) limits of a regression target, either of which may be None.
        tails: (below, above), the share of misses on each side of an interval; 0 leaves that side unbounded.
        allow_empty: False puts the point prediction into a set that would be empty.
        outputs: "logits" or "probabilities"; inferred if None.
        ignore_index: what marks a missing target, which may be NaN. Labels of −100 are missing if it is None.
        first_label: the label of the first output; inferred (0 or 1) if None.
        risk: "recall" makes 1 − α the expected share of a class's pixels or tokens, or of a row's true labels, that
            the sets hold.
        distribution: for regression, also calibrate ``quantiles`` and ``cdf``.
        progress: show a progress bar on long work.
    """

    def __init__(
        self,
        *,
        alpha: float | None = None,
        task: str | None = None,
        recipe: str = "default",
        calibrator: Calibrator | None = None,
        embedding: Any = None,
        tune_fraction: float | None = None,
        randomize: bool | None = None,
        seed: int | None = None,
        score: str | RegressionScore | ClassificationScore | None = None,
        groups: str | None = None,
        multi_target: str = "each",
        bounds: tuple[float | None, float | None] | None = None,
        tails: tuple[float, float] | None = None,
        allow_empty: bool = True,
        outputs: str | None = None,
        ignore_index: float | None = None,
        first_label: int | None = None,
        risk: str | None = None,
        distribution: bool = False,
        progress: bool = True,
    ) -> None:
        options = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.settings = Settings(**options)
        require_suited(self.settings)
        self._calibration: Calibration | None = None

    @property
    def calibration(self) -> Calibration:
        """For the package's own use."""
        if self._calibration is None:
            raise RuntimeError("this ConformalLayer is not fitted; call fit(z, output, target), or load a state dict")
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        self._calibration = calibration

    @property
    def calibrators(self) -> list[Calibrator]:
        """The fitted calibrator in a list, or one for each target and tail."""
        return self.calibration.columns.calibrators

    def fit(
        self,
        z: Any,
        output: Any,
        target: Any,
        groups: Any = None,
        features: Any = None,
        subjects: Any = None,
        *,
        tuning: Sequence[Any] | None = None,
        training: Sequence[Any] | None = None,
    ) -> Self:
        """Calibrate on held-out rows: the embedding ``z`` (n, p), the model's ``output`` and the ``target``.

        For a model with no embedding, pass None and the output stands in. A frame's columns are matched by name.
        ``groups`` are labels (n,) or memberships (n, g), ``features`` (n, f) enter the cutoff linearly, and rows with
        the same label in ``subjects`` (n,) may depend on one another. ``tuning`` holds other held-out rows to learn
        on, and ``training`` the model's own for ``score="learned"``, each as a tuple of the arguments before it.
        A call that raises leaves the earlier fit as it was.
        """
        settings, names = self.settings, arguments.names_of(z, output, target, groups, features)
        if training is not None:
            settings.review_training_rows("training=")
        with torch.inference_mode(False), torch.no_grad():
            given = {
                "calibration": (z, output, target, groups, features, subjects),
                "tuning": tuning,
                "training": training,
            }
            rows = {
                key: arguments.examples(each, f"the {key} rows", names)
                for key, each in given.items()
                if each is not None
            }
            for part in (part for part in rows.values() if len(part) == 0):
                raise ValueError(f"{part.name} are empty; pass held-out data that the model did not train on")
            first = rows["calibration"]
            layout = Layout.of(first.output, first.target, settings, first.z.ndim > 2)
            if z is None:
                rows = {key: arguments.with_output_as_embedding(part, layout) for key, part in rows.items()}
            if (own := rows.pop("training", None)) is not None:
                count = fitting.MAX_TRAINING_ROWS // (LEAST_POSITIONS if layout else 1)
                order = fitting_generator(settings.template.seed, "training").permutation(len(own))
                own = own if len(own) <= count else own.take(torch.from_numpy(order[:count]))
                own = kept_of(own, layout, settings, -2, LEAST_POSITIONS)
            parts = [kept_of(part, layout, settings, -number) for number, part in enumerate(rows.values())]
            self._calibration = replace(fitting.fit(settings, parts, own, layout), names=names)
        return self

    @eagerly
    def forward(
        self,
        z: Any,
        output: Any,
        groups: Any = None,
        features: Any = None,
        randomize: bool | None = None,
        alpha: float | Sequence[float] | None = None,
    ) -> Any:
        """``Intervals`` or ``LabelSets``, on the device of ``output``; for a list of ``alpha``, nested ones in a list.

        ``randomize`` and ``alpha`` replace those of the calibration for this call.
        """
        return on_device(
            self.calibration.sets(self._rows(z, output, groups, features), randomize, alpha), _device(output)
        )

    @eagerly
    def quantiles(self, z: Any, output: Any, levels: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """The targets' quantiles, (*prediction.shape, len(levels)), which never cross. Needs ``distribution=True``."""
        return on_device(self.calibration.quantiles(self._rows(z, output, groups, features), levels), _device(output))

    @eagerly
    def cdf(self, z: Any, output: Any, values: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """The chance that each target is at most its value, shaped like ``values``. Needs ``distribution=True``."""
        return on_device(self.calibration.cdf(self._rows(z, output, groups, features), values), _device(output))

    @eagerly
    def p_values(
        self,
        z: Any,
        output: Any,
        target: Any = None,
        *,
        groups: Any = None,
        features: Any = None,
        randomize: bool | None = None,
    ) -> Tensor:
        """Of each label, (m, n_classes), or of each ``target``. It is above α where the set at α holds that."""
        rows, names = self._rows(z, output, groups, features), self.calibration.names.get("target")
        target = None if target is None else as_dense(in_order(target, names, "target"), "target")
        return on_device(self.calibration.p_values(rows, target, randomize), _device(output))

    @eagerly
    def update(
        self,
        z: Any,
        output: Any,
        target: Any,
        *,
        groups: Any = None,
        features: Any = None,
        sets: Any = None,
        adapt: bool = True,
    ) -> UpdateReport:
        """Take newly labelled rows, in their order, so that the cutoffs follow any drift; or only watch.

        ``sets`` are those that were issued for these rows. Without them, the rows are judged by the sets that they
        would get now. A call that raises changes nothing.
        """
        rows = arguments.examples((z, output, target, groups, features), "the new rows", self.calibration.names)
        return update(self.calibration, rows, sets, bool(adapt), self.settings)

    def summary(self) -> str:
        """What was inferred and chosen, and which guarantee holds."""
        return self.calibration.summary()

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, score: Any = None, kernel: Any = None, embedding: Any = None
    ) -> ConformalLayer:
        """The layer in a file of ``save_calibration``, a checkpoint, or a saved ``state_dict()`` of a layer.

        Files hold no code, so pass again any ``score``, ``kernel`` or fitted ``embedding`` of your own.
        """
        return layer_from_state(stored_calibration(path), score, kernel, embedding, cls)

    def _rows(self, z: Any, output: Any, groups: Any, features: Any) -> Predictions:
        return arguments.predictions(z, output, groups, features, self.calibration.names, self.calibration.layout)

    def get_extra_state(self) -> dict[str, Any]:
        if self._calibration is None:
            return {"format_version": FORMAT_VERSION}
        return {**self._calibration.state_dict(), "options": self.settings.plain_options()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Code of the user's comes from this layer's own options."""
        require_known_version(state)
        if "calibrators" not in state:
            self._calibration = None
            return
        own = self.settings.template
        loaded = layer_from_state(state, self.settings.score, getattr(own, "kernel", None), own.embedding)
        self.settings, self._calibration = loaded.settings, loaded.calibration

    def extra_repr(self) -> str:
        fitted = self._calibration
        return "not fitted" if fitted is None else f"{fitted.task.describe().splitlines()[0]}, alpha={fitted.alpha:g}"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned state, and beside it the user's own objects, which a state leaves out."""
        fitted = self._calibration
        return {
            "format_version": FORMAT_VERSION,
            "options": self.settings.options(),
            "calibration": fitted and (fitted.columns.calibrators, fitted.own_state()),
            "training": self.training,
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        require_known_version(pickled)
        nn.Module.__init__(self)
        self.settings, self._calibration, self.training = Settings(**pickled["options"]), None, pickled["training"]
        if pickled["calibration"]:
            calibrators, state = pickled["calibration"]
            self._calibration = Calibration.around(calibrators, state, self.settings.score)


def layer_around(
    settings: Settings, calibration: Calibration, kind: type[ConformalLayer] = ConformalLayer
) -> ConformalLayer:
    layer = object.__new__(kind)
    nn.Module.__init__(layer)
    layer.settings, layer.calibration = settings, calibration
    return layer


def layer_from_state(
    state: Any, score: Any, kernel: Any, embedding: Any, kind: type[ConformalLayer] = ConformalLayer
) -> ConformalLayer:
    with reporting_damage(), torch.inference_mode(False):
        calibration = Calibration.from_state_dict(state, score, kernel, embedding)
        return layer_around(settings_behind(calibration, state.get("options")), calibration, kind)


def settings_behind(calibration: Calibration, options: dict[str, Any] | None) -> Settings:
    """The settings with which another fit would be of the same kind. Version 1 stored no ``options``."""
    task, first = calibration.task, calibration.columns.calibrators[0]
    if options is None:
        options = {name: getattr(task, name, None) for name in ("bounds", "allow_empty", "first_label")}
        options |= {"calibrator": True, "score": True, "groups": getattr(task, "grouped_by", None)}
        options["multi_target"] = "each" if getattr(task, "scales", None) is None else "joint"
    objects: dict[str, Any] = {
        "calibrator": options.get("calibrator") and first.replaced({"alpha": calibration.alpha}),
        "embedding": first.embedding,
        "score": LEARNED if options["score"] == LEARNED else getattr(task, "score", None),
    }
    options = options | {name: value if options.get(name) else None for name, value in objects.items()}
    return Settings(**options)


def _device(output: Any) -> torch.device:
    return output.device if isinstance(output, Tensor) else torch.device("cpu")
