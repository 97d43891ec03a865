"""The method itself, on plain arrays. It has three subjects, each of which uses only those before it.

- `sampling`: the objects and their labels, and the design by which the spectra were chosen.
- `counts`: the sums over pairs that a counter returns, and how they are scaled and resampled.
- `estimation`: ξ, its corrections and its errors, and n(z).

"Eq. 3" in a docstring is an equation of docs/method.md. docs/code.md follows one w(θ) through these folders.
"""
