import pickle
import socket
from datetime import timedelta

import pytest
import torch
from torch.testing import assert_close
from torchmetrics import MetricCollection

from tests.lightning_layer.made_results import intervals, regression
from torch_speedcp import metrics

N_ROWS = 301
SHARES = {"uneven": [slice(250, None), slice(250)], "one rank idle": [None, slice(None)]}


def everything():
    """All metrics that take intervals."""
    return MetricCollection([getattr(metrics, name)() for name in metrics.__all__ if name not in ("CRPS", "Recall")])


def feed(method, rows=slice(None)):
    result, target, groups = regression(N_ROWS, rows)
    return method(result, target, groups=groups, latent=result.latent[:, :1])


@pytest.fixture(scope="module")
def expected():
    collection = everything()
    feed(collection.update)
    return collection.compute()


def test_a_collection_routes_keywords_and_keeps_every_key(expected):
    result, target, groups = regression(N_ROWS)
    alone = {
        **metrics.SetSize()(result),
        **metrics.GroupCoverage()(result, target, groups),
        **metrics.CellCoverage()(result, target, result.latent[:, :1]),
        **metrics.SizeStratifiedCoverage()(result, target),
        "Coverage": metrics.Coverage()(result, target),
        "IntervalScore": metrics.IntervalScore()(result, target),
        "WorstSlabCoverage": metrics.WorstSlabCoverage()(result, target, result.latent[:, :1]),
    }
    assert_close(expected, alone)


@pytest.mark.parametrize("method", ["update", "forward"])
def test_batching_casting_and_pickling_change_nothing(expected, method):
    collection = everything()
    feed(collection.update, slice(7))
    collection.reset()
    for rows in (slice(100, None), slice(0), slice(1), slice(1, 100)):
        feed(getattr(collection, method), rows)
        collection = pickle.loads(pickle.dumps(torch.nn.Sequential(collection).to(torch.bfloat16)))[0]
    assert_close(collection.compute(), expected, rtol=1e-12, atol=0)


def test_twins_that_agree_on_the_first_batch_stay_apart():
    twins = MetricCollection(
        {
            "all": metrics.Coverage(),
            "some": metrics.Coverage(ignore_index=2),
            "lax": metrics.IntervalScore(alpha=0.5),
            "strict": metrics.IntervalScore(alpha=0.25),
            "groups": metrics.GroupCoverage(),
            "some_groups": metrics.GroupCoverage(ignore_index=2),
        }
    )
    for target in (0.5, 2):
        twins.update(intervals([0], [1]), [target], groups=[0])
    values = twins.compute()
    assert [values[name] for name in ("all", "some", "lax", "strict")] == [0.5, 1, 3, 5]
    assert [values[f"{name}_worst_group_coverage"] for name in ("groups", "some_groups")] == [0.5, 1]


def test_no_rows_give_nan():
    assert all(value.isnan() for value in feed(everything(), slice(0)).values())


def run_rank(rank, folder):
    torch.distributed.init_process_group(
        "gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    try:
        values = {}
        for name, shares in SHARES.items():
            collection = everything().to(torch.bfloat16)
            if shares[rank] is not None:
                feed(collection.update, shares[rank])
            values[name] = collection.compute()
        torch.save(values, folder / f"{rank}.pt")
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore:.*called before the ``update``")
def test_two_processes_agree_with_one(expected, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))
    # This process is rank 1, which saves importing torch a third time.
    rank_zero = torch.multiprocessing.spawn(run_rank, args=(tmp_path,), nprocs=1, join=False, daemon=True)
    run_rank(1, tmp_path)
    rank_zero.join()
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), dict.fromkeys(SHARES, expected), rtol=1e-12, atol=0)
