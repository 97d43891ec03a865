"""The sample and its design. Start with `sample.py`, and then `designs.py`."""
