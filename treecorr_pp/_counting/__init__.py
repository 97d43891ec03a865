"""Pair counting: the bottom layer, which imports nothing from the others."""
