"""Two strong methods that take ten lines each and no library. Each gets the calibration rows and the test outputs."""

import math

import torch
from torch import Tensor

N_BINS = 5
TUNING_SHARE = 0.3


def conformal_quantile(scores: Tensor, alpha: float) -> Tensor:
    rank = math.ceil((1 - alpha) * (len(scores) + 1))
    return scores.kthvalue(rank).values if rank <= len(scores) else scores.new_tensor(math.inf)


def binned_tails(output: Tensor, target: Tensor, test_output: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Bounds (m,) from split conformal on each tail of the signed error, within quantile bins of the prediction."""
    prediction, test_prediction = output.flatten().double(), test_output.flatten().double()
    error = target.flatten() - prediction
    # Fewer bins where a bin would have too few rows for a finite bound.
    n_bins = max(1, min(N_BINS, int(len(error) * alpha / 4)))
    edges = prediction.quantile(torch.linspace(0, 1, n_bins + 1).double())[1:-1]
    bins, test_bins = torch.bucketize(prediction, edges), torch.bucketize(test_prediction, edges)
    below = torch.stack([conformal_quantile(-error[bins == number], alpha / 2) for number in range(n_bins)])
    above = torch.stack([conformal_quantile(error[bins == number], alpha / 2) for number in range(n_bins)])
    return test_prediction - below[test_bins], test_prediction + above[test_bins]


def tempered_aps(logits: Tensor, labels: Tensor, test_logits: Tensor, alpha: float) -> Tensor:
    """A mask (m, n_classes): a temperature from some rows, then split conformal with randomised APS on the others."""
    n = round(TUNING_SHARE * len(labels))
    temperatures = torch.logspace(-1, 1.5, 100).tolist()
    temperature = min(temperatures, key=lambda t: torch.nn.functional.cross_entropy(logits[:n] / t, labels[:n]))
    ordered, order = (torch.cat([logits[n:], test_logits]).double() / temperature).softmax(1).sort(1, descending=True)
    scores = (ordered.cumsum(1) - torch.rand(len(ordered), 1) * ordered).gather(1, order.argsort(1))
    own, theirs = scores.tensor_split([len(labels) - n])
    return theirs <= conformal_quantile(own.gather(1, labels[n:, None])[:, 0], alpha)
