"""Programs whose Lightning modules and datamodules do more than compute a loss."""

import lightning as L
import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F

from torch_speedcp import CalibrationWarning, ConformalHead, load_calibration, save_calibration

from .common import (
    HELD_OUT_ROWS,
    IDEAL_WIDTH,
    TEST_ROWS,
    Regressor,
    assert_coverage,
    assert_good_intervals,
    assert_good_label_sets,
    assert_same_intervals,
    assert_serves_regression_rows,
    classification_rows,
    loader,
    make_trainer,
    mlp,
    regression_loader,
    regression_rows,
)


class Classifier(Regressor):
    def __init__(self):
        super().__init__()
        self.net = mlp(3)
        self.criterion = nn.CrossEntropyLoss(label_smoothing=0.05)
        self.metrics = torchmetrics.MetricCollection({"accuracy": torchmetrics.Accuracy("multiclass", num_classes=3)})
        self.losses = []

    def training_step(self, batch, batch_idx):
        x, y = batch
        loss = self.criterion(self(x), y)
        self.losses.append(loss.item())
        return loss

    def validation_step(self, batch, batch_idx):
        x, y = batch
        self.metrics.update(self(x), y)
        self.log_dict(self.metrics)

    def test_step(self, batch, batch_idx):
        self.validation_step(batch, batch_idx)


def fit_and_test_classifier(model):
    trainer = make_trainer(ConformalHead(loader(*classification_rows(HELD_OUT_ROWS))))
    trainer.fit(model, loader(*classification_rows(500)), loader(*classification_rows(200)))
    x, y = classification_rows(TEST_ROWS)
    results = trainer.test(model, loader(x, y), verbose=False)[0]
    assert_coverage(results["test_coverage"])
    assert results["accuracy"] == pytest.approx((model(x).argmax(1) == y).float().mean().item())
    assert_good_label_sets(model.predict_set(x), y, largest=1.8)


def test_torchmetrics_and_a_list_of_losses_in_the_module():
    model = Classifier()
    fit_and_test_classifier(model)
    assert len(model.losses) == 30


def test_mixup_in_the_training_step():
    class Mixup(Classifier):
        def training_step(self, batch, batch_idx):
            x, y = batch
            share = torch.distributions.Beta(0.4, 0.4).sample()
            order = torch.randperm(len(x))
            logits = self(share * x + (1 - share) * x[order])
            return share * self.criterion(logits, y) + (1 - share) * self.criterion(logits, y[order])

    fit_and_test_classifier(Mixup())


def test_noise_is_added_in_the_training_step():
    class Augmented(Regressor):
        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.mse_loss(self(x + 0.1 * torch.randn_like(x)), y)

    model = Augmented()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader())
    assert_serves_regression_rows(model)


class Standardising(Regressor):
    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.mse_loss(self(x), (y - 200) / 50)


def prices(n_rows):
    x, y = regression_rows(n_rows)
    return x, 200 + 50 * y


def test_a_step_that_standardises_its_target_is_warned_of_and_can_be_mended():
    model = Standardising()
    held_out = loader(*prices(HELD_OUT_ROWS))
    with pytest.warns(CalibrationWarning):
        make_trainer(ConformalHead(held_out)).fit(model, loader(*prices(500)))

    ConformalHead(held_out, read_output=lambda output: 200 + 50 * output).calibrate(model)
    x, y = prices(TEST_ROWS)
    assert_good_intervals(model.predict_set(x), y, widest=80 * IDEAL_WIDTH)


def test_a_step_that_divides_its_pixels_by_255_is_warned_of():
    class Scaling(Regressor):
        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.mse_loss(self(x / 255), y)

    def pixels():
        x, y = regression_rows(HELD_OUT_ROWS)
        return loader(255 * x, y)

    with pytest.warns(CalibrationWarning):
        make_trainer(ConformalHead(pixels())).fit(Scaling(), pixels())


def test_a_step_that_fits_the_logarithm_of_its_target_is_warned_of():
    class Logarithmic(Regressor):
        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.mse_loss(self(x), y.log())

    def incomes():
        x, y = regression_rows(HELD_OUT_ROWS)
        return loader(x, (y + 3).exp())

    with pytest.warns(CalibrationWarning):
        make_trainer(ConformalHead(incomes())).fit(Logarithmic(), incomes())


def test_a_smoke_run_of_one_batch():
    model = Regressor()
    make_trainer(ConformalHead(regression_loader()), fast_dev_run=True).fit(model, regression_loader())
    assert model.net[0].weight.isfinite().all()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader())
    assert_serves_regression_rows(model)


def test_manual_optimisation_with_a_critic():
    class Adversarial(Regressor):
        def __init__(self):
            super().__init__()
            self.critic = nn.Linear(1, 1)
            self.automatic_optimization = False

        def training_step(self, batch, batch_idx):
            x, y = batch
            net_optimizer, critic_optimizer = self.optimizers()
            critic_optimizer.zero_grad()
            self.manual_backward(F.softplus(-self.critic(y)).mean() + F.softplus(self.critic(self(x).detach())).mean())
            critic_optimizer.step()
            net_optimizer.zero_grad()
            self.manual_backward(F.mse_loss(self(x), y) - 0.01 * self.critic(self(x)).mean())
            net_optimizer.step()

        def configure_optimizers(self):
            return torch.optim.Adam(self.net.parameters(), lr=0.03), torch.optim.SGD(self.critic.parameters(), lr=0.01)

    model = Adversarial()
    make_trainer(ConformalHead(regression_loader())).fit(model, regression_loader())
    assert_serves_regression_rows(model)


class RawData(L.LightningDataModule):
    def setup(self, stage):
        self.mean = torch.full((4,), 100.0)

    def raw_rows(self, n_rows):
        x, y = regression_rows(n_rows)
        return 100 + 20 * x, y

    def train_dataloader(self):
        return loader(*self.raw_rows(500))

    def calibration_dataloader(self):
        return loader(*self.raw_rows(HELD_OUT_ROWS))

    def test_dataloader(self):
        return loader(*self.raw_rows(TEST_ROWS))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y = batch
        x = (x - self.mean) / 20
        if self.trainer is not None and self.trainer.training:
            x = x + 0.05 * torch.randn_like(x)
        return x, y


def test_a_datamodule_normalises_and_augments_in_a_batch_hook():
    model = Regressor()
    data = RawData()
    trainer = make_trainer(ConformalHead())
    trainer.fit(model, datamodule=data)
    assert_coverage(trainer.test(model, datamodule=data, verbose=False)[0]["test_coverage"])
    save_calibration(model, "calibration.pt")

    served = Regressor()
    served.load_state_dict(model.state_dict())
    fresh_data = RawData()
    fresh_data.setup("predict")
    load_calibration(served, "calibration.pt", datamodule=fresh_data)
    x, y = data.raw_rows(TEST_ROWS)
    assert_good_intervals(served.predict_set((x, y)), y)


def test_a_frozen_backbone_stays_in_eval_mode_and_is_then_fine_tuned():
    model = Regressor()
    backbone = nn.Sequential(nn.Linear(4, 32), nn.BatchNorm1d(32)).eval().requires_grad_(False)
    model.net = nn.Sequential(backbone, nn.Linear(32, 1))
    head = ConformalHead(regression_loader())
    make_trainer(head).fit(model, regression_loader())
    assert_serves_regression_rows(model)
    assert model.training
    assert not backbone[1].training
    assert backbone[1].num_batches_tracked == 0

    backbone.requires_grad_(True)
    make_trainer(head).fit(model, regression_loader(), regression_loader(200))
    assert_serves_regression_rows(model)


def test_mixed_precision_with_accumulation_and_clipping():
    model = Regressor()
    options = {"precision": "bf16-mixed", "accumulate_grad_batches": 2, "gradient_clip_val": 1.0, "max_epochs": 10}
    trainer = make_trainer(ConformalHead(regression_loader()), **options)
    trainer.fit(model, regression_loader())
    assert_coverage(trainer.test(model, regression_loader(TEST_ROWS), verbose=False)[0]["test_coverage"])
    assert_serves_regression_rows(model)


def test_predict_step_returns_the_sets():
    class Predicting(Regressor):
        def predict_step(self, batch, batch_idx):
            return self.predict_set(batch)

    model = Predicting()
    trainer = make_trainer(ConformalHead(regression_loader()), enable_checkpointing=True)
    trainer.fit(model, regression_loader())
    x, y = regression_rows(TEST_ROWS)
    batches = trainer.predict(Predicting(), loader(x), ckpt_path=trainer.checkpoint_callback.best_model_path)
    lower = torch.cat([intervals.lower for intervals in batches])
    upper = torch.cat([intervals.upper for intervals in batches])
    assert_coverage(((lower <= y) & (y <= upper)).float().mean())


def test_a_subclass_calibrates_after_every_validation():
    class EveryEpoch(ConformalHead):
        def __init__(self, held_out):
            super().__init__(held_out, alpha=0.1)
            self.widths = []
            self.inputs = torch.randn(50, 4)

        def on_validation_end(self, trainer, pl_module):
            if not trainer.sanity_checking:
                self.calibrate(pl_module)
                self.widths.append(pl_module.predict_set(self.inputs).size.mean().item())

    model = Regressor()
    head = EveryEpoch(regression_loader())
    make_trainer(head, check_val_every_n_epoch=3).fit(model, regression_loader(), regression_loader(200))
    assert len(head.widths) == 2
    assert_serves_regression_rows(model)


def test_the_module_brings_its_own_callback_and_loaders():
    class SelfContained(Regressor):
        def configure_callbacks(self):
            return ConformalHead()

        def train_dataloader(self):
            return regression_loader()

        def calibration_dataloader(self):
            return regression_loader()

    model = SelfContained()
    trainer = make_trainer()
    trainer.fit(model)
    trainer.save_checkpoint("final.ckpt")
    assert_coverage(trainer.test(model, regression_loader(TEST_ROWS), verbose=False)[0]["test_coverage"])
    restored = SelfContained.load_from_checkpoint("final.ckpt")
    load_calibration(restored, "final.ckpt")
    assert_same_intervals(model, restored)


def test_a_binary_classifier_squeezes_its_logit_and_casts_its_labels():
    class Binary(Regressor):
        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.binary_cross_entropy_with_logits(self(x).squeeze(-1), y.float(), pos_weight=torch.tensor(3.0))

    def rows(n_rows):
        x, y = classification_rows(n_rows)
        return x, (y == 0).long()

    model = Binary()
    make_trainer(ConformalHead(loader(*rows(HELD_OUT_ROWS)))).fit(model, loader(*rows(500)))
    x, y = rows(TEST_ROWS)
    assert_good_label_sets(model.predict_set(x), y, largest=1.4)


def test_a_gaussian_head_with_the_learned_and_the_scaled_score():
    class Gaussian(Regressor):
        def __init__(self):
            super().__init__()
            self.net = mlp(2)

        def forward(self, x):
            mean, raw_spread = self.net(x).chunk(2, dim=-1)
            return mean, F.softplus(raw_spread) + 0.05

        def training_step(self, batch, batch_idx):
            x, y = batch
            return -torch.distributions.Normal(*self(x)).log_prob(y).mean()

    model = Gaussian()
    make_trainer(ConformalHead(regression_loader(), score="scaled"), max_epochs=10).fit(model, regression_loader())
    assert_serves_regression_rows(model)
    head = ConformalHead(regression_loader(), score="learned", read_output=0, training_loader=regression_loader())
    head.calibrate(model)
    assert_serves_regression_rows(model)
