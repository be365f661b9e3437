"""What contrasts and conjunctions share: two analyses of one kind on one mask."""

from typing import Any

import numpy as np

from ..errors import InputError, counted, listed, quoted
from ..foci import Foci
from ..inputs.volumes.masks import Mask
from ..maps.thresholded import ThresholdedMap
from ..stages import Parameter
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
        check_same_mask(first._mask, second._mask)
        self._set(first=first, second=second, **values)

    @property
    def _mask(self) -> Mask:
        return self.first._mask

    def _notes(self) -> list[str]:
        sides = {"First": self.first, "Second": self.second}
        notes = [f"{name} set: {note}" for name, side in sides.items() for note in side._input_notes()]
        return [*notes, *overlap_note(self.first.foci, self.second.foci)]


def check_same_mask(a: Mask, b: Mask) -> None:
    """Refuse two analyses of different voxels."""
    if not (a.grid.matches(b.grid) and np.array_equal(a.inside, b.inside)):
        raise InputError(
            f"The two analyses need one mask, but have {a.size:,} voxels on {a.grid} and {b.size:,} on {b.grid}. "
            "Give both the same mask and voxel_size."
        )


def overlap_note(first: Foci, second: Foci) -> list[str]:
    """A note if experiments have the same name and a focus in common."""
    a, b = (foci._table[["experiment", "x", "y", "z"]].drop_duplicates() for foci in (first, second))
    shared = a.merge(b)["experiment"].unique().tolist()
    names = listed(map(quoted, shared), 3)
    return [f"The sets are not independent: both hold {counted(len(shared), 'experiment')} ({names})."] * bool(shared)
