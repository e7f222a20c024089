"""The S-paths of several fits at once, for a few test points that all of the fits are asked about.

A model with t targets has a fit for each. Asked one by one, the fits would spend their time on t times as many NumPy
calls. A ``Stack`` puts their working sets into common arrays, so that all t·m paths take their steps together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from torch_speedcp._solver.arrays import Floats, Indices, Mask, even_slices, product
from torch_speedcp._solver.cutoffs.verification import LEFT_LIMIT, Ends, Moves, verify
from torch_speedcp._solver.cutoffs.working_set import MAX_UPDATES, WorkingSet
from torch_speedcp._solver.kernels import Chart, Gram
from torch_speedcp._solver.linear_features import Basis
from torch_speedcp._solver.pivoting.engine import Outcome, Paths
from torch_speedcp._solver.pivoting.product_form_pivots import Updates
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS, eliminate
from torch_speedcp._solver.quantile_regression import QuantileFit, onto_ties

# A path that leaves its working set costs a call of its own, so the sets are this much wider than a single fit's.
_EXTRA_POINTS = 24
_WIDEST = 256
_MAX_ROWS = 20_000
_PATHS_AT_ONCE = 1500
# For up to this many test points, the check reads only those rows of the saddle matrices that it needs.
_SPARSE_UP_TO = 3


def stack_form(fit: QuantileFit) -> tuple[object, ...] | None:
    """Return a hashable value that is equal for fits that can share a ``Stack``, or None if this fit is too large."""
    problem = fit.problem
    if type(problem.gram) is not Gram or problem.design.n_groups >= MANY_GROUPS or len(problem) > _MAX_ROWS:
        return None
    if _working_set_size(fit) > _WIDEST:
        return None
    # A small problem may not fill its working set, so it can be stacked only with others of its size.
    return *fit.regression.basis.form, min(len(problem), _WIDEST + 1)


def _working_set_size(fit: QuantileFit) -> int:
    return fit.solver.sizes[0] + _EXTRA_POINTS


class _Family(NamedTuple):
    """Fits that have the same points and bandwidth, and so share each test point's kernel row.

    ``members`` are their numbers in the stack, and ``duals`` (len(members), n) are their duals.
    """

    members: Indices
    duals: Floats
    gram: Gram
    chart: Chart


class _KernelRows(NamedTuple):
    """What t fits need from the kernel for m test points.

    Attributes:
        lifted: the test points as each family lifts them.
        needed: the kernel at each fit's working set and then at its first ring, (t, m, w + r).
        self_kernel: k(z, z), (t, m).
        kernel_part: kᵀv, (t, m).
    """

    lifted: list[Floats]
    needed: Floats
    self_kernel: Floats
    kernel_part: Floats


@dataclass
class _Start:
    """The ``verification.Start`` of m paths for each of t fits, with a row for each of the t·m paths.

    ``saddle`` (t, W − 1, W + r) includes the columns of the first ring. ``effect`` leaves the fit's rise in that ring
    in ``ring_rise`` (t·m, r).
    """

    n_linear: int
    saddle: Floats
    position: Floats
    conditions: Floats
    column_sizes: Floats
    gauge: Floats
    unit: Floats
    rounding: Floats

    @staticmethod
    def of(sets: Sequence[WorkingSet], ring_size: int) -> _Start:
        """Stack working sets, for one path each."""
        width = sets[0].width
        return _Start(
            n_linear=sets[0].n_linear,
            saddle=_padded([working.saddle_with_first_ring() for working in sets], width - 1, width + ring_size),
            position=np.stack([working.position for working in sets]),
            conditions=np.stack([working.conditions for working in sets]),
            column_sizes=np.stack([working.column_sizes for working in sets]),
            gauge=np.stack([working.gauge for working in sets]),
            unit=np.array([working.unit for working in sets]),
            rounding=np.array([working.rounding for working in sets]),
        )

    def repeated(self, m: int) -> _Start:
        """Return a new start for ``m`` paths of each fit."""
        rows = (self.position, self.conditions, self.column_sizes, self.gauge, self.unit, self.rounding)
        return _Start(self.n_linear, self.saddle, *(array.repeat(m, 0) for array in rows))

    def effect(self, change: Floats) -> Floats:
        t, n_rows, _ = self.saddle.shape
        m = len(change) // t
        if m > _SPARSE_UP_TO:
            effect = product(change.reshape(t, m, n_rows), self.saddle).reshape(t * m, -1)
        else:
            # Reading the matrices is what takes the time, and a path changes few indices. So sum only those rows.
            cells = (change != 0).ravel().nonzero()[0]
            path, index = np.divmod(cells, n_rows)
            effect = embedding_bag(
                torch.from_numpy(path // m * n_rows + index),
                torch.from_numpy(self.saddle.reshape(t * n_rows, -1)),
                offsets=torch.from_numpy(path.searchsorted(np.arange(t * m))),
                mode="sum",
                per_sample_weights=torch.from_numpy(change.take(cells)),
            ).numpy()
        self.ring_rise = effect[:, n_rows + 1 :]
        return effect[:, : n_rows + 1]


class Stack:
    """The working sets of t ``fits`` of one ``stack_form``, as arrays with a first axis of length t.

    A stack makes one attempt, with the same engine and check as a single fit. Each fit redoes its own rows that fail.
    """

    def __init__(self, fits: Sequence[QuantileFit]) -> None:
        size = max(map(_working_set_size, fits))
        sets = [fit.solver.working_set(size) for fit in fits]
        self._fits = fits
        self._sets = sets
        self._basis = Basis.stacked([fit.regression.basis for fit in fits])
        self._eta = np.stack([working.eta for working in sets])[:, :, None]

        # The tableaus. Zeros pad the elbows' systems to one size, and leave the indices past an elbow's end alone.
        n_basic = max(working.basic.stop for working in sets)
        self._is_basic = np.stack([working.tableau.eliminated[None, :n_basic] for working in sets])
        self._system = _padded([working.tableau.system for working in sets], n_basic, n_basic)
        self._inverse = _padded([working.tableau.inverse for working in sets], n_basic, n_basic)
        self._coupling = _padded([working.tableau.coupling for working in sets], n_basic, sets[0].width)
        self._columns = np.stack([working.all_columns for working in sets])
        self._room = np.stack([working.room for working in sets])

        # The check.
        rings = [working.outside.ring(0) for working in sets]
        ring_size = max(1, *(len(ring.index) for ring in rings))
        self._start = _Start.of(sets, ring_size)
        self._ring_side = _padded([ring.side[None] for ring in rings], 1, ring_size)
        self._ring_margin = _padded([ring.margin[None] for ring in rings], 1, ring_size)
        self._clearance_past_ring = np.array([[working.outside.nearest[1]] for working in sets])

        # The kernel. With the rows of all families side by side, these are the columns that each fit needs.
        self._families = _families(fits)
        self._family_of = np.empty(len(fits), dtype=np.intp)
        self._needed_columns = np.stack(
            [np.append(working.index, np.resize(working.outside.first_ring, ring_size)) for working in sets]
        )
        first_column = 0
        for number, family in enumerate(self._families):
            self._family_of[family.members] = number
            self._needed_columns[family.members] += first_column
            first_column += len(family.gram.x)

        # The way back to the scores' unit. Complex numbers sort by their real part first, so with a fit's number as
        # the real part, all fits' scores form one sorted array.
        self._factor = np.array([[fit.regression.factor] for fit in fits])
        self._centre = np.array([[fit.regression.centre] for fit in fits])
        self._slack = np.array([[fit.slack] for fit in fits])
        self._scores = np.concatenate([number + 1j * fit.sorted_scores for number, fit in enumerate(fits)])
        self._first_score = self._scores.real.searchsorted(np.arange(len(fits)))[:, None]

    def cutoffs(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> Floats:
        """Return each fit's cutoffs, (t, m).

        Args:
            z: the latent points, (m, k).
            groups: their groups, (m,) or (m, g).
            features: their features for each fit, (t, m, f).
            u: their duals for each fit, (t, m).
        """
        scaled = np.empty_like(u)
        exact = np.empty(u.shape, dtype=bool)
        with np.errstate(all="ignore"):
            for rows in even_slices(len(z), _PATHS_AT_ONCE // len(u)):
                row_groups = None if groups is None else groups[rows]
                row_features = None if features is None else features[:, rows]
                scaled[:, rows], exact[:, rows] = self._attempt(z[rows], row_groups, row_features, u[:, rows])
            cutoffs = onto_ties(scaled / self._factor + self._centre, self._slack, self._nearest_below)

        for number in np.flatnonzero(~exact.all(1)).tolist():
            failed = np.flatnonzero(~exact[number])
            row_groups = None if groups is None else groups[failed]
            row_features = None if features is None else features[number, failed]
            cutoffs[number, failed] = self._fits[number].cutoffs(z[failed], row_groups, row_features, u[number, failed])
        return cutoffs

    def _attempt(self, z: Floats, groups: np.ndarray | None, features: Floats | None, u: Floats) -> tuple[Floats, Mask]:
        """Return λ times the cutoffs, (t, m), and which of them have passed the check."""
        t, m = u.shape
        start = self._start.repeated(m)
        d = start.n_linear
        width = self._room.shape[2]
        n_groups = self._basis.n_groups
        group, dense, outside = self._basis.coordinates(m, groups, features)
        kernel = self._kernel_rows(z)

        couplings = np.zeros((t, m, width))
        couplings[..., :n_groups] = group[:, None] == np.arange(n_groups)
        couplings[..., n_groups:d] = dense
        couplings[..., d:-1] = kernel.needed[..., : width - d - 1]
        plug_in = kernel.kernel_part + (couplings[..., :d] @ self._eta)[..., 0]
        u = u - LEFT_LIMIT * self._start.rounding[:, None]
        outcome = self._trace(couplings, u)

        def keeps_sides(moves: Moves) -> Mask:
            rise = start.ring_rise.reshape(t, m, -1) + kernel.needed[..., width - d - 1 :] * u[..., None]
            kept = (rise * self._ring_side - self._ring_margin).max(2).ravel() <= moves.tolerance
            return kept & self._keep_sides_past_ring(kernel.lifted, u, moves)

        path_couplings = couplings.reshape(t * m, width)
        verdict = verify(start, Ends.of(outcome, d), u.ravel(), path_couplings, kernel.self_kernel.ravel(), keeps_sides)
        return plug_in + verdict.change.reshape(t, m), verdict.exact.reshape(t, m) & ~outside

    def _trace(self, couplings: Floats, u: Floats) -> Outcome:
        """Trace the t·m paths of test points with ``couplings`` (t, m, W) and duals ``u`` (t, m)."""
        t, m, width = couplings.shape
        # The drive is what ``Tableau.response`` would give for each fit.
        drive = couplings * -np.sign(u)[..., None]
        basic = slice(self._system.shape[1])
        multiples = eliminate(drive, basic, self._system, self._inverse, self._coupling)
        np.copyto(drive[..., basic], multiples, where=self._is_basic)

        def columns(ids: Indices, index: Indices) -> Floats:
            return self._columns[ids // m, index]

        updates = Updates(columns, drive.reshape(t * m, width))
        return Paths(updates, self._room.repeat(m, 0), np.abs(u).ravel(), self._start.n_linear).run(MAX_UPDATES)

    def _keep_sides_past_ring(self, lifted: list[Floats], u: Floats, moves: Moves) -> Mask:
        """Check the further rings, fit by fit, for the few paths that reach them. Returns (t·m,)."""
        t, m = u.shape
        kept = np.ones(t * m, dtype=bool)
        reaches_further = (moves.reach.reshape(t, m) >= self._clearance_past_ring).any(1)
        for number in np.flatnonzero(reaches_further).tolist():
            paths = slice(number * m, (number + 1) * m)
            moves_of_fit = Moves(moves.change[paths], moves.reach[paths], moves.tolerance[paths])
            outside = self._sets[number].outside
            kept[paths] = outside.keep_sides(lifted[self._family_of[number]], u[number], None, moves_of_fit)
        return kept

    def _kernel_rows(self, z: Floats) -> _KernelRows:
        """Compute one kernel row for each family and each of the latent points ``z`` (m, k)."""
        all_lifted = []
        all_rows = []
        self_kernel = np.empty((len(self._fits), len(z)))
        kernel_part = np.empty_like(self_kernel)
        for family in self._families:
            lifted = family.gram.lift(family.chart.of_array(z))
            rows = family.gram.block(lifted)
            self_kernel[family.members] = family.gram.self_kernel(lifted)
            kernel_part[family.members] = product(family.duals, rows.T)
            all_lifted.append(lifted)
            all_rows.append(rows)
        needed = np.concatenate(all_rows, 1).take(self._needed_columns, 1).swapaxes(0, 1)
        return _KernelRows(all_lifted, needed, self_kernel, kernel_part)

    def _nearest_below(self, values: Floats) -> Floats:
        """For ``values`` (t, m), return each fit's largest score that is at most the value, or else its least score."""
        keys = np.empty(values.shape, dtype=complex)
        keys.real = np.arange(len(values))[:, None]
        keys.imag = values
        return self._scores.imag[np.maximum(self._scores.searchsorted(keys, "right") - 1, self._first_score)]


def _families(fits: Sequence[QuantileFit]) -> list[_Family]:
    """Group the fits that have the same points and bandwidth."""
    members_by_kernel: dict[tuple[object, ...], list[int]] = {}
    for number, fit in enumerate(fits):
        chart = fit.regression.chart
        key = (fit.problem.gram.key, chart.root_gamma, chart.origin.numpy().tobytes())
        members_by_kernel.setdefault(key, []).append(number)
    families = []
    for members in members_by_kernel.values():
        first = fits[members[0]]
        duals = torch.stack([fits[number].duals for number in members]).numpy()
        families.append(_Family(np.array(members), duals, first.problem.gram, first.regression.chart))
    return families


def _padded(matrices: Sequence[Floats], n_rows: int, n_columns: int) -> Floats:
    """Stack matrices of different shapes, with zeros below and to the right of the smaller ones."""
    stack = np.zeros((len(matrices), n_rows, n_columns))
    for padded, matrix in zip(stack, matrices, strict=True):
        padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack
