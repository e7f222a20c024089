"""The learned score for classification."""
