"""From an embedding and an output to sets. This layer knows tensors, and nothing of models or batches."""
