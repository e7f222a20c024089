"""``model.predict_set``."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.base import CalibrationWarning, Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import check_number, require_finite
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._model.fingerprint import Fingerprint, StaleCalibrationError
from torch_speedcp._model.modules import device_and_dtype, unwrapped
from torch_speedcp._model.ranks import own_rank
from torch_speedcp._model.reader import Code, Observation, Reader
from torch_speedcp._model.results import Intervals, LabelSets
from torch_speedcp._model.tasks import Classification, Regression, Task, task_from_state, task_state

FORMAT_VERSION = 1


class SetPredictor:
    """A calibration bound to its model. It lives outside the module tree, so state dicts do not change.

    ``calibrators`` holds one fitted calibrator, or one per target where each is covered by itself.
    """

    def __init__(
        self,
        model: nn.Module,
        reader: Reader,
        task: Task,
        calibrators: list[Calibrator],
        by_predicted_label: bool,
        weights: str,
        draws: Draws,
    ) -> None:
        self.calibrators = calibrators
        self._model, self._reader, self._task, self._by_predicted_label = model, reader, task, by_predicted_label
        self._fingerprint, self._draws = Fingerprint(weights), draws
        self._dtype = str(device_and_dtype(model)[1])

    def __call__(
        self, batch: Any, randomize: bool | None = None, *, alpha: float | None = None
    ) -> Intervals | LabelSets:
        """The set of each row of ``batch``, given as the loader gives it, with or without its target.

        ``randomize`` and ``alpha`` replace those of the calibration for this call.
        """
        return self._sets(self._read(batch)[0], randomize, alpha)

    def summary(self) -> str:
        """What was inferred and chosen, and which guarantee holds."""
        tap = self._reader.plan.embedding
        lines = [f"task: {self._task.describe()}", f"layer: {f'{tap.side} of {tap.layer!r}' if tap else 'from embed='}"]
        for number, calibrator in enumerate(self.calibrators):
            lines += [f"target {number}"] * (len(self.calibrators) > 1) + [calibrator.summary()]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<predict_set\n{self.summary()}>"

    def _is_current(self) -> bool:
        return self._fingerprint.matches(self._model)

    def _require_current(self) -> None:
        if not self._is_current():
            raise StaleCalibrationError(
                "the model's weights are not those that this calibration was made for, so its guarantee would not "
                "hold; load those weights, or calibrate again with head.calibrate(model)"
            )
        dtype = str(device_and_dtype(self._model)[1])
        if dtype != self._dtype and "16" in dtype + self._dtype:
            warnings.warn(
                f"the model was calibrated in {self._dtype} and now computes in {dtype}, which moves its scores a "
                f"little; call model.to({self._dtype}), or calibrate again",
                CalibrationWarning,
                stacklevel=4,
            )

    def _read(self, batch: Any) -> tuple[Observation, Any]:
        self._require_current()
        return self._reader.read(self._model, batch)

    def _sets(self, observation: Observation, randomize: bool | None, alpha: float | None) -> Intervals | LabelSets:
        task, first, rank = self._task, self.calibrators[0], own_rank()
        alpha = first.alpha if alpha is None else check_number(alpha, "alpha", 0, 1)
        # With so few rows a draw would give some inputs a finite bound that no data supports.
        randomize = (first.randomize if randomize is None else randomize) and first.n_calibration_ >= rows_needed(alpha)
        z, groups, features = observation.embedding.cpu(), observation.groups, observation.features

        def cutoffs() -> Tensor:
            for calibrator in self.calibrators:
                calibrator.use_stream(rank)
            columns = [each.cutoff(z, groups, features, alpha=alpha, randomize=randomize) for each in self.calibrators]
            return torch.stack(columns, 1)

        if isinstance(task, Regression):
            require_finite(observation.output, "the model's output")
            return task.sets(observation, cutoffs(), first.transform(z))
        log_probabilities = task.log_probabilities(observation)
        require_finite(log_probabilities, "the model's output")
        confidence, predicted = task.confidence_and_label(log_probabilities)
        groups = predicted if self._by_predicted_label else groups
        features = with_confidence(task, features, confidence)
        if rank != self._draws.stream:
            self._draws = Draws(self._draws.seed, rank)
        # Scores that were calibrated with draws are at their least without one, which can only widen the set.
        uniform = torch.full_like(confidence, 0.0 if first.randomize else 0.5)
        if randomize and first.randomize:
            uniform = self._draws.uniform(log_probabilities, 1)
        scores = task.label_scores(log_probabilities, uniform)
        return task.sets(observation.output, scores, predicted, cutoffs()[:, 0], first.transform(z))

    def _attach(self, model: nn.Module) -> None:
        # A data-parallel wrapper does not pass attributes on, and a compiled one does.
        for owner in (self._model, *([] if hasattr(model, "_orig_mod") else [model])):
            owner.__dict__["predict_set"] = self

    def _state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "weights": self._fingerprint.value,
            "dtype": self._dtype,
            "reader": self._reader.state_dict(),
            "task": task_state(self._task),
            "by_predicted_label": self._by_predicted_label,
            "draws": self._draws.state_dict(),
            "calibrators": [calibrator.state_dict() for calibrator in self.calibrators],
        }

    @staticmethod
    def _from_state_dict(
        model: nn.Module, state: dict[str, Any], code: Code, datamodule: Any, score: Any, kernel: Any, embedding: Any
    ) -> SetPredictor:
        if state["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"this calibration has format version {state['format_version']!r}, and this release reads up to "
                f"version {FORMAT_VERSION}; upgrade torch_speedcp to read a newer one"
            )
        predictor = SetPredictor(
            unwrapped(model),
            Reader.from_state_dict(state["reader"], code, datamodule),
            task_from_state(state["task"], score),
            [Calibrator.from_state_dict(each, kernel=kernel, embedding=embedding) for each in state["calibrators"]],
            state["by_predicted_label"],
            state["weights"],
            Draws(**state["draws"]),
        )
        predictor._dtype = state["dtype"]
        return predictor


def predictor_of(model: nn.Module) -> SetPredictor | None:
    found = unwrapped(model).__dict__.get("predict_set")
    return found if isinstance(found, SetPredictor) else None


def with_confidence(task: Classification, features: Tensor | None, confidence: Tensor) -> Tensor | None:
    if not task.confidence:
        return features
    return confidence if features is None else torch.column_stack([confidence, features.double()])
