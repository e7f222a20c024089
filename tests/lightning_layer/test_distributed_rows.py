"""Two real CPU processes on loopback calibrate on the rows that one would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.lightning_layer.modules import Module, fresh_sets
from tests.lightning_layer.sharded_ranks import cutoffs_of, guarantees


@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_each_kind_of_data_and_each_guarantee(tmp_path):
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, "-m", "tests.lightning_layer.sharded_ranks", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=240)
    alone = {name: cutoffs_of(*case) for name, case in guarantees().items()}
    for rank in range(2):
        seen, model = torch.load(tmp_path / f"rank{rank}.pt", weights_only=True), Module()
        model.load_state_dict(seen["weights"])
        torch.testing.assert_close(
            seen["rows"], dict.fromkeys(seen["rows"], fresh_sets(model).cutoff), rtol=0, atol=1e-5
        )
        torch.testing.assert_close(seen["guarantees"], alone, rtol=0, atol=1e-9)
