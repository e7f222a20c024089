"""One calibrator for each target, fitted and asked together."""
