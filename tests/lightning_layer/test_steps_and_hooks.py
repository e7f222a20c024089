"""Steps and hooks that do more than call the model."""

import copy
import warnings

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule
from torch import nn
from torch.nn.functional import mse_loss

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, fresh_sets, head, trainer
from tests.model.toys import assert_same, calibrated, loader
from torch_speedcp import CalibrationWarning, ConformalHead, StaleCalibrationError, load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")


class Exact(Module):
    """Predicts the sum of its inputs."""

    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 1)
        self.net.load_state_dict({"weight": torch.ones(1, 4), "bias": torch.zeros(1)})


def fit(folder, model):
    trainer(folder, head(), max_epochs=1, enable_checkpointing=False).fit(model, loader(*TRAINING), loader(*TEST))


def test_a_step_that_evaluates_another_network_is_warned_of(tmp_path):
    class Averaged(Module):
        def validation_step(self, batch):
            self.average(batch[0])

    model = Averaged()
    model.average = copy.deepcopy(model.net)
    with pytest.warns(CalibrationWarning, match=r"validation_step evaluates 'average\.0'"):
        fit(tmp_path, model)


def test_the_training_step_speaks_where_the_validation_step_does_not(tmp_path):
    class Halving(Module):
        def training_step(self, batch):
            return mse_loss(self(batch[0] / 2), batch[1])

    with pytest.warns(CalibrationWarning, match="training_step computes something else"):
        fit(tmp_path, Halving())


def test_a_step_that_sorts_its_rows_is_no_mismatch(tmp_path, recwarn):
    class Sorting(Module):
        def validation_step(self, batch):
            self(batch[0][batch[0][:, 0].argsort()])

    fit(tmp_path, Sorting())
    assert not [each for each in recwarn if "something else" in str(each.message)]


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3)])
def test_dropout_and_left_out_rows_are_no_mismatch(tmp_path, rows):
    class Dropping(Module):
        def training_step(self, batch):
            return mse_loss(self.net(batch[0][rows]), batch[1][rows])

    model = Dropping()
    model.net = nn.Sequential(nn.Dropout(), nn.Linear(4, 1))
    fit(tmp_path, model)
    assert model.predict_set(TEST).lower.shape == (200, 1)


def test_a_test_step_that_prepares_its_inputs_is_warned_of(tmp_path):
    class Halving(Module):
        def test_step(self, batch):
            self(batch[0] / 2)

    with pytest.warns(CalibrationWarning, match="test_step computes something else"):
        trainer(tmp_path, head()).test(Halving(), loader(*TEST), verbose=False)


def test_a_step_that_averages_views_is_only_warned_of(tmp_path):
    class Averaging(Exact):
        def validation_step(self, batch):
            return (self(1.1 * batch[0]) + self(0.9 * batch[0])) / 2

    with pytest.warns(CalibrationWarning, match="computes something else"):
        fit(tmp_path, Averaging())


def test_weights_that_are_swapped_in_for_a_test_get_a_calibration_of_their_own(tmp_path):
    other, model = Module(), Module()

    class Swap(Callback):
        def on_test_start(self, _, module):
            own = copy.deepcopy(module.state_dict())
            module.load_state_dict(other.state_dict())
            other.load_state_dict(own)

        on_test_end = on_test_start

    head().calibrate(model)
    (logged,) = trainer(tmp_path, head(), Swap()).test(model, loader(*TEST), verbose=False)
    assert logged["test_set_size"] == pytest.approx(float(fresh_sets(other).size.mean()))
    assert_same(model.predict_set(TEST), fresh_sets(model))


def test_a_function_that_changes_during_a_test_ends_the_log_and_not_the_test(tmp_path):
    class Changing(Exact):
        gain = 1.0

        def forward(self, x):
            return self.gain * self.net(x)

        def test_step(self, batch):
            self.gain = 2.0
            self.log("own", 1.0)

    with pytest.warns(CalibrationWarning, match="no coverage is logged"):
        assert trainer(tmp_path, head()).test(Changing(), loader(*TEST), verbose=False) == [{"own": 1.0}]


@pytest.mark.parametrize(
    ("pack", "unpack", "takes_bare_inputs"),
    [
        (lambda x, y: (x, y), lambda batch: {"x": 2 * batch[0], "y": batch[1]}, True),
        (lambda x, y: {"image": x, "label": y}, lambda batch: (2 * batch["image"], batch["label"]), True),
        (lambda x, y: (x, y, torch.arange(len(x))), lambda batch: (2 * batch[0], batch[1]), False),
        (lambda x, y: [{"data": x, "label": y}], lambda batch: (2 * batch[0]["data"], batch[0]["label"]), False),
    ],
)
def test_a_hook_may_lay_the_batch_out_anew(tmp_path, pack, unpack, takes_bare_inputs):
    class Unpacking(Exact):
        def on_after_batch_transfer(self, batch, _):
            return unpack(batch)

    expected = calibrated(Exact(), [CALIBRATION]).predict_set(TEST)
    save_calibration(calibrated(Unpacking(), [pack(CALIBRATION[0] / 2, CALIBRATION[1])]), tmp_path / "c.pt")
    load_calibration(model := Unpacking(), tmp_path / "c.pt")
    assert_same(model.predict_set(pack(TEST[0] / 2, TEST[1])), expected)
    if takes_bare_inputs:
        assert_same(model.predict_set(TEST[0] / 2), expected)
    else:
        with pytest.raises(ValueError, match="as the loader gives it"):
            model.predict_set(TEST[0] / 2)


def test_a_hook_that_shows_the_model_its_target_is_warned_of():
    class Leaking(Exact):
        def on_after_batch_transfer(self, batch, _):
            return torch.cat([batch[0][:, :3], batch[1]], 1), batch[1]

    with pytest.warns(CalibrationWarning, match="a batch hook reads the target"):
        head().calibrate(Leaking())


class Normalising(LightningDataModule):
    def __init__(self, spread, batch_size=8):
        super().__init__()
        self.spread, self.batch_size = torch.full((4,), spread), batch_size

    def on_after_batch_transfer(self, batch, _):
        return batch[0] / self.spread, batch[1]


def test_a_datamodule_with_other_statistics_is_another_function(tmp_path):
    head().calibrate(model := Exact(), datamodule=Normalising(1.0))
    save_calibration(model, path := tmp_path / "c.pt")
    before = model.predict_set(TEST)
    load_calibration(model, path, datamodule=Normalising(1.0, batch_size=99))
    assert_same(model.predict_set(TEST), before)
    load_calibration(model, path, datamodule=Normalising(3.0))
    with pytest.raises(StaleCalibrationError, match="spread"):
        model.predict_set(TEST)


def test_a_warm_up_makes_the_epoch_a_part_of_the_function(tmp_path):
    class WarmingUp(Module):
        def forward(self, x):
            return self.net(x) * min(1, (1 + self.current_epoch) / 2)

    with warnings.catch_warnings(action="ignore"):
        trainer(tmp_path, head(), enable_checkpointing=False).fit(model := WarmingUp(), loader(*TRAINING))
    assert model.predict_set(TEST).lower.shape == (200, 1)
    save_calibration(model, tmp_path / "c.pt")
    (restored := WarmingUp()).load_state_dict(model.state_dict())
    load_calibration(restored, tmp_path / "c.pt")
    with pytest.raises(StaleCalibrationError, match="current_epoch is 0 and was 3"):
        restored.predict_set(TEST)


def test_a_datamodule_that_was_not_set_up_gets_advice_that_works():
    class Late(LightningDataModule):
        def setup(self, stage):
            self.held_out = loader(*CALIBRATION)

        def calibration_dataloader(self):
            return self.held_out

    with pytest.raises(AttributeError, match=r'call setup\("fit"\) first'):
        ConformalHead().calibrate(Exact(), datamodule=(data := Late()))
    data.setup("fit")
    ConformalHead().calibrate(model := Exact(), datamodule=data)
    assert "141 to calibrate" in model.predict_set.summary()
