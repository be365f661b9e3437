"""Comparisons of independent groups' posteriors: the difference of two, and the order of several."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted, listed, quoted
from ..inputs.volumes.masks import Mask
from ..numerics.engine.chunks import run_chunks
from ..numerics.regression.posteriors import Posterior, order_chunk
from ..stages import Parameter, stage
from .bayes import BayesGroup
from .posterior import PosteriorMap

if TYPE_CHECKING:
    from nibabel import Nifti1Image


class BayesContrast(PosteriorMap):
    """How probable is a difference between two independent groups? Made by ``first.contrast(second)``.

    Parameters
    ----------
    first, second
        Two `BayesGroup` on one grid, or with the same regions. The effect is the first's minus the second's.
    effect_size, probability
        As for `BayesGroup`, and by default those of `first`.

    Notes
    -----
    ``maps`` holds ``mean``, ``sd``, ``p_positive``, ``p_negative``, ``thresholded`` and ``labels``, in the voxels that
    both groups cover. The table and the plots are those of `BayesGroup`, without ``"comparison"``.
    """

    first = Parameter[BayesGroup]()
    second = Parameter[BayesGroup]()

    _title = "Bayesian contrast"
    _continues_origin = False

    def __init__(
        self,
        first: BayesGroup,
        second: BayesGroup,
        *,
        effect_size: float | None = None,
        probability: float | None = None,
    ) -> None:
        _check_groups([first, second])
        size = first.effect_size if effect_size is None else effect_size
        self._set(
            first=first, second=second, **self._checked(size, first.probability if probability is None else probability)
        )
        _ = self._shared

    def _default(self, name: str, default: Any) -> Any:
        return getattr(self.first, name)

    @stage
    def _shared(self) -> tuple[Mask | pd.Index, list[np.ndarray]]:
        return _shared_places([self.first, self.second])

    @property
    def _places(self) -> Mask | pd.Index:
        return self._shared[0]

    @stage
    def _sides(self) -> list[Posterior]:
        return [side._posterior.at(at) for side, at in zip((self.first, self.second), self._shared[1], strict=True)]

    @stage
    def _posterior(self) -> Posterior:
        return self._sides[0].minus(self._sides[1])

    def _curves(self, place: int) -> dict[str, Posterior]:
        return {name: side.at(np.array([place])) for name, side in zip(("first", "second"), self._sides, strict=True)}

    def _subject(self) -> str:
        return f"The first group ({self.first._subject()}) minus the second ({self.second._subject()})"

    def _notes(self) -> list[str]:
        sides = {"First": self.first, "Second": self.second}
        notes = [f"{name} group: {note}" for name, side in sides.items() for note in side._input_notes()]
        if lost := sum(len(side._statistic) for side in sides.values()) - 2 * len(self._statistic):
            notes.append(f"Left out: {counted(lost, 'voxel')} that only one group covers.")
        if "fixed" in (self.first.model, self.second.model):
            notes.append("With fixed effects the difference is between these subjects, not between their populations.")
        return [
            *notes,
            "The groups are taken as independent. For two conditions of the same people, analyse their differences.",
        ]

    def _methods(self) -> list[str]:
        return [
            *self.first._model_methods(),
            "For the second group:",
            *self.second._model_methods(),
            "The two posteriors gave that of their difference, with the groups taken as independent.",
            self._threshold_methods(),
        ]


def order_probability(groups: Sequence[BayesGroup]) -> "Nifti1Image | pd.Series":
    """The probability that the effects of independent groups rise in the order given: β₁ ≤ β₂ ≤ ….

    The result is an image of the voxels that all groups cover, or one value a region. It is accurate to about 2e-4.

    Examples
    --------
    >>> same = BayesGroup([1, 1], [1, 1])
    >>> order_probability([same, same, same]).round(3).tolist()
    [0.167]
    """
    if not isinstance(groups, list | tuple) or len(groups) < 2:
        raise InputError("groups must be a list of at least two BayesGroup, from the lowest expected to the highest.")
    _check_groups(groups)
    places, picks = _shared_places(groups)
    posteriors = tuple(group._posterior.at(at) for group, at in zip(groups, picks, strict=True))
    chunk = max(1, 40_000 // len(groups) ** 2)
    values = run_chunks(order_chunk, (posteriors,), total=len(picks[0]), chunk=chunk, n_jobs=-1, name="Voxels")
    return places.image(values) if isinstance(places, Mask) else pd.Series(values, places)


def _check_groups(groups: Sequence[Any]) -> None:
    for group in groups:
        if not isinstance(group, BayesGroup):
            raise InputError(f"Each group must be a BayesGroup, but one is a {type(group).__name__}.")
    if len({group._of_images for group in groups}) > 1:
        raise InputError("One group is of images and another of regions. Give all in the same form.")


def _shared_places(groups: Sequence[BayesGroup]) -> tuple[Mask | pd.Index, list[np.ndarray]]:
    """The places that all groups have, and where each group has them."""
    first = groups[0]._places
    if not isinstance(first, Mask):
        regions = [pd.Index(group._places) for group in groups]
        if odd := sorted({name for own in regions for name in set(own) ^ set(first)}):
            raise InputError(f"The groups need the same regions, but not all have {listed(map(quoted, odd))}.")
        return first, [own.get_indexer(first) for own in regions]
    masks = [group._mask for group in groups]
    for mask in masks:
        if not mask.grid.matches(first.grid):
            raise InputError(f"The groups need one grid, but have {first.grid} and {mask.grid}. Resample the images.")
    inside = np.all([mask.inside for mask in masks], axis=0)
    if not inside.any():
        raise InputError("The groups have no voxel in common. Check their masks.")
    return Mask(inside, first.grid.affine, space=first.space), [mask.index[inside] for mask in masks]
