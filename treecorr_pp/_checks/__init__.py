"""Everything that refuses, or warns about, labels and counts. The warning classes are in `_warnings.py`."""
