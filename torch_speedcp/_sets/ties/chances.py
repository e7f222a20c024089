"""Learns how the chance of each atom, and of each gap between atoms, varies with the input.

The segments are taken in their order. For each, a logistic regression gives its hazard: the chance that the target
lies in it, given that it lies in no earlier one. This is known as a continuation-ratio model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.kmeans import distances
from torch_speedcp._sets.learned.coordinates import Coordinates, learn_coordinates
from torch_speedcp._sets.learned.labels.logistic import fit_softmax

_N_COMPONENTS = 16
#: So many leading coordinates are also multiplied in pairs.
_N_IN_PRODUCTS = 6
_N_BUMPS = 48
_N_KNOTS = 33
_MOST_GROUPS = 64
#: Coordinates are held within this many deviations, so that a far input gets an ordinary chance.
_LIMIT = 4.0
#: Every segment keeps this chance, also one in which no row lay, so that a target's position rises with the target.
_LEAST_CHANCE = 1e-6
_CERTAIN_LOG_ODDS = 30.0
_INTERCEPT_PRECISION = 0.04
#: The precisions of the normal priors that are tried for each kind of term, in the order in which terms are added.
_PRECISIONS = {
    "prediction": (0.25,),
    "groups": (0.5, 8.0),
    "curve": (0.5, 8.0),
    "embedding": (0.25, 4.0),
    "products": (0.05, 0.5),
    "bumps": (0.05, 0.5),
}


class Covariates(NamedTuple):
    """What a chance may depend on: the embedding ``z`` (m, p), one target's ``prediction`` (m,), ``groups`` (m,)."""

    z: Tensor
    prediction: Tensor
    groups: Tensor


@dataclass(frozen=True)
class Terms:
    """The terms of the regressions.

    ``knots`` are quantiles of the prediction and ``normal_scores`` those of a normal distribution, so that a skewed
    prediction needs no transformation. Gaussian bumps of one ``width`` stand at the ``centres`` in the ``embedding``'s
    coordinates. Each of ``groups`` has an indicator.
    """

    knots: Tensor
    normal_scores: Tensor
    embedding: Coordinates
    centres: Tensor
    width: float
    groups: Tensor

    def __call__(self, rows: Covariates) -> dict[str, Tensor]:
        """Return a matrix (m, d) for the intercept, and one for each kind of term in ``_PRECISIONS``."""
        scores = np.interp(rows.prediction.numpy(), self.knots.numpy(), self.normal_scores.numpy())
        score = torch.from_numpy(scores)[:, None]
        points = self.embedding(rows.z).clamp(-_LIMIT, _LIMIT)
        n_leading = min(_N_IN_PRODUCTS, points.shape[1])
        first, second = torch.triu_indices(n_leading, n_leading, device="cpu")
        return {
            "intercept": torch.ones_like(score),
            "prediction": score,
            "groups": (rows.groups[:, None] == self.groups).double(),
            "curve": (score - score.new_tensor([-1.0, 0.0, 1.0])).abs(),
            "embedding": points,
            "products": points[:, first] * points[:, second],
            "bumps": (-0.5 * (distances(points, self.centres) / self.width).square()).exp(),
        }


@dataclass(frozen=True)
class Chances:
    """A fitted model of the chance that a target lies in each of S segments.

    ``coefficients`` (d, S) give the log-odds of the segments' hazards, from all of the ``terms``.
    """

    terms: Terms
    coefficients: Tensor

    def __call__(self, rows: Covariates) -> Tensor:
        """Return the chance (m, S) of each segment. Each row sums to 1."""
        log_odds = torch.cat(list(self.terms(rows).values()), 1) @ self.coefficients
        passes = (-log_odds).sigmoid().cumprod(1)
        reaches = torch.cat([torch.ones_like(passes[:, :1]), passes[:, :-1]], 1)
        chances = reaches * log_odds.sigmoid() + _LEAST_CHANCE
        return chances / chances.sum(1, keepdim=True)


def learn_chances(rows: Covariates, segments: Tensor, n_segments: int, generator: np.random.Generator) -> Chances:
    """Learn from the segment (n,) in which each row's target lay."""
    terms = _learn_terms(rows, generator)
    designs = terms(rows)
    coefficients = []
    for segment in range(n_segments):
        has_reached = segments >= segment
        reached_designs = {name: design[has_reached] for name, design in designs.items()}
        coefficients.append(_fit_hazard(reached_designs, segments[has_reached] == segment))
    return Chances(terms, torch.stack(coefficients, 1))


def _learn_terms(rows: Covariates, generator: np.random.Generator) -> Terms:
    """Choose the regression's terms: knots of the prediction, bumps in the embedding, and the largest groups."""
    levels = torch.linspace(0.005, 0.995, _N_KNOTS, dtype=torch.float64, device="cpu")
    knots, knot_of_level, counts = rows.prediction.quantile(levels).unique(return_inverse=True, return_counts=True)
    normal_scores = knot_of_level.bincount(torch.special.ndtri(levels)) / counts

    embedding = learn_coordinates(rows.z, _N_COMPONENTS)
    points = embedding(rows.z)
    centres = points[generator.permutation(len(points))[:_N_BUMPS].tolist()]
    gaps = torch.pdist(centres)
    width = 0.5 * float(gaps[gaps > 0].median()) if gaps.any() else 1.0

    groups, sizes = rows.groups.unique(return_counts=True)
    largest_groups = groups[sizes.argsort(descending=True, stable=True)[:_MOST_GROUPS]]
    return Terms(knots, normal_scores, embedding, centres, width, largest_groups)


def _fit_hazard(designs: dict[str, Tensor], stops: Tensor) -> Tensor:
    """Return the coefficients (d,) of a logistic regression of ``stops`` (n,), which are 0 for the terms left out.

    Each kind of term is added in turn, and stays if it raises the Bayesian evidence.
    """
    coefficients = {name: design.new_zeros(design.shape[1]) for name, design in designs.items()}
    if stops.all() or not stops.any():
        coefficients["intercept"] += _CERTAIN_LOG_ODDS if stops.any() else -_CERTAIN_LOG_ODDS
        return torch.cat(list(coefficients.values()))

    kept = {"intercept": _INTERCEPT_PRECISION}
    best_evidence = -torch.inf
    best: dict[str, Tensor] = {}
    for name, precisions in {"intercept": (_INTERCEPT_PRECISION,), **_PRECISIONS}.items():
        for candidate in [kept | {name: precision} for precision in precisions]:
            fitted, evidence = _fit_logistic(designs, candidate, stops, coefficients | best)
            # A term that adds nothing, such as the indicator of the only group, must not stay by a rounding error.
            if evidence > best_evidence + 1e-6:
                kept = candidate
                best = fitted
                best_evidence = evidence
    return torch.cat(list((coefficients | best).values()))


def _fit_logistic(
    designs: dict[str, Tensor], precisions: dict[str, float], stops: Tensor, start: dict[str, Tensor]
) -> tuple[dict[str, Tensor], float]:
    """Return the coefficients of the terms that ``precisions`` names, and the logarithm of the evidence."""
    design = torch.cat([designs[name] for name in precisions], 1)
    penalties = torch.cat([torch.full_like(start[name], precision) for name, precision in precisions.items()])
    # A logistic regression is a softmax over two classes, of which the first has the logit 0.
    weights, evidence = fit_softmax(
        design.new_zeros(len(design), 2),
        torch.stack([torch.zeros_like(design), design], 1),
        stops.long(),
        penalties,
        torch.cat([start[name] for name in precisions]),
    )
    sizes = [len(start[name]) for name in precisions]
    return dict(zip(precisions, weights.split(sizes), strict=True)), evidence
