"""From a batch to the embedding, the output and the target."""
