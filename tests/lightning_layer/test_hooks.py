"""Modules with hooks of their own: on batches, on checkpoints and on train()."""

import warnings

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, WeightAveraging

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, fresh_sets, head, trainer
from tests.model.toys import assert_same, loader, untuned
from torch_speedcp import CalibrationWarning, ConformalHead, SpeedCP


class Shifting(Module):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y = batch
        return x + 1 + self.trainer.training * torch.rand_like(x), y


def shifted_head(**options):
    return ConformalHead(loader(CALIBRATION[0] - 1, CALIBRATION[1]), calibrator=untuned(), **options)


def test_a_hook_may_ask_a_trainer_that_is_not_there():
    model = Shifting()
    shifted_head().calibrate(model)
    assert_same(model.predict_set(TEST[0] - 1), fresh_sets(model))
    with pytest.raises(RuntimeError, match="not attached"):
        _ = model.trainer


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, ZeroDivisionError])
def test_hooks_still_apply_after_an_interrupted_step(tmp_path, interruption):
    class Interrupted(Shifting):
        def training_step(self, batch):
            raise interruption

    model = Interrupted()
    with pytest.raises((SystemExit, ZeroDivisionError)):
        trainer(tmp_path).fit(model, loader(*TRAINING))
    shifted_head().calibrate(model)
    assert_same(model.predict_set(TEST[0] - 1), fresh_sets(model))


def test_hooks_apply_to_a_calibration_inside_a_batch_callback(tmp_path):
    model = Shifting()
    calibrating = LambdaCallback(on_train_batch_end=lambda *_: shifted_head().calibrate(model))
    trainer(tmp_path, calibrating, max_steps=1).fit(model, loader(*TRAINING))
    assert_same(model.predict_set(TEST[0] - 1), fresh_sets(model))


def test_a_function_that_reads_the_target_gets_no_stand_in():
    model = Shifting()
    shifted_head(features=lambda batch: batch[1].abs()).calibrate(model)
    with pytest.raises(IndexError):
        model.predict_set(TEST[0])


def test_what_eval_did_is_undone_by_train():
    class Merging(Module):
        def train(self, mode=True):
            self.merged = not mode
            return super().train(mode)

    model = Merging().train()
    model.net[1].eval()
    head().calibrate(model)
    assert (model.merged, model.net[0].training, model.net[1].training) == (False, True, False)


def test_testing_the_best_of_averaged_weights(tmp_path):
    model, fitter = Module(), trainer(tmp_path, head(), WeightAveraging())
    fitter.fit(model, loader(*TRAINING))
    assert fitter.test(model, loader(*TEST), ckpt_path="best")[0]["test_coverage"] > 0.8
    assert_same(model.predict_set(TEST), fresh_sets(model))


def test_a_checkpoint_with_renamed_weights_gets_no_calibration_of_other_weights(tmp_path):
    class Renaming(Module):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {name[4:]: value for name, value in checkpoint["state_dict"].items()}

        def on_load_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {f"net.{name}": value for name, value in checkpoint["state_dict"].items()}

    model, best = Renaming(), ModelCheckpoint(monitor="val_loss")
    fitter = trainer(tmp_path, head(), best)
    with pytest.warns(CalibrationWarning, match="names its weights otherwise"):
        fitter.fit(model, loader(*TRAINING), loader(*TEST))
    assert "torch_speedcp" not in torch.load(best.best_model_path, weights_only=True)
    fitter.test(model, loader(*TEST), ckpt_path="best")
    assert_same(model.predict_set(TEST), fresh_sets(model))


def test_options_that_a_stored_calibration_does_not_follow_are_named(tmp_path):
    fitter = trainer(tmp_path, head(calibrator=SpeedCP(kernel=None)))
    fitter.fit(Module(), loader(*TRAINING))
    path = fitter.checkpoint_callback.best_model_path
    other = ConformalHead(groups=lambda batch: batch[0][:, 0] > 0, randomize=False, bounds=(-50, 50))
    with pytest.warns(CalibrationWarning, match="differs from it in randomize, groups, bounds;"):
        trainer(tmp_path, other).test(Module(), loader(*TEST), ckpt_path=path)
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        trainer(tmp_path, ConformalHead()).test(Module(), loader(*TEST), ckpt_path=path)
