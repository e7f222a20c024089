"""The calibrator that a model gets when its user names none."""

from __future__ import annotations

from torch_speedcp._calibrators.latent.projections import PCA
from torch_speedcp._calibrators.speedcp import SpeedCP

#: With more held-out rows than this the default kernel is of low rank, since the full kernel's fit grows as n².
FULL_KERNEL_UP_TO = 50_000
_N_LANDMARKS = 128
# An image takes tens of thousands of cutoffs, so beyond these numbers of images a cutoff's cost is kept from growing.
_FULL_DETAIL_UP_TO, _FULL_KERNEL_FOR_IMAGES, _LANDMARKS_FOR_IMAGES = 125, 300, 32


def default_calibrator(recipe: str, n_rows: int) -> SpeedCP:
    """For ``n_rows`` held-out rows."""
    landmarks = _N_LANDMARKS if n_rows > FULL_KERNEL_UP_TO else None
    if recipe == "paper":
        return SpeedCP(embedding="pca", landmarks=landmarks)
    return SpeedCP(embedding=PCA(16), selection="guided", landmarks=landmarks)


def for_positions(default: SpeedCP, n_images: int) -> SpeedCP:
    """With a λ that grows as the images do, the elbow keeps its size."""
    calibrator = default.with_tuning(stiffness=max(1.0, n_images / _FULL_DETAIL_UP_TO))
    calibrator.landmarks = _LANDMARKS_FOR_IMAGES if n_images > _FULL_KERNEL_FOR_IMAGES else None
    return calibrator
