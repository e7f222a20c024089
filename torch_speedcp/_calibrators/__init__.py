"""Layer 3: calibrators on tensors, with their tuning and embeddings."""
