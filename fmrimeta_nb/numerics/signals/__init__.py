"""One run: its alignment, filters, noise and responses."""
