"""The estimate and its errors. Start with `estimator.py`, and then `correction.py`."""
