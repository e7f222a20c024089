"""From a fit to a test point's exact cutoff."""
