"""Write the pickled fixtures of a new format version:  python -m tests.stored.pickled

Each file is `torch.save` of a whole calibrated module, with some inputs and the sets that it gave next.
"""

from pathlib import Path

import lightning.pytorch as L
import torch
from torchmetrics import MetricCollection

from tests.stored.write import CASES, N_ROWS, calibrated, problem
from torch_speedcp import ConformalHead, SpeedCP, lambda_path, metrics
from torch_speedcp.embeddings import PCA
from torch_speedcp.scores import Absolute

OF_OTHERS = ("CRPS", "Recall")  # these take no intervals


class Shifted(L.LightningDataModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + 1, batch[1]


class Judged(L.LightningModule):
    """Holds the metrics, and its own callback."""

    def __init__(self, net):
        super().__init__()
        self.net = net
        self.metrics = MetricCollection([getattr(metrics, name)() for name in metrics.__all__ if name not in OF_OTHERS])

    def forward(self, x):
        return self.net(x)


class Doubled(Absolute):
    def score(self, output, target):
        return 2 * super().score(output, target)

    def interval(self, output, cutoff):
        return super().interval(output, cutoff / 2)


def positive(batch):
    return batch[0][:, 0] > 0


def halved(z):
    return z[:, :2] / 2


def gaussian(a, b):
    return (-torch.cdist(a, b).square()).exp()


def write(path, model, x, **more):
    model.predict_set(x[:3])
    stored = {"model": model, "inputs": x[N_ROWS:].clone(), **more}
    torch.save(stored, path)
    twin = torch.load(path, weights_only=False)["model"]
    torch.save(stored | {"sets": twin.predict_set(x[N_ROWS:])}, path)


def main(folder):
    for name in CASES.keys() - {"vocabulary", "named"}:  # whose sets hold a function or text, which cannot be compared
        write(folder / f"{name}.pickle", *calibrated(name))

    net, x, y = problem(1, "regression", {})
    model = Judged(net)
    calibrator = SpeedCP(kernel=gaussian, embedding=halved)
    model.head = ConformalHead([(x[:N_ROWS], y[:N_ROWS])], groups=positive, score=Doubled(), calibrator=calibrator)
    model.head.calibrate(model, datamodule=Shifted())
    model.metrics.update(model.predict_set(x), y, groups=positive([x]))
    write(folder / "judged.pickle", model, x, values=model.metrics.compute())

    z, scores = net[:2](x).detach(), y.abs()
    loose = {"fitted": SpeedCP(embedding=PCA(2)).fit(z, scores), "unfitted": SpeedCP(alpha=0.3), "z": z[:8].clone()}
    loose["path"] = lambda_path(z[:40, :2], scores[:40], gamma=1.0, lam_min=1.0)
    loose["coefficients"] = loose["path"].coefficients(2.0)
    loose["cutoffs"] = loose["fitted"].cutoff(loose["z"], randomize=False)
    torch.save(loose, folder / "calibrators.objects")


if __name__ == "__main__":
    from tests.stored import pickled  # so that the classes are stored under this module's name
    from torch_speedcp._common.versions import FORMAT_VERSION

    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}" / "pickled"
    folder.mkdir()  # fails for a version that has its fixtures
    pickled.main(folder)
