"""score="graph": node sets that use the edges."""

import copy
import pickle

import lightning as L
import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCN
from torch_geometric.utils import k_hop_subgraph, to_dense_adj, to_undirected

from tests.model.made_graphs import N_CLASSES, NodeModel, made_graph
from tests.simulation import assert_mean, assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, SpeedCP, load_calibration, save_calibration
from torch_speedcp._sets.learned.nodes import votes
from torch_speedcp._sets.learned.nodes.correction import learn_correction
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP
from torch_speedcp.embeddings import PCA


def calibrated(data, model=None, **options):
    model = NodeModel() if model is None else model
    ConformalHead(data, **{"mask": "held_out", "score": "graph", "progress": False, **options}).calibrate(model)
    return model


def scores_of(model, batch):
    return model.predict_set(batch, randomize=False).scores


def size_and_coverage(model, graph):
    sets = model.predict_set(graph)
    new = ~graph.held_out
    return sets.mask[new].sum(1).double().mean(), sets.covers(graph.y)[new].double().mean()


def uses_the_edges(model):
    return "votes" in model.predict_set.summary()


@pytest.fixture(scope="module")
def graph():
    return made_graph()


@pytest.fixture(scope="module")
def reference(graph):
    """The scores of all nodes, from the plainest way to pass the graph."""
    model = calibrated(graph)
    assert uses_the_edges(model)
    return scores_of(model, graph)


def test_votes_equal_those_of_a_dense_adjacency_matrix():
    generator = torch.Generator().manual_seed(0)
    probabilities = torch.randn(30, 4, generator=generator).double().softmax(1)
    edges = torch.randint(28, (2, 70), generator=generator)  # with loops, repeats and two isolated nodes
    adjacency = to_dense_adj(edges, max_num_nodes=30)[0].double().fill_diagonal_(0)
    adjacency = (adjacency + adjacency.T).clamp(max=1)
    averaging = adjacency / adjacency.sum(1, keepdim=True).clamp(min=1)
    expected = [adjacency @ averaging.matrix_power(steps - 1) @ probabilities for steps in (1, 2, 4)]
    torch.testing.assert_close(votes.neighbour_votes(probabilities, edges, 30), torch.stack(expected, 1).float())


def test_the_correction_finds_which_classes_adjoin_which():
    """The labels are drawn from a planted rule, which no multiple of a class's own votes can express."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(3000, 4, generator=generator).double()
    shares = (2 * torch.randn(3000, 3, 4, generator=generator)).softmax(2)
    planted = (logits + 4 * shares[:, 0].roll(1, 1)).softmax(1)
    labels = planted.multinomial(1, generator=generator)[:, 0]
    correction = learn_correction(logits.log_softmax(1), 5 * shares, labels)
    learned = correction(logits.log_softmax(1), 5 * shares).exp()
    assert (learned - planted).abs().mean() < 0.1 * (logits.softmax(1) - planted).abs().mean()


def test_coverage_is_exact_overall_and_in_groups():
    """The graph stays fixed, and only the choice of the held-out nodes is random."""
    graph = made_graph(600)
    graph.is_hub = graph.edge_index.flatten().bincount(minlength=600) > 6
    runs = []
    for seed in range(60):
        graph.held_out = torch.randperm(600, generator=torch.Generator().manual_seed(seed)) < 250
        calibrator = SpeedCP(gamma=0.3, lam=3.0, tune_fraction=0.4)
        model = calibrated(graph, groups=lambda batch: batch.is_hub.long(), calibrator=calibrator, seed=seed, alpha=0.2)
        covered = model.predict_set(graph).covers(graph.y).double()
        new = ~graph.held_out
        runs.append([covered[nodes].mean() for nodes in (new, new & graph.is_hub, new & ~graph.is_hub)])
    assert uses_the_edges(model)
    assert_mean(runs, 0.8, resolution=0.035)


def test_only_the_tuning_nodes_labels_enter_the_score(graph):
    is_tuning = ~graph.held_out & (torch.arange(900) < 500)
    tuning = copy.copy(graph).update({"held_out": is_tuning})
    relabelled = copy.copy(graph).update({"y": graph.y.where(is_tuning, graph.y.roll(1))})
    first = calibrated(graph, tuning_loader=tuning)
    second = calibrated(relabelled, tuning_loader=copy.copy(relabelled).update({"held_out": is_tuning}))
    assert uses_the_edges(first)
    assert torch.equal(scores_of(first, graph), scores_of(second, Data(x=graph.x, edge_index=graph.edge_index)))


@pytest.mark.parametrize(("kind", "largest_ratio"), [("like", 0.8), ("unlike", 0.95), ("random", 1.05)])
def test_sets_shrink_where_the_edges_say_something(kind, largest_ratio):
    ratios = []
    for seed in range(3):
        graph = made_graph(2100, kind, seed, n_held_out=1000)
        size, coverage = size_and_coverage(calibrated(graph), graph)
        default_size, _ = size_and_coverage(calibrated(graph, score=None), graph)
        ratios.append(size / default_size)
        assert coverage > 0.9 - 3.5 * 0.015  # the standard error of 700 nodes that calibrate and 1,100 that test
    assert sum(ratios) / len(ratios) < largest_ratio


def test_without_edges_the_sets_are_the_defaults(graph):
    graph = copy.copy(graph).update({"edge_index": graph.edge_index[:, :0]})
    model = calibrated(graph)
    assert "the edges did not help" in model.predict_set.summary()
    assert torch.equal(model.predict_set(graph).mask, calibrated(graph, score=None).predict_set(graph).mask)


def test_isolated_nodes_are_covered_too():
    runs = []
    for seed in range(12):
        graph = made_graph(1500, seed=seed)
        graph.edge_index = graph.edge_index[:, (graph.edge_index >= 450).all(0)]
        graph.is_isolated = torch.arange(1500) < 450
        model = calibrated(graph, groups=lambda batch: batch.is_isolated.long(), calibrator=SplitCP())
        sets = model.predict_set(graph)
        assert sets.mask[:450].sum(1).double().mean() > sets.mask[450:].sum(1).double().mean()
        runs.append(sets.covers(graph.y)[graph.is_isolated & ~graph.held_out].double().mean())
    assert_mean_between(runs, 0.9, 0.91, resolution=0.05)


def test_too_few_tuning_nodes_leave_the_default_score(tmp_path):
    graph = made_graph(n_held_out=60)
    with pytest.warns(CalibrationWarning, match='score="graph" needs 30 tuning nodes'):
        model = calibrated(graph)
    save_calibration(model, tmp_path / "calibration.pt")
    loaded = NodeModel()
    load_calibration(loaded, tmp_path / "calibration.pt")
    assert torch.equal(scores_of(loaded, graph), scores_of(calibrated(graph, score=None), graph))


class WholeGraphModel(NodeModel):
    def forward(self, data):
        return self.head(data.x)


class AdjacencyModel(NodeModel):
    def forward(self, x, adj):
        return self.head(x)


class ActivatedModel(NodeModel):
    def forward(self, x, edge_index):
        return self.head(x).softmax(1)


def with_edges(graph, **edges):
    return Data(x=graph.x, y=graph.y, held_out=graph.held_out, **edges)


WAYS_TO_PASS = {
    "the whole graph": lambda graph: (WholeGraphModel(), graph),
    "reversed edges": lambda graph: (NodeModel(), with_edges(graph, edge_index=graph.edge_index.flip(0))),
    "undirected edges": lambda graph: (NodeModel(), with_edges(graph, edge_index=to_undirected(graph.edge_index))),
    "32-bit edges": lambda graph: (NodeModel(), with_edges(graph, edge_index=graph.edge_index.int())),
    "loops": lambda graph: (
        NodeModel(),
        with_edges(graph, edge_index=torch.cat([graph.edge_index, torch.arange(900).expand(2, -1)], 1)),
    ),
    "a tuple": lambda graph: (NodeModel(), (graph.x, graph.edge_index, graph.y)),
    "a dict": lambda graph: (NodeModel(), {"x": graph.x, "edge_index": graph.edge_index, "y": graph.y}),
    "probabilities": lambda graph: (ActivatedModel(), graph),
}


@pytest.mark.parametrize("way", WAYS_TO_PASS)
def test_the_way_of_passing_a_graph_does_not_matter(way, graph, reference):
    model, batch = WAYS_TO_PASS[way](graph)
    calibrated([batch], model, mask=graph.held_out)
    torch.testing.assert_close(scores_of(model, batch), reference, atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("way", ["adj_t", "sparse", "dense"])
def test_an_adjacency_matrix_serves_as_edges(way, graph, reference):
    matrix = to_dense_adj(graph.edge_index)[0]
    model, batch = {
        "adj_t": (WholeGraphModel(), with_edges(graph, adj_t=matrix.T.to_sparse_csr())),
        "sparse": (AdjacencyModel(), (graph.x, matrix.to_sparse(), graph.y)),
        "dense": (AdjacencyModel(), (graph.x, matrix, graph.y)),
    }[way]
    calibrated([batch], model, mask=graph.held_out)
    torch.testing.assert_close(scores_of(model, batch), reference)


def test_one_logit_for_two_classes(graph):
    class Binary(NodeModel):
        def forward(self, x, edge_index):
            logits = self.head(x)
            return logits[:, 0] - logits[:, 1:].logsumexp(1)

    graph = copy.copy(graph).update({"y": (graph.y == 0).float()})
    model = calibrated(graph, Binary())
    assert size_and_coverage(model, graph)[0] < size_and_coverage(calibrated(graph, Binary(), score=None), graph)[0]


def test_votes_pass_through_nodes_of_another_type(graph):
    class Papers(NodeModel):
        def forward(self, x_dict, edge_index_dict):
            return self.head(x_dict["paper"])

    papers = HeteroData()
    papers["author"].x = torch.zeros(graph.num_edges, 1)
    papers["paper"].update({"x": graph.x, "y": graph.y, "held_out": graph.held_out})
    authors = torch.arange(graph.num_edges).repeat(2)  # each edge becomes an author of the two papers that it joins
    papers["author", "writes", "paper"].edge_index = torch.stack([authors, graph.edge_index.flatten()])
    size = calibrated(papers, Papers()).predict_set(papers).mask[~graph.held_out].sum(1).double().mean()
    assert size < 0.85 * size_and_coverage(calibrated(graph, score=None), graph)[0]


def test_graphs_in_a_batch_do_not_hear_of_one_another():
    graphs = [made_graph(30, seed=seed).update({"name": torch.full((30,), seed)}) for seed in range(80)]
    model = calibrated(DataLoader(graphs[:77], batch_size=16), mask=None, subjects=lambda batch: batch.name)
    assert uses_the_edges(model)
    alone = torch.cat([scores_of(model, graph) for graph in graphs[77:]])
    torch.testing.assert_close(scores_of(model, Batch.from_data_list(graphs[77:])), alone)


def sampled(graph, seeds, disjoint):
    """Return a batch as torch_geometric's NeighborLoader makes it: the seed nodes first, and then their neighbours."""
    trees = [k_hop_subgraph(int(seed), 1, graph.edge_index, num_nodes=graph.num_nodes)[0] for seed in seeds]
    neighbours = [tree[tree != seed] for tree, seed in zip(trees, seeds, strict=True)]
    owners = torch.arange(len(seeds)).repeat_interleave(torch.tensor([len(nodes) for nodes in neighbours]))
    nodes = torch.cat([seeds, *neighbours])
    edges = torch.stack([torch.arange(len(seeds), len(nodes)), owners])
    batch = Data(x=graph.x[nodes], y=graph.y[nodes], edge_index=edges, input_id=seeds, batch_size=len(seeds))
    if disjoint:
        batch.batch = torch.cat([torch.arange(len(seeds)), owners])
    return batch


def test_sampled_subgraphs_must_be_disjoint(graph):
    held_out = graph.held_out.nonzero()[:, 0]
    with pytest.raises(ValueError, match=r"share one subgraph.*disjoint=True"):
        calibrated([sampled(graph, held_out, disjoint=False)], mask=None)
    model = calibrated([sampled(graph, seeds, disjoint=True) for seeds in held_out.split(128)], mask=None)
    assert uses_the_edges(model)
    seeds = (~graph.held_out).nonzero()[:5, 0]
    alone = [scores_of(model, sampled(graph, seed[None], disjoint=False))[0] for seed in seeds]
    torch.testing.assert_close(scores_of(model, sampled(graph, seeds, disjoint=True))[:5], torch.stack(alone))
    with pytest.raises(ValueError, match="calibrated on a neighbour loader's subgraphs"):
        model.predict_set(graph)
    with pytest.raises(ValueError, match="calibrated on whole graphs"):
        calibrated(graph).predict_set(sampled(graph, seeds, disjoint=True))


def test_a_saved_or_pickled_calibration_gives_the_same_sets(graph, tmp_path):
    torch.manual_seed(0)
    model = GCN(N_CLASSES, 8, num_layers=2, out_channels=N_CLASSES)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    training_graph = made_graph(seed=1)
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(training_graph.x, training_graph.edge_index), training_graph.y).backward()
        optimizer.step()
    loaded = copy.deepcopy(model)
    calibrated(graph, model)
    assert uses_the_edges(model)
    save_calibration(model, tmp_path / "calibration.pt")
    load_calibration(loaded, tmp_path / "calibration.pt")
    unpickled = pickle.loads(pickle.dumps(model))
    expected = model.predict_set(graph)
    for sets in (loaded.predict_set(graph), unpickled.predict_set(x=graph.x, edge_index=graph.edge_index)):
        assert torch.equal(sets.mask, expected.mask)
        torch.testing.assert_close(sets.cutoff, expected.cutoff)
    with pytest.raises(ValueError, match="which arrays do not have"):
        ConformalLayer.load(tmp_path / "calibration.pt")(torch.zeros(2, 8), torch.zeros(2, N_CLASSES))


def test_under_a_trainer(graph, tmp_path):
    class Module(NodeModel, L.LightningModule):
        def training_step(self, batch):
            return nn.functional.cross_entropy(self(batch.x, batch.edge_index)[:9], batch.y[:9])

        def test_step(self, batch):
            pass

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    head = ConformalHead(graph, mask="held_out", score="graph")
    trainer = L.Trainer(max_epochs=1, callbacks=[head], default_root_dir=tmp_path, enable_progress_bar=False)
    model = Module()
    trainer.fit(model, DataLoader([graph]))
    (logged,) = trainer.test(model, DataLoader([graph]), ckpt_path="best", verbose=False)
    assert uses_the_edges(model)
    coverage = next(value for name, value in logged.items() if name.endswith("coverage"))
    assert coverage == pytest.approx(0.9, abs=3.5 * 0.022)  # 350 nodes calibrate, and 400 test


OTHER_OPTIONS = {
    "each class": {"groups": "label"},
    "predicted label": {"groups": "predicted_label"},
    "latent clusters": {"groups": "latent_cluster"},
    "own groups": {"groups": lambda batch: (batch.x[:, 0] > 0).long()},
    "features": {"features": lambda batch: batch.x[:, :1]},
    "subjects": {"subjects": lambda batch: torch.arange(batch.num_nodes) // 2},
    "no empty sets": {"allow_empty": False},
    "no draws": {"randomize": False},
    "paper": {"recipe": "paper"},
    "embedding": {"embedding": PCA(2)},
    "embed": {"embed": lambda model, batch: batch.x},
    "tuning in sample": {"tune_fraction": 0.0},
    "task": {"task": "classification", "outputs": "logits", "first_label": 0, "ignore_index": -1},
    "split": {"calibrator": SplitCP()},
    "normalised": {"calibrator": NormalizedSplitCP()},
    "RLCP": {"calibrator": RLCP()},
    "PCP": {"calibrator": PCP()},
}


@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
@pytest.mark.parametrize("name", OTHER_OPTIONS)
def test_beside_each_other_option(name, graph):
    model = calibrated(graph, **OTHER_OPTIONS[name])
    size, coverage = size_and_coverage(model, graph)
    assert uses_the_edges(model)
    assert coverage > 0.9 - 3.5 * 0.022  # 350 nodes calibrate, and 400 test
    assert size < 1.6  # it is about 1.9 without the edges


def test_p_values_and_other_levels(graph):
    model = calibrated(graph)
    wide, narrow = model.predict_set(graph, randomize=False, alpha=[0.05, 0.2])
    assert (wide.mask >= narrow.mask).all()
    p_values = model.predict_set.p_values(graph)[~graph.held_out]
    assert (p_values <= 0.2).double().mean() == pytest.approx(0.2, abs=3.5 * 0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "regression"}, "is for classification"),
        ({"task": "multilabel"}, "is for classification"),
        ({"distribution": True}, "but this is classification"),
        ({"tails": (0.05, 0.05)}, "but this is classification"),
        ({"bounds": (0, 1)}, "but this is classification"),
        ({"risk": "recall"}, 'pass groups="label"'),
        ({"training_loader": [made_graph()]}, 'only for score="learned"'),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message, graph):
    with pytest.raises(ValueError, match=message):
        calibrated(graph, **options)


def test_update_is_refused_with_advice_that_works(graph):
    with pytest.raises(ValueError, match="calibrate again"):
        calibrated(graph).predict_set.update(graph)


def test_a_task_without_a_graph_is_refused(graph):
    with pytest.raises(ValueError, match="this batch has none"):
        calibrated([(graph.x, graph.y)], nn.Linear(N_CLASSES, N_CLASSES), mask=None)
    with pytest.raises(ValueError, match="this graph has no edge_index"):
        calibrated(with_edges(graph), WholeGraphModel())
    with pytest.raises(ValueError, match="which arrays do not have"):
        ConformalLayer(score="graph").fit(graph.x, graph.x, graph.y)
    with pytest.raises(ValueError, match=r"edges join nodes 1 to 900 and there are 900 rows"):
        calibrated(with_edges(graph, edge_index=graph.edge_index + 1))


def test_a_classifier_of_whole_graphs_is_refused():
    class Pooled(NodeModel):
        def forward(self, x, edge_index, batch):
            return self.head(torch.zeros(int(batch.max()) + 1, N_CLASSES).index_add_(0, batch, x))

    graphs = [made_graph(9, seed=seed).update({"y": torch.tensor([seed % N_CLASSES])}) for seed in range(40)]
    with pytest.raises(ValueError, match="gives 40 rows for 360 nodes"):
        calibrated(DataLoader(graphs, batch_size=40), Pooled(), mask=None)


def test_compare_gives_the_other_methods_the_same_nodes(graph):
    model = NodeModel()
    head = ConformalHead(graph, mask="held_out", score="graph", progress=False)
    head.calibrate(model)
    frame = head.compare(model, graph).to_frame()
    assert (frame["coverage"] > 0.9 - 3.5 * 0.022).all()  # at least 350 nodes calibrate, and 400 test
    assert frame["size"].min() < 0.8 * frame["size"].max()
