"""How well maps agree with a reference."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Choice, Control, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..inputs.volumes.images import Grid, load_on, make_image, read_volume
from ..inputs.volumes.masks import Mask, fit_mask, snapshot_mask
from ..numerics.inference import agreement
from ..stages import Parameter, stage
from . import pictures
from .thresholded import ThresholdedMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNS = ("positive", "negative")


class _Volumes(NamedTuple):
    """One map on the reference's grid."""

    scores: np.ndarray  # NaN where it has none
    own: np.ndarray | None  # for an analysis, what survives its test


def compare_maps(
    reference: Any,
    *others: Any,
    names: Any = None,
    threshold: float | None = None,
    reference_threshold: float | None = None,
    sign: str = "positive",
    mask: Any = None,
) -> "MapComparison":
    """Dice's coefficient, the true and false positive rates and the ROC area of maps, with a reference as the truth.

    Parameters
    ----------
    reference, others
        Images, or analyses that have a thresholded map. `others` may also be one list, or one mapping from names.
    names
        One for each of the others.
    threshold, reference_threshold
        A voxel counts as found if its value is above this. By default an image's voxels count if they are above zero,
        and an analysis's if they survive its own test. The value of an analysis is its z (for a posterior, its mean
        over its scale). The ROC curve runs through all thresholds.
    sign
        ``"negative"`` compares the negative parts: values below minus the thresholds.
    mask
        Only voxels in it, and in the masks of all analyses, are compared. Give one for images that are zero outside the
        brain, or all that empty space counts as agreement.
    """
    several: Any = others[0] if len(others) == 1 and isinstance(others[0], list | tuple | Mapping) else others
    if isinstance(several, Mapping):
        several, names = list(several.values()), list(map(str, several)) if names is None else names
    return MapComparison(
        reference,
        several,
        names=names,
        threshold=threshold,
        reference_threshold=reference_threshold,
        sign=sign,
        mask=mask,
    )


class MapComparison(Analysis):
    """The result of `compare_maps`, which describes the parameters.

    ``table`` has one row a map: ``map``, ``dice``, ``tpr``, ``fpr``, ``auc`` and ``volume_mm3``. The kinds of ``plot``
    are ``"scores"`` and ``"overlap"``, which takes the ``name=`` of a map and a point ``at=``.
    """

    reference = Parameter[Any]()
    others = Parameter[tuple[Any, ...]]()
    names = Parameter[tuple[str, ...] | None]()
    threshold = Parameter[float | None]()
    reference_threshold = Parameter[float | None]()
    sign = Parameter[str]()
    mask = Parameter[Any]()

    _title = "Comparison of maps"
    _maker = "compare_maps"

    def __init__(
        self,
        reference: Any,
        others: Any,
        *,
        names: Any = None,
        threshold: float | None = None,
        reference_threshold: float | None = None,
        sign: str = "positive",
        mask: Any = None,
    ) -> None:
        if not isinstance(others, list | tuple) or not others:
            raise InputError("There is nothing to compare with the reference. Give at least one more map.")
        names = None if names is None else options.names("names", names)
        if names is not None and not len(names) == len(set(names)) == len(others):
            raise InputError(f"names must be {len(others)} different names, one for each map, but is {quoted(names)}.")
        self._set(
            reference=_snapshot(reference, "reference"),
            others=tuple(_snapshot(other, f"others[{i}]") for i, other in enumerate(others)),
            names=names,
            threshold=None if threshold is None else options.number("threshold", threshold),
            reference_threshold=None
            if reference_threshold is None
            else options.number("reference_threshold", reference_threshold),
            sign=options.choice("sign", sign, SIGNS),
            mask=None if mask is None else snapshot_mask(mask),
        )

    @property
    def _names(self) -> list[str]:
        return list(self.names or (f"map {i + 1}" for i in range(len(self.others))))

    @stage
    def _aligned(self) -> tuple[Mask, list[_Volumes], list[str]]:
        """The shared voxels, each map's values in them (the reference first), and notes."""
        first, notes = self.reference, list[str]()
        grid = first._mask.grid if isinstance(first, ThresholdedMap) else Grid(first.shape, first.affine)
        maps = [
            _on_grid(item, name, grid, notes)
            for item, name in zip([first, *self.others], ["reference", *self._names], strict=True)
        ]
        wanted, own = (~np.isnan(maps[0].scores), []) if self.mask is None else fit_mask(self.mask, grid)
        inside = wanted & np.all([~np.isnan(volumes.scores) for volumes in maps], axis=0)
        if not inside.any():
            raise InputError("The maps have no voxel in common. Are they in the same space?")
        if lost := int((wanted & ~inside).sum()):
            notes.append(f"Left out: {counted(lost, 'voxel')} that not all maps cover.")
        if self.mask is None and np.all([volumes.scores[inside] == 0 for volumes in maps], axis=0).mean() > 0.5:
            notes.append("All maps are zero in most voxels. If those lie outside the brain, pass a mask.")
        space = first._mask.space if isinstance(first, ThresholdedMap) else first.extra["space"]
        masked = [_Volumes(scores[inside], None if found is None else found[inside]) for scores, found in maps]
        return Mask(inside, grid.affine, space=space), masked, [*own, *notes]

    def _signed(self, values: np.ndarray) -> np.ndarray:
        return values if self.sign == "positive" else -values

    def _found(self, index: int) -> np.ndarray:
        scores, own = self._aligned[1][index]
        threshold = self.threshold if index else self.reference_threshold
        return self._signed(scores if own is None or threshold is not None else own) > (threshold or 0)

    @stage
    def _truth(self) -> np.ndarray:
        truth = self._found(0)
        if truth.all() or not truth.any():
            raise InputError(
                f"The reference marks {'all' if truth.any() else 'none'} of the {len(truth):,} voxels, so there is "
                "nothing to tell apart. Change its test, or reference_threshold."
            )
        return truth

    @stage
    def _curves(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        curves = [agreement.roc(self._truth, self._signed(volumes.scores)) for volumes in self._aligned[1][1:]]
        picks = [
            np.unique(np.searchsorted(x + y, np.linspace(0, 2, 400)).clip(0, len(x) - 1) - [[0], [1]]).clip(0)
            for x, y, _ in curves
        ]
        return [(x[pick], y[pick], area) for (x, y, area), pick in zip(curves, picks, strict=True)]

    @stage
    def _table(self) -> pd.DataFrame:
        rows = []
        for i, name in enumerate(self._names):
            found = self._found(i + 1)
            rows.append(
                [
                    name,
                    *agreement.overlap(self._truth, found),
                    self._curves[i][2],
                    found.sum() * self._aligned[0].voxel_volume,
                ]
            )
        return pd.DataFrame(rows, columns=["map", "dice", "tpr", "fpr", "auc", "volume_mm3"])

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _headline(self) -> str:
        best = self._table.loc[self._table["dice"].idxmax()]
        return (
            f"The reference marks {int(self._truth.sum()):,} of {len(self._truth):,} voxels. "
            f"The closest is {quoted(best['map'])}, with Dice {best['dice']:.2f}."
        )

    def _notes(self) -> list[str]:
        empty = self._table["map"][self._table["volume_mm3"] == 0]
        return [*self._aligned[2], *[f"Nothing counts as found in {listed(map(quoted, empty))}."] * bool(len(empty))]

    def _methods(self) -> list[str]:
        def rule(threshold: float | None) -> str:
            return "as given" if threshold is None else f"thresholded at {threshold:g}"

        return [
            f"The {self.sign} parts of {counted(len(self.others), 'map')} ({rule(self.threshold)}) were compared with "
            f"a reference ({rule(self.reference_threshold)}) in {len(self._truth):,} voxels, by Dice's coefficient, "
            "the true and false positive rates, and the area under the ROC curve."
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "scores": Plot(self._plot_scores, "Dice's coefficient and the ROC curve of each map"),
            "overlap": Plot(self._plot_overlap, "Where the closest map and the reference agree"),
        }

    def _plot_scores(self) -> "Figure":
        from ..display.estimates import agreement_chart

        return agreement_chart(self._table, [curve[:2] for curve in self._curves])

    def _plot_overlap(self, name: str | None = None, at: Any = None) -> "Figure":
        from ..display.figures import group_colours

        index = (
            int(self._table["dice"].idxmax())
            if name is None
            else self._names.index(options.choice("name", name, self._names))
        )
        mask, kinds = self._aligned[0], self._truth + 2 * self._found(index + 1)
        figure = pictures.slices(pictures.Shown(mask, kinds, "", None, pictures.background_of(mask), "labels"), at)
        for i, (text, colour) in enumerate(zip(("missed", "extra", "both"), group_colours(np.arange(3)), strict=True)):
            figure.text(0.9, 0.6 - 0.1 * i, f"■ {text}", color=colour, fontsize=10)
        return figure

    def _controls(self) -> list[Control]:
        top = max(float(np.abs(volumes.scores).max()) for volumes in self._aligned[1][1:]) or 1.0
        step = float(10 ** np.floor(np.log10(top / 20)))
        return [
            Slider(
                "threshold",
                "threshold",
                self.threshold or 0.0,
                0.0,
                top,
                step,
                "each map's own",
                self.threshold is None,
            ),
            Choice("sign", "sign", self.sign, SIGNS),
        ]


def _snapshot(source: Any, name: str) -> Any:
    if isinstance(source, ThresholdedMap) and source.maps:
        return source
    if isinstance(source, Analysis):
        raise InputError(f"{name} has no thresholded map. Pass an image.")
    data, grid, _ = read_volume(source, name)
    image = make_image(data[..., 0], grid.affine)
    in_mni = getattr(source, "header", {}).get("sform_code") == 4 if hasattr(source, "affine") else False
    image.extra["space"] = getattr(source, "extra", {}).get("space", "mni" if in_mni else "aligned")
    return image


def _on_grid(item: Any, name: str, grid: Grid, notes: list[str]) -> _Volumes:
    if not isinstance(item, ThresholdedMap):
        return _Volumes(load_on(item, name, grid, "nearest", notes)[..., 0], None)
    mask, members = item._mask, item._clusters.members
    own = mask.volume(np.sign(item._statistic[members]), at=members)
    both = np.stack([mask.volume(item._ranking().astype(float), np.nan), own], axis=3)
    return _Volumes(*np.moveaxis(load_on(make_image(both, mask.grid.affine), name, grid, "nearest", notes), 3, 0))
