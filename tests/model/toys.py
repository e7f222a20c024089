"""Small models whose targets are drawn from their own outputs, so that they need no training."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import ConformalHead, SpeedCP


def network(n_outputs=1):
    return nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, n_outputs))


def regression(n=300, n_outputs=1):
    model, x = network(n_outputs), torch.randn(n, 4)
    return model, x, model(x).detach() + (0.2 + x[:, :1].abs()) * torch.randn(n, n_outputs)


def classification(n=300, n_classes=4):
    model, x = network(n_classes), torch.randn(n, 4)
    model[2].weight.data *= 6
    logits = model(x).detach()
    return model, x, logits.softmax(1).multinomial(1)[:, 0] if n_classes > 1 else logits.sigmoid().bernoulli()


def loader(*tensors, batch_size=64, **settings):
    return DataLoader(TensorDataset(*tensors), batch_size=batch_size, **settings)


def untuned():
    """Quick, deterministic and sensitive to the embedding."""
    return SpeedCP(gamma=0.5, lam=1.0, randomize=False)


def calibrated(model, batches, **options):
    ConformalHead(batches, **{"calibrator": untuned(), **options}).calibrate(model)
    return model


class Wrapped(nn.Module):
    """``after`` applied to a network's output."""

    def __init__(self, inner, after):
        super().__init__()
        self.inner, self.after = inner, after

    def forward(self, x):
        return self.after(self.inner(x))


def assert_same(first, second, tolerance=1e-5):
    torch.testing.assert_close(first.cutoff, second.cutoff, rtol=0, atol=tolerance)
    if hasattr(first, "mask"):
        assert torch.equal(first.mask, second.mask)
    else:
        torch.testing.assert_close(first.lower.flatten(), second.lower.flatten(), rtol=0, atol=tolerance)
