"""The largest requests that are accepted. docs/input.md lists them."""

MAX_PATCHES = 4096
MAX_BINS = 1_000_000
#: The most (patch pair, bin) cells that one term may have. Each takes 32 bytes.
MAX_CELLS = 50_000_000
