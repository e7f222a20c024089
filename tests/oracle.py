"""Cutoffs by general-purpose solvers, which share nothing with the path algorithm."""

import clarabel
import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

LEFT_LIMIT = 1e-6  # where the cutoff jumps at u, the sup asks for its value just below
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def rbf(a, b, gamma):
    return np.exp(-gamma * cdist(a, b, "sqeuclidean"))


def dual(gram, phi, linear, balance, alpha):
    """Minimise v'Kv/2 - linear'v with phi'v = balance and -alpha <= v <= 1 - alpha; None if infeasible."""
    n, d = phi.shape
    alpha = np.broadcast_to(alpha, n)
    rows = sparse.vstack([sparse.csc_matrix(phi.T), sparse.eye(n), -sparse.eye(n)], format="csc")
    bounds = np.concatenate([balance, 1 - alpha, alpha])
    cones = [clarabel.ZeroConeT(d)] * (d > 0) + [clarabel.NonnegativeConeT(2 * n)]
    quadratic = sparse.csc_matrix(np.triu(gram))
    # On a singular K the solver can stall; another regularisation of its inner solves gets past that.
    for regularisation in (1e-8, 1e-11, 1e-6, 1e-13):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.static_regularization_constant = regularisation
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        solution = clarabel.DefaultSolver(quadratic, -linear, rows, bounds, cones, settings).solve()
        if "Infeasible" in str(solution.status):
            return None
        if abs(solution.obj_val - solution.obj_val_dual) <= 1e-11 * max(1.0, abs(solution.obj_val)):
            return np.array(solution.x)
    raise ArithmeticError(f"the oracle did not converge ({solution.status}): it says nothing of this input")


def precise_dual(gram, phi, linear, balance, alpha):
    """`dual` by an interior-point method in extended precision: slow, and a referee where Clarabel is not enough."""
    n = len(linear)
    alpha = np.broadcast_to(alpha, n)
    if phi.shape[1]:
        box = np.stack([-alpha, 1 - alpha], 1)
        if linprog(np.zeros(n), A_eq=phi.T, b_eq=balance, bounds=box, options=_TIGHT).status == 2:
            return None
        independent = linalg.qr(phi, pivoting=True, mode="r")[1][: np.linalg.matrix_rank(phi)]
        phi, balance = phi[:, independent], balance[independent]
    gram, phi, linear, alpha = (np.asarray(each, np.longdouble) for each in (gram, phi, linear, alpha))
    size = max(1, np.abs(linear).max())
    gram = gram + 2e-16 * np.abs(gram).sum(1).max() * np.eye(n)  # rounding leaves a flat kernel slightly indefinite
    room, price = np.full((2, n), 0.5, np.longdouble), np.full((2, n), size)  # of the lower and the upper bounds
    eta, sign = np.zeros(phi.shape[1], np.longdouble), np.array([[1], [-1]])
    for _ in range(200):
        v, gap = room[0] - alpha, (room * price).mean()
        imbalance = balance - phi.T @ v
        if gap < 1e-19 * size and np.abs(imbalance).max(initial=0) < 1e-12:
            return v.astype(float)
        system = np.block([[gram + np.diag((price / room).sum(0) + 1e-15), phi], [phi.T, -1e-24 * np.eye(len(eta))]])
        right = np.append(linear - gram @ v - phi @ eta + (sign * 0.2 * gap / room).sum(0), imbalance)
        step = _eliminate(system, right)
        d_room = sign * step[:n]
        d_price = (0.2 * gap - price * d_room) / room - price
        length = 1 / max(1, 1.01 * (-d_room / room).max(), 1.01 * (-d_price / price).max())
        room, price, eta = room + length * d_room, price + length * d_price, eta + length * step[n:]
    raise ArithmeticError("the precise oracle did not converge: it says nothing of this input")


def _eliminate(matrix, right):
    """Gaussian elimination, since LAPACK has no extended precision."""
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):
        pivot = k + np.abs(rows[k:, k]).argmax()
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] /= rows[k, k]
        rows[k + 1 :, k:] -= np.outer(rows[k + 1 :, k], rows[k, k:])
    for k in reversed(range(len(rows))):
        rows[:k, -1] -= rows[:k, k] * rows[k, -1]
    return rows[:, -1]


def cutoff(gram, scores, phi, *, alpha, lam, u, solver=dual):
    """sup{S : v_test(S) < u}. The test point is the last row of `gram` (n+1, n+1) and of `phi` (n+1, d)."""
    gram, k, own, phi, phi_test = gram[:-1, :-1], gram[-1, :-1], gram[-1, -1], phi[:-1], phi[-1]
    v = solver(gram / lam, phi, scores - u * k / lam, -u * phi_test, alpha)
    if v is None:
        return np.copysign(np.inf, u)
    kernel_part = (k @ v + u * own) / lam
    if phi.shape[1] == 0:
        return kernel_part
    # With the kernel part fixed, eta solves a linear quantile regression.
    rest = scores - (gram @ v + u * k) / lam
    alpha = np.broadcast_to(alpha, len(scores))
    lp = linprog(
        -rest,
        A_eq=phi.T,
        b_eq=-(u - LEFT_LIMIT) * phi_test,
        bounds=np.stack([-alpha, 1 - alpha], 1),
        method="highs-ds",
        options=_TIGHT,
    )
    if lp.status == 2:
        return np.copysign(np.inf, u)
    if lp.status != 0:
        raise ArithmeticError(f"the oracle's linear programme failed: {lp.message}")
    return kernel_part - phi_test @ lp.eqlin.marginals
