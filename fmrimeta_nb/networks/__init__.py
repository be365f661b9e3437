"""Analyses of how regions work together."""
