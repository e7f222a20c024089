"""A softmax regression that corrects a node's probabilities by its neighbours' votes.

The new logits are the model's own, times a learned sharpness, plus these terms:

- "offsets": a number for each class;
- "neighbours": multiples of the logarithm of each class's share of the votes, after one, two and four steps;
- "shares": multiples of those shares themselves;
- "degree": the node's logits and the logarithms above once more, times its standardised log-degree;
- "affinities": a weight for each pair of a class and a neighbour's class, for edges that join unlike nodes.

A term is kept only if the tuning nodes give evidence for it. Any weight may be negative.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_speedcp._sets.learned.labels.terms import best_scale, logit_gaps, supported_terms
from torch_speedcp._sets.learned.nodes.votes import shares_of

#: The precisions of the priors that are tried for each term, in the order in which terms are added.
_PENALTIES = {
    "offsets": (1.0, 10.0),
    "neighbours": (1.0, 10.0),
    "shares": (0.1, 1.0),
    "degree": (10.0, 100.0),
    "affinities": (0.2, 1.0),
}
#: Several terms are tried, so each must raise the logarithm of the evidence by this much.
_MARGIN = 1.0
_MAX_CLASSES_WITH_OFFSETS = 64
_MAX_CLASSES_WITH_AFFINITIES = 12
#: This share of the votes is spread over all classes, so that neighbours alone cannot rule a class out.
_SMOOTHING = 0.1
#: A log-degree counts as no further from the mean than so many standard deviations.
_DEGREE_LIMIT = 3.0
_DESIGN_ENTRIES = 2**22
_LEAST_ROWS = 300


@dataclass(frozen=True)
class NodeFeatures:
    """Turns a node's probabilities and votes into regressors. The statistics are those of the tuning nodes."""

    scale: float
    degree_mean: float
    degree_deviation: float

    def gaps(self, log_probabilities: Tensor) -> Tensor:
        return logit_gaps(log_probabilities, self.scale)

    def designs(self, gaps: Tensor, votes: Tensor) -> dict[str, Tensor]:
        """Return the regressors (m, n_classes, d) of the terms whose d weights all classes share."""
        shares = shares_of(votes.double()).transpose(1, 2)
        log_shares = (shares + _SMOOTHING / gaps.shape[1]).log()
        degree = (_log_degree(votes) - self.degree_mean) / self.degree_deviation
        degree = degree.clamp(-_DEGREE_LIMIT, _DEGREE_LIMIT)
        return {
            "sharpness": gaps[:, :, None],
            "neighbours": log_shares,
            "shares": shares,
            "degree": torch.cat([gaps[:, :, None], log_shares], 2) * degree[:, None, None],
        }


@dataclass(frozen=True)
class NodeCorrection:
    """A learned correction of a node's probabilities from its neighbours' votes.

    ``terms`` holds the weights of "sharpness", and of the other terms that were kept.
    """

    features: NodeFeatures
    terms: dict[str, Tensor]

    def __call__(self, log_probabilities: Tensor, votes: Tensor) -> Tensor:
        """Return the corrected log-probabilities (m, n_classes)."""
        n_classes = log_probabilities.shape[1]
        step = max(1, _DESIGN_ENTRIES // (24 * n_classes))
        blocks = zip(log_probabilities.split(step), votes.split(step), strict=True)
        return torch.cat([self._logits(*block).log_softmax(1) for block in blocks])

    def _logits(self, log_probabilities: Tensor, votes: Tensor) -> Tensor:
        logits = self.features.gaps(log_probabilities)
        n_classes = logits.shape[1]
        for name, design in self.features.designs(logits, votes).items():
            if name in self.terms:
                logits = logits + design @ self.terms[name]
        if "offsets" in self.terms:
            logits = logits + self.terms["offsets"]
        if "affinities" in self.terms:
            logits = logits + _nearest_shares(votes) @ self.terms["affinities"].view(n_classes, n_classes).T
        return logits


def nodes_to_learn_from(n_classes: int) -> int:
    """Return how many tuning nodes keep the design small."""
    n_weights = 11
    if n_classes <= _MAX_CLASSES_WITH_OFFSETS:
        n_weights += n_classes
    if n_classes <= _MAX_CLASSES_WITH_AFFINITIES:
        n_weights += n_classes**2
    return max(_LEAST_ROWS, _DESIGN_ENTRIES // (n_classes * n_weights))


def learn_correction(log_probabilities: Tensor, votes: Tensor, labels: Tensor) -> NodeCorrection | None:
    """Fit on tuning nodes, whose ``labels`` (n,) start at 0. Return None if the edges say nothing of them."""
    n_nodes, n_classes = log_probabilities.shape
    log_degree = _log_degree(votes)
    # In a regular graph the deviation is only rounding, which must not be blown up.
    deviation = max(float(log_degree.std()), 0.1)
    features = NodeFeatures(best_scale(log_probabilities, labels), float(log_degree.mean()), deviation)
    gaps = features.gaps(log_probabilities)
    designs = features.designs(gaps, votes)
    if n_classes <= _MAX_CLASSES_WITH_OFFSETS:
        identity = gaps.new_ones(n_classes).diag()
        designs["offsets"] = identity.expand(n_nodes, -1, -1)
        if n_classes <= _MAX_CLASSES_WITH_AFFINITIES:
            designs["affinities"] = torch.einsum("ab,nc->nabc", identity, _nearest_shares(votes)).flatten(2)
    terms = supported_terms(gaps, designs, labels, _PENALTIES, _MARGIN)
    if terms.keys() <= {"sharpness", "offsets"} and not _votes_alone_predict(designs, labels):
        return None
    return NodeCorrection(features, terms)


def _votes_alone_predict(designs: dict[str, Tensor], labels: Tensor) -> bool:
    """Return whether the edges tell something of the labels, even if the model has already made use of it."""
    blank = torch.zeros_like(designs["sharpness"])
    penalties = {name: _PENALTIES[name] for name in ("offsets", "neighbours")}
    return "neighbours" in supported_terms(blank[:, :, 0], designs | {"sharpness": blank}, labels, penalties, _MARGIN)


def _log_degree(votes: Tensor) -> Tensor:
    """Return log(1 + the number of neighbours that voted in the second step), which counts those of every type."""
    return votes[:, 1].double().sum(1).log1p()


def _nearest_shares(votes: Tensor) -> Tensor:
    """Return the shares (m, n_classes) of the direct neighbours' votes, less their mean over the classes."""
    shares = shares_of(votes[:, 0].double())
    return shares - shares.mean(1, keepdim=True)
