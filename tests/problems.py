"""Random problems that mix every kind of degeneracy, for the property tests and the long campaign."""

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np

from tests import oracle
from torch_speedcp import CalibrationWarning, SpeedCP

N_TEST = 4
TOLERANCE = 1e-6

SCORES = {
    "smooth": lambda rng, s: s,
    "tied": lambda rng, s: np.round(4 * s) / 4,
    "discrete": lambda rng, s: np.floor(s),
    "mostly zero": lambda rng, s: s * (rng.random(len(s)) < 0.07),
    "constant": lambda rng, s: np.full(len(s), 1.5),
    "negative": lambda rng, s: -s - 3,
    "heavy-tailed": lambda rng, s: s * np.abs(rng.standard_cauchy(len(s))),
}


def _repeated(rng, z):
    return z[rng.integers(max(2, len(z) // 3), size=len(z))]


EMBEDDINGS = {
    "distinct": lambda rng, z: z,
    "duplicated": _repeated,
    "nearly duplicated": lambda rng, z: _repeated(rng, z) + 10 ** rng.uniform(-12, -3) * rng.standard_normal(z.shape),
    "on a grid": lambda rng, z: np.round(z),
    "all equal": lambda rng, z: np.full_like(z, 0.7),
    "dead columns": lambda rng, z: np.hstack([z, np.zeros((len(z), 1)), np.full((len(z), 1), 5.0)]),
    "test on calibration": lambda rng, z: np.vstack([z[:-N_TEST], z[rng.integers(len(z) - N_TEST, size=N_TEST)]]),
    "test far away": lambda rng, z: np.vstack([z[:-N_TEST], z[-N_TEST:] * 10 ** rng.uniform(0.5, 4)]),
}


def _dependent(rng, n):
    x = rng.standard_normal((n, 2))
    return {"features": np.column_stack([x, x[:, 0] - 2 * x[:, 1], np.ones(n), np.zeros(n)])}


def _outside_span(rng, n):
    features = _dependent(rng, n)["features"]
    features[-1, 2] += 1
    return {"features": features}


DESIGNS = {
    "intercept": lambda rng, n: {},
    "none": lambda rng, n: {"intercept": False},
    "groups": lambda rng, n: {"groups": rng.integers(3, size=n) * 7 - 2},
    "many groups": lambda rng, n: {"groups": rng.integers(max(2, n // 8), size=n)},
    "group of one": lambda rng, n: {"groups": np.isin(np.arange(n), [0, n - 1, n - 2]).astype(int)},
    "unseen group": lambda rng, n: {"groups": np.append(rng.integers(2, size=n - 2), [5, -1])},
    "overlapping": lambda rng, n: {"groups": rng.random((n, 4)) < 0.4},
    "features": lambda rng, n: {"features": rng.standard_normal((n, 3))},
    "whole features": lambda rng, n: {"features": rng.integers(3, size=(n, 2)).astype(float)},
    "groups and features": lambda rng, n: {"groups": rng.integers(2, size=n), "features": rng.standard_normal((n, 2))},
    "dependent": _dependent,
    "outside the span": _outside_span,
}


@dataclass
class Problem:
    """The last N_TEST rows are the test points."""

    z: np.ndarray
    scores: np.ndarray
    u: np.ndarray
    alpha: float
    gamma: float | None
    lam: float
    label: str
    groups: np.ndarray | None = None
    features: np.ndarray | None = None
    intercept: bool = True

    @property
    def n(self):
        return len(self.z) - N_TEST

    @property
    def spread(self):
        return self.scores[: self.n].std() if np.ptp(self.scores[: self.n]) else 1.0

    @property
    def phi(self):
        columns = [np.ones((len(self.z), int(self.intercept)))]
        if self.groups is not None:
            columns = (
                [self.groups[:, None] == np.unique(self.groups)] if self.groups.ndim == 1 else [*columns, self.groups]
            )
        return np.hstack([*columns, *([] if self.features is None else [self.features])]).astype(float)

    @property
    def gram(self):
        return np.zeros((len(self.z),) * 2) if self.gamma is None else oracle.rbf(self.z, self.z, self.gamma)

    def rows(self, index):
        return {name: getattr(self, name)[index] for name in ("groups", "features") if getattr(self, name) is not None}

    def fit(self, order=None, tuning=None, **settings):
        order = np.arange(self.n) if order is None else order
        kernel = {"kernel": None} if self.gamma is None else {"gamma": self.gamma, "lam": self.lam}
        model = SpeedCP(**{"alpha": self.alpha, "intercept": self.intercept, **kernel, **settings})
        return model.fit(self.z[order], self.scores[order], **self.rows(order), tuning=tuning)

    def cutoffs(self, model, tests=range(N_TEST), u=None, **settings):
        tests = np.array(tests)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            u = self.u[tests] if u is None else u
            return model.cutoff(self.z[self.n + tests], u=u, **self.rows(self.n + tests), **settings).numpy()

    def exact(self, test, alpha=None, gram=None, solver=oracle.dual):
        index = np.append(np.arange(self.n), self.n + test)
        gram = (self.gram if gram is None else gram)[np.ix_(index, index)]
        alpha = self.alpha if alpha is None else alpha
        settings = {"alpha": alpha, "lam": self.lam, "u": self.u[test], "solver": solver}
        return oracle.cutoff(gram, self.scores[: self.n], self.phi[index], **settings)

    def refereed_error(self, got, test, **settings):
        """The error by Clarabel; where that stalls or disagrees, by the solver in extended precision."""
        with contextlib.suppress(ArithmeticError):
            if (error := self.error(got, self.exact(test, **settings))) <= TOLERANCE:
                return error
        return self.error(got, self.exact(test, solver=oracle.precise_dual, **settings))

    def error(self, got, want):
        """The largest difference, relative to the scores' spread; equal infinities agree."""
        got, want = np.atleast_1d(got), np.atleast_1d(want)
        differ = got != want
        return np.abs(got[differ] - want[differ]).max(initial=0.0) / self.spread


def random_problem(seed, *, max_rows=120, n=None, scores=None, embedding=None, design=None, **fixed):
    """Whatever is not given is drawn."""
    rng = np.random.default_rng(seed)
    alpha = fixed.pop("alpha", None) or float(
        rng.choice([0.001, 0.01, 0.05, 0.1, 0.1, 0.1, 0.2, 0.25, 0.5, 0.9, 0.999])
    )
    if n is None:
        n = int(np.exp(rng.uniform(np.log(5), np.log(max_rows))))
        if rng.random() < 0.5:  # makes αn or (n + 1)(1 − α) whole for most of the levels above
            n = 20 * max(1, n // 20) - int(rng.integers(2))
    scores, embedding, design = (
        given or str(rng.choice(list(kinds)))
        for given, kinds in [(scores, SCORES), (embedding, EMBEDDINGS), (design, DESIGNS)]
    )
    z = rng.standard_normal((n + N_TEST, fixed.pop("dimension", None) or rng.choice([1, 2, 3, 3, 8])))
    values = np.abs((0.3 + np.abs(np.sin(1.5 * z[:, 0])) + 0.7 * (z[:, -1] > 0.8)) * rng.standard_normal(len(z)))
    with_kernel = design == "none" or rng.random() < 0.85
    settings = {"gamma": 10 ** rng.uniform(-3, 2.5) if with_kernel else None, "lam": 10 ** rng.uniform(-2, 3), **fixed}
    return Problem(
        z=EMBEDDINGS[embedding](rng, z),
        scores=SCORES[scores](rng, values),
        u=np.append(rng.uniform(-alpha, 1 - alpha, N_TEST - 2), [-alpha / 2, 1 - alpha])[rng.permutation(N_TEST)],
        alpha=alpha,
        label=f"seed {seed}: n={n}, {z.shape[1]}-d, {scores} / {embedding} / {design}, alpha={alpha}, {settings}",
        **settings,
        **DESIGNS[design](rng, len(z)),
    )
