"""Write the fixtures of a new format version:  python -m tests.stored.write

Each file is what `save_calibration` wrote, with the weights, some inputs and their sets added, as in a checkpoint.
"""

from pathlib import Path

import torch

from tests.model.toys import network
from torch_speedcp import ConformalHead, SpeedCP, save_calibration
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP
from torch_speedcp.embeddings import CLR, PCA, PLSI, Chain
from torch_speedcp.kernels import Matern

N_ROWS = 160
# The number of outputs, the task, and the options.
CASES = {
    "regression": (1, "regression", {"embedding": PCA(3)}),
    "joint": (2, "regression", {"multi_target": "joint", "groups": "latent_cluster", "embedding": PCA(2)}),
    "cqr": (2, "regression", {"score": "cqr", "calibrator": SpeedCP(kernel=Matern(2.5), embedding=PCA(2))}),
    "labels": (3, "classification", {"score": "raps", "groups": "predicted_label", "embedding": PCA(2)}),
    "topics": (1, "regression", {"embedding": Chain(PLSI(3), CLR()), "groups": "dominant_topic", "recipe": "paper"}),
    "split": (1, "regression", {"calibrator": SplitCP()}),
    "normalized": (1, "regression", {"calibrator": NormalizedSplitCP(embedding=PCA(2))}),
    "rlcp": (1, "regression", {"calibrator": RLCP(embedding=PCA(2))}),
    "pcp": (1, "regression", {"calibrator": PCP(embedding=PCA(2))}),
}


def problem(n_outputs, task, options):
    torch.manual_seed(0)
    model, x = network(n_outputs).double(), torch.randn(N_ROWS + 8, 4).double()
    model[1] = torch.nn.Softplus()  # positive, as pLSI needs
    output = model(x).detach()
    y = output + (1.5 * x[:, :1]).exp() * torch.randn_like(output)
    y = y.argmax(1) if task == "classification" else y[:, 0] if options.get("score") == "cqr" else y
    return model, x, y


def write(path, n_outputs, task, options):
    model, x, y = problem(n_outputs, task, options)
    ConformalHead([(x[:N_ROWS], y[:N_ROWS])], task=task, alpha=0.2, **options).calibrate(model)
    model.predict_set(x[:3])  # so that the draws do not stand at their start
    save_calibration(model, path)
    print(path.stem, model.predict_set.summary(), sep="\n")
    sets = vars(model.predict_set(x[N_ROWS:]))
    extra = {"state_dict": model.state_dict(), "inputs": x[N_ROWS:].clone(), "sets": sets}
    torch.save(torch.load(path, weights_only=True) | extra, path)


if __name__ == "__main__":
    from torch_speedcp._model.predictor import FORMAT_VERSION

    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir()  # fails for a version that has its fixtures
    for name, case in CASES.items():
        write(folder / f"{name}.pt", *case)
