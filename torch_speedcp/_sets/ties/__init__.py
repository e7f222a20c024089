"""The predictive distribution of targets whose values repeat: counts, and amounts that are often zero."""
