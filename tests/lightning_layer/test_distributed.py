"""Two real CPU processes on loopback, and 201 calibration rows."""

import os
import subprocess
import sys
from pathlib import Path

import torch

from tests.lightning_layer.modules import CALIBRATION, TEST, Module
from tests.model.toys import loader
from torch_speedcp import ConformalHead, load_calibration


def run_on_two_ranks(script, *arguments):
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, "-m", f"tests.lightning_layer.{script}", *arguments]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=240)


def assert_as_in_one_process(weights, cutoffs):
    model = Module()
    model.load_state_dict(weights)
    ConformalHead(loader(*CALIBRATION, batch_size=20)).calibrate(model)
    torch.testing.assert_close(cutoffs, model.predict_set(TEST, randomize=False).cutoff, rtol=0, atol=1e-9)


def assert_file_is_calibrated(model, path):
    load_calibration(model, path)
    assert_as_in_one_process(model.state_dict(), model.predict_set(TEST, randomize=False).cutoff)


def test_ddp(tmp_path):
    run_on_two_ranks("two_ranks", "ddp", tmp_path)
    first, second = ranks = [torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in range(2)]
    for seen in ranks:
        assert "141 to calibrate, 60 to tune" in seen["summary"]
        assert_as_in_one_process(first["weights"], seen["fixed"])
        assert_as_in_one_process(first["weights"], seen["padded"])
        assert "the disk is gone" in seen["error"]
    assert first["reads"] + second["reads"] == 201 + 20  # rank 0 reads one batch twice, to see the model's form
    assert min(first["reads"], second["reads"]) == 100
    assert not torch.allclose(first["drawn"], second["drawn"])
    assert first["logged"] == second["logged"] > 0.8
    assert (tmp_path / "group ended").exists()
    best = tmp_path / "best.ckpt"
    assert_file_is_calibrated(Module.load_from_checkpoint(best, weights_only=True), best)


def test_ddp_spawn(tmp_path):
    run_on_two_ranks("two_ranks", "ddp_spawn", tmp_path)
    best, final = tmp_path / "best.ckpt", Module()
    assert_file_is_calibrated(Module.load_from_checkpoint(best, weights_only=True), best)
    final.load_state_dict(torch.load(tmp_path / "final.pt", weights_only=True))
    assert_file_is_calibrated(final, tmp_path / "calibration.pt")
