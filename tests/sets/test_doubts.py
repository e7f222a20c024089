"""Targets and rows that are not what they seem."""

import pytest
import torch
from torch import nn

from tests.model.toys import Wrapped, calibrated, classification, loader
from tests.sets import made
from torch_speedcp import CalibrationWarning, ConformalLayer, metrics

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")


def layer(**options):
    return ConformalLayer(**{"calibrator": made.fixed(), **options})


@pytest.mark.parametrize("mark", [-999, -100, 9999])
def test_a_sentinel_is_warned_of_with_advice_that_also_mends_the_metrics(mark):
    z, output, target = made.numbers(400)
    marked = target.masked_fill(torch.arange(400)[:, None] % 5 == 0, mark)
    with pytest.warns(CalibrationWarning, match=f"80 targets are {mark}.*ignore_index={mark}"):
        layer().fit(z, output, marked)
    sets = layer(ignore_index=mark).fit(z, output, marked)(z, output)
    assert float(metrics.Coverage()(sets, marked)) == pytest.approx(made.share(sets.covers(target)[marked != mark]))


def test_a_far_value_that_the_model_predicts_is_no_sentinel():
    z, output, target = made.numbers(400)
    output[:80], target[:80] = 998 + output[:80], 999
    assert layer().fit(z, output, target)(z, output).size.max() < 20


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (lambda: 2 * torch.randint(2, (300, 1)), r"only \[0.0, 2.0\]"),
        (lambda: torch.distributions.Multinomial(3, torch.ones(3)).sample((300,)), "sum to 3"),
        (lambda: torch.randint(3, (300, 1, 2, 2)), r"only \[0.0, 1.0, 2.0\]"),
    ],
)
def test_labels_that_are_read_as_numbers(target, cause):
    target = target()
    with pytest.warns(CalibrationWarning, match=cause):
        layer().fit(torch.randn(300, 2), 1 + torch.randn(target.shape), target)


def test_ignoring_one_of_two_classes_is_warned_of():
    z, logits, target = made.labels(200, 2)
    with pytest.warns(CalibrationWarning, match="only the class 1 is left"):
        layer(ignore_index=-1).fit(z, logits, 2 * target - 1)
    z, logits, target = made.images(60, 4, 4, n_classes=2)
    with pytest.warns(CalibrationWarning, match="only the class 0 is left"):
        layer(ignore_index=255).fit(z, logits, 255 * target)


def test_a_class_that_another_outputs_loss_skips_is_warned_of():
    model, x, _ = classification()
    model[2].bias.data -= model(x).detach().mean(0)
    model, target = Wrapped(model, lambda output: output), model(x).argmax(1)
    model.token_loss = nn.CrossEntropyLoss(ignore_index=0)
    with pytest.warns(CalibrationWarning, match="ignore_index=-100"):
        assert "labels of 0 are skipped" in calibrated(model, loader(x, target)).predict_set.summary()
    assert calibrated(model, loader(x, target), ignore_index=-100).predict_set.calibrators[0].n_calibration_ == 300


@pytest.mark.parametrize("name", ["tuning", "training"])
def test_copies_of_the_calibration_rows_are_noticed(name):
    rows = made.labels(400)
    copies = [torch.cat(pair) for pair in zip(rows, made.labels(400), strict=True)]
    with pytest.warns(CalibrationWarning, match=f"the {name} rows have 400 rows in common"):
        ConformalLayer(score="learned").fit(*rows, **{name: copies})


def test_rows_that_repeat_by_chance_are_no_copies():
    def rows(n):
        z = torch.randint(2, (n, 10)).float()
        return z, z[:, :2], torch.randint(2, (n,))

    assert "training rows: 2,000" in ConformalLayer(score="learned").fit(*rows(400), training=rows(2000)).summary()


def test_counts_do_not_make_quantiles_into_classes():
    model = Wrapped(nn.Linear(4, 6), lambda output: output.view(-1, 2, 3) / 10 + torch.arange(3))
    model.quantiles, batches = [0.1, 0.5, 0.9], loader(torch.randn(200, 4), torch.randint(3, (200, 2)))
    assert "CQR" in calibrated(model, batches).predict_set.summary()
    with pytest.raises(ValueError, match='gives quantiles; pass score="cqr"'):
        calibrated(model, batches, score="learned")


def test_sentences_with_time_first_are_warned_of_with_advice_that_works():
    model = nn.Linear(4, 3)
    batches = [(torch.randn(length, 20, 4), torch.randint(3, (length, 20))) for length in (9, 12, 7, 15, 8)]
    with pytest.warns(CalibrationWarning, match="as if time came first"):
        calibrated(model, batches)
    turned = {"split_batch": lambda batch: (batch[0], batch[1].T), "read_output": lambda out: out.transpose(0, 1)}
    assert calibrated(model, batches, **turned).predict_set.calibrators[0].n_calibration_ == 100
    assert model.predict_set(batches[0]).latent.shape == (20, 9, 4)
