"""Exact, fast conditional conformal prediction for PyTorch and Lightning."""

from torch_speedcp._calibrators.base import CalibrationWarning, Calibrator
from torch_speedcp._calibrators.path import lambda_path
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._model.results import Intervals, LabelSets
from torch_speedcp._solver.engine import SolverError
from torch_speedcp._solver.lambda_path import LambdaPath

__all__ = [
    "CalibrationWarning",
    "Calibrator",
    "Intervals",
    "LabelSets",
    "LambdaPath",
    "SolverError",
    "SpeedCP",
    "lambda_path",
]
