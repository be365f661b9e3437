"""Saved folders, opened again. Nothing in one is ever run."""
