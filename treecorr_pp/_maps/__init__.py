"""Maps of observing conditions: reading them, fitting weights to them, and null tests. Start at `fitting.py`."""
