"""Following drift with newly labelled rows, and noticing it. ``tracker.py`` describes the method."""
