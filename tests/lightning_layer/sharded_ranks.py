"""Run by test_distributed_rows.py, with a folder. Each rank writes the sets that it got from each kind of data."""

import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, head, trainer
from tests.lightning_layer.test_same_function import Replaying
from tests.model.toys import loader, untuned
from tests.sets import made
from torch_speedcp import ConformalHead


class Stream(IterableDataset):
    def __init__(self, rows, source=CALIBRATION):
        self.rows, self.source = rows, source

    def __iter__(self):
        return zip(*(part[self.rows[self.rows < len(part)]] for part in self.source), strict=True)


def guarantees():
    """By name: rows that every process makes alike, and the options."""
    torch.manual_seed(0)
    return {
        "each class": (made.labels(300), {"groups": "label", "score": "aps"}),
        "subjects": (made.numbers(300), {"subjects": lambda batch: (30 * batch[0][:, 1]).long(), "tails": (0.1, 0.1)}),
        "pixels": (made.images(60, 3, 4), {"calibrator": untuned()}),
        "multilabel": (made.flags(300), {"task": "multilabel"}),
        "learned": (
            made.numbers(300),
            {"score": "learned", "training_loader": loader(*made.numbers(500), shuffle=True)},
        ),
    }


def cutoffs_of(rows, options):
    ConformalHead(loader(*rows, batch_size=16), embed=lambda _, batch: batch[0], **options).calibrate(
        model := Replaying()
    )
    return model.predict_set(rows, randomize=False).cutoff


def main(folder):
    model, rows = Module(), loader(*(torch.cat(parts) for parts in zip(CALIBRATION, TRAINING, strict=True))).dataset
    training, held_out = (
        DataLoader(rows, 20, sampler=SubsetRandomSampler(range(*ends))) for ends in ((201, 401), (201,))
    )
    fitter = trainer(folder, ConformalHead("val_dataloader", calibrator=untuned()), strategy="ddp", devices=2)
    fitter.fit(model, training, held_out)
    rank, found = fitter.global_rank, {"a subset sampler": model.predict_set(TEST).cutoff}
    own = torch.arange(201)[:120] if rank == 0 else torch.arange(201)[120:]
    for name, batches in {
        "a stream of shards": DataLoader(Stream(own), 20),
        "a stream of everything": DataLoader(Stream(torch.randperm(201, generator=torch.manual_seed(rank))), 20),
        "a stream with nothing for rank 0": DataLoader(Stream(torch.arange(201 * rank)), 20),
        "a data set for each rank": loader(*(part[own] for part in CALIBRATION)),
        "a list for each rank": [tuple(part[own] for part in CALIBRATION)],
    }.items():
        ConformalHead(batches, calibrator=untuned()).calibrate(model)
        found[name] = model.predict_set(TEST).cutoff
    odd = loader(*(part[:7] for part in TEST), batch_size=3)  # Lightning pads the shares with the first row
    size = fitter.test(model, odd, verbose=False)[0]["test_set_size"]
    assert size == pytest.approx(float(model.predict_set(TEST[0][:7]).size.mean()))
    learned = ConformalHead([CALIBRATION], score="learned", training_loader=DataLoader(Stream(own, TRAINING), 20))
    learned.calibrate(model)
    assert "training rows: 200" in learned.summary()
    others = {name: cutoffs_of(*case) for name, case in guarantees().items()}
    torch.save({"weights": model.state_dict(), "rows": found, "guarantees": others}, folder / f"rank{rank}.pt")
    fitter.strategy.barrier()
    if rank == 0:  # the group is still there, and takes no part in this
        assert trainer(folder, head(), devices=1).test(Module(), loader(*TEST))[0]["test_coverage"] > 0.8


if __name__ == "__main__":
    main(Path(sys.argv[1]))
