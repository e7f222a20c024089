"""Exact kernel quantile regression, and the conformal cutoffs that follow from it. It knows nothing of models.

Start reading at ``quantile_regression.py``, which is what the calibrators call, and ``problem.py``, which states the
optimisation problem. ``pivoting`` follows a solution while its problem changes, ``fitting`` uses that to fit the
calibration rows, and ``cutoffs`` uses it to add a test point to a fit. docs/algorithm.md gives an overview.

All modules use the same letters, in the mathematics and in shapes:

    n   calibration points                   K   their kernel matrix, (n, n)
    m   test points                          Φ   their linear features, (n, d)
    d   columns of Φ                         η   the coefficients of Φ, (d,)
    B   paths that are followed together     v   the duals, (n,), each between −α and 1 − α
    w   points in a working set              ρ   the residuals, (n,): λ times the score minus the fit
    W   indices of a path, d + w + 1         u   the dual of a test point

A point's *position* is v + α. It is 0 for a point below the fit and 1 for a point above it. The *elbow* is the set of
points that the fit passes through, whose positions may lie in between.
"""
