"""Other people's objects: wrappers around a model, batches, and frames."""

import copy
from dataclasses import dataclass

import lightning as L
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn

from tests.lightning_layer.modules import trainer
from tests.model.test_language import causal, following, padded, written_by
from tests.model.toys import Wrapped, assert_same, calibrated, classification, loader, untuned
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, load_calibration, save_calibration


def in_fabric(model):
    return L.Fabric(accelerator="cpu", precision="bf16-mixed").setup(model)


def as_accelerate_does(model):
    model._original_forward = model.forward
    model.forward = torch.autocast("cpu")(model.forward)
    return model


@pytest.mark.parametrize(
    "wrap", [in_fabric, as_accelerate_does, lambda model: torch.compile(nn.DataParallel(model), backend="eager")]
)
def test_the_same_weights_are_the_same_model_in_a_wrapper(wrap, tmp_path):
    model, x, y = classification()
    wanted, path = calibrated(copy.deepcopy(model), [(x, y)]).predict_set(x), tmp_path / "calibration.pt"
    save_calibration(calibrated(wrap(copy.deepcopy(model)), [(x, y)]), path)
    for each in (copy.deepcopy(model), wrap(model)):
        load_calibration(each, path)
        assert_same(each.predict_set(x), wanted)


class Subclass(torch.Tensor):
    pass


@dataclass(slots=True, frozen=True)
class Slotted:
    x: torch.Tensor
    y: torch.Tensor | None = None


class WithProperty:
    def __init__(self, x, y=None):
        self.x, self._y = x, y

    @property
    def y(self):
        return self._y


class TakesTheBatch(Wrapped):
    def forward(self, batch):
        return super().forward(batch.x)


@pytest.mark.parametrize("kind", [Slotted, WithProperty])
def test_objects_as_batches_and_outputs(kind):
    model, x, y = classification()
    wanted = calibrated(model, [(x, y)]).predict_set(x)
    whole = calibrated(TakesTheBatch(model, Slotted), [kind(x.as_subclass(Subclass), y.as_subclass(Subclass))])
    assert_same(whole.predict_set(kind(x)), wanted)
    assert_same(model.predict_set(input=x), wanted)


@pytest.mark.parametrize("batch_size", [1, 50])
def test_lengths_after_the_target_get_advice_that_works(batch_size):
    class Averaging(Wrapped):
        def forward(self, x, count):
            return self.inner(x.sum(1) / count[:, None].clamp(min=1))

    (inner, _, y), x, lengths = classification(), torch.randn(300, 3, 4), torch.randint(1, 4, (300,))
    model, batches = (
        Averaging(inner, None),
        loader(x, y, lengths.clamp(min=3 * (batch_size == 1)), batch_size=batch_size),
    )
    with pytest.raises(ValueError, match=r"lambda b: \(\(b\[0\], b\[2\]\), b\[1\]\)"):
        calibrated(model, batches)
    calibrated(model, batches, split_batch=lambda b: ((b[0], b[2]), b[1]))


def test_the_test_log_shifts_the_labels_as_the_calibration_did(tmp_path):
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = causal()

        def forward(self, **inputs):
            return self.model(**inputs)

        def test_step(self, batch):
            self(**batch)

    module = Module()
    held_out, batch = (padded(written_by(module.model, 100)) for _ in range(2))
    logged = trainer(tmp_path, ConformalHead([held_out])).test(module, torch.utils.data.DataLoader([batch], None))
    shares = module.predict_set(batch).covers(batch["labels"]).sum() / (following(batch["labels"]) >= 0).sum()
    assert logged[0]["test_coverage"] == pytest.approx(float(shares))


def layer_on(*rows, **more):
    return ConformalLayer(calibrator=untuned()).fit(*rows, **more)


@pytest.mark.parametrize("dtype", ["uint8", "uint64", "float16", "Int64", "Float32", "category", "object", "sparse"])
def test_labels_and_ids_of_any_type(dtype):
    (model, x, y), ids = classification(), np.arange(300) % 100
    output, own_ids = model(x).detach(), pd.Series(ids).astype(dtype.replace("sparse", "uint32"))
    labels = scipy.sparse.csr_array(np.eye(4)[y]) if dtype == "sparse" else pd.Series(y.numpy()).astype(dtype)
    found = layer_on(pd.DataFrame(x.numpy()).convert_dtypes(), output, labels, subjects=own_ids)
    assert_same(found(x, output), layer_on(x, output, y, subjects=ids)(x, output))


def test_missing_values_are_noticed():
    model, x, y = classification()
    with pytest.raises(ValueError, match="NaN in row 0"):
        layer_on(x, model(x), pd.array([None, *y[1:].tolist()], "Int64"))
    with pytest.raises(ValueError, match="no name in 1 row"):
        layer_on(x, model(x), y, subjects=[None, *map(str, range(299))])


@pytest.mark.parametrize("columns", [list("abcd"), [0, 1, 2, 3]])
def test_a_frames_columns_are_matched_by_name(columns):
    model, x, y = classification()
    frame, output = pd.DataFrame(x.numpy(), columns=columns), model(x).detach()
    layer = layer_on(frame, output, y)
    assert_same(layer(frame[columns[::-1]], output), layer(x, output))
    with pytest.raises(ValueError, match="columns of z"):
        layer(frame.drop(columns=columns[0]).assign(other=0.0) if columns[0] else frame[[1, 2, 3]], output)


def test_a_layer_with_no_embedding_notices_probabilities_after_logits():
    model, x, y = classification()
    layer = layer_on(None, output := model(x).detach(), y)
    assert_same(layer(None, output), layer_on(output, output, y)(output, output))
    with pytest.warns(CalibrationWarning, match="look like probabilities"):
        layer(None, output.softmax(1))
