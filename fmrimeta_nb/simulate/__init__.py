"""Simulated data, returned together with the truth that was planted in it."""

from ._foci import planted_foci

__all__ = ["planted_foci"]
