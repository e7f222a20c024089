"""Exact, fast conditional conformal prediction for PyTorch and Lightning."""

from typing import TYPE_CHECKING, Any

from torch_speedcp import baselines, embeddings, kernels, scores
from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.lambda_path import lambda_path
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import CalibrationWarning
from torch_speedcp._compat.old_names import answer_to_old_names
from torch_speedcp._evaluation.comparison.report import Comparison
from torch_speedcp._lightning.framework import Lightning
from torch_speedcp._model.framework import install
from torch_speedcp._model.predictor import SetPredictor
from torch_speedcp._model.save_load import load_calibration, save_calibration
from torch_speedcp._model.staleness.weights import StaleCalibrationError
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.results import Intervals, LabelSets
from torch_speedcp._sets.update_state import UpdateReport
from torch_speedcp._solver.fitting.lambda_path import LambdaPath
from torch_speedcp._solver.pivoting.engine import SolverError

if TYPE_CHECKING:
    from torch_speedcp._lightning.callback import ConformalHead

__version__ = "0.4.0"

answer_to_old_names()
install(Lightning)

__all__ = [
    "CalibrationWarning",
    "Calibrator",
    "Comparison",
    "ConformalHead",
    "ConformalLayer",
    "Intervals",
    "LabelSets",
    "LambdaPath",
    "SetPredictor",
    "SolverError",
    "SpeedCP",
    "StaleCalibrationError",
    "UpdateReport",
    "baselines",
    "embeddings",
    "kernels",
    "lambda_path",
    "load_calibration",
    "save_calibration",
    "scores",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, which a process that only predicts should not pay.
    if name == "ConformalHead":
        from torch_speedcp._lightning.callback import ConformalHead

        return ConformalHead
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
