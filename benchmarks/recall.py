"""Control of recall beside MAPIE's controllers, which are given the same probabilities.

    python -m benchmarks.recall [--splits 20]

The masks are the lesions of examples/segmentation.py, from a U-Net that is trained here. The multilabel rows are
scikit-learn's simulated documents, from one logistic regression for each label.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from mapie.risk_control import MultiLabelClassificationController, SemanticSegmentationController
from sklearn.datasets import make_multilabel_classification
from sklearn.linear_model import LogisticRegression
from torch import Tensor

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

from segmentation import UNet, scans

from torch_speedcp import ConformalLayer

ALPHA = 0.1


def lesions() -> tuple[Tensor, Tensor]:
    """Logits and flags, (n, 1, height, width)."""
    model = UNet()
    optimizer = model.configure_optimizers()
    for _ in range(360):
        optimizer.zero_grad()
        model.training_step(list(scans(10))).backward()
        optimizer.step()
    images, masks = scans(400)
    logits = model.eval().requires_grad_(False)(images)
    return logits[:, 2:] - logits[:, :2].logsumexp(1, keepdim=True), (masks == 2)[:, None].long()


def documents() -> tuple[Tensor, Tensor]:
    x, y = make_multilabel_classification(4000, 50, n_classes=12, n_labels=3, allow_unlabeled=False, random_state=0)
    logits = [LogisticRegression(max_iter=1000).fit(x[:1000], each[:1000]).decision_function(x[1000:]) for each in y.T]
    return torch.tensor(np.stack(logits, 1)), torch.tensor(y[1000:])


def ours(logits: Tensor, flags: Tensor, new: Tensor) -> Tensor:
    task = "multilabel" if logits.ndim == 2 else None
    mask = ConformalLayer(alpha=ALPHA, task=task, risk="recall").fit(None, logits, flags)(None, new).mask
    return mask if task else mask[..., 1][:, None]


def mapie(logits: Tensor, flags: Tensor, new: Tensor) -> Tensor:
    kind = MultiLabelClassificationController if logits.ndim == 2 else SemanticSegmentationController
    chances = torch.cat([logits, new]).sigmoid().numpy()
    controller = kind(lambda rows: chances[rows[:, 0]], risk="recall", method="crc", target_level=1 - ALPHA)
    old, later = np.split(np.arange(len(chances))[:, None], [len(logits)])
    controller.calibrate(old, flags.flatten(1).numpy())
    return torch.from_numpy(controller.predict(later)).reshape(new.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--splits", type=int, default=20)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    print("The recall with its standard deviation over the splits, and the pixels or labels that are marked.")
    for name, (logits, flags), counts in (("lesions", lesions(), (30, 100)), ("documents", documents(), (100, 1000))):
        for count in counts:
            orders = [torch.randperm(len(logits)).tensor_split([count]) for _ in range(args.splits)]
            for method in (ours, mapie):
                runs = []
                for old, new in orders:
                    marked, true = method(logits[old], flags[old], logits[new]).flatten(1), flags[new].flatten(1)
                    runs.append([((marked * true).sum(1) / true.sum(1)).mean(), marked.sum(1).double().mean()])
                (recall, size), spread = np.mean(runs, 0), np.std(runs, 0)[0]
                print(f"{name:10}{count:6} {method.__name__:6}{recall:7.3f} ± {spread:.3f}{size:8.2f}", flush=True)


if __name__ == "__main__":
    main()
