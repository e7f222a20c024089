import subprocess
import sys
from pathlib import Path

import chemprop_solubility
import numpy as np
import pytest
import torch
from chemprop import data, models, nn
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.libraries.judging import assert_covers, trainer
from torch_speedcp import CalibrationWarning, ConformalHead, load_calibration
from torch_speedcp.scores import Scaled


def datasets(target=lambda solubility: solubility):
    points = [
        data.MoleculeDatapoint(each.mol, y=np.array(target(each.y), float))
        for each in chemprop_solubility.solubilities()
    ]
    points = [points[number] for number in torch.randperm(len(points))]
    return [data.MoleculeDataset(points[part::3]) for part in range(3)]


def loaders(*sets):
    return [data.build_dataloader(rows, shuffle=number == 0, drop_last=False) for number, rows in enumerate(sets)]


def network(head, **settings):
    predictor = head(input_dim=32, hidden_dim=32, **settings)
    return models.MPNN(nn.BondMessagePassing(d_h=32), nn.MeanAggregation(), predictor, max_lr=1e-2, warmup_epochs=1)


@pytest.mark.parametrize("score", [None, "learned"])
def test_regression_and_its_checkpoint(score):
    parts = datasets()
    unscale = nn.UnscaleTransform.from_standard_scaler(parts[0].normalize_targets())
    (training, held_out, test), model = loaders(*parts), network(nn.RegressionFFN, output_transform=unscale)
    fitter = trainer(ConformalHead(held_out, score=score), best := ModelCheckpoint(monitor="train_loss_epoch"))
    fitter.fit(model, training)
    restored = models.MPNN.load_from_checkpoint(best.best_model_path)
    load_calibration(restored, best.best_model_path)
    for each in (model, restored):
        assert_covers(each, test, lambda batch: batch.Y, "predictor.ffn")
    assert fitter.test(model, test, verbose=False)[0]["test_coverage"] > 0.8
    assert restored.predict_set(next(iter(test)).bmg).lower.shape == (64, 1)


def test_a_validation_loader_with_scaled_targets_is_warned_of():
    parts = datasets()
    scaler = parts[0].normalize_targets()
    parts[1].normalize_targets(scaler)
    model = network(nn.RegressionFFN, output_transform=nn.UnscaleTransform.from_standard_scaler(scaler))
    with pytest.warns(CalibrationWarning, match="different units"):
        trainer(ConformalHead("val_dataloader")).fit(model, *loaders(*parts)[:2])


def test_several_assays_with_gaps():
    def flags(solubility):
        return [solubility[0] > -3, np.nan if np.random.rand() < 0.3 else solubility[0] > -1]

    (training, held_out, test), model = loaders(*datasets(flags)), network(nn.BinaryClassificationFFN, n_tasks=2)
    trainer(ConformalHead(held_out, task="multilabel", ignore_index=float("nan"))).fit(model, training)
    assert_covers(model, test, lambda batch: batch.Y, "predictor.ffn")


@pytest.mark.parametrize(
    ("head", "target", "options"),
    [
        (lambda **sizes: nn.MulticlassClassificationFFN(3, **sizes), lambda y: np.digitize(y, [-4, -2]), {}),
        (nn.BinaryClassificationFFN, lambda y: y > -3, {}),
        (nn.MveFFN, lambda y: y, {"score": Scaled(spread="variance")}),
        (nn.BinaryDirichletFFN, lambda y: y > -3, {"read_output": lambda out: out[..., 0]}),
    ],
)
def test_other_heads(head, target, options):
    (training, held_out, test), model = loaders(*datasets(target)), network(head)
    trainer(ConformalHead(held_out, **options)).fit(model, training)
    assert_covers(model, test, lambda batch: batch.Y, "predictor.ffn")


def test_a_dirichlet_head_is_not_taken_for_two_logits():
    with pytest.raises(ValueError, match=r"out\[\.\.\., 0\]"):
        ConformalHead(loaders(*datasets(lambda y: y > -3))[1]).calibrate(network(nn.BinaryDirichletFFN))


def test_mixtures_of_molecules():
    training, held_out, test = loaders(*(data.MulticomponentDataset([each, each]) for each in datasets()))
    passing = nn.MulticomponentMessagePassing([nn.BondMessagePassing(d_h=16)], 2, shared=True)
    model = models.MulticomponentMPNN(passing, nn.MeanAggregation(), nn.RegressionFFN(input_dim=32, hidden_dim=16))
    trainer(ConformalHead(held_out)).fit(model, training)
    assert_covers(model, test, lambda batch: batch.Y, "predictor.ffn")


def test_the_example():
    script = Path(chemprop_solubility.__file__)
    done = subprocess.run([sys.executable, script, "--epochs", "3"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "log S of caffeine" in done.stdout
