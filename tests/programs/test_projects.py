"""Programs in the shape of larger projects: images, sequences, imbalanced labels, helpers and configurations."""

import copy
import dataclasses
import enum
import logging
import threading
from collections import defaultdict, deque

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Fabric
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, random_split

from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration

from .common import (
    HELD_OUT_ROWS,
    IDEAL_WIDTH,
    TEST_ROWS,
    Network,
    Regressor,
    assert_coverage,
    assert_good_intervals,
    assert_good_label_sets,
    assert_noticed,
    assert_same_intervals,
    assert_serves_its_own_targets,
    assert_serves_regression_rows,
    assert_stale,
    calibrated,
    classification_rows,
    held_out_for,
    loader,
    make_trainer,
    mlp,
    noisy,
    regression_loader,
    regression_rows,
    reloaded,
    sampled_labels,
)


def test_grey_images_are_expanded_to_three_channels_in_the_steps():
    class Vision(Regressor):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Conv2d(3, 4, 2), nn.Flatten(), nn.Linear(4, 1))

        def forward(self, x):
            return self.net(x.expand(-1, 3, -1, -1))

        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.mse_loss(self(x.expand(-1, 3, -1, -1)), y)

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.training_step(batch, batch_idx))

    def images(n_rows):
        x, y = regression_rows(n_rows)
        return x.view(-1, 1, 2, 2), y

    model = Vision()
    make_trainer(ConformalHead(loader(*images(HELD_OUT_ROWS)))).fit(model, loader(*images(500)), loader(*images(100)))
    x, y = images(TEST_ROWS)
    assert_good_intervals(model.predict_set(x), y)


def test_the_mnist_tutorial_flattens_in_its_steps_and_calls_the_network():
    class Tutorial(Regressor):
        def __init__(self):
            super().__init__()
            self.net = mlp(3)

        def forward(self, x):
            return self.net(x.flatten(1)).softmax(1)

        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.cross_entropy(self.net(x.view(x.size(0), -1)), y)

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.training_step(batch, batch_idx))

    x, y = classification_rows(1100)
    parts = random_split(TensorDataset(x.view(-1, 1, 2, 2), y), [500, 500, 100])
    training, held_out, validation = (DataLoader(part, batch_size=64, shuffle=True, drop_last=True) for part in parts)
    model = Tutorial()
    make_trainer(ConformalHead(held_out), logger=CSVLogger("logs")).fit(model, training, validation)
    x, y = classification_rows(TEST_ROWS)
    assert_good_label_sets(model.predict_set(x.view(-1, 1, 2, 2)), y, largest=1.8)


def test_test_time_augmentation_in_the_validation_step():
    class Averaging(Regressor):
        def validation_step(self, batch, batch_idx):
            x, y = batch
            mirrored = x * torch.tensor([1.0, 1.0, -1.0, -1.0])
            self.log("val_loss", F.mse_loss((self(mirrored) + self(x)) / 2, y))

    model = Averaging()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader(), regression_loader(100))
    assert_serves_regression_rows(model)


def test_distillation_from_a_teacher_that_is_left_out_of_the_checkpoint():
    class Student(Regressor):
        def __init__(self):
            super().__init__()
            self.teacher = mlp().requires_grad_(False)
            self.strict_loading = False

        def training_step(self, batch, batch_idx):
            x, y = batch
            hint = self.teacher(x)
            prediction = self(x)
            return F.mse_loss(prediction, y) + 0.01 * F.mse_loss(prediction, hint)

        def on_save_checkpoint(self, checkpoint):
            weights = checkpoint["state_dict"]
            checkpoint["state_dict"] = {name: weights[name] for name in weights if not name.startswith("teacher")}

    trainer = make_trainer(ConformalHead(regression_loader()), enable_checkpointing=True)
    trainer.fit(Student(), regression_loader(), regression_loader(100))
    path = trainer.checkpoint_callback.best_model_path
    results = make_trainer(ConformalHead()).test(Student(), regression_loader(TEST_ROWS), path, verbose=False)
    assert_coverage(results[0]["test_coverage"])


def test_the_pruning_callback():
    model = Regressor()
    pruning = ModelPruning("l1_unstructured", amount=0.05, use_lottery_ticket_hypothesis=False)
    trainer = make_trainer(ConformalHead(regression_loader()), pruning, enable_checkpointing=True)
    trainer.fit(model, regression_loader(), regression_loader(100))
    assert_serves_regression_rows(model)
    best = Regressor.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    load_calibration(best, trainer.checkpoint_callback.best_model_path)
    assert_serves_regression_rows(best)


def test_a_poisson_model_of_counts_whose_forward_gives_the_rate():
    class Counts(Regressor):
        def forward(self, x):
            return self.net(x).exp()

        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.poisson_nll_loss(self.net(x)[:, 0], y)

    def visits(n_rows):
        x = torch.randn(n_rows, 4)
        return x, torch.poisson((1 + 0.5 * x[:, 0]).exp()).long()

    model = Counts()
    make_trainer(ConformalHead(loader(*visits(HELD_OUT_ROWS)), bounds=(0, None))).fit(model, loader(*visits(500)))
    x, y = visits(TEST_ROWS)
    assert_good_intervals(model.predict_set(x), y, widest=8)


def test_a_rare_class_is_trained_with_weights():
    class Fraud(Regressor):
        def __init__(self):
            super().__init__()
            self.net = mlp(2)
            self.criterion = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 30.0]))

        def training_step(self, batch, batch_idx):
            return self.criterion(self(batch[0]), batch[1])

    def payments(n_rows):
        x = torch.randn(n_rows, 4)
        return x, torch.bernoulli(torch.sigmoid(x[:, 0] - 3)).long()

    model = Fraud()
    make_trainer(ConformalHead(loader(*payments(HELD_OUT_ROWS)))).fit(model, loader(*payments(500)))
    x, y = payments(TEST_ROWS)
    assert_good_label_sets(model.predict_set(x), y, largest=2)


def test_two_targets_of_very_different_sizes_and_a_masked_loss():
    class Assays(Regressor):
        def __init__(self):
            super().__init__()
            self.net = mlp(2)
            self.register_buffer("scale", torch.tensor([1.0, 1000.0]))

        def forward(self, x):
            return self.net(x) * self.scale

        def training_step(self, batch, batch_idx):
            x, y = batch
            is_known = ~y.isnan()
            return F.mse_loss(self.net(x)[is_known], (y / self.scale)[is_known])

    def assays(n_rows, missing):
        x, y = regression_rows(n_rows)
        return x, (y * torch.tensor([1.0, 1000.0])).masked_fill(torch.rand(n_rows, 2) < missing, torch.nan)

    model = Assays()
    head = ConformalHead(loader(*assays(600, 0.1)), ignore_index=float("nan"))
    make_trainer(head).fit(model, loader(*assays(500, 0.1)))
    x, y = assays(TEST_ROWS, 0)
    assert_good_intervals(model.predict_set(x), y, widest=800 * IDEAL_WIDTH)


def test_a_stream_of_numpy_rows_in_float64():
    class Stream(IterableDataset):
        def __iter__(self):
            generator = np.random.default_rng(0)
            for row in generator.normal(size=(HELD_OUT_ROWS, 4)):
                yield row, row[0] - 0.5 * row[1] + 0.3 * generator.normal()

    class Casting(Regressor):
        def forward(self, x):
            return self.net(x.float()).squeeze(1)

        def training_step(self, batch, batch_idx):
            return F.mse_loss(self(batch[0]), batch[1].float())

    model = Casting()
    x, y = regression_rows(500)
    make_trainer(ConformalHead(DataLoader(Stream(), batch_size=64))).fit(model, loader(x, y[:, 0]))
    assert_serves_regression_rows(model)


def test_an_autoencoder_is_its_own_target():
    class Autoencoder(Regressor):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 4))

        def training_step(self, batch, batch_idx):
            x, _ = batch
            return F.mse_loss(self(x), x)

    model = Autoencoder()
    head = ConformalHead(regression_loader(), split_batch=lambda batch: (batch[0], batch[0]), multi_target="joint")
    make_trainer(head).fit(model, regression_loader())
    x = torch.randn(TEST_ROWS, 4)
    assert_coverage(model.predict_set(x).covers(x).float().mean())


def test_a_schedule_that_follows_the_epoch_inside_forward():
    class Annealed(Regressor):
        def on_train_epoch_start(self):
            self.noise = 0.1 / (1 + self.current_epoch)

        def forward(self, x):
            if self.training:
                x = x + self.noise * torch.randn_like(x)
            return self.net(x) * min(1.0, (1 + self.global_step) / 5)

    model = Annealed()
    trainer = make_trainer(ConformalHead(regression_loader()))
    trainer.fit(model, regression_loader())
    assert_coverage(trainer.test(model, regression_loader(TEST_ROWS), verbose=False)[0]["test_coverage"])
    assert_serves_regression_rows(model)


def test_the_test_step_gathers_its_outputs_and_its_sets():
    class Reporting(Regressor):
        def on_test_start(self):
            self.outputs = defaultdict(list)
            self.n_seen = 0

        def test_step(self, batch, batch_idx, dataloader_idx=0):
            self.n_seen += len(batch[0])
            self.outputs[dataloader_idx].append(self.predict_set(batch).covers(batch[1]))

        def on_test_end(self):
            self.table = pd.DataFrame({key: torch.cat(hits).flatten().numpy() for key, hits in self.outputs.items()})

    model = Reporting()
    trainer = make_trainer(ConformalHead(regression_loader()))
    trainer.fit(model, regression_loader())
    results = trainer.test(model, [regression_loader(TEST_ROWS), regression_loader(TEST_ROWS)], verbose=False)
    assert_coverage(results[1]["test_coverage/dataloader_idx_1"])
    assert_coverage(model.table[0].mean())
    assert model.n_seen == 2 * TEST_ROWS
    assert_serves_regression_rows(model)


class Pooling(enum.Enum):
    MEAN = "mean"
    MAX = "max"


@dataclasses.dataclass(frozen=True, slots=True)
class Config:
    gain: float = 1.0
    pooling: Pooling = Pooling.MEAN
    run_name: str = "baseline"


class FromConfig(Network):
    def __init__(self):
        super().__init__()
        self.config = Config()
        self.net = mlp(5)

    def forward(self, x):
        output = self.config.gain * self.net(x)
        if self.config.pooling is Pooling.MEAN:
            return output.mean(1, keepdim=True)
        return output.amax(1, keepdim=True)


def test_a_frozen_configuration_with_slots_is_replaced():
    model = calibrated(FromConfig())
    model.config = dataclasses.replace(model.config, run_name="final")
    assert_serves_its_own_targets(model)
    model.config = dataclasses.replace(model.config, pooling=Pooling.MAX)
    assert_stale(model)


def test_a_model_with_a_lock_a_logger_and_recent_latencies():
    class Service(Network):
        def __init__(self):
            super().__init__()
            self.lock = threading.Lock()
            self.log = logging.getLogger("service")
            self.recent = deque(maxlen=3)
            self.rng = np.random.default_rng(0)
            self.note = 1

        def forward(self, x):
            with self.lock:
                self.recent.append(len(x))
            self.log.debug("request %s", self.rng.integers(1000))
            return self.net(x)

    model = calibrated(Service())
    model.note = 2
    model.recent.clear()
    model.predict_set(torch.randn(2, 4))
    assert list(model.recent) == [2]
    assert_serves_its_own_targets(reloaded(model, Service()))


def test_a_backbone_that_is_hidden_from_the_state_dict():
    class Probe(nn.Module):
        def __init__(self, backbone):
            super().__init__()
            self.backbone = [backbone.eval()]
            self.head = nn.Linear(8, 1)

        def forward(self, x):
            return self.head(self.backbone[0](x))

    backbone = mlp(8)
    model = calibrated(Probe(backbone))
    assert_same_intervals(model, reloaded(model, Probe(copy.deepcopy(backbone))))
    assert_same_intervals(model, copy.deepcopy(model))
    backbone.load_state_dict(mlp(8).state_dict())
    assert_noticed(model)


def test_low_rank_adapters_are_merged_for_serving():
    class LowRank(nn.Linear):
        def __init__(self):
            super().__init__(4, 16)
            self.down = nn.Parameter(0.3 * torch.randn(2, 4))
            self.up = nn.Parameter(0.3 * torch.randn(16, 2))
            self.merged = False

        def train(self, mode=True):
            if mode == self.merged:
                self.weight.data += (-1 if mode else 1) * (self.up @ self.down).data
                self.merged = not mode
            return super().train(mode)

        def forward(self, x):
            if self.merged:
                return super().forward(x)
            return super().forward(x) + x @ (self.up @ self.down).T

    model = calibrated(nn.Sequential(LowRank(), nn.ReLU(), nn.Linear(16, 1)))
    assert_serves_its_own_targets(model)
    assert_serves_its_own_targets(model.eval())


def test_batch_norm_statistics_drift_when_the_user_forgets_eval():
    model = calibrated(nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 1)).eval())
    model.train()
    model(5 + torch.randn(50, 4))
    assert_stale(model)


def test_channels_last_and_shared_memory_for_serving():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 1))
    x = torch.randn(HELD_OUT_ROWS, 3, 4, 4)
    ConformalHead(loader(x, noisy(model(x)))).calibrate(model)
    model.to(memory_format=torch.channels_last).share_memory()
    x = torch.randn(TEST_ROWS, 3, 4, 4)
    assert_good_intervals(model.predict_set(x.to(memory_format=torch.channels_last)), noisy(model(x)))


def test_a_calibrated_model_becomes_part_of_a_larger_one():
    class Gate(nn.Module):
        def __init__(self, expert):
            super().__init__()
            self.expert = expert
            self.head = nn.Linear(2, 1)

        def forward(self, x):
            width = self.expert.predict_set(x, randomize=False).size.float()
            return self.head(torch.cat([self.expert(x), width], dim=1))

    expert = calibrated(mlp())
    assert_serves_its_own_targets(calibrated(Gate(expert)))
    assert_serves_its_own_targets(expert)


def test_prototypes_are_replaced_by_those_of_new_classes():
    class Prototypical(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder = nn.Linear(4, 128)

        def set_support(self, examples):
            self.prototypes = self.encoder(examples).detach()

        def forward(self, x):
            return -torch.cdist(self.encoder(x), self.prototypes)

    model = Prototypical()
    model.set_support(torch.randn(3, 4))
    x = torch.randn(HELD_OUT_ROWS, 4)
    ConformalHead(loader(x, sampled_labels(model(x)))).calibrate(model)
    x = torch.randn(TEST_ROWS, 4)
    assert_good_label_sets(model.predict_set(x), sampled_labels(model(x)), largest=2)
    model.set_support(torch.randn(3, 4))
    assert_stale(model)


def test_a_gpt_with_tied_weights_and_an_optional_target():
    class Gpt(nn.Module):
        def __init__(self):
            super().__init__()
            self.embedding = nn.Embedding(12, 8)
            self.block = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
            self.head = nn.Linear(8, 12, bias=False)
            self.head.weight = self.embedding.weight

        def forward(self, idx, targets=None):
            mask = nn.Transformer.generate_square_subsequent_mask(idx.shape[1])
            logits = 0.3 * self.head(self.block(self.embedding(idx), mask, is_causal=True))
            if targets is None:
                return logits, None
            return logits, F.cross_entropy(logits.flatten(0, 1), targets.flatten())

    model = Gpt()
    tokens = torch.randint(12, (HELD_OUT_ROWS, 4))
    ConformalHead(loader(tokens, sampled_labels(model(tokens)[0]))).calibrate(model)
    tokens = torch.randint(12, (TEST_ROWS, 6))
    assert_good_label_sets(model.predict_set(tokens), sampled_labels(model(tokens)[0]), largest=10)


def test_fabric_trains_and_calibrates():
    fabric = Fabric(accelerator="cpu", precision="bf16-mixed")
    network = mlp()
    model, optimizer = fabric.setup(network, torch.optim.Adam(network.parameters(), lr=0.03))
    training, held_out = fabric.setup_dataloaders(regression_loader(3000), regression_loader())
    for x, y in training:
        optimizer.zero_grad()
        fabric.backward(F.mse_loss(model(x), y))
        optimizer.step()
    ConformalHead(held_out).calibrate(model)
    assert_serves_regression_rows(model)
    fabric.save("state.ckpt", {"model": model, "optimizer": optimizer})
    mlp().load_state_dict(torch.load("state.ckpt", weights_only=True)["model"])


def test_a_recalibration_at_another_level_and_an_empty_request():
    model = mlp()
    held_out = held_out_for(model)
    ConformalHead(held_out, alpha=0.3).calibrate(model)
    ConformalHead(held_out, alpha=0.1).calibrate(model)
    assert model.predict_set(torch.empty(0, 4)).lower.shape == (0, 1)
    assert model.predict_set(torch.empty(0, 4))
    assert_serves_its_own_targets(model)


def test_a_patched_forward_is_noticed():
    model = calibrated(Network())
    original = model.forward
    model.forward = lambda x: original(x).clamp(min=0)
    with pytest.raises(StaleCalibrationError):
        model.predict_set(torch.randn(50, 4))
    del model.forward
    assert_serves_its_own_targets(model)


def test_a_cleared_cache_of_results_by_key():
    class Memo(Network):
        def __init__(self):
            super().__init__()
            self.masks = {}

        def forward(self, x):
            if len(x) not in self.masks:
                self.masks[len(x)] = torch.ones(len(x), 1)
            return self.net(x) * self.masks[len(x)]

    model = calibrated(Memo())
    model.masks.clear()
    for n_rows in (1, 2, 300):
        model.predict_set(torch.randn(n_rows, 4))
    assert_serves_its_own_targets(reloaded(model, Memo()))
