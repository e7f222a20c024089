"""The learned score for regression."""
