"""Methods to compare SpeedCP with. Each has its ``fit`` and ``cutoff``, and can take its place in ``ConformalHead``."""

from torch_speedcp._calibrators.baselines.normalized import NormalizedSplitCP
from torch_speedcp._calibrators.baselines.pcp import PCP
from torch_speedcp._calibrators.baselines.rlcp import RLCP
from torch_speedcp._calibrators.baselines.split import SplitCP

__all__ = ["PCP", "RLCP", "NormalizedSplitCP", "SplitCP"]
