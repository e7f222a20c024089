"""Sets for the next token from distilgpt2, calibrated on sentences of Python's language reference.

It needs the `language` extra, and downloads the model (350 MB) from huggingface.co.
"""

import torch
from common import argument_parser, positive_int, run
from readers.manual import sentences
from readers.messages import DataError
from rivals import conformal_quantile
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_speedcp import ConformalHead

ALPHA, LENGTH, BATCH_SIZE, WORDS_SHOWN = 0.1, 16, 20, 8
PROMPTS = ["The exception is raised if and only", "The list can be sorted in ascending or", "The function returns a"]


def probabilities(model: nn.Module, ids: Tensor) -> Tensor:
    """Of each next token, (rows, LENGTH − 1, vocabulary)."""
    return model(ids).logits[:, :-1].softmax(-1)


def top_p(probability: Tensor) -> Tensor:
    """The likeliest tokens that together have 1 − α of the model's own probability."""
    ordered = probability.sort(descending=True).values
    last = (ordered.cumsum(-1) < 1 - ALPHA).sum(-1, keepdim=True)
    return probability >= ordered.gather(-1, last)


def compare(model: nn.Module, held_out: Tensor, test: Tensor) -> None:
    own = [probabilities(model, ids).gather(2, ids[:, 1:, None]) for ids in held_out.split(BATCH_SIZE)]
    threshold = -conformal_quantile(-torch.cat(own).flatten(), ALPHA)
    entropies, outcomes = [], {}
    for ids in test.split(BATCH_SIZE):
        probability = probabilities(model, ids)
        entropies.append(torch.special.entr(probability).sum(-1).flatten())
        masks = {
            "SpeedCP": model.predict_set(input_ids=ids).mask[:, :-1],
            "Split conformal": probability >= threshold,
            "Top-p": top_p(probability),
        }
        for name, mask in masks.items():
            covered = mask.gather(2, ids[:, 1:, None]).flatten()
            outcomes.setdefault(name, []).append(torch.stack([covered, mask.sum(-1).flatten()]).float())
    easy, _, hard = torch.cat(entropies).argsort().tensor_split(3)
    print(f"\nCoverage (median size) of the next token, where {1 - ALPHA:.0%} is wanted.")
    print("Easy and hard are the thirds of the positions with the least and the most entropy.\n")
    print(f"{'':16}{'all':>16}{'easy':>16}{'hard':>16}")
    for name, parts in outcomes.items():
        covered, size = torch.cat(parts, 1)
        cells = [f"{covered[rows].mean():.3f} ({size[rows].median():,.0f})" for rows in (slice(None), easy, hard)]
        print(f"{name:16}" + "".join(f"{cell:>16}" for cell in cells))


@torch.no_grad()
def main() -> None:
    parser = argument_parser(__doc__, splits=False)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a causal language model's name or folder")
    parser.add_argument("--texts", type=positive_int, default=400, help="sentences that calibrate (default: 400)")
    parser.add_argument("--prompt", action="append", help="a text to continue; may be repeated")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    tokenizer, model = AutoTokenizer.from_pretrained(options.model), AutoModelForCausalLM.from_pretrained(options.model)

    ids = torch.tensor([each[:LENGTH] for each in tokenizer(sentences())["input_ids"] if len(each) >= LENGTH])
    if not 20 <= options.texts <= len(ids) * 2 // 3:
        raise DataError(f"--texts must be from 20 to {len(ids) * 2 // 3}.")
    held_out, test = ids[torch.randperm(len(ids))[: options.texts * 3 // 2]].tensor_split([options.texts])
    batches = [{"input_ids": each, "labels": each} for each in held_out.split(BATCH_SIZE)]
    ConformalHead(batches, alpha=ALPHA, allow_empty=False, seed=options.seed).calibrate(model)

    for prompt in options.prompt or PROMPTS:
        sets = model.predict_set(**tokenizer(prompt, return_tensors="pt"))
        size = int(sets.size[0, -1])  # the last position's set is for the token to come
        words = [tokenizer.decode(each) for each in sets.scores[0, -1].argsort()[: min(size, WORDS_SHOWN)]]
        print(f"{prompt} … {size:,} token(s): {', '.join(map(repr, words))}{', …' * (size > WORDS_SHOWN)}")
    compare(model, held_out, test)


if __name__ == "__main__":
    run(main)
