"""The treecorr-pp command."""
