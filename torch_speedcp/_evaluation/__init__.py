"""Metrics and plots. They need only results and targets."""
