"""Write the fixtures of a new format version:  python -m tests.stored.write

Each file is what `save_calibration` wrote, with the weights, some inputs and their sets added, as in a checkpoint.
"""

from pathlib import Path

import torch

from tests.model.toys import network
from tests.stored.write_graph import write_graph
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
    "learned_band": (2, "regression", {"score": "learned", "embedding": PCA(2)}),
    "learned_labels": (3, "classification", {"score": "learned", "allow_empty": False, "embedding": PCA(2)}),
    "confident": (3, "classification", {"embedding": PCA(2)}),
    "each_class": (3, "classification", {"groups": "label", "embedding": PCA(2)}),
    "named": (
        3,
        "classification",
        {
            "classes": ["a", "b", "c"],
            "groups": "label",
            "calibrator": SpeedCP(group_alpha={"b": 0.3}, embedding=PCA(2)),
        },
    ),
    "multilabel": (3, "multilabel", {"score": "learned", "embedding": PCA(2)}),
    "tails": (1, "regression", {"tails": (0.05, 0.15), "embedding": PCA(2)}),
    "missing": (2, "regression", {"ignore_index": torch.nan, "embedding": PCA(2)}),
    "landmarks": (1, "regression", {"calibrator": SpeedCP(gamma=0.5, lam=2.0, landmarks=8, embedding=PCA(2))}),
    "tokens": (3, "classification", {"embedding": PCA(2)}),
    "token_recall": (3, "classification", {"risk": "recall", "embedding": PCA(2)}),
    "pooled_normalized": (3, "classification", {"calibrator": NormalizedSplitCP(embedding=PCA(2))}),
    "pooled_clusters": (3, "classification", {"groups": "latent_cluster", "embedding": PCA(2)}),
    "label_recall": (3, "multilabel", {"risk": "recall", "groups": "label", "embedding": PCA(2)}),
    "map": (1, "regression", {"embedding": PCA(2)}),
    "vocabulary": (2049, "classification", {"embedding": PCA(2)}),
    "distribution": (2, "regression", {"distribution": True, "embedding": PCA(2)}),
    "distribution_of_counts": (2, "regression", {"distribution": True, "embedding": PCA(2)}),
    "updated": (1, "regression", {"groups": "latent_cluster", "embedding": PCA(2)}),
    "updated_labels": (3, "classification", {"embedding": PCA(2)}),
}
POSITIONS = {"tokens": [5], "token_recall": [5], "map": [17, 17], "vocabulary": [2]}
POSITIONS |= {"pooled_normalized": [5], "pooled_clusters": [5]}
LEVELS = [0.1, 0.5, 0.9]


def problem(n_outputs, task, options, positions=()):
    torch.manual_seed(0)
    model, x = network(n_outputs).double(), torch.randn(N_ROWS + 8, *positions, 4).double()
    model[1] = torch.nn.Softplus()  # positive, as pLSI needs
    output = model(x).detach()
    y = output + (1.5 * x[..., :1]).exp() * torch.randn_like(output)
    y = y.argmax(-1) if task == "classification" else y[:, 0] if options.get("score") == "cqr" else y
    y = y.where(torch.rand_like(y) > 0.2, options["ignore_index"]) if "ignore_index" in options else y
    return model, x, (y > 0).double() if task == "multilabel" else y


def calibrated(name):
    n_outputs, task, options = CASES[name]
    model, x, y = problem(n_outputs, task, options, POSITIONS.get(name, ()))
    if options.get("score") == "learned" and task != "multilabel":
        # Near copies of the held-out rows are sure to help, so that what is learned from them is stored too.
        options = options | {"training_loader": [(x + 0.05 * torch.randn_like(x), y)]}
    if name == "distribution_of_counts":
        y[:, 0] = y[:, 0].round().clamp(min=0)
    count = 10 if name == "map" else N_ROWS
    ConformalHead([(x[:count], y[:count])], task=task, alpha=0.2, **options).calibrate(model)
    if name.startswith("updated"):
        for batch in zip(x.split(21), y.roll(1, 0).split(21), strict=True):
            model.predict_set.update(batch)
    return model, x[: N_ROWS + (1 if name in ("map", "vocabulary") else 8)]


def write(path):
    model, x = calibrated(path.stem)
    model.predict_set(x[:3])  # so that the draws do not stand at their start
    save_calibration(model, path)
    print(path.stem, model.predict_set.summary(), sep="\n")
    inputs = x[N_ROWS:].clone()
    result = model.predict_set(inputs)
    sets = {name: value for name, value in vars(result).items() if not callable(value) and name != "classes"}
    extra = {"state_dict": model.state_dict(), "inputs": inputs, "sets": sets}
    if path.stem.startswith("distribution"):
        extra["quantiles"] = model.predict_set.quantiles(inputs, LEVELS)
    if path.stem.startswith("updated"):
        extra["history"] = model.predict_set.update((inputs, result.prediction), sets=result).history
        extra["later_cutoffs"] = model.predict_set(inputs).cutoff
    torch.save(torch.load(path, weights_only=True) | extra, path)


if __name__ == "__main__":
    from torch_speedcp._common.versions import FORMAT_VERSION

    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir()  # fails for a version that has its fixtures
    for name in CASES:
        write(folder / f"{name}.pt")
    write_graph(folder / "graph")
