"""Kernels for ``SpeedCP(kernel=...)``, as functions of u = √γ‖z − z′‖."""

from torch_speedcp._solver.kernels import RBF, InverseMultiquadric, Matern

__all__ = ["RBF", "InverseMultiquadric", "Matern"]
