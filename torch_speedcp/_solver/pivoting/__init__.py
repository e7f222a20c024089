"""Following a piecewise-linear path, one change of the elbow at a time."""
