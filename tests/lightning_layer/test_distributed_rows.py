"""Two real CPU processes on loopback calibrate on the rows that one would."""

import pytest
import torch

from tests.lightning_layer.modules import Module, fresh_sets
from tests.lightning_layer.sharded_ranks import cutoffs_of, guarantees
from tests.lightning_layer.test_distributed import run_on_two_ranks


@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_each_kind_of_data_and_each_guarantee(tmp_path):
    run_on_two_ranks("sharded_ranks", tmp_path)
    alone = {name: cutoffs_of(*case) for name, case in guarantees().items()}
    for rank in range(2):
        seen, model = torch.load(tmp_path / f"rank{rank}.pt", weights_only=True), Module()
        model.load_state_dict(seen["weights"])
        torch.testing.assert_close(
            seen["rows"], dict.fromkeys(seen["rows"], fresh_sets(model).cutoff), rtol=0, atol=1e-5
        )
        torch.testing.assert_close(seen["guarantees"], alone, rtol=0, atol=1e-9)
