"""Corrects a classifier's probabilities by the terms for which the tuning rows give evidence."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_speedcp._sets.learned.coordinates import Coordinates, learn_coordinates
from torch_speedcp._sets.learned.labels.neighbours import Neighbours
from torch_speedcp._sets.learned.labels.terms import best_scale, logit_gaps, supported_terms

_RANK = 8
#: Each class has an offset of its own up to this many classes.
_MAX_OFFSETS = 32
#: Terms that set the temperature are held within this many deviations.
_LIMIT = 3.0
_LEAST_SHARPNESS = 0.05
#: The precisions of the priors that are tried for each term, in the order in which terms are added.
_PENALTIES = {"offsets": (10.0, 1.0), "votes": (10.0,), "distance": (30.0,), "position": (200.0, 40.0)}
_DESIGN_ENTRIES = 2**22
_LEAST_ROWS = 300


@dataclass(frozen=True)
class Recalibration:
    """Gives new logits: the model's own times a sharpness that depends on the input, plus votes and offsets.

    Attributes:
        scale: the inverse temperature that is applied first.
        terms: the coefficients of "sharpness", and of the terms in ``_PENALTIES`` that were kept.
        coordinates: the embedding's components, if the term "position" was kept.
        neighbours: the training rows, if "votes" or "distance" was kept.
        distances: the mean and the deviation of the logarithm of the distance from those rows.
    """

    scale: float
    terms: dict[str, Tensor]
    coordinates: Coordinates | None
    neighbours: Neighbours | None
    distances: list[float]

    def __call__(self, z: Tensor, log_probabilities: Tensor) -> Tensor:
        """Return the corrected log-probabilities (m, n_classes)."""
        gaps = logit_gaps(log_probabilities, self.scale)
        sharpness = 1 + self.terms["sharpness"]
        shift = self.terms.get("offsets")
        if self.coordinates is not None:
            sharpness = sharpness + _position(self.coordinates, z) @ self.terms["position"][:, None]
        if self.neighbours is not None:
            votes, distance = self.neighbours(z, gaps.shape[1])
            if "distance" in self.terms:
                sharpness = sharpness + _standard(distance, self.distances) * self.terms["distance"]
            if "votes" in self.terms:
                votes = votes.sub_(gaps, alpha=0.5).mul_(self.terms["votes"])
                shift = votes if shift is None else votes.add_(shift)
        logits = gaps.mul_(sharpness.clamp(min=_LEAST_SHARPNESS))
        if shift is not None:
            logits += shift
        return logits.log_softmax(1)


def rows_to_learn_from(n_classes: int) -> int:
    """Return how many rows to learn from, so that the design (n, n_classes, d) stays small."""
    n_offsets = n_classes if n_classes <= _MAX_OFFSETS else 0
    n_coefficients = 3 + _RANK + n_offsets
    return max(_LEAST_ROWS, _DESIGN_ENTRIES // (n_classes * n_coefficients))


def learn_recalibration(
    z: Tensor, log_probabilities: Tensor, labels: Tensor, neighbours: Neighbours | None
) -> Recalibration:
    """Learn the correction. ``labels`` (n,) start at 0, and the ``neighbours`` must come from other rows."""
    n_rows, n_classes = log_probabilities.shape
    scale = best_scale(log_probabilities, labels)
    gaps = logit_gaps(log_probabilities, scale)
    coordinates = learn_coordinates(z, _RANK)
    spreads = coordinates(z).std(0)
    coordinates = Coordinates(coordinates.mean, coordinates.projection / spreads.where(spreads > 0, 1.0))

    designs = {"sharpness": gaps[:, :, None], "position": gaps[:, :, None] * _position(coordinates, z)[:, None]}
    if n_classes <= _MAX_OFFSETS:
        designs["offsets"] = gaps.new_ones(n_classes).diag().expand(n_rows, -1, -1)
    distances = [0.0, 1.0]
    if neighbours is not None:
        votes, distance = neighbours(z, n_classes)
        distances = [float(distance.mean()), max(float(distance.std()), 1e-3)]
        # Votes and logits say much the same, so the one gains weight as the other loses it.
        designs["votes"] = (votes - gaps / 2)[:, :, None]
        designs["distance"] = (gaps * _standard(distance, distances))[:, :, None]

    terms = supported_terms(gaps, designs, labels, _PENALTIES)
    return Recalibration(
        scale=scale,
        terms=terms,
        coordinates=coordinates if "position" in terms else None,
        neighbours=neighbours if "votes" in terms or "distance" in terms else None,
        distances=distances,
    )


def _position(coordinates: Coordinates, z: Tensor) -> Tensor:
    return coordinates(z).clamp_(-_LIMIT, _LIMIT)


def _standard(values: Tensor, mean_and_deviation: list[float]) -> Tensor:
    mean, deviation = mean_and_deviation
    return ((values - mean) / deviation).clamp_(-_LIMIT, _LIMIT)
