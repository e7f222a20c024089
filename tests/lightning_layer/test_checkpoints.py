"""Checkpoints with hooks, objects or few weights, at a URL, or from another run."""

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from tests.lightning_layer.modules import TEST, TRAINING, Module, fresh_sets, head, trainer
from tests.model.toys import assert_same, loader
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, load_calibration


def fitted(folder, model, callback=None, **settings):
    best = ModelCheckpoint(f"{folder}/run", monitor="val_loss", save_last=True)
    fitter = trainer(folder, callback or head(), best, max_epochs=settings.pop("max_epochs", 3))
    fitter.fit(model, loader(*TRAINING), loader(*TEST), **settings)
    return best


def assert_calibrated_for_itself(model):
    stored = model.predict_set(TEST)
    head().calibrate(model)
    assert_same(stored, model.predict_set(TEST))


class Scaler:
    built = 0

    def __init__(self, shift=0.0):
        self.shift = shift

    def __setstate__(self, state):
        Scaler.built += 1
        vars(self).update(state)


class WithObjects(Module):
    def __init__(self, scaler):
        super().__init__()
        self.save_hyperparameters()


def test_a_checkpoint_with_objects_is_calibrated_without_building_them(tmp_path):
    model = WithObjects(Scaler())
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    fitter = trainer(tmp_path, head(), best)
    built = Scaler.built
    fitter.fit(model, loader(*TRAINING), loader(*TEST))
    ConformalLayer.load(best.best_model_path)
    assert Scaler.built == built
    restored = WithObjects.load_from_checkpoint(best.best_model_path, weights_only=False)  # the user's own choice
    built = Scaler.built
    load_calibration(restored, best.best_model_path)
    assert (Scaler.built, type(restored.hparams.scaler)) == (built, Scaler)
    assert_same(restored.predict_set(TEST), fresh_sets(restored))


class Drifting(Module):
    def __init__(self):
        super().__init__()
        self.state = {"shift": 0.0}

    def forward(self, x):
        return self.net(x) + self.state["shift"]

    def on_train_epoch_start(self):
        self.state["shift"] = float(self.current_epoch)

    def on_save_checkpoint(self, checkpoint):
        checkpoint["shift"], checkpoint["constant"] = self.state["shift"], Scaler(5)

    def on_load_checkpoint(self, checkpoint):
        self.state["shift"] = checkpoint["shift"] + checkpoint["constant"].shift - 5


def test_what_a_checkpoint_hook_restores_is_part_of_the_function(tmp_path):
    path = fitted(tmp_path, model := Drifting()).best_model_path
    restored = Drifting.load_from_checkpoint(path, weights_only=False)
    load_calibration(restored, path)
    assert (restored.state, model.state) == ({"shift": 1.0}, {"shift": 2.0})
    for each in (restored, model):
        assert_calibrated_for_itself(each)


def test_an_object_of_the_hooks_that_has_changed_is_not_guessed(tmp_path):
    class Opaque(Drifting):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["shift"], checkpoint["constant"] = 5, Scaler(self.state["shift"])

    with pytest.warns(CalibrationWarning, match="under 'constant' that has changed"):
        path = fitted(tmp_path, model := Opaque()).best_model_path
    with pytest.raises(ValueError, match="holds no calibration"):
        load_calibration(model, path)


def test_a_state_dict_without_the_frozen_weights(tmp_path):
    class Partial(Module):
        def state_dict(self, *args, **kwargs):
            return {name: value for name, value in super().state_dict(*args, **kwargs).items() if "net.0" not in name}

    model = Partial()
    model.net[0].requires_grad_(False)
    path = fitted(tmp_path, model).best_model_path
    assert_calibrated_for_itself(model)
    model.load_state_dict(torch.load(path, weights_only=True)["state_dict"], strict=False)
    load_calibration(model, path)
    assert_calibrated_for_itself(model)


def test_loading_the_best_weights_after_fit_brings_their_calibration(tmp_path):
    path = fitted(tmp_path, model := Module()).best_model_path
    final = {name: value.clone() for name, value in model.state_dict().items()}
    for weights in (torch.load(path, weights_only=True)["state_dict"], final):
        model.load_state_dict(weights)
        assert_same(model.predict_set(TEST), fresh_sets(model))


@pytest.mark.parametrize("max_epochs", [3, 5])
def test_the_files_of_the_run_that_was_resumed_stay_as_they_are(tmp_path, max_epochs):
    first = fitted(tmp_path / "first", Module(), head(alpha=0.05))
    before = {path: path.read_bytes() for path in (tmp_path / "first" / "run").iterdir()}
    fitted(tmp_path / "second", Module(), head(alpha=0.3), ckpt_path=first.last_model_path, max_epochs=max_epochs)
    assert before == {path: path.read_bytes() for path in before}


def test_a_run_at_a_url_leaves_nothing_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = f"memory://{tmp_path.name}"
    path = fitted(folder, Module()).best_model_path
    load_calibration(restored := Module.load_from_checkpoint(path, weights_only=True), path)
    assert_same(restored.predict_set(TEST), fresh_sets(restored))
    with pytest.raises(ValueError, match="NaN") as caught:
        fitted(folder, Module(), ConformalHead([(TEST[0], TEST[1] * torch.nan)]))
    (rescued,) = fsspec.filesystem("memory").glob(f"{folder}/uncalibrated-weights-*")
    assert rescued in caught.value.__notes__[0]
    assert not list(tmp_path.iterdir())


class Spoiling(TorchCheckpointIO):
    """Writes checkpoints as usual, but spoils any that holds a calibration."""

    def __init__(self, spoil):
        self.spoil = spoil

    def save_checkpoint(self, checkpoint, path, storage_options=None):
        if "torch_speedcp" in checkpoint:
            self.spoil(checkpoint, path)
        else:
            super().save_checkpoint(checkpoint, path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda checkpoint, path: path.write_bytes(b"the disk was full"),
        lambda checkpoint, path: torch.save({**checkpoint, "epoch": Scaler()}, path),
        lambda checkpoint, path: torch.save({"torch_speedcp": checkpoint["torch_speedcp"]}, path),
    ],
    ids=["truncated", "with an object", "without weights"],
)
def test_a_checkpoint_is_replaced_only_once_the_new_one_has_been_read_back(tmp_path, spoil):
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    model = Module()
    with pytest.warns(CalibrationWarning, match="could not be written again"):
        trainer(tmp_path, head(), best, plugins=[Spoiling(spoil)], max_epochs=1).fit(
            model, loader(*TRAINING), loader(*TEST)
        )
    Module.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert not list(tmp_path.glob(".*partial"))
    assert len(model.predict_set(TEST)) == 200
