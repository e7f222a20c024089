"""Each group's level: the running 1 − α quantile of how far its scores lie from the calibration's cutoffs.

Four estimates run side by side, from a very slow one to a very fast one, and the level is their weighted mean. While
nothing drifts the slow one has nearly all the weight, so following costs little. After a jump the fast one takes over.

An estimate q moves by step·(miss − α) for each row, where a miss is a residual above q. That is gradient descent on
the pinball loss. For a batch we take the implicit step, which counts the misses at the new q:

    q_new = q + step·(#{residuals > q_new} − α·n).

It never passes the batch's own quantile, however large the batch is, and does not depend on the order of the rows.
An estimate moves by its own misses and not by those of the issued sets, so late targets cannot make it swing.
"""

from __future__ import annotations

import numpy as np

from torch_speedcp._calibrators.online.evidence import pinball, weights_of, with_losses
from torch_speedcp._calibrators.online.groups import Members, Records
from torch_speedcp._solver.arrays import Floats

#: The step of each estimate. Every step is raised to at least 0.3/(α·rows so far), so the first estimate tends to the
#: quantile of all rows.
STEPS = np.array([0.0, 0.02, 0.08, 0.32])
_AVERAGING_STEP = 0.3
#: Rows that are predicted before any of their targets is known share their luck, such as a day's weather. All of
#: them together count as no more rows than would hold this many misses.
_MISSES_AT_ONCE = 1.5
#: Steps and memories are made for this α. A smaller one has fewer misses to learn from, and so takes more rows.
_USUAL_ALPHA = 0.1

#: ``n_rows`` includes the calibration's rows. The ``forecasts`` are the estimates as they were at ``forecast_time``.
FIELDS = [
    ("n_rows", np.float64),
    ("estimates", np.float64, len(STEPS)),
    ("evidence", np.float64, len(STEPS)),
    ("forecasts", np.float64, len(STEPS)),
    ("forecast_time", np.float64),
]


def levels_of(records: Records) -> Floats:
    """Return each group's level, (g,)."""
    return (weights_of(records["evidence"]) * records["estimates"]).sum(1)


def renew_forecasts(records: Records, time: float, delay: int) -> None:
    """Copy the estimates into the forecasts, in place, where those are older than twice the ``delay``.

    ``time`` and ``delay`` are counts of rows. The forecasts thus stay about as old as the sets that are now judged.

    Evidence must come from what was known when the sets were issued. In hindsight, the fastest estimate would get
    credit for following a change that was over before its sets came out, or for following the order of sorted rows.
    """
    is_due = time - records["forecast_time"] > 2 * delay
    records["forecasts"][is_due] = records["estimates"][is_due]
    records["forecast_time"][is_due] = time


def learn_levels(records: Records, members: Members, residuals: Floats, alpha: Floats, in_flight: Floats) -> None:
    """Move the groups' ``records`` in place, by the ``residuals`` (m,) of their rows.

    ``alpha`` (g,) is each group's miscoverage. ``in_flight`` (g,) counts its rows that were predicted without
    knowing these targets.
    """
    sizes = members.sizes
    pace = np.minimum(alpha, _USUAL_ALPHA)
    weight = np.minimum(1, _MISSES_AT_ONCE / pace / in_flight)[:, None]
    values = residuals[members.rows]

    losses = np.zeros_like(records["estimates"])
    np.add.at(
        losses,
        members.slots,
        pinball(values[:, None] - records["forecasts"][members.slots], alpha[members.slots, None]),
    )
    n_counted = weight * (sizes * pace / _USUAL_ALPHA)[:, None]
    records["evidence"] = with_losses(records["evidence"], weight * losses, n_counted)

    is_first = records["n_rows"] == 0
    records["n_rows"] += sizes
    steps = np.maximum(weight * STEPS, (_AVERAGING_STEP / pace / records["n_rows"])[:, None])
    steps[is_first] = 1e6  # nothing is known of a new group, so it goes all the way to its first rows' quantile
    records["estimates"] = _implicit_step(records["estimates"], steps, members, values, alpha * sizes)


def _implicit_step(estimates: Floats, steps: Floats, members: Members, values: Floats, allowed: Floats) -> Floats:
    """Solve q = estimate + step·(#{values > q} − allowed) for each group and estimate, (g, k).

    With the values in falling order, q is the largest over j of min(the j-th value, the right side for j misses).
    """
    n_misses = members.ranks(np.lexsort((-values, members.slots))) + 1
    without_misses = estimates - steps * allowed[:, None]
    with_misses = without_misses[members.slots] + steps[members.slots] * n_misses[:, None]
    solutions = without_misses.copy()
    np.maximum.at(solutions, members.slots, np.minimum(values[:, None], with_misses))
    return solutions
