"""Analyses of a group of subjects."""
