"""Following drift with newly labelled rows, and noticing it."""
