"""`PPCatalog` and `redshift_bins`: from the arguments of a catalog to its rows, labels and label design."""
