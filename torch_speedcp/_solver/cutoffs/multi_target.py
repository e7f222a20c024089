"""The S-paths of several fits in lockstep, for a few test points that all of them are asked about."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT, Ends, verify
from torch_speedcp._solver.cutoffs.working_set import MAX_UPDATES
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.linear_features import Basis
from torch_speedcp._solver.pivoting.engine import Paths
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS, eliminate
from torch_speedcp._solver.quantile_regression import QuantileFit, onto_ties

# A path that leaves its working set costs a call of its own, so the sets are this much wider than a single fit's.
_EXTRA_POINTS = 24
_WIDEST = 256
_MAX_ROWS = 20_000
_PATHS_AT_ONCE = 1500
_SPARSE_UP_TO = 3


def stack_form(fit: QuantileFit) -> tuple[object, ...] | None:
    """Fits of one form can be stacked. None for one that is too large for dense arrays, or too small to fill them."""
    problem, size = fit.problem, _size(fit)
    if type(problem.gram) is not Gram or problem.design.n_groups >= MANY_GROUPS or len(problem) > _MAX_ROWS:
        return None
    return (*fit.regression.basis.form, min(len(problem), _WIDEST + 1)) if size <= _WIDEST else None


def _size(fit: QuantileFit) -> int:
    return fit.solver.sizes[0] + _EXTRA_POINTS


@dataclass
class _Start:
    """The verification's ``Start`` for m paths of each fit, whose ``saddle`` (t, W − 1, W + r) includes the first ring.

    ``effect`` leaves the rise in that ring in ``rise``.
    """

    n_linear: int
    saddle: Floats
    position: Floats
    conditions: Floats
    column_sizes: Floats
    gauge: Floats
    unit: Floats
    rounding: Floats

    def effect(self, change: Floats) -> Floats:
        (t, size, _), m = self.saddle.shape, len(change) // len(self.saddle)
        if m > _SPARSE_UP_TO:
            effect = product(change.reshape(t, m, size), self.saddle).reshape(t * m, -1)
        else:
            # Reading the matrices is what takes the time, and few of their rows are needed.
            path, index = change.nonzero()
            starts, weights = path.searchsorted(np.arange(t * m)), change[path, index]
            parts = path // m * size + index, self.saddle.reshape(t * size, -1), starts, weights
            rows, table, offsets, factors = map(torch.from_numpy, parts)
            effect = embedding_bag(rows, table, offsets, mode="sum", per_sample_weights=factors).numpy()
        self.rise = effect[:, size + 1 :]
        return effect[:, : size + 1]


class Stack:
    """The first working sets of t ``fits``, as arrays with a first axis of length t.

    This makes one attempt, with the same engine and check as a single fit. Each fit redoes its own rows that fail.
    Fits with the same points and bandwidth are a *family*, and share each test point's kernel row.
    """

    def __init__(self, fits: Sequence[QuantileFit]) -> None:
        self._fits, size = fits, max(map(_size, fits))
        self._sets = sets = [fit.solver.working_set(size) for fit in fits]
        self._basis = Basis.stacked([fit.regression.basis for fit in fits])
        self._eta = np.stack([fit.vertex.eta.numpy() for fit in fits])[:, :, None]
        self._factor, self._centre, self._slack = np.array(
            [[fit.regression.factor, fit.regression.centre, fit.slack] for fit in fits]
        ).T[:, :, None]
        names = "position", "conditions", "column_sizes", "gauge", "unit", "rounding", "room", "stored"
        *self._constants, self._room, self._columns = (
            np.stack([getattr(each, name) for each in sets]) for name in names
        )
        # Zeros pad the elbows' systems to one size, and leave the indices past an elbow's end as they are.
        self._in_basis = np.stack([each.tableau.eliminated for each in sets])[
            :, None, : max(s.basic.stop for s in sets)
        ]
        e, width = self._in_basis.shape[2], sets[0].width
        self._system, self._inverse = (
            _padded([getattr(s.tableau, n) for s in sets], e, e) for n in ("system", "inverse")
        )
        self._coupling = _padded([each.tableau.coupling for each in sets], e, width)

        rings = [each.outside.ring(0) for each in sets]
        r = max(1, *(len(ring.index) for ring in rings))
        saddles = [np.hstack([each.saddle, ring.saddle]) for each, ring in zip(sets, rings, strict=True)]  # type: ignore[list-item]
        self._saddle = _padded(saddles, width - 1, width + r)
        self._side, self._margin = (
            _padded([getattr(ring, n)[None] for ring in rings], 1, r) for n in ("side", "margin")
        )
        self._beyond = np.array([each.outside.nearest[1] for each in sets])

        self._scores = np.concatenate([number + 1j * fit.sorted_scores for number, fit in enumerate(fits)])
        self._first_score = self._scores.real.searchsorted(np.arange(len(fits)))[:, None]

        self._families, self._family_of = _families(fits)
        starts = np.cumsum([0, *(len(fits[members[0]].problem) for members, _ in self._families)])
        needed = [np.append(each.index, np.resize(ring.index, r)) for each, ring in zip(sets, rings, strict=True)]
        self._needed = starts[self._family_of, None] + np.stack(needed)

    def cutoffs(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> Floats:
        """(t, m), for ``z`` (m, k), and each fit's own ``features`` (t, m, f) and duals ``u`` (t, m)."""
        cutoffs, exact, size = np.empty_like(u), np.empty(u.shape, dtype=bool), max(1, _PATHS_AT_ONCE // len(u))
        with np.errstate(all="ignore"):
            for rows in (slice(start, start + size) for start in range(0, len(z), size)):
                own = None if groups is None else groups[rows], None if features is None else features[:, rows]
                cutoffs[:, rows], exact[:, rows] = self._attempt(z[rows], *own, u[:, rows])
            cutoffs = onto_ties(cutoffs / self._factor + self._centre, self._slack, self._nearest_below)
        for number in np.flatnonzero(~exact.all(1)).tolist():
            left = np.flatnonzero(~exact[number])
            own = None if groups is None else groups[left], None if features is None else features[number, left]
            cutoffs[number, left] = self._fits[number].cutoffs(z[left], *own, u[number, left])
        return cutoffs

    def _attempt(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> tuple[Floats, Mask]:
        """λ times the cutoffs, and which of them are verified."""
        (t, m), d, n_groups, width = u.shape, self._eta.shape[1], self._basis.n_groups, self._room.shape[2]
        group, dense, outside = self._basis.coordinates(m, groups, features)
        lifted, kernel, own, plug_in = self._kernel_rows(z)
        couplings = np.zeros((t, m, width))
        couplings[..., :n_groups], couplings[..., n_groups:d] = group[:, None] == np.arange(n_groups), dense
        couplings[..., d:-1], in_ring = kernel[..., : width - d - 1], kernel[..., width - d - 1 :]
        plug_in += (couplings[..., :d] @ self._eta)[..., 0]

        start = _Start(d, self._saddle, *(each.repeat(m, 0) for each in self._constants))
        u = u.ravel() - LEFT_LIMIT * start.rounding
        drive, basic = couplings * -np.sign(u).reshape(t, m, 1), slice(self._system.shape[1])
        solution = eliminate(drive, basic, self._system, self._inverse, self._coupling)
        np.copyto(drive[..., basic], solution, where=self._in_basis)
        updates = Updates(lambda ids, index: self._columns[ids // m, index], drive.reshape(t * m, width))
        paths = Paths(updates, self._room.repeat(m, 0), np.abs(u), d).run(MAX_UPDATES)

        def keeps_sides(change: Floats, reach: Floats, tolerance: Floats) -> Mask:
            rise = start.rise.reshape(t, m, -1) + in_ring * u.reshape(t, m, 1)
            kept = (rise * self._side - self._margin).max(2).ravel() <= tolerance
            for number in np.flatnonzero((reach.reshape(t, m) >= self._beyond[:, None]).any(1)).tolist():
                rows, rest = slice(number * m, (number + 1) * m), self._sets[number].outside
                points = lifted[self._family_of[number]]
                kept[rows] &= rest.keep_sides(points, u[rows], None, change[rows], reach[rows], tolerance[rows])
            return kept

        verdict = verify(start, Ends.of(paths, d), u, couplings.reshape(t * m, width), own.ravel(), keeps_sides)
        return plug_in + verdict.change.reshape(t, m), verdict.exact.reshape(t, m) & ~outside

    def _kernel_rows(self, z: Floats) -> tuple[list[Floats], Floats, Floats, Floats]:
        """Each family's lifted points; the kernel at the points that each fit needs, (t, m, ·); k(z, z); and kᵀv."""
        lifted, rows, (own, plug_in) = [], [], np.empty((2, len(self._fits), len(z)))
        for members, duals in self._families:
            fit = self._fits[members[0]]
            gram = fit.problem.gram
            lifted.append(gram.lift(fit.regression.chart.of_array(z)))
            rows.append(gram.block(lifted[-1]))
            own[members], plug_in[members] = gram.own(lifted[-1]), product(duals, rows[-1].T)
        return lifted, np.hstack(rows).take(self._needed, 1).swapaxes(0, 1), own, plug_in

    def _nearest_below(self, values: Floats) -> Floats:
        """``QuantileFit.nearest_below`` of each fit, by one search: complex numbers sort by their real part first."""
        keys = np.empty(values.shape, dtype=complex)
        keys.real, keys.imag = np.arange(len(values))[:, None], values
        return self._scores.imag[np.maximum(self._scores.searchsorted(keys, "right") - 1, self._first_score)]


def _families(fits: Sequence[QuantileFit]) -> tuple[list[tuple[Indices, Floats]], Indices]:
    """Each family's members and their duals (·, n), and each fit's family."""
    found: dict[tuple[object, ...], list[int]] = {}
    for number, fit in enumerate(fits):
        chart = fit.regression.chart
        found.setdefault((fit.problem.gram.key, chart.root_gamma, chart.origin.numpy().tobytes()), []).append(number)
    family_of = np.empty(len(fits), dtype=np.intp)
    for family, members in enumerate(found.values()):
        family_of[members] = family
    return [(np.array(each), torch.stack([fits[i].duals for i in each]).numpy()) for each in found.values()], family_of


def _padded(matrices: Sequence[Floats], n_rows: int, n_columns: int) -> Floats:
    stack = np.zeros((len(matrices), n_rows, n_columns))
    for padded, matrix in zip(stack, matrices, strict=True):
        padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack
