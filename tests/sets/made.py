"""Embeddings, outputs and targets that need no model."""

import torch

from torch_speedcp import SpeedCP


def fixed(**settings):
    """Learns nothing, so that every row calibrates."""
    return SpeedCP(**{"gamma": 0.5, "lam": 2.0, **settings})


def numbers(n, n_targets=1):
    z, output = torch.randn(n, 3), torch.randn(n, n_targets)
    return z, output, output + (0.2 + z[:, :1].abs()) * torch.randn(n, n_targets)


def labels(n, n_classes=3, prior=None):
    """A classifier that is right about the ``prior``, and so rarely predicts a rare class."""
    prior = torch.ones(n_classes) if prior is None else torch.tensor(prior)
    target, z = prior.multinomial(n, replacement=True), torch.randn(n, 3)
    signal = 1 + z[:, :1].abs()
    return z, signal * (signal * torch.eye(len(prior))[target] + torch.randn(n, len(prior))) + prior.log(), target


def flags(n, n_labels=5):
    z, logits = torch.randn(n, 3), 2 * torch.randn(n, n_labels) - 1.5
    return z, logits, (logits * z[:, :1].abs()).sigmoid().bernoulli()


def images(n, *extent, n_classes=3):
    """Each image has a difficulty of its own, so its pixels depend on one another."""
    target = torch.randint(n_classes, (n, *extent))
    signal = 3 * torch.rand(n, 1, *[1] * len(extent))
    logits = signal * torch.eye(n_classes)[target].movedim(-1, 1) + torch.randn(n, n_classes, *extent)
    return torch.cat([signal.expand(-1, -1, *extent), logits], 1), logits, target


def share(values):
    return float(values.double().mean())
