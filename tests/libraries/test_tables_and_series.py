import numpy as np
import pandas as pd
import pytest
import pytorch_forecasting as forecasting
import pytorch_tabular as tabular
from pytorch_tabular import config

from tests.libraries.judging import assert_covers
from torch_speedcp import ConformalHead


def table(task, n=600):
    rows = pd.DataFrame({"a": np.random.randn(n), "b": np.random.randn(n), "c": np.random.choice(list("xyz"), n)})
    value = rows.a + (rows.c == "x") + (0.2 + rows.b.abs()) * np.random.randn(n)
    return rows.assign(t=value if task == "regression" else np.digitize(value, [-0.3, 0.8]))


@pytest.mark.parametrize("task", ["regression", "classification"])
@pytest.mark.parametrize("kind", [tabular.models.CategoryEmbeddingModelConfig, tabular.models.GANDALFConfig])
def test_pytorch_tabular_reloads_its_best_weights_and_keeps_a_calibration(kind, task):
    settings = config.TrainerConfig(max_epochs=4, accelerator="cpu", progress_bar="none", checkpoints_mode="max")
    columns = config.DataConfig(target=["t"], continuous_cols=["a", "b"], categorical_cols=["c"])
    model = tabular.TabularModel(
        data_config=columns,
        model_config=kind(task=task),
        optimizer_config=config.OptimizerConfig(),
        trainer_config=settings,
    )
    model.fit(table(task), table(task), callbacks=[ConformalHead("val_dataloader")])
    batches = model.datamodule.prepare_inference_dataloader(table(task))
    assert_covers(model.model, batches, lambda batch: batch["target"], "head")


def test_pytorch_tabular_with_two_targets_gets_advice_that_works():
    def rows():
        return table("classification").assign(u=lambda frame: (frame.b > 0).astype(int))

    model = tabular.TabularModel(
        data_config=config.DataConfig(target=["t", "u"], continuous_cols=["a", "b"], categorical_cols=["c"]),
        model_config=tabular.models.CategoryEmbeddingModelConfig(task="classification"),
        optimizer_config=config.OptimizerConfig(),
        trainer_config=config.TrainerConfig(max_epochs=2, accelerator="cpu", progress_bar="none"),
    )
    model.fit(rows(), rows())
    held_out, test = (model.datamodule.prepare_inference_dataloader(rows()) for _ in range(2))
    with pytest.raises(ValueError, match="one at a time"):
        ConformalHead(held_out).calibrate(model.model)
    first = {"split_batch": lambda b: (b, b["target"][:, 0]), "read_output": lambda out: out["logits"][:, :3]}
    ConformalHead(held_out, **first).calibrate(model.model)
    assert_covers(model.model, test, lambda batch: batch["target"][:, 0], "head")


def series(n=400):
    values = 100 + np.random.choice([1, 10], (n, 1)) * np.random.randn(n, 15)
    return pd.DataFrame(
        {"id": np.repeat(np.arange(n), 15).astype(str), "t": np.tile(np.arange(15), n), "v": values.ravel()}
    )


def windows(normalizer=forecasting.data.TorchNormalizer):
    lengths = {"max_encoder_length": 12, "max_prediction_length": 3, "time_varying_unknown_reals": ["v"]}
    rows = forecasting.TimeSeriesDataSet(series(), "t", "v", ["id"], **lengths, target_normalizer=normalizer())
    return rows, *(rows.from_dataset(rows, series()).to_dataloader(False, 100) for _ in range(2))


@pytest.mark.parametrize(
    ("kind", "settings", "layer"),
    [
        (forecasting.TemporalFusionTransformer, {"hidden_size": 8}, "'output_layer', pooled"),
        (
            forecasting.TemporalFusionTransformer,
            {"hidden_size": 8, "loss": forecasting.MAE()},
            "'output_layer', pooled",
        ),
        (forecasting.NHiTS, {"hidden_size": 16}, "blocks"),
    ],
)
def test_pytorch_forecasting(kind, settings, layer):
    rows, held_out, test = windows()
    ConformalHead(held_out).calibrate(model := kind.from_dataset(rows, **settings))
    assert_covers(model, test, lambda batch: batch[1][0], layer)


def test_deepar_gets_advice_that_works():
    rows, held_out, test = windows(forecasting.data.EncoderNormalizer)
    model = forecasting.DeepAR.from_dataset(rows)
    with pytest.raises(ValueError, match="to_prediction"):
        ConformalHead(held_out).calibrate(model)
    sampled = {
        "split_batch": lambda batch: ({"x": batch[0], "n_samples": 20}, batch[1][0]),
        "read_output": lambda out: out.prediction.mean(-1),
    }
    for options in ({"read_output": model.to_prediction}, sampled):
        ConformalHead(held_out, **options).calibrate(model)
        assert_covers(model, test, lambda batch: batch[1][0], "")
