"""Whole measurements in one call, and their results."""
