"""Noticing that a model is no longer the function that was calibrated. ``monitor`` explains how."""
