"""Maps from raw rows to the latent space, for the ``embedding`` argument of a calibrator."""

from torch_speedcp._calibrators.latent.conversion import Chain
from torch_speedcp._calibrators.latent.projections import PCA, Embedding, Identity
from torch_speedcp._calibrators.latent.topics import CLR, PLSI, dominant_topic

__all__ = ["CLR", "PCA", "PLSI", "Chain", "Embedding", "Identity", "dominant_topic"]
