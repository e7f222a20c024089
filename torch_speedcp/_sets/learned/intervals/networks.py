"""Small networks that predict three quantiles of each target's error, trained side by side.

The gradients are written out, so that learning works under ``inference_mode`` and needs no optimiser's imports.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu, softplus

_HIDDEN = 16
_RATE, _DECAY = 0.025, 0.25
#: A step trains the heads of at most this many targets, so that many targets cost little more than one.
_TARGETS_PER_STEP = 8
#: The weight of the centre's loss, where each edge's is 1.
_CENTRE_WEIGHT = 0.3
#: The pinball loss is rounded over this share of the band, which falls with the rate. With a sharper corner, training
#: magnifies rounding errors in the data until a change of units gives another band.
_ROUNDING = 0.15
#: Errors come in units in which the average band is about this wide.
TYPICAL_WIDTH = 3.0
_LEAST_WIDTH = 0.1 * TYPICAL_WIDTH


class Lessons(NamedTuple):
    """``shared`` (n, d) feeds the hidden layer; ``own`` (n, t, f) is each target's; ``errors`` (n, t) may be NaN."""

    shared: Tensor
    own: Tensor
    errors: Tensor


@dataclass(frozen=True)
class Network:
    """One hidden layer, and a linear term in each target's own inputs. A weighted sum of networks is again one."""

    first: Tensor  # (d, h)
    bias: Tensor  # (h,)
    head: Tensor  # (h, t, 3)
    skip: Tensor  # (t, f, 3)

    def __call__(self, shared: Tensor, own: Tensor) -> Tensor:
        """The raw outputs (m, t, 3), for ``spans``."""
        hidden = silu(torch.addmm(self.bias, shared, self.first), inplace=True)
        raw = (hidden @ self.head.flatten(1)).view(len(shared), *self.head.shape[1:])
        return raw + (own.transpose(0, 1) @ self.skip).transpose(0, 1)


def spans(raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The band's centre, and how far it reaches below and above that."""
    below, above = softplus(raw[..., 1:]).unbind(-1)
    return raw[..., 0], below, above


def raw_reach(reach: Tensor) -> Tensor:
    """The raw output that gives ``reach``."""
    return reach + (-(-reach).expm1()).log()


def weighted_sum(networks: list[Network], weights: list[Tensor]) -> Network:
    """Each network has one weight per target."""
    pairs = list(zip(networks, weights, strict=True))
    return Network(
        torch.cat([network.first for network in networks], 1),
        torch.cat([network.bias for network in networks]),
        torch.cat([network.head * weight[:, None] for network, weight in pairs]),
        torch.stack([network.skip * weight[:, None, None] for network, weight in pairs]).sum(0),
    )


def train(
    lessons: Lessons, batches: Tensor, noise: Tensor, levels: Tensor, generator: np.random.Generator
) -> list[Network]:
    """One network for each column of ``batches`` (steps, networks, rows), by AdamW on the pinball loss.

    ``levels`` are those of the lower edge, the centre and the upper edge. The last own input must be 1. Inputs get
    Gaussian ``noise`` (d,), which smooths the band much as a kernel of that width would.
    """
    steps, count, size = batches.shape
    d, (_, t, f) = lessons.shared.shape[1], lessons.own.shape
    # The last head is added to every target's, so that what the targets have in common is learned in every step.
    shapes = [(count, d, _HIDDEN), (count, 1, _HIDDEN), (count, t + 1, 3, _HIDDEN), (count, t + 1, 3, f)]
    sizes = [math.prod(shape) for shape in shapes]
    flat, gradient, momentum, variance = lessons.shared.new_zeros(4, sum(sizes))
    weights, gradients = (
        [part.view(shape) for part, shape in zip(whole.split(sizes), shapes, strict=True)] for whole in (flat, gradient)
    )
    first, bias, heads, skips = weights
    first.copy_(torch.from_numpy(generator.normal(0, 0.6, shapes[0])))
    bias.copy_(torch.from_numpy(generator.normal(0, 0.5, shapes[1])))
    start = raw_reach(flat.new_tensor(TYPICAL_WIDTH / 2))
    # A band's two reaches mostly grow together, and are learned faster as their sum and difference.
    mixing = flat.new_tensor([[0.5, 0, 0], [0, 1, -0.35], [0, 1, 0.35]])
    targets = torch.from_numpy(generator.permutation(t))
    for step, rows in enumerate(batches):
        chosen = targets.roll(-step * _TARGETS_PER_STEP)[:_TARGETS_PER_STEP]
        x = lessons.shared[rows] + noise * torch.from_numpy(generator.standard_normal((size, d)))
        own, errors = lessons.own[rows[:, None], chosen[:, None]], lessons.errors[rows[:, None], chosen[:, None]]
        head, skip = (mixing @ (part[:, chosen] + part[:, -1:]) for part in (heads, skips))
        before = torch.baddbmm(bias, x, first)
        gate = before.sigmoid()
        hidden = before * gate
        raw = (head.flatten(1, 2) @ hidden.mT).view(count, -1, 3, size) + skip @ own.mT
        raw[:, :, 1:] += start
        fading = min(1, 2 * (1 - step / steps))
        slope = _slope(raw, errors, levels, _ROUNDING * max(fading, 0.1)) / size
        back = (slope.flatten(1, 2).mT @ head.flatten(1, 2)) * torch.addcmul(gate, hidden, 1 - gate)
        gradient.zero_()
        gradients[0].copy_(x.mT @ back)
        gradients[1].copy_(back.sum(1, keepdim=True))
        of_head = (slope.flatten(1, 2) @ hidden).view(head.shape)
        for whole, part in zip(gradients[2:], (mixing.T @ of_head, mixing.T @ (slope @ own)), strict=True):
            whole[:, chosen], whole[:, -1] = part, part.sum(1)
        rate = _RATE * min(fading, (step + 1) / 10)
        momentum.lerp_(gradient, 0.1)
        variance.lerp_(gradient.square(), 0.01)
        spread = (variance / (1 - 0.99 ** (step + 1))).sqrt_().add_(1e-5)
        flat.mul_(1 - rate * _DECAY).addcdiv_(momentum, spread, value=-rate / (1 - 0.9 ** (step + 1)))
    head, skip = (mixing @ (part[:, :-1] + part[:, -1:]) for part in (heads, skips))
    skip[:, :, 1:, -1] += start
    return [Network(first[k], bias[k, 0], head[k].permute(2, 0, 1).contiguous(), skip[k].mT) for k in range(count)]


def _slope(raw: Tensor, errors: Tensor, levels: Tensor, rounding: float) -> Tensor:
    """The loss's gradient in ``raw`` (networks, t, 3, rows), in units of each row's band so that all rows count."""
    centre, below, above = spans(raw.mT)
    width = below + above + _LEAST_WIDTH
    excess = torch.stack([centre - below - errors, centre - errors, centre + above - errors]) / (rounding * width)
    pulls = ((excess + 0.5).clamp_(0, 1) - levels[:, None, None, None]).nan_to_num_() / width
    low, middle, high = pulls
    gates = raw[:, :, 1:].sigmoid()
    return torch.stack([low + _CENTRE_WEIGHT * middle + high, -low * gates[:, :, 0], high * gates[:, :, 1]], 2)
