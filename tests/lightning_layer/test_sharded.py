"""``fully_shard`` on two real CPU processes on loopback, whose calibration is that of the whole model."""

import torch

from tests.lightning_layer.fully_sharded import language_model
from tests.lightning_layer.modules import TEST, Module, fresh_sets
from tests.lightning_layer.test_distributed import run_on_two_ranks
from torch_speedcp import load_calibration


def test_ranks_with_unequal_numbers_of_batches(tmp_path):
    run_on_two_ranks("fully_sharded", tmp_path)
    for rank in range(2):
        seen, model = torch.load(tmp_path / f"rank{rank}.pt", weights_only=True), Module()
        model.load_state_dict(seen["weights"])
        wanted = fresh_sets(model).cutoff
        for name in ("fit", "three batches", "none for rank 1"):
            torch.testing.assert_close(seen[name], wanted, rtol=0, atol=1e-5)
        assert seen["coverage"] > 0.8
        for name in ("fit.pt", "sharded.ckpt"):
            load_calibration(model, tmp_path / name)
            torch.testing.assert_close(model.predict_set(TEST).cutoff, wanted, rtol=0, atol=1e-5)
        model, texts = language_model()
        load_calibration(model, tmp_path / f"texts{rank}.pt")
        assert torch.equal(model.predict_set(texts[2], randomize=False).mask, seen["texts"])
