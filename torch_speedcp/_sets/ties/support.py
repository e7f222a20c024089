"""Finds out which values of a target repeat: whether it is a count, and where it has atoms.

An atom is a single value with a chance of its own, such as the zero of an amount of rain.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

#: An atom needs this many rows.
_LEAST_ROWS = 5
#: The share of the rows that an atom needs. A count needs more, since its band already gives each number a chance.
_LEAST_SHARE = 0.05
_LEAST_SHARE_OF_A_COUNT = 0.1
#: The share that suffices at either end of the range, where a floor or a ceiling piles values up.
_LEAST_SHARE_AT_AN_END = 0.01
#: Whole numbers whose mean error is larger than this, such as prices, hardly ever tie, and count as continuous.
_LARGEST_ERROR_OF_A_COUNT = 100.0


@dataclass(frozen=True)
class Support:
    """The values that one target takes: its sorted ``atoms`` (K,), and whether all its values are whole numbers.

    The atoms cut the line into 2K + 1 segments. Segment 2k + 1 is atom k, and segment 2k is the gap below that atom.
    """

    atoms: Tensor
    is_whole: bool

    @property
    def has_ties(self) -> bool:
        return self.is_whole or len(self.atoms) > 0

    @property
    def n_segments(self) -> int:
        return 2 * len(self.atoms) + 1

    def segments(self, values: Tensor) -> Tensor:
        """Return the number of the segment in which each of ``values`` lies."""
        values = values.contiguous()
        return torch.searchsorted(self.atoms, values) + torch.searchsorted(self.atoms, values, right=True)

    def for_the_band(self, target: Tensor, jitter: Tensor) -> Tensor:
        """Return ``target`` (n,) as a band should learn it, with NaN in the rows that would only mislead the band.

        The band describes the values between the atoms. A whole number y is spread over (y − ½, y + ½) by its uniform
        ``jitter``. Its atoms are part of that shape, except at the ends, where they may stand far apart from the rest.
        """
        if not self.is_whole:
            return target.masked_fill(torch.isin(target, self.atoms), torch.nan)
        known = target[~target.isnan()]
        is_at_an_end = torch.isin(target, torch.stack(known.aminmax())) if len(known) else target.isnan()
        return (target + jitter - 0.5).masked_fill(is_at_an_end & torch.isin(target, self.atoms), torch.nan)


def find_atoms(target: Tensor, is_whole: bool) -> Tensor:
    """Return the sorted values that are frequent enough in ``target`` (n,) to learn their chance. NaN is missing."""
    values, counts = target[~target.isnan()].unique(return_counts=True)
    if len(values) == 0:
        return values
    shares = counts / counts.sum()
    is_frequent = shares >= (_LEAST_SHARE_OF_A_COUNT if is_whole else _LEAST_SHARE)
    is_frequent[[0, -1]] = shares[[0, -1]] >= _LEAST_SHARE_AT_AN_END
    is_atom = is_frequent & (counts >= _LEAST_ROWS)
    if is_whole and values[0] == 0:
        # However rare its zeros are, this keeps a count's band from giving a chance to negative numbers.
        is_atom[0] = True
    return values[is_atom]


def is_a_count(target: Tensor, prediction: Tensor) -> bool:
    """Return whether ``target`` (n,) holds whole numbers that lie close enough together to tie. NaN is missing."""
    is_known = ~target.isnan()
    known = target[is_known]
    mean_error = (known - prediction[is_known]).abs().mean()
    return torch.equal(known, known.round()) and bool(mean_error <= _LARGEST_ERROR_OF_A_COUNT)
