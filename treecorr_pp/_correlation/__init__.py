"""The subclasses of TreeCorr's correlations. `base.py` has what they share, `nn.py` is w(θ), and `ng.py` is γt."""
