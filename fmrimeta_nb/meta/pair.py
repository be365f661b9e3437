"""What contrasts and conjunctions share: two analyses of one kind on one mask."""

from typing import Any

import numpy as np

from ..errors import InputError, counted, listed, quoted
from ..foci import Foci
from ..inputs.masks import Mask
from ..maps.thresholded import ThresholdedMap
from ..stages import Parameter, stage
from .kernel_analysis import KernelAnalysis


class Pair(ThresholdedMap):
    """An analysis of two kernel analyses."""

    first = Parameter[KernelAnalysis]()
    second = Parameter[KernelAnalysis]()

    _continues_origin = False

    def _set_pair(self, first: Any, second: Any, **values: Any) -> None:
        """Check and store the two analyses, with the further `values`. Bare foci are analysed as `first` is."""
        if not isinstance(first, KernelAnalysis):
            raise InputError(f"first must be an ALE or KDA analysis, but is a {type(first).__name__}.")
        second = first.replace(foci=second) if isinstance(second, Foci) else second
        if type(second) is not type(first):
            raise InputError(f"The other analysis must be a {first._maker}, or Foci, but is a {type(second).__name__}.")
        a, b = first._mask, second._mask
        if not (a.grid.matches(b.grid) and np.array_equal(a.inside, b.inside)):
            raise InputError(
                f"The two analyses need one mask, but have {a.size:,} voxels on {a.grid} and {b.size:,} on {b.grid}. "
                "Give both the same mask and voxel_size."
            )
        self._set(first=first, second=second, **values)

    @property
    def _mask(self) -> Mask:
        return self.first._mask

    @stage
    def _shared_experiments(self) -> list[str]:
        """Those with the same name and a focus in common."""
        a, b = (side.foci._table[["experiment", "x", "y", "z"]].drop_duplicates() for side in (self.first, self.second))
        return a.merge(b)["experiment"].unique().tolist()

    def _notes(self) -> list[str]:
        sides = {"First": self.first, "Second": self.second}
        notes = [f"{name} set: {note}" for name, side in sides.items() for note in side._input_notes()]
        if shared := self._shared_experiments:
            notes.append(
                f"The sets are not independent: both hold {counted(len(shared), 'experiment')} "
                f"({listed(map(quoted, shared), 3)})."
            )
        return notes
