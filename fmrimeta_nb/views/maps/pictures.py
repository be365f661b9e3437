"""Pictures of a map."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from ...analysis import Analysis
from ...display.brain import anatomical_slices, glass_brain
from ...display.charts import Tail, heat_map, tail_chart
from ...display.content import Control, Slider
from ...display.figures import GREY, new_figure, stacked_png
from ...display.slices import BOUNDS, Layer, paint_slices
from ...inputs import options
from ...inputs.volumes.anatomy import template, template_image
from ...inputs.volumes.images import make_image
from ...inputs.volumes.masks import Mask
from ...maps.space import Space
from ...numerics.engine.permutation import critical_value, permutation_p
from ...numerics.inference.thresholds import Clusters, Maxima, VoxelNull
from ...records import read


class Shown(NamedTuple):
    """A map, and the clusters to show of it; None shows it whole."""

    mask: Mask
    values: np.ndarray
    label: str
    clusters: Clusters | None
    background: Any = None  # an image of bytes; None is the MNI template
    scheme: str = "heat"  # or "range", "scale" or "labels", which show all values that are neither zero nor NaN
    focus: int | None = None  # the voxel to cut at, if not the largest

    def volume(self) -> tuple[np.ndarray, float]:
        """The values to colour, zero elsewhere, and the value at which the colours start."""
        if self.scheme != "heat":
            values = np.nan_to_num(self.values).astype("f4")
            if self.scheme == "range" and values.any():  # so that a few stray voxels do not use up the colours
                values[values != 0] = np.clip(values[values != 0], *np.percentile(values[values != 0], [2, 98]))
            return self.mask.volume(values), float(values[values != 0].min(initial=values.max()))
        if self.clusters is None:
            sizes = np.abs(self.values)
            return self.mask.volume(np.where(sizes > sizes.max() / 20, self.values, 0).astype("f4")), 0.0
        members = self.clusters.members
        low = self.clusters.threshold if len(members) else 0.0
        return self.mask.volume(self.values[members].astype("f4"), at=members), low

    def whole_if_empty(self) -> "Shown":
        """Something to look at even when nothing survives."""
        return self if self.clusters is not None and len(self.clusters.sizes) else self._replace(clusters=None)

    def peak(self) -> np.ndarray:
        """Where the largest value on show is; for labels and times, the middle of those on show."""
        if self.focus is not None:
            return self.mask.to_mm(np.array([self.focus]))[0]
        if self.scheme != "heat":
            xyz = self.mask.to_mm(np.arange(self.mask.size))
            shown = xyz[np.nan_to_num(self.values) != 0] if np.nan_to_num(self.values).any() else xyz
            return shown[np.linalg.norm(shown - shown.mean(axis=0), axis=1).argmin()]
        clusters = self.whole_if_empty().clusters
        places = np.arange(len(self.values)) if clusters is None else clusters.peaks
        return self.mask.to_mm(places[[np.abs(self.values[places]).argmax()]])[0]

    def bounds(self) -> Any:
        """The box to show, in whole mm."""
        if self.background is None:
            return BOUNDS
        ends = [(-0.5, n - 0.5) for n in self.background.shape]
        corners = apply_affine(self.background.affine, np.array(list(itertools.product(*ends))))
        return [(int(np.floor(axis.min())), int(np.ceil(axis.max()))) for axis in corners.T]


def whole(analysis: Analysis, name: str, label: str, scheme: str) -> Shown:
    """One of an analysis's maps, without a threshold."""
    mask, background = read(analysis, Space)
    return Shown(mask, np.asarray(analysis.maps[name].dataobj)[mask.inside], label, None, background, scheme)


def place_name(mask: Mask, place: int) -> str:
    """A voxel's coordinates, for a title."""
    return "({}, {}, {})".format(*np.rint(mask.to_mm(np.array([place]))[0]).astype(int))


def glass(shown: Shown) -> Figure:
    """The clusters on a glass brain."""
    shown = shown.whole_if_empty()
    volume, low = shown.volume()
    return glass_brain(make_image(volume, shown.mask.grid.affine), label=shown.label, low=low, title=_title(shown))


def slices(shown: Shown, at: Any = None) -> Figure:
    """The map on its background, cut at the point `at` or else at its peak."""
    volume, low = shown.volume()
    image, at = make_image(volume, shown.mask.grid.affine), shown.peak() if at is None else options.point("at", at)
    background = template_image() if shown.background is None else shown.background
    return anatomical_slices(
        _thick(image),
        _thick(background),
        list(at),
        label=shown.label,
        low=low,
        scheme=shown.scheme,
        title=_title(shown),
    )


def _title(shown: Shown) -> str:
    return "Nothing survives: this is the map without a threshold" * (shown.clusters is None and shown.scheme == "heat")


def _thick(image: Any) -> Any:
    """The image with empty slices around an axis of one voxel, which nilearn takes to have no extent."""
    margin = (np.array(image.shape[:3]) == 1).astype(int)
    if not margin.any():
        return image
    affine = image.affine.copy()
    affine[:3, 3] = apply_affine(affine, -margin)
    return make_image(np.pad(np.asarray(image.dataobj), np.c_[margin, margin]), affine)


def slice_controls(shown: Shown) -> list[Control]:
    """Sliders for the position that `live` shows."""
    return [
        Slider(axis, f"{axis} (mm)", round(at), low, high, 1, view=True)
        for axis, at, (low, high) in zip("xyz", shown.peak().tolist(), shown.bounds(), strict=True)
    ]


def live(shown: Shown, view: Mapping[str, Any], banner: str = "") -> bytes:
    """The explorer's picture."""
    volume, low = shown.volume()
    overlay, at = Layer(volume, shown.mask.grid.affine), [view[axis] for axis in "xyz"]
    behind = (
        Layer(*template()) if shown.background is None else Layer(shown.background.dataobj, shown.background.affine)
    )
    look: dict[str, Any] = {"scheme": "signed" if volume.min() < 0 else shown.scheme, "bounds": shown.bounds()}
    return paint_slices(
        behind, overlay, at, low=low, high=float(np.abs(volume).max()), label=shown.label, banner=banner, **look
    )


def _outside(height: float) -> Figure:
    """What an explorer shows in place of a voxel's series when the cross is on none."""
    figure = new_figure(height, layout=None)
    figure.text(0.5, 0.5, "Move the cross onto a voxel that was analysed.", ha="center", color=GREY)
    return figure


def with_chart(png: bytes, mask: Mask, view: Mapping[str, Any], draw: Callable[[Any], Any], height: float) -> bytes:
    """An explorer's slices above the chart that `draw` makes for the point under the cross."""
    at = [view[axis] for axis in "xyz"]
    return stacked_png(png, draw(at) if mask.locate(np.array([at]))[0] >= 0 else _outside(height))


def nulls(shown: Shown, null: VoxelNull, maxima: Maxima | None, correction: str, clusters: Clusters) -> Figure:
    """The null distribution of one voxel and, for a family-wise correction, that of the whole map's maximum."""
    likely = null.log_tail > np.log(1e-10)
    peaks = shown.values[clusters.peaks] if len(clusters.peaks) else shown.values.max(keepdims=True)
    threshold = None if correction == "voxel" else clusters.threshold
    edges = np.maximum(null.edges[likely], 0)
    tails = [Tail("One voxel", shown.label, edges, np.exp(null.log_tail[likely]), threshold, peaks)]
    if maxima is not None:
        masses = np.bincount(clusters.labels, shown.values[clusters.members] - clusters.threshold)
        title, label, draws, least, observed, unit = {
            "voxel": ("The highest voxel", shown.label, maxima.value, clusters.threshold, peaks, 1),
            "cluster": ("The largest cluster", "volume (mm³)", maxima.size, clusters.cluster_threshold, clusters.sizes,
                        shown.mask.voxel_volume),
            "mass": ("The heaviest cluster", "mass", maxima.mass, clusters.cluster_threshold, masses, 1),
        }[correction]  # fmt: skip
        values = np.unique(draws)
        assert least is not None
        tails.append(Tail(title, label, values * unit, permutation_p(values, draws), least * unit, observed * unit))
    return tail_chart(tails)


def null_maxima(label: str, draws: np.ndarray, alpha: float, scores: np.ndarray, clusters: Clusters) -> Figure:
    """The highest score of each null map, beside that of each surviving cluster."""
    values = np.unique(draws)
    observed = clusters.highest(scores) if len(clusters.sizes) else scores.max(keepdims=True)
    return tail_chart(
        [Tail("The highest score", label, values, permutation_p(values, draws), critical_value(draws, alpha), observed)]
    )


def shares(table: pd.DataFrame) -> Figure:
    """The shares of the 25 leading experiments in the 20 largest clusters."""
    table = table.iloc[:, :20]
    leading = table.loc[table.index.isin(table.max(axis=1).nlargest(25).index)]
    return heat_map(leading, label="share of the cluster", across="cluster", empty="No cluster survives.")
