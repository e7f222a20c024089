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
    """Return the profiles (J, t) of components whose mixtures are close to the rows' ``profiles`` (n, t).

    If ``n_components`` is None, components are added for as long as each explains enough of the variance.
    """
    components = profiles.mean(0, keepdim=True)
    variance = float((profiles - components).square().mean())
    if variance < _MIN_PROFILE_VARIANCE:
        return components
    if n_components is not None:
        return _alternate(profiles, n_components, generator)

    least_gain = _MIN_GAIN * variance
    error = variance
    while error > least_gain:
        larger = _alternate(profiles, len(components) + 1, generator)
        rebuilt = memberships(profiles, larger) @ larger
        larger_error = float((profiles - rebuilt).square().mean())
        if error - larger_error < least_gain:
            break
        components = larger
        error = larger_error
    return components


def memberships(profiles: Tensor, components: Tensor) -> Tensor:
    """Return the mixing proportions (m, J) that best rebuild each of the ``profiles`` (m, t).

    This is least squares on the simplex, by projected gradient steps with Nesterov's momentum.
    """
    proportions = profiles.new_full((len(profiles), len(components)), 1 / len(components))
    if len(components) == 1:
        return proportions
    # Proportions sum to 1, so centring leaves the problem as it is, and allows longer steps.
    centre = components.mean(0)
    centred = components - centre
    gram = centred @ centred.T
    products = (profiles - centre) @ centred.T
    step_size = 1 / torch.linalg.eigvalsh(gram)[-1]

    extrapolated = proportions
    for step in range(_MEMBERSHIP_STEPS):
        previous = proportions
        descent = products - extrapolated @ gram
        proportions = onto_simplex(extrapolated + step_size * descent)
        momentum = step / (step + 3)
        extrapolated = proportions + momentum * (proportions - previous)
    return proportions


def _alternate(profiles: Tensor, n_components: int, generator: np.random.Generator) -> Tensor:
    """Start from k-means, then fit memberships and components in turn."""
    components = kmeans(profiles, n_components, generator)
    for _ in range(_ALTERNATIONS):
        weights = memberships(profiles, components)
        normal = weights.T @ weights
        normal.diagonal().add_(_INERTIA)
        components = torch.linalg.solve(normal, weights.T @ profiles + _INERTIA * components)
    return components
