"""Simulated data, returned together with the truth that was planted in it."""

from ._foci import planted_foci
from ._runs import planted_latencies, planted_parcels

__all__ = ["planted_foci", "planted_latencies", "planted_parcels"]
