"""The feedback that gives the long-run guarantee.

A group's debt is D = Σ(miss − α) over the sets that were issued for its rows. Its cutoffs are moved by about gain·D.
All other corrections are bounded if the scores are. So a large debt gives sets that hold any score, after which it can
only grow by the rows whose targets are still to come. Likewise a large credit gives empty sets. Hence |D| is bounded,
and the share of misses among T rows is within C/T of α.

Where groups overlap, a row is moved by the mean debt of its groups and of all rows. A row then changes Σ D² by about
twice that sum of debts times (miss − α), which is never large and positive. So each D grows at most as √T.

A group's *lag* is how many of its rows get their sets before feedback can act: those of a batch, and those whose
targets come late. A longer lag gets a lower gain, or the feedback would overshoot.
"""

from __future__ import annotations

import numpy as np

from torch_speedcp._calibrators.online.groups import Flags, Integers, Records
from torch_speedcp._solver.arrays import Floats

#: The gain is the smaller of _GAIN and _MOVE_PER_LAG / lag.
_GAIN = 0.02
_MOVE_PER_LAG = 0.4
#: Feedback that comes late overshoots, so each row of delay counts so many times in the lag.
_DELAY_FACTOR = 4.0
#: A long lag fades over this many times its own length. The gain must not rise before the debt of that time is repaid.
_LAGS_REMEMBERED = 20.0
#: The most that a group can save while its sets cannot shrink, in misses.
_LARGEST_SAVINGS = 5.0
#: The most by which other groups can move a cutoff.
_LARGEST_COMMON_MOVE = 0.7

FIELDS = [("debt", np.float64), ("lag", np.float64)]


def feedback(debts: Floats, gains: Floats) -> Floats:
    """Return how far ``debts`` move a cutoff. The cube is slight in ordinary use, and keeps the bound on D small."""
    moves = gains * debts
    return moves + moves**3


def gain(records: Records) -> Floats:
    """Return how far one miss of debt moves a cutoff."""
    return _MOVE_PER_LAG / np.maximum(records["lag"], _MOVE_PER_LAG / _GAIN)


def common_move(debts: Floats, overall_gain: float) -> float:
    """Return the move that all groups share, so that drift in all of them is noticed sooner than each could alone.

    This is a median of means. The groups are divided into three parts, and three times the median of the parts' debts
    stands for the total. One group affects only its own part, so it cannot move the other groups.
    """
    hands = np.bincount(np.arange(len(debts)) % 3, debts, minlength=3)
    move = 3 * sorted(hands)[1] * overall_gain
    return float(min(max(move, -_LARGEST_COMMON_MOVE), _LARGEST_COMMON_MOVE))


def book(records: Records, excess: Floats, sizes: Integers, in_flight: Floats, cannot_shrink: Flags) -> None:
    """Add each group's ``excess`` of misses to its debt, in place.

    A group has ``sizes`` rows here, and ``in_flight`` that were predicted without knowing these targets. If some of
    its sets ``cannot_shrink``, it may go on covering more than it must. That credit is dropped, since it could only
    be spent on misses elsewhere.
    """
    least = np.where(cannot_shrink, np.minimum(records["debt"], -_LARGEST_SAVINGS), -np.inf)
    records["debt"] = np.maximum(records["debt"] + excess, least)
    lag = sizes + _DELAY_FACTOR * (in_flight - sizes)
    remembered = records["lag"] * np.exp(-sizes / _LAGS_REMEMBERED / np.maximum(records["lag"], 1))
    records["lag"] = np.maximum(lag, remembered)
