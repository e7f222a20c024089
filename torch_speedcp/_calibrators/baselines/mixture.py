"""Writing each row's score distribution as a mixture of a few shared ones.

A distribution is represented by its profile: its distribution function at a few thresholds.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.latent.kmeans import kmeans
from torch_speedcp._calibrators.latent.topics import onto_simplex

# A further component must explain this share of the profiles' variance.
_MIN_GAIN = 0.05
# Any fixed map from profile to memberships keeps the guarantee, so these steps need not converge.
_MEMBERSHIP_STEPS = 30
_ALTERNATIONS = 8
# Keeps the equations solvable when no row uses a component.
_INERTIA = 1e-6
_MIN_PROFILE_VARIANCE = 1e-12


def fit_components(profiles: Tensor, n_components: int | None, generator: np.random.Generator) -> Tensor:
    """Profiles (J, t) whose mixtures are close to ``profiles`` (n, t). J is chosen if it is not given."""
    best = profiles.mean(0, keepdim=True)
    total = error = float((profiles - best).square().mean())
    if total < _MIN_PROFILE_VARIANCE:
        return best
    if n_components is not None:
        return _alternate(profiles, n_components, generator)
    while error > _MIN_GAIN * total:
        trial = _alternate(profiles, len(best) + 1, generator)
        trial_error = float((profiles - memberships(profiles, trial) @ trial).square().mean())
        if error - trial_error < _MIN_GAIN * total:
            break
        best, error = trial, trial_error
    return best


def memberships(profiles: Tensor, components: Tensor) -> Tensor:
    """Mixing proportions (m, J) that rebuild each profile, by accelerated projected gradient on the simplex."""
    current = ahead = profiles.new_full((len(profiles), len(components)), 1 / len(components))
    if len(components) == 1:
        return current
    centre = components.mean(0)
    gram = (components - centre) @ (components - centre).T
    pull = (profiles - centre) @ (components - centre).T
    step_size = 1 / torch.linalg.eigvalsh(gram)[-1]
    for step in range(_MEMBERSHIP_STEPS):
        previous, current = current, onto_simplex(ahead + step_size * (pull - ahead @ gram))
        ahead = current + step / (step + 3) * (current - previous)
    return current


def _alternate(profiles: Tensor, n_components: int, generator: np.random.Generator) -> Tensor:
    """Start from k-means, then fit memberships and components in turn."""
    components = kmeans(profiles, n_components, generator)
    for _ in range(_ALTERNATIONS):
        weights = memberships(profiles, components)
        normal = weights.T @ weights
        normal.diagonal().add_(_INERTIA)
        components = torch.linalg.solve(normal, weights.T @ profiles + _INERTIA * components)
    return components
