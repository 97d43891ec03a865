"""Unbiased two-point correlation functions from contaminated catalogs, on TreeCorr."""
