"""The files that treecorr_pp writes. Nothing here knows about correlations."""
