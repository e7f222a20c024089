"""The module that turns an embedding and an output into sets."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.no_compile import eagerly
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._sets import arguments, fitting
from torch_speedcp._sets.class_names import ClassNames, classes_in_columns, holds_text
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.older_versions import options_of_version_1
from torch_speedcp._sets.results import on_device
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.sampling import kept_of
from torch_speedcp._sets.scores import ClassificationScore, RegressionScore
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.summary import summary_of
from torch_speedcp._sets.task_types.pixels_and_tokens import LEAST_POSITIONS, Layout
from torch_speedcp._sets.task_types.registry import require_suited
from torch_speedcp._sets.update_state import UpdateReport
from torch_speedcp._sets.updating import update
from torch_speedcp._storage.conversion import as_builtins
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
            ``ConformalHead`` also takes "graph", which uses the edges between the nodes that a model classifies.
        groups: exact coverage for each "label", "predicted_label", "latent_cluster" or "dominant_topic".
        multi_target: "each" covers every target by itself, and "joint" all of them at once.
        bounds: (low, high) limits of a regression target, either of which may be None.
        tails: (below, above), the share of misses on each side of an interval; 0 leaves that side unbounded.
        allow_empty: False puts the point prediction into a set that would be empty.
        outputs: "logits" or "probabilities"; inferred if None.
        ignore_index: what marks a missing target, which may be NaN. Labels of −100 are missing if it is None.
        first_label: the label of the first output; inferred (0 or 1) if None.
        classes: the names of a classifier's outputs, in their order. Targets may then be names. None takes the columns
            of an output that is a frame.
        risk: "recall" makes 1 − α the expected share that the sets hold of each class's pixels, tokens or rows of a
            subject, or of a row's true labels.
        distribution: for regression, also calibrate ``quantiles`` and ``cdf``.
        progress: show a progress bar on long work.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalLayer
        >>> z = torch.randn(300, 4)
        >>> output = z[:, 0]
        >>> layer = ConformalLayer(alpha=0.1).fit(z, output, output + torch.randn(300))
        >>> layer(z[:2], output[:2]).lower.shape
        torch.Size([2])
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
        classes: Sequence[str] | Sequence[int] | Mapping[Any, Any] | None = None,
        risk: str | None = None,
        distribution: bool = False,
        progress: bool = True,
    ) -> None:
        options = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self._settings = Settings(**options)
        require_suited(self._settings)
        self._calibration: Calibration | None = None

    @property
    def _fitted(self) -> Calibration:
        """The calibration, for the package's own use."""
        if self._calibration is None:
            raise RuntimeError("this ConformalLayer is not fitted; call fit(z, output, target), or load a state dict")
        return self._calibration

    @property
    def calibrators(self) -> list[Calibrator]:
        """The fitted calibrator in a list, or one for each target and tail."""
        return self._fitted.rule.calibrators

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
        """Calibrate on rows that the model did not train on. A call that raises leaves the earlier fit as it was.

        Args:
            z: the model's embedding, (n, p). For a model that has none, pass None and the output stands in.
            output: the model's output.
            target: the true values, labels or class names. A frame is matched by its columns and its index.
            groups: the groups that are each to be covered: numbers, strings, categories or dates (n,), or memberships
                (n, g).
            features: values (n, f) that enter the cutoff linearly.
            subjects: labels (n,). Rows with the same label may depend on one another.
            tuning: other held-out rows to learn on, as a tuple of the arguments above.
            training: the model's own training rows, for ``score="learned"``, as such a tuple.

        Returns:
            This layer.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> layer.calibrators[0].n_calibration_
            210
        """
        settings = self._settings
        columns = classes_in_columns(output) if settings.classes is None else None
        if columns is not None and settings.task != "regression" and holds_text(target):
            settings = replace(settings, classes=columns)
        names = arguments.names_of(z, output, target, groups, features, settings.classes)
        if training is not None:
            settings.review_training_rows("training=")

        with torch.inference_mode(False), torch.no_grad():
            given = {
                "calibration": (z, output, target, groups, features, subjects),
                "tuning": tuning,
                "training": training,
            }
            rows = {
                role: _examples(values, role, names, settings.class_names)
                for role, values in given.items()
                if values is not None
            }
            held_out = rows["calibration"]
            layout = Layout.of(held_out.output, held_out.target, settings, head_has_positions=held_out.z.ndim > 2)
            if z is None:
                rows = {role: arguments.with_output_as_embedding(examples, layout) for role, examples in rows.items()}

            training_rows = rows.pop("training", None)
            if training_rows is not None:
                training_rows = _sample_of_training_rows(training_rows, layout, settings)
            parts = [kept_of(examples, layout, settings, -number) for number, examples in enumerate(rows.values())]
            calibration = fitting.fit(settings, parts, training_rows, layout, columns)
        calibration.names = names
        self._calibration = calibration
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
        """Return the prediction sets of new rows.

        Args:
            z, output, groups, features: the new rows, in the form that ``fit`` was given.
            randomize, alpha: replace those of the calibration for this call. ``alpha`` may be a list.

        Returns:
            ``Intervals`` or ``LabelSets`` on the device of ``output``. A list of ``alpha`` gives a list of nested ones.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> wide, narrow = layer(z, z[:, 0], alpha=[0.1, 0.5])
            >>> bool((wide.size >= narrow.size).all())
            True
        """
        sets = self._fitted.sets(self._rows(z, output, groups, features), randomize, alpha)
        return on_device(sets, _device(output))

    @eagerly
    def quantiles(self, z: Any, output: Any, levels: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """Return quantiles of the targets, which never cross. This needs ``distribution=True``.

        Args:
            z, output, groups, features: the new rows, in the form that ``fit`` was given.
            levels: numbers between 0 and 1.

        Returns:
            The quantiles, shaped like the prediction with a last axis for the levels.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer(distribution=True).fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> layer.quantiles(z[:2], z[:2, 0], [0.1, 0.5, 0.9]).shape
            torch.Size([2, 3])
        """
        return on_device(self._fitted.quantiles(self._rows(z, output, groups, features), levels), _device(output))

    @eagerly
    def cdf(self, z: Any, output: Any, values: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """Return the chance that each target is at most a value. This needs ``distribution=True``.

        Args:
            z, output, groups, features: the new rows, in the form that ``fit`` was given.
            values: one number, or values shaped like the prediction, perhaps with a last axis of several.

        Returns:
            The chances, shaped like ``values``, or for one number like the prediction.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer(distribution=True).fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> layer.cdf(z[:2], z[:2, 0], 0.0).shape
            torch.Size([2])
        """
        return on_device(self._fitted.cdf(self._rows(z, output, groups, features), values), _device(output))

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
        """Return conformal p-values. One is above α where the set at α holds that label or target.

        Args:
            z, output, groups, features: the new rows, in the form that ``fit`` was given.
            target: the values or labels to test. A classifier tests every label if this is None.
            randomize: replaces the calibration's own for this call.

        Returns:
            The p-value of each target, or (m, n_classes) of each label.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> bool(layer.p_values(torch.zeros(1, 4), torch.zeros(1), torch.tensor([50.0])) < 0.05)
            True
        """
        rows = self._rows(z, output, groups, features)
        if target is not None:
            target = arguments.target_of(z, output, target, self._fitted.names, self._fitted.classes)
        return on_device(self._fitted.p_values(rows, target, randomize), _device(output))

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
        """Take newly labelled rows, so that the cutoffs follow any drift. A call that raises changes nothing.

        Args:
            z, output, target, groups, features: the new rows, in the form that ``fit`` was given.
            sets: those that were issued for these rows. Without them, the rows are judged by the sets that they would
                get now.
            adapt: False only watches the coverage, and leaves the cutoffs alone.

        Returns:
            What the updates have seen so far.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> new = torch.randn(20, 4)
            >>> layer.update(new, new[:, 0], new[:, 0] + torch.randn(20)).n_rows
            20
        """
        given = (z, output, target, groups, features)
        rows = arguments.examples(given, "the new rows", self._fitted.names, classes=self._fitted.classes)
        return update(self._fitted, rows, sets, bool(adapt), self._settings)

    def summary(self) -> str:
        """Say what is guaranteed, how large the sets are, which groups are short of rows, and what was chosen.

        Returns:
            A few lines of text.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> "regression" in layer.summary()
            True
        """
        return summary_of(self._fitted)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, score: Any = None, kernel: Any = None, embedding: Any = None
    ) -> ConformalLayer:
        """Read a fitted layer from a file.

        Args:
            path: a file of ``save_calibration``, a checkpoint, or a saved ``state_dict()`` of a layer.
            score, kernel, embedding: your own score, kernel or fitted embedding, if one was used. Files hold no code.

        Returns:
            The layer.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalLayer
            >>> z = torch.randn(300, 4)
            >>> layer = ConformalLayer().fit(z, z[:, 0], z[:, 0] + torch.randn(300))
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     torch.save(layer.state_dict(), f"{folder}/layer.pt")
            ...     ConformalLayer.load(f"{folder}/layer.pt").summary() == layer.summary()
            True
        """
        return layer_from_state(stored_calibration(path), score, kernel, embedding, cls)

    def _rows(self, z: Any, output: Any, groups: Any, features: Any) -> Predictions:
        calibration = self._fitted
        return arguments.predictions(z, output, groups, features, calibration.names, calibration.layout)

    def get_extra_state(self) -> dict[str, Any]:
        """Return the calibration, which torch puts into ``state_dict()``."""
        if self._calibration is None:
            return {"format_version": FORMAT_VERSION}
        return as_builtins({**self._calibration.state_dict(), "options": self._settings.plain_options()})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Adopt a stored calibration, for ``load_state_dict``. Code of the user's comes from this layer's options."""
        require_known_version(state)
        if "calibrators" not in state:
            self._calibration = None
            return
        template = self._settings.template
        loaded = layer_from_state(state, self._settings.score, template._user_kernel, template.embedding)
        self._settings = loaded._settings
        self._calibration = loaded._calibration

    def extra_repr(self) -> str:
        """Return what torch prints between the brackets of this module's name."""
        if self._calibration is None:
            return "not fitted"
        task, _, _ = self._calibration.task.describe().partition("\n")
        return f"{task}, alpha={self._calibration.alpha:g}"

    def __getstate__(self) -> dict[str, Any]:
        """Return the versioned state, and beside it the user's own objects, which a state leaves out."""
        calibration = self._calibration
        return {
            "format_version": FORMAT_VERSION,
            "options": self._settings.options(),
            "calibration": None if calibration is None else (calibration.rule.calibrators, calibration.own_state()),
            "training": self.training,
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        require_known_version(pickled)
        nn.Module.__init__(self)
        self.training = pickled["training"]
        self._settings = Settings(**pickled["options"])
        self._calibration = None
        if pickled["calibration"]:
            calibrators, state = pickled["calibration"]
            self._calibration = Calibration.around(calibrators, state, self._settings.score)


def layer_around(
    settings: Settings, calibration: Calibration, kind: type[ConformalLayer] = ConformalLayer
) -> ConformalLayer:
    """Return a layer of class ``kind`` that holds a finished calibration."""
    layer = object.__new__(kind)
    nn.Module.__init__(layer)
    layer._settings = settings
    layer._calibration = calibration
    return layer


def layer_from_state(
    state: Any, score: Any, kernel: Any, embedding: Any, kind: type[ConformalLayer] = ConformalLayer
) -> ConformalLayer:
    """Return the layer of a stored state. ``score``, ``kernel`` and ``embedding`` are the user's own, if any."""
    with reporting_damage(), torch.inference_mode(False):
        calibration = Calibration.from_state_dict(state, score, kernel, embedding)
        return layer_around(settings_behind(calibration, state.get("options")), calibration, kind)


def settings_behind(calibration: Calibration, options: dict[str, Any] | None) -> Settings:
    """Return the settings with which another fit would be of the same kind.

    ``options`` are those of ``Settings.plain_options``, which format version 1 did not store.
    """
    options = dict(options_of_version_1(calibration.task) if options is None else options)
    first = calibration.rule.calibrators[0]
    options["calibrator"] = first._replaced({"alpha": calibration.alpha}) if options.get("calibrator") else None
    options["embedding"] = first.embedding if options.get("embedding") else None
    if not isinstance(options["score"], str):  # the name of a learned score stands as it is
        options["score"] = calibration.task.given_score if options["score"] else None
    return Settings(**options)


def _examples(given: Any, role: str, names: arguments.Names, classes: ClassNames | None) -> Examples:
    rows = arguments.examples(given, f"the {role} rows", names, classes=classes)
    if len(rows) == 0:
        raise ValueError(f"{rows.name} are empty; pass held-out data that the model did not train on")
    return rows


def _sample_of_training_rows(rows: Examples, layout: Layout | None, settings: Settings) -> Examples:
    """Return as many random training rows, or positions of them, as a learned score looks at."""
    most = fitting.MAX_TRAINING_ROWS if layout is None else fitting.MAX_TRAINING_ROWS // LEAST_POSITIONS
    if len(rows) > most:
        order = fitting_generator(settings.template.seed, "training").permutation(len(rows))
        rows = rows.take(torch.from_numpy(order[:most]))
    return kept_of(rows, layout, settings, -2, LEAST_POSITIONS)


def _device(output: Any) -> torch.device:
    return output.device if isinstance(output, Tensor) else torch.device("cpu")
