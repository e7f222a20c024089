"""Programs that save, load, resume and copy their models."""

import argparse
import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn

from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration

from .common import (
    HELD_OUT_ROWS,
    TEST_ROWS,
    Regressor,
    assert_coverage,
    assert_same_intervals,
    assert_serves_its_own_targets,
    assert_serves_regression_rows,
    held_out_for,
    loader,
    make_trainer,
    mlp,
    regression_loader,
    regression_rows,
)


class Configured(Regressor):
    def __init__(self, config):
        super().__init__()
        self.save_hyperparameters()


def test_best_checkpoint_with_path_numpy_and_namespace_hyperparameters():
    config = argparse.Namespace(data=Path("data/train.csv"), lr=np.float64(0.03), widths=np.array([16, 1]))
    checkpoint = ModelCheckpoint(monitor="val_loss", save_last=True)
    trainer = make_trainer(ConformalHead(regression_loader()), checkpoint, enable_checkpointing=True)
    trainer.fit(Configured(config), regression_loader(), regression_loader(200))

    best = Configured.load_from_checkpoint(checkpoint.best_model_path, weights_only=False)
    load_calibration(best, checkpoint.best_model_path)
    assert best.hparams.config.data == Path("data/train.csv")
    assert_serves_regression_rows(best)


def test_options_from_a_numpy_sweep_leave_the_checkpoint_loadable():
    model = Regressor()
    model.target_scale = np.float32(2.0)
    model.feature_names = np.array(["age", "dose", "weight", "height"])
    head = ConformalHead(regression_loader(), alpha=np.linspace(0.1, 0.2, 2)[0], seed=np.arange(3)[1])
    trainer = make_trainer(head, enable_checkpointing=True)
    trainer.fit(model, regression_loader())

    path = trainer.checkpoint_callback.best_model_path
    assert "torch_speedcp" in torch.load(path, weights_only=True)
    results = trainer.test(dataloaders=regression_loader(TEST_ROWS), ckpt_path="best", verbose=False)
    assert_coverage(results[0]["test_coverage"])


def test_resume_from_the_last_checkpoint():
    held_out = regression_loader()
    checkpoint = ModelCheckpoint("run", save_last=True)
    first_run = make_trainer(ConformalHead(held_out), checkpoint, enable_checkpointing=True, max_epochs=2)
    first_run.fit(Regressor(), regression_loader())

    model = Regressor()
    checkpoint = ModelCheckpoint("run", save_last=True)
    second_run = make_trainer(ConformalHead(held_out), checkpoint, enable_checkpointing=True)
    second_run.fit(model, regression_loader(), ckpt_path="run/last.ckpt")

    restored = Regressor.load_from_checkpoint(checkpoint.last_model_path)
    load_calibration(restored, checkpoint.last_model_path)
    assert_serves_regression_rows(model)
    assert_same_intervals(model, restored)


def test_early_stopping_and_weights_only_checkpoints():
    checkpoint = ModelCheckpoint(monitor="val_loss", save_top_k=2, save_weights_only=True)
    stopping = EarlyStopping("val_loss", patience=1)
    head = ConformalHead(regression_loader())
    trainer = make_trainer(head, checkpoint, stopping, enable_checkpointing=True, max_epochs=30)
    trainer.fit(Regressor(), regression_loader(), regression_loader(200))

    for path in checkpoint.best_k_models:
        Regressor().load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    best = Regressor.load_from_checkpoint(checkpoint.best_model_path)
    load_calibration(best, checkpoint.best_model_path)
    assert_serves_regression_rows(best)


def test_the_callback_does_not_change_the_training():
    x, y = regression_rows(500)
    held_out = regression_loader()

    def train(*callbacks):
        torch.manual_seed(1)
        model = Regressor()
        model.net = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.Dropout(0.1), nn.Linear(16, 1))
        make_trainer(*callbacks, max_epochs=2).fit(model, loader(x, y, shuffle=True))
        return model.state_dict(), torch.rand(3)

    torch.testing.assert_close(train(ConformalHead(held_out)), train(), rtol=0, atol=0)


def test_stochastic_weight_averaging():
    model = Regressor()
    model.net.insert(1, nn.BatchNorm1d(16))
    averaging = StochasticWeightAveraging(swa_lrs=0.01, annealing_epochs=1)
    make_trainer(ConformalHead(regression_loader()), averaging, max_epochs=8).fit(model, regression_loader())
    assert_serves_regression_rows(model)


def test_ema_callback_with_a_best_checkpoint():
    model = Regressor()
    checkpoint = ModelCheckpoint(monitor="val_loss")
    averaging = WeightAveraging(avg_fn=get_ema_avg_fn(0.7))
    trainer = make_trainer(ConformalHead(regression_loader()), averaging, checkpoint, enable_checkpointing=True)
    trainer.fit(model, regression_loader(), regression_loader(200))
    assert_serves_regression_rows(model)

    best = Regressor.load_from_checkpoint(checkpoint.best_model_path)
    load_calibration(best, checkpoint.best_model_path)
    assert_serves_regression_rows(best)


class WithAverage(Regressor):
    def __init__(self):
        super().__init__()
        self.average = AveragedModel(self.net, avg_fn=get_ema_avg_fn(0.7))

    def forward(self, x):
        if self.training:
            return self.net(x)
        return self.average(x)

    def on_train_batch_end(self, *args):
        self.average.update_parameters(self.net)


def test_ema_copy_inside_the_module_serves_in_eval_mode():
    model = WithAverage()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader(), regression_loader(200))
    assert_serves_regression_rows(model)


def test_a_deep_copy_is_fine_tuned_and_the_original_goes_on():
    model = mlp()
    ConformalHead(held_out_for(model)).calibrate(model)
    student = copy.deepcopy(model)
    assert_same_intervals(model, student)

    x, y = regression_rows(50)
    nn.functional.mse_loss(student(x), y).backward()
    torch.optim.SGD(student.parameters(), lr=0.1).step()
    with pytest.raises(StaleCalibrationError):
        student.predict_set(x)
    assert_serves_its_own_targets(model)


def test_whole_model_pickled_after_a_trainer():
    model = Regressor()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader(), regression_loader(200))
    torch.save(model, "model.pt")
    assert_same_intervals(model, torch.load("model.pt", weights_only=False))


def test_best_weights_are_restored_in_a_hand_written_loop():
    model = mlp()
    ConformalHead(held_out_for(model)).calibrate(model)
    best_weights = copy.deepcopy(model.state_dict())
    assert list(best_weights) == list(mlp().state_dict())

    model.load_state_dict(mlp().state_dict())
    with pytest.raises(StaleCalibrationError):
        model.predict_set(torch.randn(3, 4))
    model.load_state_dict(best_weights)
    assert_serves_its_own_targets(model)


def test_a_server_builds_its_model_on_the_meta_device_and_maps_the_weights():
    model = mlp()
    ConformalHead(held_out_for(model)).calibrate(model)
    torch.save(model.state_dict(), "weights.pt")
    save_calibration(model, Path("calibration.pt"))

    with torch.device("meta"):
        served = mlp()
    served.load_state_dict(torch.load("weights.pt", mmap=True, weights_only=True), assign=True)
    served.eval().requires_grad_(False)
    load_calibration(served, Path("calibration.pt"))
    assert_same_intervals(model, served)


def test_a_server_loads_everything_in_inference_mode():
    model = mlp()
    ConformalHead(held_out_for(model)).calibrate(model)
    save_calibration(model, "calibration.pt")

    with torch.inference_mode():
        served = mlp()
        served.load_state_dict(model.state_dict())
        load_calibration(served, "calibration.pt")
        assert_same_intervals(model, served)
    assert_same_intervals(model, served)


def test_one_callback_serves_each_fold():
    head = ConformalHead(regression_loader(HELD_OUT_ROWS))
    models = [Regressor(), Regressor()]
    for model in models:
        make_trainer(head).fit(model, regression_loader())
    for model in models:
        assert_serves_regression_rows(model)
