"""A mistake in the user's functions shows before the first training step, and looking for one leaves no trace."""

import random
import warnings

import lightning.pytorch as L
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.lightning_layer.modules import CALIBRATION, TRAINING, Module, trainer
from tests.model.toys import loader, untuned
from torch_speedcp import CalibrationWarning, ConformalHead


class Started(Exception):
    pass


class Stopping(Module):
    def forward(self, x):
        raise AssertionError("the model must not run before its training")

    def training_step(self, batch):
        raise Started


class Hooked(Stopping):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return {"x": batch[0], "y": batch[1]}


class Stream(IterableDataset):
    """Can be read once."""

    def __init__(self):
        self.rows = zip(*CALIBRATION, strict=True)

    def __iter__(self):
        return self.rows


def warnings_before_the_first_step(folder, model, callback):
    with warnings.catch_warnings(record=True, action="always") as caught, pytest.raises(Started):
        trainer(folder, callback).fit(model, loader(*TRAINING))
    return [str(warning.message) for warning in caught if warning.category is CalibrationWarning]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"split_batch": lambda batch: (batch["x"], batch["y"])}, "split_batch= fails"),
        ({"split_batch": lambda batch: batch[0]}, "must return (inputs, target)"),
        ({"split_batch": lambda batch: (batch[0], None)}, "no target"),
        ({"groups": lambda batch: batch[2]}, "groups= fails on a batch with IndexError"),
        ({"groups": lambda batch: batch[0][:, 0]}, "whole-number"),
        ({"features": lambda batch: batch[0][0]}, "a row for each of 64"),
        ({"subjects": lambda batch: batch.patient}, "subjects= fails"),
        ({"layer": "nett"}, "closest names"),
    ],
)
def test_each_mistake_is_named_once(tmp_path, options, cause):
    (message,) = warnings_before_the_first_step(tmp_path, Stopping(), ConformalHead(loader(*CALIBRATION), **options))
    assert "likely to fail after training" in message
    assert cause in message


def test_lengths_in_the_targets_place_are_named(tmp_path):
    class Sequences(Stopping):
        def forward(self, x, lengths):
            raise AssertionError("the model must not run before its training")

    lengths = torch.randint(1, 6, (50,))
    x = torch.randn(50, 5, 4) * (torch.arange(5) < lengths[:, None])[..., None]
    y = torch.randint(1, 4, (50,))
    (message,) = warnings_before_the_first_step(tmp_path, Sequences(), ConformalHead([(x, y, lengths)]))
    assert "could be the target" in message
    assert not warnings_before_the_first_step(tmp_path, Sequences(), ConformalHead([(x, lengths, y)]))


def test_with_batch_hooks_the_functions_are_tried_on_what_those_give(tmp_path):
    def messages(key):
        callback = ConformalHead(loader(*CALIBRATION), groups=lambda batch: batch[key][:, 0] > 0)
        return warnings_before_the_first_step(tmp_path, Hooked(), callback)

    assert not messages("x")
    (message,) = messages("region")
    assert "KeyError: 'region'" in message


def test_a_stream_is_not_read_for_it(tmp_path):
    stream = Stream()
    callback = ConformalHead(DataLoader(stream, 64), groups=lambda batch: batch[2])
    (message,) = warnings_before_the_first_step(tmp_path, Stopping(), callback)
    assert "groups= fails" in message
    assert len(list(stream)) == 201


@pytest.mark.parametrize("kind", ["a loader", "an iterator", "a stream"])
def test_training_and_the_calibration_rows_are_as_they_would_be(tmp_path, kind):
    def drawing(batch):
        batch[0].mul_(1 + 0 * (random.random() + np.random.rand() + torch.rand(())))
        return batch[0][:, 0] > 0

    def train(with_the_callback):
        L.seed_everything(0, verbose=False)
        shared = torch.Generator().manual_seed(1)
        held_out = DataLoader(TensorDataset(*CALIBRATION), 64, shuffle=True, generator=shared)
        held_out = {"a loader": held_out, "an iterator": iter([CALIBRATION]), "a stream": DataLoader(Stream(), 64)}[
            kind
        ]
        callbacks = [ConformalHead(held_out, calibrator=untuned(), groups=drawing)] if with_the_callback else []
        model = Module()
        trainer(tmp_path, *callbacks, max_epochs=2).fit(model, loader(*TRAINING, shuffle=True, generator=shared))
        return model, (random.random(), np.random.rand(), float(torch.rand(())))

    plain, expected_draws = train(with_the_callback=False)
    model, draws = train(with_the_callback=True)
    assert draws == expected_draws
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert model.predict_set.calibrators[0].n_calibration_ == 201


def test_a_function_that_calls_the_model_does_not_move_its_batch_statistics(tmp_path):
    class StoppingLate(Module):
        def training_step(self, batch):
            raise Started

    model = StoppingLate()
    callback = ConformalHead(loader(*CALIBRATION), features=lambda batch: model(batch[0]))
    assert not warnings_before_the_first_step(tmp_path, model, callback)
    assert model.net[1].num_batches_tracked == 0
    assert model.net[1].training
