"""The methods that SpeedCP is compared with. Each takes a weighted quantile of the calibration scores."""
