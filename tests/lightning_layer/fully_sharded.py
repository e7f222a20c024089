"""Run by test_sharded.py, with a folder: two ranks calibrate under ``fully_shard``, with a Trainer and by hand."""

import sys
from pathlib import Path

import pytest
import torch
import transformers as T
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, head, trainer
from tests.model.test_language import SMALL, padded
from tests.model.toys import loader, untuned
from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration


def shard(root, layers, mesh):
    for layer in (*layers, root):
        fully_shard(layer, mesh=mesh)
    return root


class Sharded(Module):
    def test_step(self, batch):
        self(batch[0])

    def configure_model(self):
        if not hasattr(self.net, "reshard"):
            shard(self.net, [self.net[0]], self.device_mesh["data_parallel"])


def language_model():
    torch.manual_seed(0)
    texts = [padded(torch.randint(20, (20, length))) for length in (2, 5, 7, 4, 6)]
    return T.LlamaForCausalLM(T.LlamaConfig(**SMALL)), texts


def main(folder):
    strategy, model = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1), Sharded()
    fitter = trainer(folder, head(), strategy=strategy, devices=2, enable_checkpointing=False)
    fitter.fit(model, loader(*TRAINING))
    rank, found = fitter.global_rank, {"fit": model.predict_set(TEST).cutoff}
    found["coverage"] = fitter.test(model, loader(*TEST), verbose=False)[0]["test_coverage"]
    found["weights"] = get_model_state_dict(model, options=StateDictOptions(full_state_dict=True))
    fitter.save_checkpoint(folder / "sharded.ckpt")
    uneven = [(TEST[0][:9], TEST[1][:9])] * (1 + 2 * rank)
    assert len(fitter.predict(model, DataLoader(uneven, None, sampler=DistributedSampler(uneven, 1, 0)))) == len(uneven)
    assert fitter.test(model, DataLoader(uneven, None, sampler=DistributedSampler(uneven, 1, 0)), verbose=False)[0]
    if rank == 0:
        save_calibration(model, folder / "fit.pt")

    rows = loader(*CALIBRATION, batch_size=70)
    x, y = (part.split([201, 0])[rank] for part in CALIBRATION)
    for name, batches in {"three batches": rows, "none for rank 1": list(loader(x, y))}.items():
        ConformalHead(batches, calibrator=untuned()).calibrate(model)
        found[name] = model.predict_set(TEST).cutoff
    with pytest.raises(ValueError, match="one target for each"):
        ConformalHead([CALIBRATION, (TEST[0], TEST[1][rank:])]).calibrate(model)

    model, texts = language_model()
    shard(model, model.model.layers, init_device_mesh("cpu", (2,)))
    ConformalHead([texts[:1], texts[1:]][rank]).calibrate(model)
    found["texts"] = model.predict_set(texts[2], randomize=False).mask
    save_calibration(model, folder / f"texts{rank}.pt")
    load_calibration(model, folder / f"texts{rank}.pt")
    assert torch.equal(model.predict_set(texts[2], randomize=False).mask, found["texts"])
    with torch.no_grad():
        model.lm_head.weight.mul_(2)
    with pytest.raises(StaleCalibrationError):
        model.predict_set(texts[2])
    torch.save(found, folder / f"rank{rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
