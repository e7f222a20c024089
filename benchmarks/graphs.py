"""Node sets beside TorchCP's SNAPS, and what ``score="graph"`` costs on large graphs.

    python -m benchmarks.graphs [--cora cora.tgz] [--splits 10] [--cache outputs/graphs] [--only quality|scaling]

It needs the benchmarks extra. `python examples/cora.py --help` says where to get Cora, and whom to credit. Without
it, only the simulated graphs are run. The trained networks are kept in the cache.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import GCN, GraphSAGE
from torch_geometric.utils import to_undirected
from torchcp.classification.score import APS
from torchcp.graph.predictor import SplitPredictor
from torchcp.graph.score import SNAPS

from benchmarks.common import peak_gib, seconds
from benchmarks.judging import Verdict, judge, judged_features, show
from benchmarks.quality import ALPHA, Rows, bands_of_difficulty, random_split
from benchmarks.rivals import cached
from torch_speedcp import ConformalHead
from torch_speedcp.baselines import SplitCP

N_HELD_OUT = 1000
N_SIMULATED_CLASSES = 6
N_SIMULATED_FEATURES = 32
EDGES_PER_NODE = 10


class Experiment(NamedTuple):
    """A graph, the kind of network that trains on it, and how many nodes of each class it sees the labels of."""

    graph: Data
    network: type[nn.Module]
    labels_per_class: int


def simulated(n_nodes: int, n_edges: int, homophily: float) -> Data:
    """Draw a graph with uneven degrees, in which the share ``homophily`` of the edges joins nodes of one class."""
    torch.manual_seed(0)
    labels = torch.arange(n_nodes) % N_SIMULATED_CLASSES
    centres = 0.3 * torch.randn(N_SIMULATED_CLASSES, N_SIMULATED_FEATURES)
    x = centres[labels] + torch.randn(n_nodes, N_SIMULATED_FEATURES)
    sources = torch.multinomial(torch.randn(n_nodes).exp(), n_edges, replacement=True)
    shifts = torch.randint(1, N_SIMULATED_CLASSES, (n_edges,)) * (torch.rand(n_edges) >= homophily)
    target_labels = (labels[sources] + shifts) % N_SIMULATED_CLASSES
    targets = N_SIMULATED_CLASSES * torch.randint(n_nodes // N_SIMULATED_CLASSES, (n_edges,)) + target_labels
    return Data(x=x, edge_index=to_undirected(torch.stack([sources, targets]), num_nodes=n_nodes), y=labels)


def experiments(cora_path: Path | None) -> dict[str, Experiment]:
    chosen = {}
    if cora_path is not None:
        from readers.cora import read_cora

        cora = read_cora(cora_path)
        edges = to_undirected(torch.tensor(cora.links))
        graph = Data(x=torch.tensor(cora.words).float().contiguous(), edge_index=edges, y=torch.tensor(cora.labels))
        chosen["Cora, GCN"] = Experiment(graph, GCN, 20)
        chosen["Cora, GCN, more labels"] = Experiment(graph, GCN, 90)
        chosen["Cora, GraphSAGE"] = Experiment(graph, GraphSAGE, 20)
    chosen["like nodes"] = Experiment(simulated(4000, 12_000, 0.7), GCN, 30)
    chosen["random edges"] = Experiment(simulated(4000, 12_000, 1 / N_SIMULATED_CLASSES), GraphSAGE, 100)
    chosen["unlike nodes"] = Experiment(simulated(4000, 12_000, 0.0), GraphSAGE, 100)
    return chosen


def network_for(experiment: Experiment) -> nn.Module:
    graph = experiment.graph
    return experiment.network(graph.num_features, 16, 2, int(graph.y.max()) + 1, dropout=0.5)


def train(experiment: Experiment) -> dict[str, Any]:
    """Train with the settings of Kipf and Welling, and return the weights and the nodes that were not trained on."""
    torch.manual_seed(0)
    graph = experiment.graph
    order = torch.randperm(graph.num_nodes)
    training = torch.cat([order[graph.y[order] == label][: experiment.labels_per_class] for label in graph.y.unique()])
    model = network_for(experiment)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(200):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(graph.x, graph.edge_index)[training], graph.y[training]).backward()
        optimizer.step()
    return {"weights": model.state_dict(), "unseen": order[~torch.isin(order, training)]}


def ours(model: nn.Module, graph: Data, held_out: Tensor, seed: int, **options: Any) -> Tensor:
    ConformalHead(graph, mask=held_out, alpha=ALPHA, seed=seed, progress=False, **options).calibrate(model)
    return model.predict_set(graph).mask


def snaps(model: nn.Module, graph: Data, held_out: Tensor, seed: int) -> Tensor:
    """SNAPS (Song et al.) with TorchCP's default weights, on APS and 20 similar nodes. All held-out nodes calibrate."""
    torch.manual_seed(seed)
    predictor = SplitPredictor(graph, SNAPS(graph, APS(), features=graph.x, k=20), model, alpha=ALPHA)
    predictor.calibrate(held_out, ALPHA)
    return predictor.predict(torch.arange(graph.num_nodes)).bool()


METHODS: dict[str, Callable[[nn.Module, Data, Tensor, int], Tensor]] = {
    "ours, graph": partial(ours, score="graph"),
    "ours, default": ours,
    "TorchCP, SNAPS": snaps,
    "split conformal": partial(ours, calibrator=SplitCP()),
}


def compare(experiment: Experiment, n_splits: int, cache_file: Path) -> dict[str, list[Verdict]]:
    graph = experiment.graph
    trained = cached(cache_file, partial(train, experiment))
    unseen = trained["unseen"]
    model = network_for(experiment).eval().requires_grad_(False)
    model.load_state_dict(trained["weights"])
    logits = model(graph.x, graph.edge_index)
    rows = Rows(logits, logits, graph.y).take(unseen)

    # The judges see a node's inputs, its degree, and the share of its neighbours that are predicted to be like it.
    sources, targets = graph.edge_index
    predicted = logits.argmax(1)
    degree = targets.bincount(minlength=graph.num_nodes)
    agreeing = targets.bincount((predicted[sources] == predicted[targets]).float(), minlength=graph.num_nodes)
    structure = torch.column_stack([degree, agreeing / degree.clamp(min=1)])[unseen]
    features = torch.column_stack([torch.from_numpy(judged_features(graph.x[unseen], rows.output)), structure])
    bands = bands_of_difficulty(features, rows)

    table: dict[str, list[Verdict]] = {name: [] for name in METHODS}
    for seed in range(n_splits):
        torch.manual_seed(seed)
        held_out, test = random_split(len(unseen), N_HELD_OUT)
        for name, method in METHODS.items():
            start = time.process_time()
            sets = method(model, graph, unseen[held_out], seed)[unseen[test]]
            elapsed = time.process_time() - start
            table[name].append(judge(sets, rows.take(test), bands[test], features[test].numpy(), elapsed))
    return table


def time_and_memory(n_edges: int, score: str | None) -> tuple[float, float, float]:
    """Return the seconds to calibrate and to give every node its set, and the GiB that both add to the peak."""
    torch.set_num_threads(1)
    graph = simulated(n_edges // EDGES_PER_NODE, n_edges // 2, 0.7)
    # A linear model of each node's own inputs costs next to nothing, so that what is measured is ours.
    model = NodesAlone(graph)
    head = ConformalHead(graph, mask=torch.arange(N_HELD_OUT), score=score, progress=False)
    before = peak_gib()
    calibrating, predicting = seconds(lambda: head.calibrate(model), lambda: model.predict_set(graph), repeats=3)
    return calibrating, predicting, peak_gib() - before


class NodesAlone(nn.Module):
    """Scores each class by the distance of a node's inputs from that class's mean, and ignores the edges."""

    def __init__(self, graph: Data) -> None:
        super().__init__()
        centres = torch.stack([graph.x[graph.y == label].mean(0) for label in range(N_SIMULATED_CLASSES)])
        self.head = nn.Linear(N_SIMULATED_FEATURES, N_SIMULATED_CLASSES)
        self.head.load_state_dict({"weight": centres, "bias": -centres.square().sum(1) / 2})

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.head(x)


def scaling() -> None:
    print(f"\n{'edges':>12}{'score':>10}{'calibrating':>14}{'all sets':>14}{'added peak':>14}")
    # Each measurement gets a process of its own, since a process's peak of memory never falls.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for n_edges in (250_000, 1_000_000, 4_000_000):
            for score in (None, "graph"):
                calibrating, predicting, memory = pool.apply(time_and_memory, (n_edges, score))
                times = f"{calibrating:12.2f} s{predicting:12.2f} s"
                print(f"{n_edges:12,}{score or 'default':>10}{times}{memory:10.2f} GiB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cora", type=Path, help="Cora's archive, its folder, or either of its two files")
    parser.add_argument("--splits", type=int, default=10, help="splits of the held-out nodes (default: 10)")
    parser.add_argument("--cache", type=Path, default=Path("outputs/graphs"), help="default: outputs/graphs")
    parser.add_argument("--only", choices=["quality", "scaling"], help="run one part (default: both)")
    args = parser.parse_args()
    if args.splits < 2:
        parser.error("it needs two splits or more")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if args.only != "quality":
            scaling()
        if args.only != "scaling":
            for name, experiment in experiments(args.cora).items():
                show(name, compare(experiment, args.splits, args.cache / f"{name}.pt"))


if __name__ == "__main__":
    main()
