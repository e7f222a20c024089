"""Exact, fast conditional conformal prediction for PyTorch and Lightning."""

from typing import TYPE_CHECKING, Any

from torch_speedcp import _legacy, baselines, embeddings, kernels, scores
from torch_speedcp._calibrators.base import CalibrationWarning, Calibrator
from torch_speedcp._calibrators.path import lambda_path
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._lightning import host as _host  # noqa: F401  (it registers itself, and imports no Lightning)
from torch_speedcp._model.fingerprint import StaleCalibrationError
from torch_speedcp._model.storage import load_calibration, save_calibration
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.results import Intervals, LabelSets
from torch_speedcp._solver.engine import SolverError
from torch_speedcp._solver.lambda_path import LambdaPath

if TYPE_CHECKING:
    from torch_speedcp._lightning.callback import ConformalHead

__version__ = "0.2.0"

_legacy.answer_to_old_names()

__all__ = [
    "CalibrationWarning",
    "Calibrator",
    "ConformalHead",
    "ConformalLayer",
    "Intervals",
    "LabelSets",
    "LambdaPath",
    "SolverError",
    "SpeedCP",
    "StaleCalibrationError",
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
