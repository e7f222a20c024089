"""Calibrators on tensors, with their tuning and embeddings."""
