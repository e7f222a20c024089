"""Following a piecewise-linear solution while its problem changes, one change of the elbow at a time.

``engine.py`` finds the events along a path. The direction between two events comes from ``product_form_pivots.py`` or
from ``exact_pivots.py``, and both work on the columns that ``tableau.py`` supplies.
"""
