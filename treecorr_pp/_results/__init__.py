"""The parts that results are made of and that exports write: one function, an n(z), a source bin; and their plots."""
