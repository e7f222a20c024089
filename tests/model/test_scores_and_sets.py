import copy
import math

import pytest
import torch

from tests.model.toys import Wrapped, assert_same, calibrated, classification, loader, regression
from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, ConformalHead
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP
from torch_speedcp.scores import APS, LAC, RAPS, RegressionScore

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")


def simulate(make, judge=lambda covered, result, x: covered.float().mean(), runs=40, **options):
    """A new model, calibration set and test set in each run."""
    for seed in range(runs):
        model, x, y = make(700)
        ConformalHead(loader(x[:300], y[:300], batch_size=300), seed=seed, **options).calibrate(model)
        result = model.predict_set(x[300:])
        yield judge(result.covers(y[300:]), result, x[300:])


def with_a_spread(n):
    model, x, y = regression(n)
    return Wrapped(model, lambda out: (out, 0.5 + out.abs())), x, y


def with_quantiles(n):
    model, x, y = regression(n)
    return Wrapped(model, lambda out: torch.cat([out - 0.5, 0.5 - out], 1)), x, y  # crossed where out > 0.5


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (regression, {}),
        (regression, {"recipe": "paper"}),
        (with_a_spread, {"score": "scaled"}),
        (with_quantiles, {"score": "cqr"}),
        (classification, {}),
        (classification, {"recipe": "paper"}),
        (classification, {"score": "aps"}),
        (classification, {"score": "raps"}),
        (lambda n: classification(n, 1), {}),
    ],
)
def test_each_score_covers(make, options):
    assert_mean(list(simulate(make, **options)), 0.9, resolution=0.02)


@pytest.mark.parametrize("kind", [SplitCP, NormalizedSplitCP, RLCP, PCP])
@pytest.mark.parametrize("make", [regression, classification])
def test_each_baseline_covers_through_the_head(make, kind):
    assert_mean(list(simulate(make, runs=25, calibrator=kind(randomize=True))), 0.9, resolution=0.025)


def test_several_targets_each_or_jointly():
    def make(n):
        model, x, y = regression(n, 2)
        return Wrapped(model, lambda out: out * torch.tensor([1, 100])), x, y * torch.tensor([1, 100])

    def widths(result):
        return (result.size[:, 1].mean() / result.size[:, 0].mean()).log10()

    each = list(simulate(make, lambda covered, *_: covered.float().mean(0).tolist(), runs=25))
    assert_mean(each, 0.9, resolution=0.025)
    joint = simulate(make, lambda hit, result, _: [hit.all(1).float().mean(), widths(result)], multi_target="joint")
    assert_mean(list(joint), [0.9, 2], resolution=0.04)


def test_coverage_by_predicted_label():
    def judge(covered, result, x):
        commonest = result.prediction.mode().values
        return [
            covered[rows].float().mean() for rows in (result.prediction == commonest, result.prediction != commonest)
        ]

    assert_mean(list(simulate(classification, judge, groups="predicted_label")), 0.9, resolution=0.03)


def test_coverage_by_a_function_of_the_batch():
    def judge(covered, result, x):
        return covered[x[:, 0].abs() > 1.2].float().mean()

    options = {"groups": lambda batch: batch[0][:, 0].abs() > 1.2, "features": lambda batch: batch[0][:, 1]}
    assert_mean(list(simulate(regression, judge, runs=70, **options)), 0.9, resolution=0.035)


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"groups": "latent_cluster"}, "which of 5 groups"),
        ({"embedding": "identity"}, "Identity()"),
        ({"embedding": lambda z: z[:, :2]}, "<lambda>"),
        ({"recipe": "paper"}, "cutoffs depend on: the errors at similar inputs\n"),
        ({"recipe": "paper"}, "first 8 principal components"),
    ],
)
def test_options_reach_the_calibrator(options, line):
    model, x, y = classification()
    head = ConformalHead(loader(x, y), **options)
    head.calibrate(model)
    assert line in head.summary()
    assert model.predict_set(x).mask.shape == (300, 4)


def test_another_alpha_needs_no_second_pass():
    model, x, y = regression()
    later = calibrated(model, loader(x, y)).predict_set(x, alpha=0.3)
    assert_same(later, calibrated(model, loader(x, y), alpha=0.3).predict_set(x))


def test_scores_equal_their_definitions():
    p, u = torch.tensor([[0.2, 0.5, 0.3]]).double(), torch.tensor([[0.25]]).double()
    aps = torch.tensor([[0.85, 0.125, 0.575]]).double()
    torch.testing.assert_close(LAC().scores(p.log(), u).sigmoid(), 1 - p)
    torch.testing.assert_close(LAC(log_odds=False).scores(p.log(), u), 1 - p)
    torch.testing.assert_close(APS().scores(p.log(), u).sigmoid(), aps)
    penalised = aps + torch.tensor([0.2, 0, 0.1]).double()
    torch.testing.assert_close(RAPS(0.1, 1).scores(p.log(), u).sigmoid() * 1.2, penalised)


class Above(RegressionScore):
    def score(self, output, target):
        return target - output

    def interval(self, output, cutoff):
        return torch.full_like(output, -math.inf), output + cutoff


def test_a_score_of_ones_own():
    assert_mean(list(simulate(regression, runs=25, score=Above())), 0.9, resolution=0.025)


def test_bounds_and_integer_counts():
    model, x, y = regression()
    counts = y.abs().round().long()
    result = calibrated(model, loader(x, counts), bounds=(0, None)).predict_set(x)
    assert result.lower.min() == 0
    assert_same(result, calibrated(model, loader(x, counts.float()), bounds=(0, None)).predict_set(x))
    with pytest.raises(ValueError, match="outside bounds"):
        calibrated(model, loader(x, y), bounds=(0, None))


@pytest.mark.parametrize("make", [regression, classification])
def test_five_points_never_give_a_finite_bound(make):
    model, x, y = make()
    with pytest.warns(CalibrationWarning) as caught:
        ConformalHead(loader(x[:5], y[:5])).calibrate(model)
    assert any("at least 9 are needed" in str(warning.message) for warning in caught)
    result = model.predict_set(x)
    assert (result.cutoff == math.inf).all()
    assert result.covers(y).all()


def test_empty_sets_can_be_forbidden():
    model, x, y = classification()
    free, forbidden = (calibrated(model, loader(x, y), alpha=0.6, allow_empty=on).predict_set(x) for on in (1, 0))
    empty = free.size == 0
    assert empty.any()
    assert torch.equal(forbidden.mask[~empty], free.mask[~empty])
    assert torch.equal(forbidden.mask[empty].nonzero()[:, 1], free.prediction[empty])


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize(
    ("n_classes", "after"),
    [(4, torch.nn.Softmax(1)), (4, torch.nn.LogSoftmax(1)), (1, torch.sigmoid), (1, lambda out: out.sigmoid()[:, 0])],
)
def test_a_final_activation_gives_the_sets_of_the_logits(n_classes, after, scale):
    model, x, y = classification(n_classes=n_classes)
    model[2].weight.data *= scale
    result = calibrated(Wrapped(copy.deepcopy(model), after), loader(x, y)).predict_set(x)
    assert_same(result, calibrated(model, loader(x, y)).predict_set(x))
    assert result.cutoff.isfinite().all()
    assert result.covers(y).float().mean() > 0.88
    assert not result.mask.all()


def test_probabilities_that_no_layer_explains():
    model, x, y = classification()
    tempered = calibrated(Wrapped(model, lambda out: (out / 2).softmax(1)), loader(x, y)).predict_set(x[:50] + 0.1)
    logits = calibrated(Wrapped(model, lambda out: out / 2), loader(x, y)).predict_set(x[:50] + 0.1)
    assert_same(tempered, logits, tolerance=1e-4)


def test_forms_of_labels():
    model, x, y = classification()
    result = calibrated(model, loader(x, y)).predict_set(x)
    assert repr(result).startswith("LabelSets(300 rows, 4 classes, mean size")
    for labels in (y.float(), y[:, None], y.int(), torch.nn.functional.one_hot(y).float()):
        assert_same(calibrated(model, loader(x, labels)).predict_set(x), result)
    from_one = calibrated(model, loader(x, y + 1)).predict_set(x)
    assert_same(from_one, result)
    assert torch.equal(from_one.covers(y + 1), result.covers(y))
    assert torch.equal(from_one.prediction, result.prediction + 1)
    for ignored, options in ((-100, {}), (255, {"ignore_index": 255})):
        padded = loader(torch.cat([x, x[:9] + 1]), torch.cat([y, torch.full((9,), ignored)]))
        assert_same(calibrated(model, padded, **options).predict_set(x), result)
    with pytest.raises(ValueError, match=r"the label is 255 in row 300.*ignore_index="):
        calibrated(model, padded)


@pytest.mark.parametrize("absent", [0, 3])
def test_a_class_absent_from_calibration(absent):
    model, x, y = classification()
    result = calibrated(model, loader(x[y != absent], y[y != absent])).predict_set(x)
    assert (result.first_label, result.mask.shape) == (0, (300, 4))
    assert result.mask[:, absent].any()


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 2},
        {"task": "ranking"},
        {"recipe": "best"},
        {"score": "hinge"},
        {"groups": "class"},
        {"bounds": (1, 0)},
        {"score": "aps", "task": "regression"},
        {"calibrator": "split"},
        {"embed": 3},
    ],
)
def test_bad_options_are_refused_before_any_training(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ConformalHead([], **options)


def test_covers_takes_targets_as_calibration_does():
    model, x, y = classification()
    sets = calibrated(model, loader(x, y)).predict_set(x)
    for same in (y.numpy(), y[:, None].float(), torch.nn.functional.one_hot(y)):
        assert torch.equal(sets.covers(same), sets.mask[range(len(y)), y])
    with pytest.raises(ValueError, match="-100 in row 3"):
        sets.covers(y.index_fill(0, torch.tensor(3), -100))
    model, x, y = regression(n_outputs=3)
    with pytest.raises(ValueError, match=r"shape \(3, 300\)"):
        calibrated(model, loader(x, y)).predict_set(x).covers(y.T)
