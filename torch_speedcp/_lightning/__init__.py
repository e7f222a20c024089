"""Layer 1: the Lightning callback and, beside it, metrics and plots."""
