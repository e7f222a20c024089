import io

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.decomposition import PCA as SklearnPCA
from sklearn.decomposition import TruncatedSVD
from torch.testing import assert_close

from torch_speedcp._calibrators.latent.conversion import as_embedding, embedding_from_state, embedding_state
from torch_speedcp._calibrators.latent.kmeans import kmeans, nearest
from torch_speedcp.embeddings import CLR, PCA, PLSI, Chain, Identity, dominant_topic


def decaying(n, p):
    return np.random.default_rng(0).standard_normal((n, p)) * 0.8 ** np.arange(p)


def admixture(n, p):
    """Proportions whose first three rows are pure, and their topics."""
    rng = np.random.default_rng(0)
    return np.vstack([np.eye(3), rng.dirichlet(np.ones(3), n - 3)]), rng.dirichlet(np.full(p, 0.1), 3)


def stored(embedding):
    file = io.BytesIO()
    torch.save(embedding_state(embedding), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("shape", [(200, 12), (30, 100), (500, 600)])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix])
def test_pca_matches_scikit_learn(shape, convert):
    x = decaying(*shape) + 1
    expected = SklearnPCA(4, svd_solver="full").fit_transform(x)
    found = PCA(4).fit(convert(x)).transform(convert(x))
    assert_close(found, torch.from_numpy(expected / expected[:, 0].std()))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1e-9, 1e-9), (1e9, -1e9)])
def test_pca_ignores_unit_and_origin(scale, shift):
    x = decaying(100, 10)
    moved = x * scale + shift
    assert_close(PCA().fit(moved).transform(moved), PCA().fit(x).transform(x), atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize("p", [20, 600])
def test_pca_drops_rounding_error(dtype, shift, p):
    x = decaying(60, 3) @ np.random.default_rng(1).standard_normal((3, p)) + shift
    assert repr(PCA().fit(x.astype(dtype))) == "PCA(rank=8, reduced to 3)"


@pytest.mark.parametrize("n", [1, 7])
def test_pca_of_equal_rows_is_one_column_of_zeros(n):
    assert PCA().fit(np.full((n, 5), 0.1)).transform(np.eye(5)).tolist() == [[0.0]] * 5


@pytest.mark.parametrize("p", [40, 700])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix])
def test_plsi_recovers_planted_topics_and_maps_new_rows(p, convert):
    proportions, topics = admixture(80, p)
    counts = proportions @ topics * np.arange(1, 81)[:, None]
    plsi = PLSI(3, floor=1e-12).fit(convert(counts[:50]))
    order = dominant_topic(plsi.transform(counts[:3]))
    assert_close(plsi.topics_[order], torch.from_numpy(topics))
    assert_close(plsi.transform(convert(counts[50:]))[:, order], torch.from_numpy(proportions[50:]))


def test_plsi_takes_counts_over_a_large_vocabulary():
    rng = np.random.default_rng(0)
    n, p, length = 3000, 30_000, 30
    topic = np.arange(n) % 3
    words = rng.integers(50, size=(n, length)) * 200 + topic[:, None] * 10_000
    counts = scipy.sparse.coo_matrix((np.ones(n * length), (np.repeat(np.arange(n), length), words.ravel())), (n, p))
    labels = dominant_topic(as_embedding("plsi").fit(counts).transform(counts))
    assert sorted(labels[:3].tolist()) == [0, 1, 2]
    assert torch.equal(labels, labels[:3].repeat(n // 3))


def test_plsi_gives_positive_proportions_for_noisy_and_empty_rows():
    proportions, topics = admixture(100, 40)
    counts = np.vstack([np.random.default_rng(0).multinomial(10, proportions @ topics), np.zeros(40)])
    found = PLSI(3).fit(counts).transform(counts)
    assert found.min() > 0
    assert_close(found.sum(1), torch.ones(101, dtype=torch.float64))
    assert found[-1].tolist() == pytest.approx([1 / 3] * 3)


def test_clr_centres_the_logarithms():
    assert CLR().transform(np.exp([[1.0, 2.0, 6.0]]))[0].tolist() == pytest.approx([-2, -1, 3])


def test_a_chain_refits_only_what_was_unfitted():
    x = decaying(50, 6)
    first, second = PCA(4).fit(x), PCA(2)
    chain = Chain(first, second).fit(x[:10]).fit(x[10:])
    assert not second.fitted
    assert_close(chain.transform(x), PCA(2).fit(first.transform(x[10:])).transform(first.transform(x)))


@pytest.mark.parametrize("name", ["identity", "pca", "plsi"])
def test_state_round_trip(name):
    x = np.abs(decaying(40, 6))
    embedding = embedding_from_state(stored(as_embedding(name)), None)
    assert embedding.fitted == (name == "identity")
    embedding.fit(x)
    assert torch.equal(embedding_from_state(stored(embedding), None).transform(x), embedding.transform(x))


def test_a_users_transformer_must_be_passed_again_fitted():
    x = scipy.sparse.csr_matrix(decaying(40, 6))
    embedding = as_embedding(TruncatedSVD(2, random_state=0))
    assert not embedding.fitted
    state = stored(embedding.fit(x))
    assert as_embedding(embedding.code).fitted
    for own in (embedding, embedding.code):
        assert torch.equal(embedding_from_state(state, own).transform(x), embedding.transform(x))
    for own in (None, TruncatedSVD(2)):
        with pytest.raises(ValueError, match="embedding="):
            embedding_from_state(state, own)


def test_a_chain_stores_its_own_steps_around_a_users_function():
    x = decaying(40, 6)
    assert as_embedding(torch.tanh).fitted
    chain = Chain(torch.tanh, PCA(2)).fit(x)
    for own in (torch.tanh, Chain(torch.tanh, PCA(2))):
        assert torch.equal(embedding_from_state(stored(chain), own).transform(x), chain.transform(x))
    with pytest.raises(ValueError, match="pass it whole"):
        embedding_from_state(stored(Chain(torch.tanh, torch.sin)), torch.tanh)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_embedding("umap"), "embedding must be"),
        (lambda: as_embedding(PCA), "instance"),
        (lambda: as_embedding(lambda x: x[:1]).transform(np.eye(3)), "3 rows into 1"),
        (lambda: PCA(0), "rank"),
        (lambda: PCA().fit(np.zeros((0, 3))), "at least one row"),
        (lambda: PCA().fit(np.eye(3)).transform(np.eye(4)), "4 columns"),
        (lambda: PLSI(2).fit(-np.eye(3)), "counts or frequencies"),
        (lambda: PLSI(2).fit(np.ones((5, 3))), "rank 1"),
        (lambda: CLR().transform(np.eye(3)), "positive"),
        (lambda: Identity().transform([[np.nan]]), "nan"),
        (Chain, "one step"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_kmeans_finds_separate_blobs_far_from_the_origin():
    blob = torch.arange(200) % 4
    points = torch.from_numpy(decaying(200, 2)) + 30 * blob[:, None] + 1e9
    centres = kmeans(points, 4, np.random.default_rng(0))
    labels = nearest(points, centres)
    assert torch.equal(labels, labels[:4].repeat(50))
    assert_close(centres[labels[:4]], points.view(50, 4, 2).mean(0), atol=1e-5, rtol=0)


def test_kmeans_returns_one_centre_per_distinct_point_when_those_are_few():
    centres = kmeans(torch.tensor([[0.1], [0.7]], dtype=torch.float64).repeat(9, 1), 5, np.random.default_rng(0))
    assert sorted(centres[:, 0].tolist()) == [0.1, 0.7]
