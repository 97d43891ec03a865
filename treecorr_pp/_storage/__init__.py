"""The files that treecorr_pp writes, and their versions. docs/files.md describes the formats."""
