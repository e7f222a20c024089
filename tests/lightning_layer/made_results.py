"""Results built by hand, so that metrics and plots are tested without a model."""

import numpy as np
import torch

from torch_speedcp import Intervals, LabelSets


def intervals(lower, upper, latent=None, *, shared_cutoff=False):
    lower, upper = (torch.as_tensor(bound, dtype=torch.float64) for bound in (lower, upper))
    cutoff = torch.zeros(len(lower) if shared_cutoff else lower.shape)
    latent = torch.zeros(len(lower), 1) if latent is None else torch.as_tensor(latent)
    return Intervals(((lower + upper) / 2).nan_to_num(0, 0, 0), cutoff, lower, upper, latent)


def label_sets(mask):
    mask = torch.as_tensor(mask).bool()
    return LabelSets(mask.long().argmax(1), torch.zeros(len(mask)), mask, torch.zeros(len(mask), 1))


def regression(n, rows=slice(None), seed=0):
    """Some ``rows`` of n intervals, with their targets and groups."""
    rng = np.random.default_rng(seed)
    latent, half, target = rng.standard_normal((n, 2)), rng.uniform(0.5, 2.5, n), rng.standard_normal(n)
    result = intervals(-half[rows], half[rows], latent[rows])
    return result, torch.from_numpy(target[rows]), torch.arange(n)[rows] % 3
