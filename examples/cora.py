"""Classify the papers of the Cora citation graph by subject, with a graph convolutional network (GCN).

The network sees the words and links of every paper, and the labels of a random quarter.

--data takes https://linqs-data.soe.ucsc.edu/public/lbc/cora.tgz, or a folder or zip with its cora.content and
cora.cites. Two CSV files also work: cora_nodes.csv (paper_id, label, a 0/1 column a word) and cora_edges.csv
(cited, citing). Credit: McCallum et al. (2000), Information Retrieval 3, 127; Sen et al. (2008), AI Magazine 29(3), 93.
"""

from pathlib import Path

import lightning as L
import torch
from common import argument_parser, fit, one_cycle_adamw, run, split_rows
from comparison import Rows, baselines, compare, paper_recipe
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from readers.cora import CitationGraph, read_cora
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv
from torch_geometric.utils import index_to_mask, to_undirected

from torch_speedcp import ConformalHead
from torch_speedcp.embeddings import PCA

EPOCHS = 60


class GCN(L.LightningModule):
    def __init__(self, n_words: int, n_classes: int, width: int = 64) -> None:
        super().__init__()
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
        return nn.functional.cross_entropy(self(graph)[graph.train_mask], graph.y[graph.train_mask])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return one_cycle_adamw(self, peak_rate=5e-3, weight_decay=0.5)


def split(cora: CitationGraph) -> Data:
    """The whole graph, with a `train_mask` and a `held_out_mask` on its nodes."""
    n_papers = len(cora.labels)
    training, held_out = split_rows(n_papers, max_training=n_papers // 4)
    return Data(
        x=torch.tensor(cora.words, dtype=torch.float32).contiguous(),
        edge_index=to_undirected(torch.tensor(cora.links)),
        y=torch.tensor(cora.labels),
        train_mask=index_to_mask(training, n_papers),
        held_out_mask=index_to_mask(held_out, n_papers),
    )


def train(graph: Data, n_classes: int, epochs: int) -> GCN:
    model = GCN(graph.num_features, n_classes)
    fit(model, DataLoader([graph]), epochs)
    return model


def main() -> None:
    parser = argument_parser(__doc__, epochs=EPOCHS)
    parser.add_argument("--data", type=Path, required=True, help="the archive, the folder, or either of the two files")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)

    cora = read_cora(args.data)
    graph = split(cora)
    model = train(graph, len(cora.classes), args.epochs)

    # A node task needs only a mask of the nodes that calibrate. The sets are those of every node.
    head = ConformalHead(graph, alpha=0.1, score="learned", allow_empty=False, mask="held_out_mask")
    head.calibrate(model)
    print(head.summary(), model.predict_set(graph), sep="\n")

    with torch.no_grad():
        nodes = Rows(model.embed(graph), model(graph), graph.y)
    rows, seen = nodes.take(graph.held_out_mask), nodes.take(graph.train_mask)
    print(f"Error rate {(rows.output.argmax(1) != rows.target).float().mean():.1%} on {len(rows.target):,} papers")
    compare("cora", rows, seen, {"SpeedCP, paper": paper_recipe(PCA(8)), **baselines()}, args)


if __name__ == "__main__":
    run(main)
