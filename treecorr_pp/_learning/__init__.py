"""Models of the features of objects, on scikit-learn: of the true label, and of the chance of a spectrum."""
