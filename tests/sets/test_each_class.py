"""groups="label"."""

import numpy as np
import pytest
import torch

from tests import oracle
from tests.sets import made
from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp._solver.cutoffs.quick_bounds import cutoff_bounds
from torch_speedcp.baselines import SplitCP

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
PRIOR = [0.6, 0.33, 0.07]


@pytest.mark.parametrize(
    "options",
    [{}, {"score": "learned"}, {"score": "aps", "calibrator": made.fixed()}, {"calibrator": SplitCP(randomize=True)}],
)
def test_each_class_is_covered_whatever_its_share(options):
    def run(seed):
        z, output, target = made.labels(1500, prior=PRIOR)
        layer = ConformalLayer(groups="label", seed=seed, **options).fit(z[:600], output[:600], target[:600])
        covered = layer(z[600:], output[600:]).covers(target[600:])
        return [made.share(covered[target[600:] == label]) for label in range(3)]

    assert_mean([run(seed) for seed in range(20)], 0.9, resolution=0.07)


@pytest.mark.parametrize(("n_classes", "n"), [(3, 60), (10, 130)])
def test_each_labels_cutoff_against_the_oracle(n_classes, n):
    z, output, _ = made.labels(n + 4, n_classes)
    target = torch.arange(n) % n_classes
    layer = ConformalLayer(groups="label", alpha=0.2, calibrator=made.fixed(randomize=False)).fit(
        z[:n], output[:n], target
    )
    scores, sets = layer(z[:n], output[:n]).scores[range(n), target].numpy(), layer(z[n:], output[n:] * 3)

    def exact(row, label):
        both = torch.cat([z[:n], z[n + row, None]]).double().numpy()
        phi = np.eye(n_classes)[[*target.tolist(), label]]
        return oracle.cutoff(oracle.rbf(both, both, 0.5), scores, phi, alpha=0.2, lam=2.0, u=0.8)

    wanted = torch.tensor([[exact(row, label) for label in range(n_classes)] for row in range(4)])
    assert torch.equal(sets.mask, sets.scores <= wanted)
    traced = (sets.cutoff - wanted).abs() < 1e-6
    assert traced.all() if n_classes == 3 else not traced.all()
    assert (traced | ((sets.cutoff < wanted) == sets.mask)).all()


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_hold_every_cutoff(seed):
    rng = np.random.default_rng(seed)
    kernel = [None, "rbf", "matern", lambda a, b: a @ b.T][seed % 4]
    z, groups = torch.from_numpy(rng.standard_normal((230, 2))), torch.from_numpy(rng.integers(10, size=200))
    scores = np.round(rng.standard_normal(200), 1 if seed % 3 else 9)
    cp = SpeedCP(kernel=kernel, gamma=10 ** rng.uniform(-1, 1), lam=10 ** rng.uniform(-1, 1)).fit(
        z[:200], scores, groups
    )
    u = torch.from_numpy(rng.choice([-0.1, -0.03, 0, 0.05, 0.4, 0.9], (30, 10)))
    exact = torch.stack([cp.cutoff(z[200:], torch.full((30,), label), u=u[:, label]) for label in range(10)], 1)
    floor, ceiling = cutoff_bounds(cp._fit_at(0.1), z[200:], u)
    assert ((floor <= exact) & (exact <= ceiling)).all()
    assert (ceiling - floor).isfinite().double().mean() > 0.8


def test_a_hundred_classes_cost_a_few_cutoffs_a_row(monkeypatch):
    z, output, target = made.labels(3100, 100)
    layer = ConformalLayer(groups="label").fit(z[:3000], output[:3000], target[:3000])
    asked, cutoff = [], SpeedCP.cutoff
    monkeypatch.setattr(SpeedCP, "cutoff", lambda self, z, *a, **k: (asked.append(len(z)), cutoff(self, z, *a, **k))[1])
    layer(z[3000:], output[3000:])
    assert sum(asked) / 100 < 2


def test_a_class_with_too_few_rows_is_in_every_set():
    z, output, target = made.labels(300, 4)
    target = target.where((target < 2) | (torch.arange(300) < 10) & (target == 2), 0) + 1
    with pytest.warns(CalibrationWarning, match=r"2 class\(es\), first 3 .* every set holds them"):
        layer = ConformalLayer(groups="label", first_label=1).fit(z, output, target)
    mask = layer(z, output).mask
    assert mask[:, 2:].all()
    assert not mask[:, :2].all()


def test_what_cannot_be_grouped_by_label_is_refused():
    with pytest.raises(ValueError, match="needs a classifier"):
        ConformalLayer(groups="label").fit(*made.numbers(100))
    with pytest.raises(ValueError, match="one label a row"):
        ConformalLayer(groups="label", task="multilabel")
    with pytest.raises(ValueError, match="groups of your own"):
        ConformalLayer(groups="label").fit(*made.labels(100), groups=torch.zeros(100))
