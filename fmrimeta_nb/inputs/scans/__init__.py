"""Runs, their events, and the series of their regions."""
