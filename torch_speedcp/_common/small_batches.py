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

# These are the most entries that stay on the calling thread. torch hands exp to MKL, which has the lower limit.
_EXP_PIECE = 99
_LOG1P_PIECE = 2048
# A larger batch takes long enough that one wait for the threads does not count.
_MOST_ROWS = 256
_MOST_ENTRIES = 1 << 15


def exp(values: Tensor) -> Tensor:
    """Return ``values.exp()``."""
    return _in_pieces(torch.exp, values, _EXP_PIECE)


def log1p(values: Tensor) -> Tensor:
    """Return ``values.log1p()``."""
    return _in_pieces(torch.log1p, values, _LOG1P_PIECE)


def log_softmax(logits: Tensor) -> Tensor:
    """Return the log-softmax of each row of ``logits`` (m, n_classes). torch shares that out from two rows on."""
    if logits.shape[0] > 1 and _is_small_and_threaded(logits):
        return torch.stack([row.log_softmax(0) for row in logits.unbind()])
    return logits.log_softmax(1)


def _in_pieces(function: Callable[[Tensor], Tensor], values: Tensor, piece_size: int) -> Tensor:
    """Apply a ``function`` that maps each entry by itself to ``values`` (m, ·)."""
    if values.numel() > piece_size and _is_small_and_threaded(values):
        return torch.cat([function(piece) for piece in values.reshape(-1).split(piece_size)]).view(values.shape)
    return function(values)


def _is_small_and_threaded(values: Tensor) -> bool:
    return torch.get_num_threads() > 1 and values.shape[0] <= _MOST_ROWS and values.numel() <= _MOST_ENTRIES
