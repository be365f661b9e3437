"""Coordinate files and tables. Each format gives a `Draft`, and `check.finish` makes the checked table of it."""
