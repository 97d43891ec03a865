"""The counter: samples in, terms out."""
