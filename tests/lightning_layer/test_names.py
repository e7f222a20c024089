"""Names of classes and groups in a model's batches: through a Trainer, a checkpoint, the test log and two ranks."""

import socket
import warnings
from datetime import timedelta

import lightning.pytorch as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_speedcp import CalibrationWarning, ConformalHead, load_calibration, metrics, save_calibration

ANIMALS = ["dog", "cat", "bird"]


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.net = nn.Linear(3, 3)

    def forward(self, x):
        return 3 * self.net(x)

    def training_step(self, batch):
        return 0 * self(batch["x"]).sum()

    def test_step(self, batch):
        pass

    def predict_step(self, batch):
        return self.predict_set(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def samples(n, named=True):
    """The first half of the samples is from the north."""
    model = Classifier()
    x = torch.randn(n, 3)
    labels = model(x).softmax(1).multinomial(1)[:, 0].tolist()
    regions = [int(row >= n // 2) for row in range(n)]
    if named:
        labels, regions = [ANIMALS[label] for label in labels], [["north", "south"][region] for region in regions]
    return [{"x": row, "label": label, "region": region} for row, label, region in zip(x, labels, regions, strict=True)]


def loader(n, named=True):
    return DataLoader(samples(n, named), batch_size=100)


def region_of(batch):
    return batch["region"]


def test_names_give_the_sets_that_numbers_give_also_after_a_load(tmp_path):
    numbered, named, loaded = Classifier(), Classifier(), Classifier()
    ConformalHead(loader(400, named=False), groups=region_of).calibrate(numbered)
    head = ConformalHead(loader(400), groups=region_of, classes=ANIMALS)
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        L.Trainer(max_epochs=1, callbacks=[head], barebones=True).fit(named, loader(100))
    save_calibration(named, tmp_path / "calibration.pt")
    load_calibration(loaded, tmp_path / "calibration.pt", groups=region_of)

    batch, numbered_batch = next(iter(loader(100))), next(iter(loader(100, named=False)))
    sets, expected = loaded.predict_set(batch), numbered.predict_set(numbered_batch)
    assert sets.names == [[ANIMALS[label] for label in row] for row in expected.labels]
    assert torch.equal(sets.covers(batch["label"]), expected.covers(numbered_batch["label"]))
    direct = loaded.predict_set(batch["x"], groups=batch["region"], randomize=False)
    assert direct.names == named.predict_set(batch, randomize=False).names
    assert loaded.predict_set(loader(100)).to_frame()["prediction"].isin(ANIMALS).all()
    assert sorted(loaded.predict_set.update(batch).group_coverage) == ["north", "south"]
    by_group = head.compare(named, loader(200)).to_frame(by_group=True)
    assert list(by_group.loc["split conformal"].index) == ["north", "south"]


def test_the_test_log_and_a_comparison_name_the_classes():
    model = Classifier()
    pairs = DataLoader([(sample["x"], sample["label"]) for sample in samples(400)], batch_size=100)
    head = ConformalHead(pairs, groups="label", classes=ANIMALS)
    head.calibrate(model)
    test = DataLoader([(sample["x"], sample["label"]) for sample in samples(300)], batch_size=100)
    trainer = L.Trainer(callbacks=[head], logger=False, enable_progress_bar=False)
    assert {f"test_coverage_class_{name}" for name in ANIMALS} < trainer.test(model, test, verbose=False)[0].keys()
    assert trainer.predict(model, test)[0].classes == ANIMALS
    assert list(head.compare(model, test).to_frame(by_group=True).loc["split conformal"].index) == ANIMALS


def test_names_without_classes_and_transposed_names_are_refused():
    with pytest.raises(ValueError, match=r"classes=\["):
        ConformalHead(loader(100)).calibrate(Classifier())
    sentences = DataLoader([(torch.randn(2, 3), ["dog", "cat"])] * 10, batch_size=2)
    with pytest.raises(ValueError, match="collate_fn"):
        ConformalHead(sentences, classes=ANIMALS).calibrate(Classifier())


def run_rank(rank, folder):
    """Each rank reads one of the two batches, and so sees only one of the two regions."""
    torch.distributed.init_process_group(
        "gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    try:
        model = Classifier()
        ConformalHead(loader(200), groups=region_of, classes=ANIMALS).calibrate(model)
        batch = list(loader(200))[rank]
        sets = model.predict_set(batch, randomize=False)
        metric = metrics.GroupCoverage()
        metric.update(sets, batch["label"], [f"site {rank}"] * 100)
        torch.save({"sets": sets, "keys": list(metric.compute())}, folder / f"{rank}.pt")
    finally:
        torch.distributed.destroy_process_group()


def test_ranks_that_see_different_names_agree_with_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))
    # This process is rank 1, which saves importing torch a third time.
    rank_zero = torch.multiprocessing.spawn(run_rank, args=(tmp_path,), nprocs=1, join=False, daemon=True)
    run_rank(1, tmp_path)
    rank_zero.join()
    model = Classifier()
    ConformalHead(loader(200), groups=region_of, classes=ANIMALS).calibrate(model)
    for rank, batch in enumerate(loader(200)):
        stored = torch.load(tmp_path / f"{rank}.pt")
        assert stored["sets"].names == model.predict_set(batch, randomize=False).names
        assert stored["keys"][-2:] == ["coverage_group_site 0", "coverage_group_site 1"]
