"""ConformalHead in the real Trainer."""

import copy
import csv
import warnings

import lightning.pytorch as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import AsyncCheckpointIO

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Data, Module, Steps, fresh_sets, head, trainer
from tests.model.toys import assert_same, loader, untuned
from torch_speedcp import CalibrationWarning, ConformalHead, StaleCalibrationError, load_calibration


def fitted(folder, *callbacks, model=None, **settings):
    model, fitter = Module() if model is None else model, trainer(folder, *callbacks, **settings)
    fitter.fit(model, loader(*TRAINING, shuffle=True), loader(*TEST))
    return model, fitter


def assert_calibrated_for_its_weights(model):
    assert_same(model.predict_set(TEST), fresh_sets(model))


def reloaded(path):
    model = Module.load_from_checkpoint(path, weights_only=True)
    load_calibration(model, path)
    return model


@pytest.mark.parametrize(
    "settings", [{}, {"fast_dev_run": True}, {"precision": "bf16-mixed"}, {"precision": "bf16-true"}, {"precision": 64}]
)
def test_fit_attaches_predict_set(tmp_path, settings):
    assert_calibrated_for_its_weights(fitted(tmp_path, head(), **settings)[0])


def test_training_is_the_same_with_the_callback(tmp_path):
    states = []
    for callbacks in ([], [head()]):
        torch.manual_seed(1)
        states.append((fitted(tmp_path, *callbacks)[0].state_dict(), torch.get_rng_state()))
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("saving", "settings"),
    [
        ({}, {}),
        ({"save_weights_only": True}, {}),
        ({"save_last": True}, {}),
        ({}, {"plugins": [AsyncCheckpointIO()]}),
    ],
)
def test_the_best_checkpoint_has_a_calibration_for_its_own_weights(tmp_path, saving, settings):
    best = ModelCheckpoint(monitor="val_loss", **saving)
    model, _ = fitted(tmp_path, head(), best, EarlyStopping("val_loss", patience=1), **settings)
    assert not torch.equal(reloaded(best.best_model_path).net[0].weight, model.net[0].weight)
    for each in (model, *map(reloaded, filter(None, [best.best_model_path, best.last_model_path]))):
        assert_calibrated_for_its_weights(each)
    with pytest.raises(StaleCalibrationError):
        load_calibration(model, best.best_model_path)
    assert b"torch_speedcp." not in open(best.best_model_path, "rb").read()  # noqa: SIM115


@pytest.mark.parametrize("weights_only", [False, True])
def test_test_and_predict_restore_it_with_no_calibration_data(tmp_path, weights_only):
    best = ModelCheckpoint(monitor="val_loss", save_weights_only=weights_only)
    fitted(tmp_path, head(), best)
    path, everything = best.best_model_path, loader(*TEST, batch_size=200)
    expected = reloaded(path).predict_set(TEST)
    assert_same(trainer(tmp_path, ConformalHead()).predict(Module(), everything, ckpt_path=path)[0], expected)
    trainer(tmp_path, ConformalHead(), logger=CSVLogger(tmp_path)).test(Module(), loader(*TEST), ckpt_path=path)
    (row,) = csv.DictReader(next(tmp_path.rglob("metrics.csv")).read_text().splitlines())
    assert float(row["test_coverage"]) == pytest.approx(float(expected.covers(TEST[1]).float().mean()))
    assert float(row["test_set_size"]) == pytest.approx(float(expected.size.mean()), rel=1e-5)


def test_testing_the_best_replaces_the_final_calibration(tmp_path):
    model, fitter = fitted(tmp_path, head(), ModelCheckpoint(monitor="val_loss"))
    fitter.test(dataloaders=loader(*TEST), ckpt_path="best")
    assert_calibrated_for_its_weights(model)


def test_a_checkpoint_from_before_the_callback_is_calibrated_for_testing(tmp_path):
    path, model = fitted(tmp_path)[1].checkpoint_callback.best_model_path, Module()
    assert trainer(tmp_path, head()).test(model, loader(*TEST), ckpt_path=path)[0]["test_coverage"] > 0.8
    assert_calibrated_for_its_weights(model)


@pytest.mark.parametrize("max_epochs", [3, 5])
def test_resuming_never_stores_an_old_calibration_beside_new_weights(tmp_path, max_epochs):
    model, first = fitted(tmp_path, head())
    every_epoch = ModelCheckpoint(tmp_path / "resumed", save_top_k=-1)
    second = trainer(tmp_path, head(), every_epoch, max_epochs=max_epochs)
    second.fit(model, loader(*TRAINING), ckpt_path=first.checkpoint_callback.best_model_path)
    assert_calibrated_for_its_weights(model)
    for path in (tmp_path / "resumed").glob("*.ckpt"):
        if "torch_speedcp" in torch.load(path, weights_only=True):
            assert_calibrated_for_its_weights(reloaded(path))


def test_training_on_without_the_callback_makes_it_stale(tmp_path):
    model, fitter = fitted(tmp_path, head())
    fitter.save_checkpoint(tmp_path / "by hand.ckpt")
    assert_calibrated_for_its_weights(reloaded(tmp_path / "by hand.ckpt"))
    with pytest.raises(StaleCalibrationError):
        fitted(tmp_path, model=model)[0].predict_set(TEST)


@pytest.mark.parametrize(
    "averaging",
    [
        lambda: StochasticWeightAveraging(0.05, swa_epoch_start=1),
        lambda: WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.9)),
    ],
)
def test_averaged_weights(tmp_path, averaging):
    best = ModelCheckpoint(monitor="val_loss")
    model, fitter = fitted(tmp_path, head(), averaging(), best)
    fitter.save_checkpoint(tmp_path / "by hand.ckpt")
    for each in (model, reloaded(best.best_model_path), reloaded(tmp_path / "by hand.ckpt")):
        assert_calibrated_for_its_weights(each)


def test_a_compiled_module(tmp_path):
    model = Module()
    _, fitter = fitted(tmp_path, head(), model=torch.compile(model, backend="eager"))
    assert_calibrated_for_its_weights(model)
    assert_calibrated_for_its_weights(reloaded(fitter.checkpoint_callback.best_model_path))


def test_a_copy_of_a_fitted_module(tmp_path):
    assert_calibrated_for_its_weights(copy.deepcopy(fitted(tmp_path, head())[0]))


def test_the_other_package(tmp_path):
    class Older(Steps, pytorch_lightning.LightningModule):
        pass

    assert_calibrated_for_its_weights(fitted(tmp_path, head(), model=Older(), package=pytorch_lightning)[0])


def test_the_datamodules_loader_and_batch_hooks(tmp_path):
    class Shifted(Data):
        def calibration_dataloader(self):
            return loader(CALIBRATION[0] - 1, CALIBRATION[1])

        def predict_dataloader(self):
            return loader(TEST[0] - 1, TEST[1], batch_size=200)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            x, y = batch
            return x + 1 + (torch.rand_like(x) if self.trainer and self.trainer.training else 0), y

    model, fitter = Module(), trainer(tmp_path, ConformalHead(calibrator=untuned()))
    fitter.fit(model, datamodule=Shifted())
    expected = fresh_sets(model)
    assert_same(model.predict_set(TEST[0] - 1), expected)
    assert_same(fitter.predict(model, datamodule=Shifted())[0], expected)
    path = fitter.checkpoint_callback.best_model_path
    with pytest.raises(ValueError, match="datamodule="):
        load_calibration(model, path)


def test_suspect_calibration_data_is_warned_of(tmp_path):
    with pytest.warns(CalibrationWarning, match="shares rows with the training data"):
        fitted(tmp_path, ConformalHead(loader(*TRAINING)))
    with pytest.warns(CalibrationWarning, match="validation loader"):
        fitted(tmp_path, ConformalHead())
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        fitted(tmp_path, head())


def test_no_calibration_data_is_said_before_training(tmp_path):
    fitter = trainer(tmp_path, ConformalHead())
    with pytest.raises(ValueError, match="no calibration data"):
        fitter.fit(Module(), loader(*TRAINING))
    assert fitter.global_step == 0


def test_a_failed_calibration_keeps_the_trained_weights(tmp_path):
    targets, model, best = CALIBRATION[1].clone(), Module(), ModelCheckpoint(monitor="val_loss")
    targets[150] = torch.nan
    with pytest.raises(ValueError, match="NaN in row 150") as caught:
        fitted(tmp_path, ConformalHead(loader(CALIBRATION[0], targets)), best, model=model)
    (rescued,) = tmp_path.glob("uncalibrated-weights-*.pt")
    assert str(rescued) in caught.value.__notes__[0]
    torch.testing.assert_close(torch.load(rescued, weights_only=True), model.state_dict())
    Module.load_from_checkpoint(best.best_model_path, weights_only=True)


def test_two_heads_are_refused(tmp_path):
    with pytest.raises(ValueError, match="one ConformalHead"):
        fitted(tmp_path, head(), head())


CONFIG = """
trainer:
  max_epochs: 1
  logger: false
  accelerator: cpu
  callbacks:
    - class_path: torch_speedcp.ConformalHead
      init_args:
        calibration_loader: calibration_dataloader
        alpha: 0.2
        score: absolute
        groups: latent_cluster
        bounds: [-99, null]
        layer: net.2
        calibrator:
          class_path: torch_speedcp.SpeedCP
          init_args: {kernel: matern, embedding: pca}
"""


def test_lightning_cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train"])
    (tmp_path / "run.yaml").write_text(CONFIG)
    cli = LightningCLI(Module, Data, args=["fit", "--config", "run.yaml"], seed_everything_default=False)
    summary = cli.model.predict_set.summary()
    assert all(part in summary for part in ("alpha = 0.2", "Matern", "output of 'net.2'", "which of 5 groups"))
    assert isinstance(cli.trainer, L.Trainer)
