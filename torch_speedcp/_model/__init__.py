"""Layer 2: a torch model, its batches, scores and sets, and their storage."""
