"""Time and memory for a language model's vocabulary:  python -m benchmarks.vocabulary [number of texts] [score ...]

It needs the language extra, and downloads distilgpt2. The texts are pieces of Python's language reference.
"""

import sys
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.common import peak_gib, seconds
from torch_speedcp import ConformalHead

NAME, LENGTH, BATCH_SIZE, N_TEST = "distilbert/distilgpt2", 32, 20, 60


def batches_of(ids: torch.Tensor) -> list[dict[str, torch.Tensor]]:
    return [{"input_ids": each, "labels": each} for each in ids.split(BATCH_SIZE)]


@torch.no_grad()
def main(n_texts: int, scores: list[str]) -> None:
    tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForCausalLM.from_pretrained(NAME)
    tokens = tokenizer(" ".join(" ".join(topics.values()).split()), verbose=False)["input_ids"]
    ids = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    held_out, test = map(batches_of, ids[torch.randperm(len(ids))[: n_texts + N_TEST]].split([n_texts, N_TEST]))

    def bare() -> None:
        for batch in test:
            model(batch["input_ids"])

    def sets() -> float:
        return sum(int(model.predict_set(batch).covers(batch["labels"]).sum()) for batch in test)

    bare()
    own = peak_gib()
    print(f"{n_texts:,} texts of {LENGTH} tokens. The model's own passes take {own:.2f} GiB at their peak.")
    for score in scores:
        head = ConformalHead(held_out, score=score, progress=False)
        before, calibrating, after = seconds(bare, lambda head=head: head.calibrate(model), bare, repeats=1)
        passes, memory = calibrating / (before + after) * 2 * N_TEST / n_texts, peak_gib() - own
        alone, with_sets = seconds(bare, sets, repeats=3)
        print(
            f"{score:8} calibrating {passes:.2f} bare passes, peak so far +{memory:.2f} GiB; "
            f"sets {with_sets / alone:.2f} bare passes, coverage {sets() / N_TEST / (LENGTH - 1):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    main(int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:] or ["lac", "aps", "raps", "learned"])
