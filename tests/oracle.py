"""Cutoffs by general-purpose solvers, which share nothing with the path algorithm."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

LEFT_LIMIT = 1e-6  # where the cutoff jumps at u, the sup asks for its value just below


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


def cutoff(gram, scores, phi, *, alpha, lam, u):
    """sup{S : v_test(S) < u}. The test point is the last row of `gram` (n+1, n+1) and of `phi` (n+1, d)."""
    gram, k, own, phi, phi_test = gram[:-1, :-1], gram[-1, :-1], gram[-1, -1], phi[:-1], phi[-1]
    v = dual(gram / lam, phi, scores - u * k / lam, -u * phi_test, alpha)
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
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if lp.status == 2:
        return np.copysign(np.inf, u)
    if lp.status != 0:
        raise ArithmeticError(f"the oracle's linear programme failed: {lp.message}")
    return kernel_part - phi_test @ lp.eqlin.marginals
