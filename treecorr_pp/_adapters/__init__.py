"""`PPCatalog` and `PPNNCorrelation`, which give the core TreeCorr's interface."""
