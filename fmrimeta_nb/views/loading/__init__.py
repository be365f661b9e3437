"""The view of a saved result."""
