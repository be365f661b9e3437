"""The difference between two Gaussian-process meta-analyses."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..foci import Foci
from ..inputs import options
from ..inputs.volumes.masks import Mask
from ..stages import Parameter, stage
from .gp import GpMetaAnalysis
from .gp_map import CAVEATS, GpMap
from .pair import check_same_mask, overlap_note


class GpContrast(GpMap):
    """Where is the effect larger in one set of studies than in another? Made by ``first.contrast(second)``.

    Parameters
    ----------
    first, second
        Two `GpMetaAnalysis` with one mask; each has its own hyperparameters. `second` may be `Foci`.
    threshold
        By default that of `first`.

    Notes
    -----
    The maps, the table and the plots (but for ``"evidence"``) are those of `GpMetaAnalysis`, for the first mean minus
    the second. The variances add.
    """

    first = Parameter[GpMetaAnalysis]()
    second = Parameter[GpMetaAnalysis]()

    _title = "Gaussian-process contrast"
    _continues_origin = False

    def __init__(self, first: GpMetaAnalysis, second: GpMetaAnalysis | Foci, *, threshold: float | None = None) -> None:
        second = (
            first.replace(foci=second) if isinstance(second, Foci) and isinstance(first, GpMetaAnalysis) else second
        )
        if not (isinstance(first, GpMetaAnalysis) and isinstance(second, GpMetaAnalysis)):
            raise InputError(
                f"A contrast needs two GpMetaAnalysis, not a {type(first).__name__} and a {type(second).__name__}."
            )
        check_same_mask(first._mask, second._mask)
        least = first.threshold if threshold is None else options.positive("threshold", threshold, "SD")
        self._set(first=first, second=second, threshold=least)

    def _default(self, name: str, default: Any) -> Any:
        return self.first.threshold

    @property
    def _mask(self) -> Mask:
        return self.first._mask

    @stage
    def _statistic(self) -> np.ndarray:
        return self.first._statistic - self.second._statistic

    @stage
    def _sd(self) -> np.ndarray:
        return np.hypot(self.first._sd, self.second._sd)

    def _evidence_near(self) -> tuple[np.ndarray, np.ndarray, float]:
        return np.zeros((0, 3)), np.zeros(0), 1.0

    def _headline(self) -> str:
        return (
            f"The effect of {len(self.first._used):,} foci minus that of {len(self.second._used):,}. {self._outcome()}"
        )

    def _notes(self) -> list[str]:
        sides = {"First": self.first, "Second": self.second}
        notes = [f"{name} set: {note}" for name, side in sides.items() for note in side._input_notes()]
        return [*notes, *overlap_note(self.first.foci, self.second.foci), *CAVEATS]

    def _methods(self) -> list[str]:
        return [
            *self.first._model_methods(),
            "For the second set:",
            *self.second._model_methods(),
            "The second mean was subtracted from the first, with the sets taken as independent.",
            self._threshold_methods(),
        ]
