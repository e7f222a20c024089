import monai
import pytest
import segmentation_models_pytorch as smp
import timm
import torch
import torchvision
from torchgeo.datamodules import NonGeoDataModule
from torchgeo.datasets import NonGeoDataset
from torchgeo.trainers import ClassificationTask, SemanticSegmentationTask

from tests.libraries.judging import assert_covers, trainer
from tests.model.toys import loader
from torch_speedcp import ConformalHead, load_calibration


def deeplab():
    return torchvision.models.segmentation.lraspp_mobilenet_v3_large(num_classes=3, weights_backbone=None)


@pytest.mark.parametrize(
    ("make", "shape", "is_dense", "layer"),
    [
        (lambda: timm.create_model("resnet10t", num_classes=3), (3, 16, 16), False, "'fc'"),
        (lambda: timm.create_model("test_vit", num_classes=3, img_size=32), (3, 32, 32), False, "'head'"),
        (lambda: torchvision.models.squeezenet1_1(num_classes=3), (3, 32, 32), False, "'classifier.1'"),
        (lambda: smp.Unet("resnet18", encoder_weights=None, classes=3), (3, 32, 32), True, "segmentation_head"),
        (deeplab, (3, 32, 32), True, "classifier"),
        (lambda: monai.networks.nets.UNet(3, 1, 3, (4, 8), (2,)), (1, 8, 8, 8), True, "at each position"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_networks(make, shape, is_dense, layer):
    def batches(n):
        return loader(torch.randn(n, *shape), torch.randint(3, (n, *shape[1:]) if is_dense else (n,)))

    ConformalHead(batches(450)).calibrate(model := make())
    assert_covers(model, batches(200), lambda batch: batch[1], layer)


class Tiles(NonGeoDataset):
    def __init__(self, split, key):
        n = 100 if split == "train" else 400
        self.key, self.images = key, 120 + 30 * torch.randn(n, 3, 32, 32)
        self.targets = torch.randint(3, (n,) if key == "label" else (n, 32, 32))

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return {"image": self.images[index], self.key: self.targets[index]}


@pytest.mark.parametrize(
    ("make", "key", "layer"),
    [
        (lambda: ClassificationTask("resnet10t", num_classes=3), "label", "model.fc"),
        (lambda: SemanticSegmentationTask("fcn", num_classes=3, num_filters=8), "mask", "at each position"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_torchgeo(make, key, layer):
    model, data = make(), NonGeoDataModule(Tiles, batch_size=50, key=key)
    fitter = trainer(ConformalHead("val_dataloader"), max_epochs=1, num_sanity_val_steps=0)
    fitter.fit(model, datamodule=data)
    data.setup("test")
    restored = type(model).load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
    load_calibration(restored, fitter.checkpoint_callback.best_model_path, datamodule=data)
    assert_covers(restored, data.test_dataloader(), lambda batch: batch[key], layer)
