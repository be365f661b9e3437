"""Simulated data, returned together with the truth that was planted in it."""

from ._foci import planted_foci
from ._groups import layered_fields, planted_studies, planted_subjects
from ._runs import planted_latencies, planted_parcels

__all__ = [
    "layered_fields",
    "planted_foci",
    "planted_latencies",
    "planted_parcels",
    "planted_studies",
    "planted_subjects",
]
