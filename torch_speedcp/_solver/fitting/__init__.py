"""Fitting the quantile regression to the calibration rows."""
