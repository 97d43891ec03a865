"""The method itself, on plain arrays. docs/code.md follows one w(θ) through it.

sample → designs → (the counter) → terms → combiner, with resampling and label_noise for the errors.
"""
