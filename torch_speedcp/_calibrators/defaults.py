"""The calibrator that a model gets when its user names none."""

from __future__ import annotations

from torch_speedcp._calibrators.projections import PCA
from torch_speedcp._calibrators.speedcp import SpeedCP


def default_calibrator(recipe: str, n_rows: int) -> SpeedCP:
    """For ``n_rows`` held-out rows."""
    return SpeedCP(embedding="pca") if recipe == "paper" else SpeedCP(embedding=PCA(16), selection="guided")
