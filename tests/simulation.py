"""Seeded data, and the test of a coverage against its Monte Carlo error."""

import numpy as np

#: A right method fails such a test once in 2,000 seeds.
STANDARD_ERRORS = 3.5


def heteroscedastic(rng, n):
    z = rng.standard_normal((n, 3))
    return z, np.abs((0.3 + np.abs(z[:, 0]) + 0.7 * (z[:, 1] > 0.8)) * rng.standard_normal(n))


def assert_mean(runs, expected, *, resolution):
    """Each column's mean over independent ``runs`` is ``expected``, in a simulation that would show ``resolution``."""
    runs = np.asarray(runs, dtype=float)
    tolerance = STANDARD_ERRORS * runs.std(0, ddof=1) / np.sqrt(len(runs))
    assert (tolerance <= resolution).all(), tolerance
    assert (np.abs(runs.mean(0) - expected) <= tolerance).all(), (runs.mean(0), tolerance)


def assert_mean_between(runs, least, most, *, resolution):
    """As ``assert_mean``, for a guarantee of at ``least`` some value that overshoots to at ``most`` another."""
    assert_mean(runs, np.clip(np.mean(runs, 0), least, most), resolution=resolution)
