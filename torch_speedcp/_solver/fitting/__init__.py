"""Fitting the quantile regression to the calibration rows.

``exact_fit.py`` finds and checks the fit at one λ. ``interior_point_start.py`` and ``multi_target_start.py`` give it
good starts in special cases. ``cross_validation_paths.py`` and ``lambda_path.py`` follow fits while λ changes.
"""
