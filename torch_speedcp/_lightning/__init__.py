"""The callback, and every use of Lightning: its hooks, its checkpoints and its private state."""
