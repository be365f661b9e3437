"""Pictures of a thresholded map in MNI space. Drawing libraries are imported only when a picture is asked for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..display.content import Control, Slider
from ..inputs.anatomy import template, template_image
from ..inputs.images import make_image
from ..inputs.masks import Mask
from ..numerics.permutation import permutation_p
from ..numerics.thresholds import Clusters, Maxima, VoxelNull

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown(NamedTuple):
    """A map, and the clusters to show of it; None shows it whole."""

    mask: Mask
    values: np.ndarray
    label: str
    clusters: Clusters | None

    def volume(self) -> tuple[np.ndarray, float]:
        """The values to colour, zero elsewhere, and the value at which the colours start."""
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
        """Where the largest value on show is."""
        clusters = self.whole_if_empty().clusters
        places = np.arange(len(self.values)) if clusters is None else clusters.peaks
        return self.mask.to_mm(places[[np.abs(self.values[places]).argmax()]])[0]


def glass(shown: Shown) -> "Figure":
    """The clusters on a glass brain."""
    from ..display.brain import glass_brain

    shown = shown.whole_if_empty()
    volume, low = shown.volume()
    title = "Nothing survives: this is the map without a threshold" if shown.clusters is None else ""
    return glass_brain(make_image(volume, shown.mask.grid.affine), label=shown.label, low=low, title=title)


def slices(shown: Shown) -> "Figure":
    """The clusters on the template, cut at their highest peak."""
    from ..display.brain import anatomical_slices

    volume, low = shown.volume()
    image = make_image(volume, shown.mask.grid.affine)
    return anatomical_slices(image, template_image(), shown.peak().tolist(), label=shown.label, low=low)


def slice_controls(shown: Shown) -> list[Control]:
    """Sliders for the position that `live` shows."""
    from ..display.slices import BOUNDS

    return [
        Slider(axis, f"{axis} (mm)", round(at), low, high, 1, view=True)
        for axis, at, (low, high) in zip("xyz", shown.peak().tolist(), BOUNDS, strict=True)
    ]


def live(shown: Shown, view: Mapping[str, Any], banner: str = "") -> bytes:
    """The explorer's picture."""
    from ..display.slices import Layer, paint_slices

    volume, low = shown.volume()
    overlay, at = Layer(volume, shown.mask.grid.affine), [view[axis] for axis in "xyz"]
    scale: dict[str, Any] = {"low": low, "high": float(np.abs(volume).max()), "signed": bool(volume.min() < 0)}
    return paint_slices(Layer(*template()), overlay, at, label=shown.label, banner=banner, **scale)


def nulls(shown: Shown, null: VoxelNull, maxima: Maxima | None, correction: str, clusters: Clusters) -> "Figure":
    """The null distribution of one voxel and, for a family-wise correction, that of the whole map's maximum."""
    from ..display.charts import Tail, tail_chart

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


def shares(table: pd.DataFrame) -> "Figure":
    """The shares of the 25 leading experiments in the 20 largest clusters."""
    from ..display.charts import heat_map

    table = table.iloc[:, :20]
    leading = table.loc[table.index.isin(table.max(axis=1).nlargest(25).index)]
    return heat_map(leading, label="share of the cluster", across="cluster", empty="No cluster survives.")
