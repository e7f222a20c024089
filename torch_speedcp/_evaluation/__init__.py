"""Metrics, plots and the comparison of methods. They work on tensors and results, and know nothing of models."""
