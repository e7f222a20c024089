"""Torchmetrics classes for what ``predict_set`` returns. Each is updated with ``(result, target)``."""

from torch_speedcp._evaluation.metrics.conditional import CellCoverage, GroupCoverage, SizeStratifiedCoverage
from torch_speedcp._evaluation.metrics.marginal import CRPS, Coverage, IntervalScore, Recall, SetSize
from torch_speedcp._evaluation.metrics.slabs import WorstSlabCoverage

__all__ = [
    "CRPS",
    "CellCoverage",
    "Coverage",
    "GroupCoverage",
    "IntervalScore",
    "Recall",
    "SetSize",
    "SizeStratifiedCoverage",
    "WorstSlabCoverage",
]
