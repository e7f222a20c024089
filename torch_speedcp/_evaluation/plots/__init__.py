"""Pictures of coverage, sets and tuning. Matplotlib is imported only when something is drawn."""
