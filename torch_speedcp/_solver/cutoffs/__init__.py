"""From a fit to a test point's exact cutoff.

``s_path.py`` is the entry. It traces each test point's path on a ``working_set.py`` of calibration points, and
``verification.py`` checks the end of the path against all of them, with the help of ``outside_points.py`` and
``movement_bounds.py``. Three modules trace the same paths sooner in special cases: ``lone_path.py`` for one test point,
``exchange.py`` without a kernel, and ``multi_target.py`` for many fits. ``quick_bounds.py`` needs no path at all.
"""
