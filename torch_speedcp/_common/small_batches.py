"""Applies torch's functions to a small batch without waking its thread pool.

Some of torch's functions share out even a few rows among its threads. Where several worker processes have the same
cores, such a call waits for threads that are not running, and takes far longer than the rest of a request. The thread
count is the user's to set, so we call the function on pieces that are too small to be shared out. The results are the
same to the last bit, which matters where a test point's score ties with a calibration score.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# torch shares out exp, log and the like from more than this many entries on, and a softmax from two rows on.
_ENTRIES_IN_A_PIECE = 2048
# A larger batch takes long enough that one wait for the threads does not count.
_MOST_ROWS = 256
_MOST_ENTRIES = 1 << 15


def elementwise(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Return ``function(values)``, for a function such as ``torch.exp`` that maps each entry by itself."""
    if not _ENTRIES_IN_A_PIECE < values.numel() <= _MOST_ENTRIES or torch.get_num_threads() == 1:
        return function(values)
    pieces = values.reshape(-1).split(_ENTRIES_IN_A_PIECE)
    return torch.cat([function(piece) for piece in pieces]).view(values.shape)


def log_softmax(logits: Tensor) -> Tensor:
    """Return the log-softmax of each row of ``logits`` (m, n_classes)."""
    if not 1 < logits.shape[0] <= _MOST_ROWS or logits.numel() > _MOST_ENTRIES or torch.get_num_threads() == 1:
        return logits.log_softmax(1)
    return torch.stack([row.log_softmax(0) for row in logits.unbind()])
