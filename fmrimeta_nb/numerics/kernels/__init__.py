"""Maps made from foci, and their nulls."""
