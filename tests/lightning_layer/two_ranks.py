"""Run by test_distributed.py, with a strategy and a folder. Each rank writes what it saw."""

import atexit
import sys
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, trainer
from tests.model.toys import loader
from torch_speedcp import ConformalHead


class Counting(TensorDataset):
    reads, broken = 0, False

    def __getitem__(self, index):
        self.reads += 1
        if self.broken:
            raise OSError("the disk is gone")
        return super().__getitem__(index)


def note_an_ended_group(folder):
    if not torch.distributed.is_initialized():
        (folder / "group ended").touch()


def main(strategy, folder):
    atexit.register(note_an_ended_group, folder)  # the first to be registered is the last to run
    model, best = Module(), ModelCheckpoint(folder, "best", monitor="val_loss")
    fitter = trainer(folder, ConformalHead(loader(*CALIBRATION, batch_size=20)), best, strategy=strategy, devices=2)
    fitter.fit(model, loader(*TRAINING), loader(*TEST))
    if strategy == "ddp_spawn":
        torch.save(model.state_dict(), folder / "final.pt")
        return
    seen = {"weights": model.state_dict(), "summary": model.predict_set.summary()}
    seen |= {"fixed": model.predict_set(TEST, randomize=False).cutoff, "drawn": model.predict_set(TEST).cutoff}
    seen["logged"] = fitter.test(model, loader(*TEST), verbose=False)[0]["test_coverage"]

    rows = Counting(*CALIBRATION)
    ConformalHead(DataLoader(rows, 20, sampler=DistributedSampler(rows))).calibrate(model)
    seen |= {"reads": rows.reads, "padded": model.predict_set(TEST, randomize=False).cutoff}
    rows.broken = fitter.global_rank == 1
    try:
        ConformalHead(DataLoader(rows, 20)).calibrate(model)
    except (OSError, RuntimeError) as error:
        seen["error"] = str(error)
    torch.save(seen, folder / f"rank{fitter.global_rank}.pt")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
