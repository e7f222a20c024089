"""The calibrator that a model gets when its user names none."""

from __future__ import annotations

from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.speedcp import SpeedCP

#: With more held-out rows than this the default kernel is of low rank, since the full kernel's fit grows as n².
FULL_KERNEL_UP_TO = 50_000
_N_LANDMARKS = 128


def default_calibrator(recipe: str, n_rows: int) -> SpeedCP:
    """Return the unfitted default for ``n_rows`` held-out rows."""
    landmarks = _N_LANDMARKS if n_rows > FULL_KERNEL_UP_TO else None
    if recipe == "paper":
        return SpeedCP(embedding="pca", landmarks=landmarks)
    return SpeedCP(embedding=PCA(16), selection="guided", landmarks=landmarks)
