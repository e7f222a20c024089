"""Random numbers that belong to one calibrator and leave the global generators alone."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_PREDICTION, _FITTING = 0, 1


class Draws:
    """A seeded stream of uniforms that does not depend on how the requests are batched.

    ``stream`` separates processes that share a seed; ``position`` counts the numbers drawn so far.
    """

    def __init__(self, seed: int, stream: int = 0, position: int = 0) -> None:
        self.seed, self.stream, self.position = seed, stream, position
        self._generator = np.random.Generator(np.random.PCG64([seed, _PREDICTION, stream]).advance(position))

    def uniform(self, *shape: int) -> Tensor:
        """Float64 draws from [0, 1), filled row by row."""
        values = self._generator.random(shape)
        self.position += values.size
        return torch.from_numpy(values)

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed, "stream": self.stream, "position": self.position}


def fitting_generator(seed: int, purpose: str) -> np.random.Generator:
    """A generator for one step of fitting, independent of every other step and of the prediction draws."""
    return np.random.default_rng([seed, _FITTING, *purpose.encode()])
