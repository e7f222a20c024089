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

from torch_speedcp._sets.learned.intervals.reaches import Reaches

_HIDDEN = 16
#: AdamW's largest learning rate, and its weight decay.
_RATE = 0.025
_DECAY = 0.25
_WARM_UP_STEPS = 10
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
#: A band's two reaches mostly grow together, and are learned faster as their sum and difference. This matrix turns
#: the weights of those, and of the centre, into the weights of the three raw outputs.
_MIXING = [[0.5, 0, 0], [0, 1, -0.35], [0, 1, 0.35]]


class Lessons(NamedTuple):
    """The rows to train on.

    ``shared`` (n, d) feeds the hidden layer, and ``per_target`` (n, t, f) each target's linear term. The last of those
    f inputs must be 1. ``errors`` (n, t) are NaN where a target is missing.
    """

    shared: Tensor
    per_target: Tensor
    errors: Tensor


@dataclass(frozen=True)
class Network:
    """One hidden layer, and a linear term in each target's own inputs. A weighted sum of networks is again one."""

    first: Tensor  # (d, h)
    bias: Tensor  # (h,)
    head: Tensor  # (h, t, 3)
    skip: Tensor  # (t, f, 3)

    def __call__(self, shared: Tensor, per_target: Tensor) -> Tensor:
        """Return the raw outputs (m, t, 3), which ``spans`` turns into a band."""
        hidden = silu(torch.addmm(self.bias, shared, self.first), inplace=True)
        raw = (hidden @ self.head.flatten(1)).view(len(shared), *self.head.shape[1:])
        return raw + (per_target.transpose(0, 1) @ self.skip).transpose(0, 1)


def spans(raw: Tensor) -> Reaches:
    """Return the band that the ``raw`` outputs (..., 3) stand for. A softplus keeps both reaches positive."""
    below, above = softplus(raw[..., 1:]).unbind(-1)
    return Reaches(raw[..., 0], below, above)


def raw_reach(reach: Tensor) -> Tensor:
    """Return the raw output that gives ``reach``. This is the inverse of the softplus."""
    return reach + (-(-reach).expm1()).log()


def weighted_sum(networks: list[Network], weights: list[Tensor]) -> Network:
    """Return one network whose output is the sum of those of ``networks``, each with its weights (t,)."""
    pairs = list(zip(networks, weights, strict=True))
    return Network(
        first=torch.cat([network.first for network in networks], 1),
        bias=torch.cat([network.bias for network in networks]),
        head=torch.cat([network.head * weight[:, None] for network, weight in pairs]),
        skip=torch.stack([network.skip * weight[:, None, None] for network, weight in pairs]).sum(0),
    )


def train(
    lessons: Lessons, batches: Tensor, noise: Tensor, levels: Tensor, generator: np.random.Generator
) -> list[Network]:
    """Train one network for each column of ``batches`` (steps, networks, rows), by AdamW on the pinball loss.

    ``levels`` are those of the lower edge, the centre and the upper edge. The shared inputs get Gaussian noise with
    the deviations ``noise`` (d,), which smooths the band much as a kernel of that width would.
    """
    n_steps, n_networks, batch_size = batches.shape
    ensemble = _Ensemble(lessons, n_networks, generator)
    optimiser = _AdamW(ensemble.flat_weights)
    target_order = torch.from_numpy(generator.permutation(lessons.errors.shape[1]))
    for step, rows in enumerate(batches):
        targets = target_order.roll(-step * _TARGETS_PER_STEP)[:_TARGETS_PER_STEP]
        jitter = noise * torch.from_numpy(generator.standard_normal((batch_size, len(noise))))
        batch = Lessons(
            shared=lessons.shared[rows] + jitter,
            per_target=lessons.per_target[rows[:, None], targets[:, None]],
            errors=lessons.errors[rows[:, None], targets[:, None]],
        )
        # The rate and the loss's rounding stay level for half of the steps, and then fall linearly.
        fading = min(1, 2 * (1 - step / n_steps))
        gradient = ensemble.gradient(batch, targets, levels, _ROUNDING * max(fading, 0.1))
        optimiser.step(gradient, _RATE * min(fading, (step + 1) / _WARM_UP_STEPS))
    return ensemble.networks()


class _Layers(NamedTuple):
    """The weights of k networks, or their gradients.

    ``heads`` and ``skips`` have one entry more than there are targets. It is added to every target's, so that what the
    targets have in common is learned in every step.
    """

    first: Tensor  # (k, d, h)
    bias: Tensor  # (k, 1, h)
    heads: Tensor  # (k, t + 1, 3, h)
    skips: Tensor  # (k, t + 1, 3, f)


class _Ensemble:
    """Networks in training. All weights are views of ``flat_weights``, so that one call updates them all."""

    def __init__(self, lessons: Lessons, n_networks: int, generator: np.random.Generator) -> None:
        _, n_targets, n_linear = lessons.per_target.shape
        shapes = [
            (n_networks, lessons.shared.shape[1], _HIDDEN),
            (n_networks, 1, _HIDDEN),
            (n_networks, n_targets + 1, 3, _HIDDEN),
            (n_networks, n_targets + 1, 3, n_linear),
        ]
        self.flat_weights, self._weights = _zero_layers(shapes)
        self._flat_gradient, self._gradient = _zero_layers(shapes)
        self._weights.first.copy_(torch.from_numpy(generator.normal(0, 0.6, self._weights.first.shape)))
        self._weights.bias.copy_(torch.from_numpy(generator.normal(0, 0.5, self._weights.bias.shape)))
        self._mixing = self.flat_weights.new_tensor(_MIXING)
        # This is added to both raw reaches, so that training starts from a band of the typical width.
        self._initial_reach = raw_reach(self.flat_weights.new_tensor(TYPICAL_WIDTH / 2))

    def gradient(self, batch: Lessons, targets: Tensor, levels: Tensor, rounding: float) -> Tensor:
        """Return the flat gradient of the mean loss. ``batch`` holds each network's rows, for these ``targets``."""
        n_networks, n_rows, _ = batch.shared.shape
        head = self._mixed(self._weights.heads, targets)
        skip = self._mixed(self._weights.skips, targets)

        # The forward pass. The hidden layer's activation is SiLU, x·sigmoid(x).
        preactivation = torch.baddbmm(self._weights.bias, batch.shared, self._weights.first)
        gate = preactivation.sigmoid()
        hidden = preactivation * gate
        raw = (head.flatten(1, 2) @ hidden.mT).view(n_networks, -1, 3, n_rows) + skip @ batch.per_target.mT
        raw[:, :, 1:] += self._initial_reach

        # The backward pass.
        by_raw = _slope(raw, batch.errors, levels, rounding) / n_rows
        by_hidden = by_raw.flatten(1, 2).mT @ head.flatten(1, 2)
        by_preactivation = by_hidden * torch.addcmul(gate, hidden, 1 - gate)
        by_head = self._mixing.T @ (by_raw.flatten(1, 2) @ hidden).view(head.shape)
        by_skip = self._mixing.T @ (by_raw @ batch.per_target)

        self._flat_gradient.zero_()
        self._gradient.first.copy_(batch.shared.mT @ by_preactivation)
        self._gradient.bias.copy_(by_preactivation.sum(1, keepdim=True))
        for gradient, of_targets in ((self._gradient.heads, by_head), (self._gradient.skips, by_skip)):
            gradient[:, targets] = of_targets
            gradient[:, -1] = of_targets.sum(1)
        return self._flat_gradient

    def networks(self) -> list[Network]:
        """Return the trained networks."""
        all_targets = slice(None, -1)
        heads = self._mixed(self._weights.heads, all_targets)
        skips = self._mixed(self._weights.skips, all_targets)
        # The last linear input is 1, so its weight is an intercept.
        skips[:, :, 1:, -1] += self._initial_reach
        return [
            Network(first, bias[0], head.permute(2, 0, 1).contiguous(), skip.mT)
            for first, bias, head, skip in zip(self._weights.first, self._weights.bias, heads, skips, strict=True)
        ]

    def _mixed(self, weights: Tensor, targets: Tensor | slice) -> Tensor:
        """Return the weights of the raw outputs of ``targets``, from their own entries and the common one."""
        return self._mixing @ (weights[:, targets] + weights[:, -1:])


class _AdamW:
    """Updates ``weights`` in place. The moving averages of the gradient and its square forget 10% and 1% a step."""

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights
        self._momentum = torch.zeros_like(weights)
        self._variance = torch.zeros_like(weights)
        self._n_steps = 0

    def step(self, gradient: Tensor, rate: float) -> None:
        self._n_steps += 1
        self._momentum.lerp_(gradient, 0.1)
        self._variance.lerp_(gradient.square(), 0.01)
        deviation = (self._variance / (1 - 0.99**self._n_steps)).sqrt_().add_(1e-5)
        self._weights.mul_(1 - rate * _DECAY)
        self._weights.addcdiv_(self._momentum, deviation, value=-rate / (1 - 0.9**self._n_steps))


def _zero_layers(shapes: list[tuple[int, ...]]) -> tuple[Tensor, _Layers]:
    """Return a vector of zeros, and views of it that have these ``shapes``."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = torch.zeros(sum(sizes), dtype=torch.float64, device="cpu")
    return flat, _Layers(*(piece.view(shape) for piece, shape in zip(flat.split(sizes), shapes, strict=True)))


def _slope(raw: Tensor, errors: Tensor, levels: Tensor, rounding: float) -> Tensor:
    """Return the gradient of the rounded pinball loss in ``raw`` (networks, t, 3, rows).

    Each row's loss is in units of its own band's width, so that rows with narrow bands count too.
    """
    centre, below, above = spans(raw.mT)
    width = below + above + _LEAST_WIDTH
    excess = torch.stack([centre - below - errors, centre - errors, centre + above - errors]) / (rounding * width)
    by_quantile = ((excess + 0.5).clamp_(0, 1) - levels[:, None, None, None]).nan_to_num_() / width
    by_lower_edge, by_middle, by_upper_edge = by_quantile
    # The derivative of the softplus is the sigmoid.
    lower_gate, upper_gate = raw[:, :, 1:].sigmoid().unbind(2)
    by_centre = by_lower_edge + _CENTRE_WEIGHT * by_middle + by_upper_edge
    return torch.stack([by_centre, -by_lower_edge * lower_gate, by_upper_edge * upper_gate], 2)
