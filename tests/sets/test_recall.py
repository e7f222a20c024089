"""``risk="recall"``, and what else keeps rare classes, targets and scales from being lost."""

import warnings

import lightning as L
import pytest
import torch
from torch import nn

from tests.model.toys import loader
from tests.sets import made
from tests.simulation import assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, metrics


def scans(n):
    """Class 3 fills 1% of the pixels, in two thirds of the scans. Where it is small it is also faint."""
    target, size = torch.randint(3, (n, 32, 32)), torch.rand(n, 1, 1)
    is_lesion = (torch.rand(n, 32, 32) < 0.005 + 0.02 * size) & (torch.rand(n, 1, 1) < 2 / 3)
    target = target.masked_fill(is_lesion, 3)
    signal = torch.where(is_lesion, 1.5 + 2 * size, 2.5)[:, None] * torch.eye(4)[target].movedim(-1, 1)
    logits = 2.5 * (signal + torch.randn(n, 4, 32, 32)) + torch.tensor([33.0, 33, 33, 1]).log()[:, None, None]
    return logits, logits, target


def recalls(sets, target):
    covered, members = sets.covers(target), [target == label for label in range(sets.mask.shape[-1])]
    return [float(((covered & each).flatten(1).sum(1) / each.flatten(1).sum(1)).nanmean()) for each in members]


@pytest.mark.parametrize("count", [25, 100])
def test_each_class_of_a_new_scan_is_recalled(count):
    runs = []
    for seed in range(12):
        z, logits, target = scans(60)
        sets = ConformalLayer(risk="recall", seed=seed).fit(*scans(count))(z, logits)
        runs.append(recalls(sets, target))
        assert count < 100 or sets.size.double().mean() < 1.45
    assert_mean_between(runs, 0.9, 0.9 + 1.5 / count, resolution=0.04)
    assert [float(each) for each in metrics.Recall(per_class=True)(sets, target).values()] == pytest.approx(runs[-1])


@pytest.mark.parametrize("groups", [None, "label"])
def test_the_true_labels_of_a_row_are_recalled(groups):
    def run(seed):
        z, logits, target = made.flags(1000)
        layer = ConformalLayer(task="multilabel", risk="recall", groups=groups, seed=seed).fit(*made.flags(200))
        sets, axis = layer(z, logits), 0 if groups else 1
        shares = (sets.mask * target).sum(axis) / target.sum(axis)
        assert float(metrics.Recall()(sets, target)) == pytest.approx(
            float(((sets.mask * target).sum(1) / target.sum(1)).nanmean())
        )
        return shares.tolist() if groups else float(shares.nanmean())

    # A label is true in about 65 rows.
    assert_mean_between([run(seed) for seed in range(30)], 0.9, 0.9 + 1 / (65 if groups else 170), resolution=0.03)


def test_the_test_log_has_the_recall():
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.head = nn.Conv2d(4, 4, 1)

        def forward(self, x):
            return self.head(x)

        def test_step(self, batch):
            pass

    model, (x, _, target) = Module(), scans(60)
    head = ConformalHead(loader(x[:40], target[:40]), risk="recall")
    head.calibrate(model)
    trainer = L.Trainer(callbacks=[head], logger=False, enable_progress_bar=False)
    (log,) = trainer.test(model, loader(x[40:], target[40:], batch_size=7), verbose=False)
    expected = recalls(model.predict_set(x[40:]), target[40:])
    assert [log[f"test_recall_class_{label}"] for label in range(4)] == pytest.approx(expected)
    assert log["test_recall"] == pytest.approx(sum(expected) / 4)


def test_a_guarantee_that_misses_the_point_names_the_option():
    z, logits, _ = made.flags(2000)
    target = ((torch.rand(2000, 1) < 0.05) & (torch.rand(2000, 5) < logits.sigmoid())).float()
    image, outputs, masks = scans(60)
    outputs = outputs - torch.tensor([0, 0, 0, 4])[:, None, None]
    for rows, task in [((z, logits - 4, target), "multilabel"), ((image, outputs, masks), None)]:
        with pytest.warns(CalibrationWarning, match='risk="recall"'):
            ConformalLayer(task=task).fit(*rows)


def test_recall_is_refused_where_it_means_nothing():
    with pytest.raises(ValueError, match="this is regression"):
        ConformalLayer(risk="recall").fit(*made.numbers(100))
    with pytest.raises(ValueError, match='pass groups="label" instead'):
        ConformalLayer(risk="recall").fit(*made.labels(100))
    with pytest.raises(ValueError, match="recall"):
        ConformalLayer(risk="precision")


def test_each_pixel_of_a_map_has_an_interval():
    def maps(n):
        z, output = torch.randn(n, 2, 18, 18), torch.randn(n, 1, 18, 18)
        target = output + (0.2 + z[:, :1].abs()) * (1 + torch.rand(n, 1, 1, 1)) * torch.randn_like(output)
        return z, output, target.masked_fill(torch.rand_like(target) < 0.2, torch.nan)

    runs = []
    for seed in range(12):
        z, output, target = maps(80)
        sets = ConformalLayer(seed=seed).fit(*maps(50))(z, output)
        runs.append(float(metrics.Coverage()(sets, target)))
    assert_mean_between(runs, 0.9, 0.9 + 1 / 40, resolution=0.02)
    assert sets.lower.shape == target.shape
    by_noise = metrics.GroupCoverage()(sets, target, z[:, 0].abs() > 1)
    assert 0.8 < by_noise["worst_group_coverage"] <= runs[-1]
    assert 0.7 < metrics.CellCoverage()(sets, target)["worst_cell_coverage"] < runs[-1]
    assert metrics.IntervalScore()(sets, target) > metrics.SetSize()(sets, target)["mean_size"]
    assert sets.size[z[:, :1].abs() > 1.5].mean() > 2 * sets.size[z[:, :1].abs() < 0.3].mean()


def test_a_long_forecast_is_not_silently_taken_for_a_map():
    z, output = torch.randn(60, 3), torch.randn(60, 40, 20)
    target = output + torch.randn_like(output)
    with pytest.warns(CalibrationWarning, match="read as a map"):
        ConformalLayer().fit(z, output, target)
    for shape in [(60, 100, 8), (60, 800)]:
        with pytest.raises(ValueError, match=r"past the limit.*axis of channels"):
            ConformalLayer().fit(z, output.view(shape), target.view(shape))
        with warnings.catch_warnings(action="error", category=CalibrationWarning):
            layer = ConformalLayer().fit(z, output.view(shape)[:, None], target.view(shape)[:, None])
        assert layer(z, output.view(shape)[:, None]).lower.shape == (60, 1, *shape[1:])


def test_empty_intervals_between_two_tails_are_warned_of():
    z = torch.randn(1000, 4)
    output = (2.5 * z[:, 0]).exp()
    with pytest.warns(CalibrationWarning, match="intervals will be empty"):
        ConformalLayer(tails=(0.05, 0.05)).fit(z, output, output * (0.4 * torch.randn(1000)).exp())


def test_classes_with_few_rows_are_not_starved_by_the_tuning():
    def rows(n):
        target = torch.arange(n) % 40
        return torch.randn(n, 3), 4 * torch.eye(40)[target] + torch.randn(n, 40), target

    assert ConformalLayer(groups="label").fit(*rows(40 * 12))(*rows(200)[:2]).size.double().mean() < 3


@pytest.mark.parametrize("score", [None, "learned"])
def test_a_rarely_measured_target_and_few_rows_get_finite_intervals(score):
    z, output, target = made.numbers(400, 2)
    target[11:, 1] = torch.nan
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):  # of few rows
        layers = [ConformalLayer(score=score, ignore_index=torch.nan).fit(z, output, target)]
        layers += [ConformalLayer(score=score, seed=seed).fit(*made.numbers(100, 2)) for seed in range(3)]
    assert all(layer(*made.numbers(300, 2)[:2]).size.isfinite().all() for layer in layers)


def test_targets_of_many_magnitudes_give_no_empty_interval():
    def rows(n):
        z = torch.randn(n, 2)
        return z, (3 * z[:, 0]).exp(), (3 * z[:, 0]).exp() * (1 + 0.2 * torch.randn(n))

    runs = []
    for seed in range(8):
        z, output, target = rows(500)
        sets = ConformalLayer(seed=seed).fit(*rows(600))(z, output)
        runs.append(made.share(sets.covers(target)))
        assert made.share(sets.lower > sets.upper) < 0.005
    assert_mean_between(runs, 0.9, 0.9, resolution=0.04)


@pytest.mark.parametrize("groups", [None, "label"])
def test_each_true_label_has_its_own_p_value(groups):
    layer = ConformalLayer(task="multilabel", risk="recall", groups=groups).fit(*made.flags(500))
    z, logits, target = made.flags(200)
    wanted = layer.p_values(z, logits, randomize=False).masked_fill(target != 1, torch.nan)
    torch.testing.assert_close(layer.p_values(z, logits, target, randomize=False), wanted, equal_nan=True)
