"""The model is run as its own evaluation step runs it."""

import itertools
import threading
import warnings

import pytest
import torch
import torchmetrics
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Data, Module, fresh_sets, head, trainer
from tests.lightning_layer.test_hooks import Shifting, shifted_head
from tests.model.test_threads import in_another_thread
from tests.model.toys import assert_same, loader, untuned
from tests.sets import made
from torch_speedcp import CalibrationWarning, ConformalHead


class Preparing(Module):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", nn.functional.mse_loss(self(batch[0] / 2), batch[1]))


class Headless(LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Module().net

    def training_step(self, batch):
        return nn.functional.mse_loss(self.net(batch[0] / 2), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


@pytest.mark.parametrize(("kind", "step"), [(Preparing, "validation_step"), (Headless, "training_step")])
def test_preprocessing_in_a_step_is_warned_of_with_advice_that_works(tmp_path, kind, step):
    def fit(**options):
        trainer(tmp_path, head(**options), max_epochs=1).fit(model, loader(*TRAINING), loader(*TEST))

    model = kind()
    for options in ({}, {"split_batch": lambda batch: batch}):
        with pytest.warns(CalibrationWarning, match=rf"{step} computes something else.*split_batch="):
            fit(**options)
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        fit(split_batch=lambda batch: (batch[0] / 2, batch[1]))
    torch.testing.assert_close(model.predict_set(TEST).prediction, model.eval().net(TEST[0] / 2))


def test_without_a_forward_or_a_trainer_the_assumption_is_said():
    with pytest.warns(CalibrationWarning, match="no forward.*straight to 'net'.*split_batch="):
        head().calibrate(model := Headless())
    assert "straight to 'net'" in model.predict_set.summary()


@pytest.mark.parametrize(
    "predict",
    [
        lambda model, x: model(x[::3]),
        lambda model, x: (model(-x) + model(x)) / 2,
        lambda model, x: model(x + torch.randn_like(x)),
        lambda model, x: model.trainer.strategy.nothing_of_the_kind,
    ],
    ids=["some rows", "twice", "random", "failing"],
)
def test_a_step_that_shows_no_difference_is_accepted_and_leaves_no_trace(predict):
    class Counting(Module):
        def __init__(self):
            super().__init__()
            self.seen, self.mean = [], torchmetrics.MeanMetric()
            self.register_buffer("count", torch.zeros(()))

        def validation_step(self, batch):
            self.seen.append(1)
            self.count += 1
            self.mean.update(batch[1])
            self.mean.update(predict(self, batch[0]))

    head().calibrate(model := Counting())
    assert (model.seen, int(model.count), float(model.mean.weight), model.mean.update_called) == ([], 0, 0, False)


def test_the_step_tells_which_key_is_the_input():
    class Keyed(Module):
        def validation_step(self, batch):
            self(batch["after"])

    model, (x, y) = Keyed(), CALIBRATION
    ConformalHead([{"before": -x, "after": x, "y": y}], calibrator=untuned()).calibrate(model)
    assert_same(model.predict_set({"after": TEST[0]}), fresh_sets(model))


def test_hooks_see_a_stage_and_their_loaders_number(tmp_path):
    stages = set()

    class Staged(Data):
        def calibration_dataloader(self):
            return [
                loader(CALIBRATION[0][:100], CALIBRATION[1][:100]),
                loader(CALIBRATION[0][100:] - 1, CALIBRATION[1][100:]),
            ]

        def on_before_batch_transfer(self, batch, dataloader_idx):
            flags = [name for name in ("training", "validating", "testing") if getattr(self.trainer, name)]
            stages.add((*flags, self.trainer.state.stage.value))
            return batch[0] + dataloader_idx, batch[1]

    model, fitter = Module(), trainer(tmp_path, ConformalHead(calibrator=untuned()), num_sanity_val_steps=0)
    fitter.fit(model, datamodule=Staged())
    assert_same(model.predict_set(TEST), fresh_sets(model))
    assert stages == {("training", "train"), ("validating", "validate")}
    assert fitter.state.stage is None


def test_a_request_from_another_thread_during_a_step_gets_its_hooks(tmp_path):
    found = []

    class Serving(Shifting):
        def test_step(self, batch):
            assert threading.current_thread() is threading.main_thread()
            found.extend([self.predict_set(batch), in_another_thread(lambda: self.predict_set(TEST[0] - 1))])

    shifted_head().calibrate(model := Serving())
    trainer(tmp_path).test(model, loader(TEST[0] - 1, TEST[1], batch_size=200))
    for result in found:
        assert_same(result, fresh_sets(model))
    assert len(found) == 2


@pytest.mark.parametrize("precision", ["64-true", "bf16-true"])
def test_a_true_precision_reaches_new_tensors_hooks_and_embed(tmp_path, precision):
    class Making(Module):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] @ torch.eye(4, dtype=self.dtype), batch[1]

        def forward(self, x):
            return self.net(x @ torch.eye(4))

    model, fitter = (
        Making(),
        trainer(tmp_path, head(embed=lambda model, batch: model.net[:3](batch[0])), precision=precision),
    )
    fitter.fit(model, loader(*TRAINING))
    assert_same(model.predict_set(TEST), fresh_sets(model))
    assert torch.get_default_dtype() == torch.float32


def test_targets_that_are_scaled_as_the_validation_output_is(tmp_path):
    class Unscaling(nn.Module):
        def forward(self, output):
            return output if self.training else 1.2 * output + 2.5

    class Scaled(Module):
        def __init__(self):
            super().__init__()
            self.unscale = Unscaling()

        def forward(self, x):
            return self.unscale(self.net(x))

        def on_validation_model_eval(self):
            self.eval().unscale.train()

    with pytest.warns(CalibrationWarning, match="while it validates"):
        trainer(tmp_path, head(), max_epochs=8).fit(Scaled(), loader(*TRAINING), loader(*TEST))


def test_a_training_sampler_without_end_is_left_unfinished(tmp_path):
    class Forever:
        def __iter__(self):
            return itertools.cycle(range(200))

    model, rows = Module(), loader(*TRAINING).dataset
    trainer(tmp_path, ConformalHead(loader(*CALIBRATION), score="learned"), max_steps=5).fit(
        model, DataLoader(rows, 20, sampler=Forever())
    )
    assert model.predict_set(TEST).lower.shape == (200, 1)


def test_a_stream_that_can_be_read_once_serves_the_best_checkpoint_too(tmp_path):
    class Once(torch.utils.data.IterableDataset):
        rows = zip(*CALIBRATION, strict=True)

        def __iter__(self):
            return self.rows

    model, best = Module(), ModelCheckpoint(monitor="val_loss")
    trainer(tmp_path, ConformalHead(DataLoader(Once(), 64), calibrator=untuned()), best).fit(
        model, loader(*TRAINING), loader(*TEST)
    )
    assert_same(model.predict_set(TEST), fresh_sets(model))
    model.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    assert_same(model.predict_set(TEST), fresh_sets(model))


@pytest.mark.parametrize("name", [None, "val_dataloader"])
def test_the_validation_loaders_before_any_validation(tmp_path, name):
    model, halves = Module(), [loader(*(part[rows] for part in CALIBRATION)) for rows in (slice(100), slice(100, None))]
    model.validation_step = lambda batch, batch_idx, dataloader_idx=0: None
    fitter = trainer(
        tmp_path, ConformalHead(name, calibrator=untuned()), check_val_every_n_epoch=9, num_sanity_val_steps=0
    )
    with warnings.catch_warnings(action="ignore"):
        fitter.fit(model, loader(*TRAINING), halves)
    assert_same(model.predict_set(TEST), fresh_sets(model))


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_the_log_is_of_the_loaders_own_targets(tmp_path, precision):
    class Spoiling(Module):
        def test_step(self, batch):
            batch.pop("labels").zero_()
            self(batch["x"])
            batch["x"].mul_(3)

    def rows(x, y):
        return DataLoader([{"x": a, "labels": 100 + b / 8} for a, b in zip(x, y, strict=True)], 64)

    model = Spoiling()
    model.net[3].bias.data.fill_(100)
    fitter = trainer(tmp_path, ConformalHead(rows(*CALIBRATION), calibrator=untuned()), precision=precision)
    (logged,) = fitter.test(model, rows(*TEST))
    assert logged["test_coverage"] == pytest.approx(made.share(model.predict_set(TEST[0]).covers(100 + TEST[1] / 8)))
    assert "convert_input" not in vars(fitter.precision_plugin)


class Replaying(LightningModule):
    def forward(self, z, output):
        return output

    def test_step(self, batch):
        pass


def gaps(n):
    z, output, target = made.numbers(n, 2)
    return z, output, target.where(torch.rand(n, 2) < 0.8, torch.nan)


@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
@pytest.mark.parametrize(
    ("make", "options", "expected"),
    [
        (made.labels, {"groups": "label"}, lambda sets, y: {"coverage_class_2": sets.covers(y)[y == 2]}),
        (made.flags, {"task": "multilabel"}, lambda sets, y: {"coverage": sets.covers(y)}),
        (
            lambda n: made.images(n, 3, 4),
            {"ignore_index": 0},
            lambda sets, y: {"coverage": sets.covers(y)[y != 0], "set_size": sets.size[y != 0]},
        ),
        (gaps, {"ignore_index": torch.nan}, lambda sets, y: {"coverage": sets.covers(y)[~y.isnan()]}),
        (
            made.numbers,
            {"tails": (0.05, 0.1)},
            lambda sets, y: {"missed_below": y < sets.lower, "missed_above": y > sets.upper},
        ),
    ],
)
def test_the_log_of_each_guarantee(tmp_path, make, options, expected):
    model, rows = Replaying(), make(150)
    callback = ConformalHead(loader(*make(200)), embed=lambda _, batch: batch[0], calibrator=untuned(), **options)
    (logged,) = trainer(tmp_path, callback).test(model, loader(*rows))
    for name, values in expected(model.predict_set(rows), rows[2]).items():
        assert logged[f"test_{name}"] == pytest.approx(made.share(values))
    assert ("test_worst_class_coverage" in logged) == ("groups" in options)


def test_the_trainer_of_transformers_is_led_to_the_recipe():
    for event in ("on_init_end", "on_train_begin"):
        with pytest.raises(TypeError, match=r"head.calibrate\(trainer.model\)"):
            getattr(head(), event)("args", "state", "control", model=None)
