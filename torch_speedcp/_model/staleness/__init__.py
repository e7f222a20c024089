"""Telling whether a model is still the function that was calibrated."""
