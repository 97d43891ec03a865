"""The counts. `terms.py` holds them as they were counted, and `combiner.py` scales and resamples them."""
