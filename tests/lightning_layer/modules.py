"""A module, data and a Trainer as a user would have them, with no knowledge of the callback."""

import lightning.pytorch as L
import torch
from torch import nn

from tests.model.toys import loader, untuned
from torch_speedcp import ConformalHead

_generator = torch.Generator().manual_seed(0)
X = torch.randn(601, 4, generator=_generator)
Y = X.sum(1, keepdim=True) + (0.2 + X[:, :1].abs()) * torch.randn(601, 1, generator=_generator)
TRAINING, CALIBRATION, TEST = (X[:200], Y[:200]), (X[200:401], Y[200:401]), (X[401:], Y[401:])


class Steps:
    """The validation loss is least after the second epoch, so the best checkpoint is not the last."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", abs(self.current_epoch - 1.0), sync_dist=True)

    def test_step(self, batch):
        pass

    def predict_step(self, batch):
        return self.predict_set(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Module(Steps, L.LightningModule):
    pass


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader(*TRAINING)

    def val_dataloader(self):
        return loader(*TEST)

    def calibration_dataloader(self):
        return loader(*CALIBRATION)


def head(**options):
    return ConformalHead(loader(*CALIBRATION), **{"calibrator": untuned(), **options})


def trainer(folder, *callbacks, package=L, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return package.Trainer(default_root_dir=folder, callbacks=list(callbacks), **quiet | {"max_epochs": 3} | settings)


def fresh_sets(model):
    """What a new calibration of these very weights gives on the test rows."""
    twin = Module().to(model.dtype)
    twin.load_state_dict(model.state_dict())
    head().calibrate(twin, distributed=False)
    return twin.predict_set(TEST)
