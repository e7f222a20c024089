"""Scores for ``ConformalHead(score=...)``, and the base classes for your own."""

from torch_speedcp._sets.scores import APS, CQR, LAC, RAPS, Absolute, ClassificationScore, RegressionScore, Scaled

__all__ = ["APS", "CQR", "LAC", "RAPS", "Absolute", "ClassificationScore", "RegressionScore", "Scaled"]
