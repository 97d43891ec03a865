"""Reading tables and writing files. Nothing here knows about correlations."""
