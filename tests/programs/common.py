"""Data, a small Lightning module and the checks that the programs share.

The programs use public names only and import nothing from the other tests, so this folder can be copied out and run
against an earlier release.
"""

import math
import warnings

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import CalibrationWarning, ConformalHead, StaleCalibrationError, load_calibration, save_calibration

NOISE = 0.3
IDEAL_WIDTH = 2 * 1.645 * NOISE
HELD_OUT_ROWS = 500
TEST_ROWS = 800


def regression_rows(n_rows):
    x = torch.randn(n_rows, 4)
    return x, x[:, :1] - 0.5 * x[:, 1:2] + NOISE * torch.randn(n_rows, 1)


def classification_rows(n_rows):
    x = torch.randn(n_rows, 4)
    return x, (4 * x[:, :3]).softmax(1).multinomial(1)[:, 0]


def loader(*columns, **options):
    return DataLoader(TensorDataset(*columns), batch_size=100, **options)


def regression_loader(n_rows=HELD_OUT_ROWS):
    return loader(*regression_rows(n_rows))


def mlp(n_outputs=1):
    return nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, n_outputs))


def noisy(prediction):
    """Targets for which the model that made this prediction is the best one, which saves training it."""
    return prediction.detach() + NOISE * torch.randn(prediction.shape)


def held_out_for(model):
    x = torch.randn(HELD_OUT_ROWS, 4)
    return loader(x, noisy(model(x)))


def sampled_labels(logits):
    return torch.distributions.Categorical(logits=logits.detach()).sample()


class Regressor(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = mlp()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return nn.functional.mse_loss(self(x), y)

    def validation_step(self, batch, batch_idx):
        x, y = batch
        self.log("val_loss", nn.functional.mse_loss(self(x), y))

    def test_step(self, batch, batch_idx):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


def make_trainer(*callbacks, **options):
    settings = {
        "max_epochs": 6,
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(callbacks=list(callbacks), **(settings | options))


def assert_coverage(coverage, n_test_rows=TEST_ROWS):
    """Coverage is 0.9 within four standard errors. Seven tenths of the held-out rows calibrate."""
    standard_error = math.sqrt(0.09 / (0.7 * HELD_OUT_ROWS) + 0.09 / n_test_rows)
    assert abs(float(coverage) - 0.9) < 4 * standard_error


def assert_good_intervals(intervals, target, widest=1.6 * IDEAL_WIDTH):
    assert_coverage(intervals.covers(target).float().mean(), len(target))
    assert intervals.size.mean() < widest


def assert_good_label_sets(sets, labels, largest):
    assert_coverage(sets.covers(labels).float().mean(), len(labels))
    assert sets.size.float().mean() < largest


def assert_serves_regression_rows(model):
    x, y = regression_rows(TEST_ROWS)
    assert_good_intervals(model.predict_set(x), y)


def assert_serves_its_own_targets(model):
    x = torch.randn(TEST_ROWS, 4)
    assert_good_intervals(model.predict_set(x), noisy(model(x)))


def assert_same_intervals(first_model, second_model):
    x = torch.randn(20, 4)
    first = first_model.predict_set(x, randomize=False)
    second = second_model.predict_set(x, randomize=False)
    torch.testing.assert_close(first.lower, second.lower)
    torch.testing.assert_close(first.upper, second.upper)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp()

    def forward(self, x):
        return self.net(x)


def calibrated(model):
    ConformalHead(held_out_for(model)).calibrate(model)
    return model


def reloaded(model, fresh_model):
    save_calibration(model, "calibration.pt")
    fresh_model.load_state_dict(model.state_dict())
    load_calibration(fresh_model, "calibration.pt")
    return fresh_model


def assert_stale(model):
    with pytest.raises(StaleCalibrationError):
        model.predict_set(torch.randn(20, 4))


def assert_noticed(model):
    """A changed model is refused, or is served with a warning where the change cannot be judged."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        with pytest.raises((StaleCalibrationError, CalibrationWarning), match="calibrate again"):
            model.predict_set(torch.randn(20, 4))
