"""The command line and the training set-up that the examples share."""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from readers.messages import DataError
from torch import Tensor

MIN_ROWS = 20


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def seed_number(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^32 - 1, not {text!r}")
    return int(text)


def argument_parser(description: str, *, epochs: int | None = None, splits: bool = True) -> argparse.ArgumentParser:
    """A parser with the shared options. `epochs` is the default of a script that trains a network."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for results (default: outputs/)")
    parser.add_argument("--seed", type=seed_number, default=0, help="seed of every random draw (default: 0)")
    if epochs is not None:
        parser.add_argument("--epochs", type=positive_int, default=epochs, help=f"training epochs (default: {epochs})")
    if splits:
        parser.add_argument("--splits", type=positive_int, default=30, help="splits of the held-out data (default: 30)")
        parser.add_argument("--peer-points", type=positive_int, help="also give conditionalconformal this many points")
    return parser


def run(main: Callable[[], None]) -> None:
    """Run a script with Lightning's hints silenced, and end with a plain message if its data is unusable."""
    for name in ("lightning.pytorch", "pytorch_lightning", "lightning.fabric", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*does not have many workers")  # the data is already in memory
    warnings.filterwarnings("ignore", message=".*LeafSpec")  # a deprecation inside Lightning
    try:
        main()
    except DataError as error:
        sys.exit(f"error: {error}")


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"error: cannot make the folder {path} ({error.strerror}). Choose another --output.")
    return path


def split_rows(n_rows: int, *, max_training: int | None = None) -> tuple[Tensor, Tensor]:
    """Shuffle the rows into a training half, of at most `max_training`, and the held-out rest."""
    if n_rows < MIN_ROWS:
        raise DataError(f"The data has {n_rows} usable rows, and this example needs at least {MIN_ROWS}.")
    n_training = min(n_rows // 2, max_training or n_rows)
    order = torch.randperm(n_rows)
    return order[:n_training], order[n_training:]


def one_cycle_adamw(model: L.LightningModule, *, peak_rate: float, weight_decay: float) -> OptimizerLRScheduler:
    """AdamW with a rate that falls to nearly zero, so that the last epoch is good without a validation set."""
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=weight_decay)
    n_steps = int(model.trainer.estimated_stepping_batches)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, peak_rate, total_steps=n_steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fit(
    model: L.LightningModule, loader: Iterable, epochs: int, *callbacks: L.Callback, quiet: bool = False
) -> L.Trainer:
    """Train on the CPU, write no files, and leave the model in evaluation mode."""
    trainer = L.Trainer(
        max_epochs=epochs,
        callbacks=list(callbacks),
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not quiet and sys.stdout.isatty(),
    )
    start = time.perf_counter()
    trainer.fit(model, loader)
    if not quiet:
        print(f"Trained for {epochs} epochs in {time.perf_counter() - start:.0f} s.")
    model.eval()
    return trainer
