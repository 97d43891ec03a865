"""The exact pair counter, `engine="direct"`, and everything else that numba compiles."""
