"""What a study tells the analyses that are made from it."""

from typing import NamedTuple

from ..inputs.bids.runs import Found, Run
from .batch import Finished


class Chosen(NamedTuple):
    """All that the folder holds, and the runs that were not left out."""

    found: Found
    runs: list[Run]
    finished: Finished  # shared with the studies that queries make of this one

    def by_subject(self, *, sessions: bool = False) -> dict[str, list[Run]]:
        """The runs under names such as ``sub-01``, or ``sub-01_ses-2``."""
        units: dict[str, list[Run]] = {}
        for run in self.runs:
            units.setdefault(run.subject + (f"_ses-{run.labels.get('ses')}" if sessions else ""), []).append(run)
        return units
