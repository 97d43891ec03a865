"""Catalogs, label designs, the correlation class and the footprint."""
