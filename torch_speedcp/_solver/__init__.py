"""Layer 4: kernels, the pivoting engine and the paths that run on it. It knows nothing of models."""
