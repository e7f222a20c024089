"""Torchmetrics classes that judge what ``predict_set`` returns."""
