"""Results on a device are indexed, joined and tabulated, and a ``predict_step`` can return them."""

import lightning.pytorch as L
import pytest
import torch
from torch.utils.data import DataLoader

from tests import fake_device
from tests.sets.test_results import KINDS, issued
from torch_speedcp import ConformalHead, Intervals


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_stays_on_its_device(kind):
    on_cpu, target = issued(kind)
    sets = on_cpu.to(fake_device.DEVICE)
    chosen = torch.arange(len(sets)) < 2
    joined = type(sets).cat([sets[chosen.to(fake_device.DEVICE)], on_cpu[2], sets[3:]])
    assert joined.size.device == fake_device.DEVICE
    assert torch.equal(joined.covers(target).cpu(), on_cpu.covers(target))
    assert len(joined.to_frame()) == len(on_cpu.to_frame())
    if isinstance(sets, Intervals):
        assert torch.equal(sets.transformed(torch.exp).covers(target.exp()).cpu(), on_cpu.covers(target))
    else:
        assert joined.names == on_cpu.labels


class Returning(L.LightningModule):
    def predict_step(self, rows):
        return {kind: issued(kind)[0].to(rows.device)[rows] for kind in KINDS}


def test_a_predict_step_returns_results():
    expected = {kind: issued(kind) for kind in KINDS}
    trainer = L.Trainer(barebones=True, **fake_device.lightning())
    batches = trainer.predict(Returning(), DataLoader(range(6), batch_size=4))
    for kind, (sets, target) in expected.items():
        joined = type(sets).cat([batch[kind] for batch in batches])
        assert torch.equal(joined.covers(target), sets.covers(target))


def test_a_comparison_with_names_gives_what_it_gives_on_the_cpu():
    model = torch.nn.Linear(3, 3)
    x = 4 * torch.randn(600, 3)
    names = [["dog", "cat", "bird"][label] for label in model(x).softmax(1).multinomial(1)]
    head = ConformalHead([(x[:300], names[:300])], classes=["dog", "cat", "bird"])

    def table():
        return head.compare(model, [(x[300:], names[300:])], groups=lambda batch: batch[0][:, 0] > 0).to_frame()

    on_cpu = table()
    model.to(fake_device.DEVICE)
    assert table().equals(on_cpu)
