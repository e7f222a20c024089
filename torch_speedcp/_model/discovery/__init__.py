"""Working out how to read a model, from its first batch."""
