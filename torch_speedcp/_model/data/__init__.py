"""Taking each held-out sample once, from any loader and on any number of ranks."""
