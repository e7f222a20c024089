"""Readers for the public data sets of the examples, one module per kind of data.

They return rows in the order of the source, which is often sorted by class, year or size: shuffle before splitting.
"""
