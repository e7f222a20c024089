"""Classify the papers of the Cora citation graph by subject, with a graph convolutional network (GCN).

The network sees the words and links of every paper, and the labels of a random quarter. The script trains it and saves
a checkpoint, or takes one from an earlier run with --checkpoint. It then loads that checkpoint, calibrates it with
score="graph", which uses the links, and saves the calibration. It ends with the paper's comparison, which ignores them.

--data takes https://linqs-data.soe.ucsc.edu/public/lbc/cora.tgz, or a folder or zip with its cora.content and
cora.cites. Two CSV files also work: cora_nodes.csv (paper_id, label, a 0/1 column a word) and cora_edges.csv
(cited, citing). Credit: McCallum et al. (2000), Information Retrieval 3, 127; Sen et al. (2008), AI Magazine 29(3), 93.
"""

from pathlib import Path

import lightning as L
import torch
from common import argument_parser, fit, make_folder, one_cycle_adamw, run, split_rows
from comparison import Rows, baselines, compare, paper_recipe
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from readers.cora import CitationGraph, read_cora
from readers.messages import DataError
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv
from torch_geometric.utils import index_to_mask, to_undirected

from torch_speedcp import ConformalHead, load_calibration, save_calibration
from torch_speedcp.embeddings import PCA

EPOCHS = 60


class GCN(L.LightningModule):
    """Its checkpoint records the ``training_nodes``, since those must never calibrate."""

    def __init__(self, n_words: int, n_classes: int, training_nodes: list[int], width: int = 64) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.first = GCNConv(n_words, width)
        self.second = GCNConv(width, width)
        self.dropout = nn.Dropout(0.7)
        self.head = nn.Linear(width, n_classes)

    def embed(self, graph: Data) -> Tensor:
        hidden = self.dropout(self.first(graph.x, graph.edge_index).relu())
        return self.dropout(self.second(hidden, graph.edge_index).relu())

    def forward(self, graph: Data) -> Tensor:
        return self.head(self.embed(graph))

    def training_step(self, graph: Data) -> Tensor:
        nodes = self.hparams.training_nodes
        return nn.functional.cross_entropy(self(graph)[nodes], graph.y[nodes])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return one_cycle_adamw(self, peak_rate=5e-3, weight_decay=0.5)


def as_graph(cora: CitationGraph) -> Data:
    words = torch.tensor(cora.words, dtype=torch.float32).contiguous()
    return Data(x=words, edge_index=to_undirected(torch.tensor(cora.links)), y=torch.tensor(cora.labels))


def train(graph: Data, n_classes: int, epochs: int, checkpoint: Path) -> None:
    training, _ = split_rows(graph.num_nodes, max_training=graph.num_nodes // 4)
    model = GCN(graph.num_features, n_classes, training.tolist())
    fit(model, DataLoader([graph]), epochs).save_checkpoint(checkpoint)
    print(f"Saved the checkpoint as {checkpoint}")


def load(checkpoint: Path, graph: Data) -> GCN:
    try:
        model = GCN.load_from_checkpoint(checkpoint, map_location="cpu", weights_only=True).eval()
    except Exception as error:  # a damaged or foreign file raises errors of many kinds
        raise DataError(f"{checkpoint} is not a checkpoint that this script wrote ({error}).") from error
    if model.hparams.n_words != graph.num_features or max(model.hparams.training_nodes) >= graph.num_nodes:
        raise DataError(f"{checkpoint} was trained on another graph. Leave --checkpoint out to train on this one.")
    return model


def add_masks(graph: Data, training_nodes: list[int]) -> None:
    """Half of the nodes that did not train will calibrate, and the other half will test."""
    graph.train_mask = index_to_mask(torch.tensor(training_nodes), graph.num_nodes)
    unseen = (~graph.train_mask).nonzero()[:, 0]
    calibration, test = unseen[torch.randperm(len(unseen))].chunk(2)
    graph.calibration_mask = index_to_mask(calibration, graph.num_nodes)
    graph.test_mask = index_to_mask(test, graph.num_nodes)


def show_sets(title: str, model: GCN, graph: Data) -> None:
    sets = model.predict_set(graph)  # every node gets a set
    coverage = sets.covers(graph.y)[graph.test_mask].float().mean()
    size = sets.mask[graph.test_mask].sum(1).float().mean()
    print(f"{title}: coverage {coverage:.3f} on the test papers, with {size:.2f} subjects in a set")


def main() -> None:
    parser = argument_parser(__doc__, epochs=EPOCHS)
    parser.add_argument("--data", type=Path, required=True, help="the archive, the folder, or either of the two files")
    parser.add_argument("--checkpoint", type=Path, help="calibrate this checkpoint of an earlier run, and do not train")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)

    cora = read_cora(args.data)
    graph = as_graph(cora)
    folder = make_folder(args.output)
    checkpoint = args.checkpoint
    if checkpoint is None:
        checkpoint = folder / "cora.ckpt"
        train(graph, len(cora.classes), args.epochs, checkpoint)
    model = load(checkpoint, graph)
    add_masks(graph, model.hparams.training_nodes)

    # A task on nodes needs only a mask of the nodes that calibrate.
    ConformalHead(graph, alpha=0.1, mask="calibration_mask").calibrate(model)
    show_sets("Without the links", model, graph)
    head = ConformalHead(graph, alpha=0.1, mask="calibration_mask", score="graph")
    head.calibrate(model)
    save_calibration(model, folder / "cora_calibration.pt")

    # A server needs the two files, and no labels.
    served = load(checkpoint, graph)
    load_calibration(served, folder / "cora_calibration.pt")
    show_sets('With score="graph"', served, graph)
    print(head.summary())

    with torch.no_grad():
        nodes = Rows(model.embed(graph), model(graph), graph.y)
    held_out = nodes.take(~graph.train_mask)
    error_rate = (held_out.output.argmax(1) != held_out.target).float().mean()
    print(f"Error rate {error_rate:.1%} on {len(held_out.target):,} papers")
    methods = {"SpeedCP, paper": paper_recipe(PCA(8)), **baselines()}
    compare("cora", held_out, nodes.take(graph.train_mask), methods, args)


if __name__ == "__main__":
    run(main)
