"""DR and RR from a mask itself, without randoms. Import it only when needed, since numba takes a while to load."""
