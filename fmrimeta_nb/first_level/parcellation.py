"""Parcellation of a region by replicator dynamics on the similarity of its voxels."""

import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..analysis import Analysis
from ..display.content import Choice, Control, Frame, Plot, Slider
from ..errors import InputError, counted
from ..inputs import options
from ..inputs.scans.runs import mean_image, signal_mask, snapshot_regions, snapshot_runs
from ..inputs.volumes.images import make_image
from ..inputs.volumes.masks import Mask
from ..maps import pictures
from ..numerics.inference.clusters import label_voxels
from ..numerics.networks import replicator, similarity
from ..numerics.signals import filters
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

    from .patchiness import ParcelTest

SIMILARITIES = {
    "cca": "canonical correlation",
    "pearson": "absolute Pearson correlation",
    "spearman": "absolute Spearman correlation",
}
MAX_VOXELS = 5000


class Parcellation(Analysis):
    """Does a region fall into groups of voxels that behave alike?

    The replicator process takes out the most coherent group, then the most coherent of the rest, and so on. **It finds
    tidy parcels in smooth noise too**, so run `null_test` before you interpret any.

    Parameters
    ----------
    bold
        One run, with its drifts removed.
    roi
        The region, of up to 5,000 voxels; for instance from ``Glm.roi``.
    similarity
        ``"cca"``, as published: the canonical correlation of two voxels' seven-voxel neighbourhoods. Or the absolute
        ``"pearson"`` or ``"spearman"`` correlation of the voxels themselves.
    n_parcels
        How many groups to take. By default groups are taken until one is not connected.
    patience
        A run of the process stops when its membership has not changed for this many steps. More gives smaller parcels.

    Notes
    -----
    The map ``labels`` numbers the parcels in the order of extraction; voxels in none are 0. ``table`` gives each
    parcel's size, centre, mean similarity within and to the other voxels, and whether it is connected. The kinds of
    ``plot`` are ``"map"`` (which takes ``at=``), ``"mds"``, ``"matrix"`` and ``"steps"`` (which takes ``parcel=``).
    """

    bold = Parameter[Any]()
    roi = Parameter[Any]()
    similarity = Parameter[str]()
    n_parcels = Parameter[int | None]()
    patience = Parameter[int]()

    _title = "Parcellation"

    def __init__(
        self, bold: Any, roi: Any, *, similarity: str = "cca", n_parcels: int | None = None, patience: int = 20
    ) -> None:
        run = snapshot_runs(bold)
        if isinstance(run, tuple):
            raise InputError(
                "bold must be one run. Parcellate each run by itself, and compare them with parcel_overlap."
            )
        self._set(
            bold=run,
            roi=snapshot_regions(roi, "roi", run),
            similarity=options.choice("similarity", similarity, list(SIMILARITIES)),
            n_parcels=None if n_parcels is None else options.whole("n_parcels", n_parcels),
            patience=options.whole("patience", patience),
        )
        self._check_sizes()

    def _check_sizes(self) -> None:
        needed, scans = similarity.FEWEST_SCANS if self.similarity == "cca" else 4, self.bold.shape[3]
        if scans < needed:
            raise InputError(
                f"The {SIMILARITIES[self.similarity]} needs at least {needed} scans, but the run has {scans}."
            )
        if not 2 <= self._mask.size <= MAX_VOXELS:
            raise InputError(
                f"roi must have from 2 to {MAX_VOXELS:,} voxels with a signal, but has {self._mask.size:,}."
            )

    @property
    def similarity_matrix(self) -> np.ndarray:
        """Voxels × voxels, in the order of `voxels`. The diagonal is one for ``"cca"``, and else zero."""
        return self._weights.copy()

    @property
    def voxels(self) -> pd.DataFrame:
        """The region's voxels in C order: ``x``, ``y``, ``z`` in mm, and their ``parcel``."""
        xyz = self._mask.to_mm(np.arange(self._mask.size))
        return pd.DataFrame(xyz, columns=["x", "y", "z"]).assign(parcel=self._labels)

    def null_test(self, **params: Any) -> "ParcelTest":
        """Test whether the region has subregions at all; the result's ``.p`` says. See `ParcelTest` for `params`."""
        from .patchiness import ParcelTest

        return self._derive("null_test", ParcelTest, {"parcellation": self}, params)

    def shuffled(self, *, fwhm: float | None = 4.24, random_state: int = 0) -> "Parcellation":
        """The published check: as many parcels, after the region's voxels have swapped places and been smoothed.

        In simulations this does not tell true parcels from those of noise; `null_test` does.
        """
        rng, data = options.generator(random_state), np.array(self.bold.dataobj)
        data[self._mask.inside] = rng.permutation(data[self._mask.inside])
        if fwhm is not None:
            near = tuple(slice(max(axis.min() - 6, 0), axis.max() + 7) for axis in self._ijk.T)
            filters.smooth(data[near], options.positive("fwhm", fwhm, most=50), self._mask.grid.zooms)
        notes = (*self.bold.extra["notes"], "The region's voxels were shuffled.")
        bold = type(self.bold)(data, self.bold.affine, self.bold.header, extra={"notes": notes})
        return self.replace(bold=bold, n_parcels=max(len(self._runs), 1))

    @stage
    def _mask(self) -> Mask:
        return signal_mask((self.bold,), self.roi, "roi")

    @property
    def _ijk(self) -> np.ndarray:
        return np.argwhere(self._mask.inside)

    @stage
    def _series(self) -> np.ndarray:
        return self.bold.dataobj[self._mask.inside].T.astype(float)

    @stage
    def _neighbourhoods(self) -> np.ndarray:
        return similarity.neighbourhoods(self.bold.dataobj, self._ijk)

    @stage
    def _weights(self) -> np.ndarray:
        if self.similarity == "cca":
            return similarity.canonical_correlations(self._neighbourhoods)
        series = stats.rankdata(self._series, axis=0) if self.similarity == "spearman" else self._series
        return np.abs(similarity.correlations(series)) * (1 - np.eye(self._mask.size))

    def _is_connected(self, members: np.ndarray) -> bool:
        return not label_voxels(self._mask.voxels[members], *self._mask.grid.shape[1:]).any()

    @stage
    def _runs(self) -> list[replicator.Run]:
        runs = replicator.extract(self._weights, self.patience)
        if self.n_parcels is not None:
            return list(itertools.islice(runs, self.n_parcels))
        return list(itertools.takewhile(lambda run: self._is_connected(run.members), runs))

    @stage
    def _labels(self) -> np.ndarray:
        labels = np.zeros(self._mask.size, np.int32)
        for number, run in enumerate(self._runs, 1):
            labels[run.members] = number
        return labels

    @stage
    def _table(self) -> pd.DataFrame:
        rows = []
        for number, run in enumerate(self._runs, 1):
            inside, size = self._labels == number, len(run.members)
            block, beyond = self._weights[np.ix_(inside, inside)], self._weights[np.ix_(inside, ~inside)]
            within = (block.sum() - block.trace()) / (size * (size - 1)) if size > 1 else np.nan
            centre, others = self._mask.to_mm(run.members).mean(axis=0), beyond.mean() if beyond.size else np.nan
            rows.append(
                (number, size, size * self._mask.voxel_volume, *centre, within, others, self._is_connected(run.members))
            )
        return pd.DataFrame(
            rows, columns=["parcel", "n_voxels", "volume_mm3", "x", "y", "z", "within", "between", "connected"]
        )

    @stage
    def _background(self) -> "Nifti1Image":
        """The mean scan round the region, dimmed outside it."""
        scan = np.asarray(mean_image(self.bold).dataobj)
        dimmed = make_image(np.where(self._mask.inside, scan, scan * 0.6).astype(np.uint8), self._mask.grid.affine)
        return dimmed.slicer[tuple(slice(max(axis.min() - 8, 0), axis.max() + 9) for axis in self._ijk.T)]

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        return {"labels": lambda: self._mask.image(self._labels)}

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"voxels": self.voxels}

    def _headline(self) -> str:
        start = f"{self._mask.size:,} voxels, {SIMILARITIES[self.similarity]}."
        if not self._runs:
            return (
                f"{start} No parcel: the most coherent group is not connected. Pass n_parcels to take it all the same."
            )
        return (
            f"{start} {counted(len(self._runs), 'parcel')}, with {(self._labels > 0).mean():.0%} of the region. "
            "Smooth noise gives connected parcels too, so these are no evidence of structure: run .null_test()."
        )

    def _notes(self) -> list[str]:
        notes = list(self._mask.notes)
        if self.roi.dataobj.max() > 1:
            notes.append("roi holds several labels, which were taken together as one region.")
        if self.similarity == "cca":
            notes.append(
                "Voxels within two steps share a neighbour, so their canonical correlation is 1 whatever the data."
            )
            if short := int((np.abs(self._neighbourhoods).max(axis=1).min(axis=1) == 0).sum()):
                notes.append(f"{counted(short, 'voxel')} lack a neighbour with a signal, or lie on the image's edge.")
            if self.bold.shape[3] < 60:
                notes.append("With under 60 scans, canonical correlations are high by chance alone.")
        if self.n_parcels is not None and len(self._runs) < self.n_parcels:
            notes.append(f"The voxels ran out after {counted(len(self._runs), 'parcel')}.")
        return notes

    def _methods(self) -> list[str]:
        of = "their seven-voxel neighbourhoods" if self.similarity == "cca" else "their series"
        end = "until a group was not connected" if self.n_parcels is None else counted(len(self._runs), "time")
        return [
            f"The similarity of {self._mask.size:,} voxels was the {SIMILARITIES[self.similarity]} of {of}.",
            f"Coherent groups were extracted by replicator dynamics (Neumann et al., 2006) {end}; each run stopped "
            f"when its membership had not changed for {counted(self.patience, 'step')}.",
        ]

    def _shown(self) -> pictures.Shown:
        return pictures.Shown(self._mask, self._labels, "parcel", None, self._background, "labels")

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "map": Plot(lambda at=None: pictures.slices(self._shown(), at), "The parcels on the mean scan"),
            "mds": Plot(
                lambda: self._plot_similarity("mds"), "The voxels placed by their similarity, coloured by parcel"
            ),
            "matrix": Plot(lambda: self._plot_similarity("matrix"), "The similarity matrix, sorted by parcel"),
        }
        return (
            plots | {"steps": Plot(self._plot_steps, "The voxels' proportions in the first run")}
            if self._runs
            else plots
        )

    @stage
    def _mds(self) -> np.ndarray:
        return similarity.principal_coordinates(self._weights)

    def _plot_similarity(self, *kinds: str) -> "Figure":
        from ..display.charts import draw_groups, draw_sorted_matrix
        from ..display.figures import new_figure

        figure = new_figure(2.8, layout=None)
        for i, kind in enumerate(kinds):
            axes = figure.add_axes((0.05 + 0.5 * i if len(kinds) > 1 else 0.3, 0.05, 0.4, 0.84))
            if kind == "mds":
                draw_groups(axes, self._mds, self._labels, "Voxels placed by similarity (MDS)")
            else:
                draw_sorted_matrix(axes, self._weights, self._labels, "Similarity, sorted by parcel")
        return figure

    def _plot_steps(self, parcel: int = 1) -> "Figure":
        from ..display.charts import draw_trajectories
        from ..display.figures import new_figure

        run, figure = self._runs[options.whole("parcel", parcel, most=len(self._runs)) - 1], new_figure(2.8)
        draw_trajectories(figure.subplots(), pd.DataFrame(run.trajectory), np.isin(run.nodes, run.members), named=False)
        return figure

    def _controls(self) -> list[Control]:
        return [
            Slider(
                "n_parcels", "parcels", max(len(self._runs), 1), 1, 12, 1, "while connected", self.n_parcels is None
            ),
            Choice("similarity", "similarity", self.similarity, list(SIMILARITIES)),
            Slider("patience", "patience", self.patience, 1, 100, 1),
            *pictures.slice_controls(self._shown()),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        png = stacked_png(pictures.live(self._shown(), view), self._plot_similarity("mds", "matrix"))
        return Frame(png, self._headline(), self._table)
