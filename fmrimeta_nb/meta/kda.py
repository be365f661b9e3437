"""Kernel density analysis, plain and multilevel."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..display.content import Control, Slider
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci
from ..inputs import options
from ..inputs.text.numbers import parse_column
from ..maps.table import PERMUTED
from ..numerics.inference.thresholds import Maxima, VoxelNull
from ..numerics.kernels import spheres
from ..numerics.kernels.sums import log_tail_of_sum
from ..stages import Parameter, stage
from .kernel_analysis import KernelAnalysis

NULLS = ("foci", "blobs")

_SAMPLE_SIZE = "sample_size"


class KdaMetaAnalysis(KernelAnalysis):
    """How many experiments (MKDA), or how many foci (KDA), lie within some distance of each voxel?

    Parameters
    ----------
    foci
        From `read_foci`, `Foci` or `datasets`.
    radius
        Of the sphere round each focus, in mm.
    multilevel
        True is MKDA, in which an experiment counts once in a voxel. False is KDA, in which every focus counts.
    weights
        None for equal weights, ``"sample_size"`` for √n, or the name of a column of `foci` that holds one weight an
        experiment. Weights are scaled to a mean of one.
    null
        What the family-wise corrections scatter: ``"foci"`` one by one, or ``"blobs"``, an experiment's connected
        spheres as a whole. The default is as published: blobs for MKDA and foci for KDA.
    mask, voxel_size, correction, alpha, cluster_p, n_perm, random_state, n_jobs
        As for `AleMetaAnalysis`.

    Notes
    -----
    The map ``density`` is a (weighted) count; for MKDA, divide by ``foci.n_experiments`` to get the proportion of
    experiments. The other maps, the table and the plots are those of `AleMetaAnalysis`.
    """

    radius = Parameter[float]()
    multilevel = Parameter[bool]()
    weights = Parameter[str | None]()
    null = Parameter[str | None]()

    _map_name = _label = "density"
    _kernel_parameters = ("radius", "multilevel", "weights")

    def __init__(
        self,
        foci: Foci | str | Path,
        *,
        radius: float = 10,
        multilevel: bool = True,
        weights: str | None = None,
        null: str | None = None,
        mask: Any = None,
        voxel_size: float = 2,
        correction: str = "cluster",
        alpha: float = 0.05,
        cluster_p: float = 0.001,
        n_perm: int = 1000,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        given = dict(locals())
        own = {
            "radius": options.positive("radius", radius, most=50),
            "multilevel": options.flag("multilevel", multilevel),
            "weights": weights,
            "null": None if null is None else options.choice("null", null, NULLS),
        }
        self._set_checked(own, given)
        if self.radius < self._smallest_radius:
            raise InputError(
                f"radius is {self.radius:g} mm, so a sphere could miss every voxel centre. Use at least "
                f"{self._smallest_radius:g} mm, or a smaller voxel_size."
            )
        _ = self._weights

    @property
    def _title(self) -> str:  # type: ignore[override]
        return "MKDA meta-analysis" if self.multilevel else "KDA meta-analysis"

    @property
    def _smallest_radius(self) -> float:
        return float(np.ceil(np.linalg.norm(self._mask.grid.zooms) / 2))

    @property
    def _moves_blobs(self) -> bool:
        return self.multilevel if self.null is None else self.null == "blobs"

    @stage
    def _weights(self) -> np.ndarray:
        """Of each experiment."""
        codes, names = self.foci._experiments
        if self.weights is None:
            return np.ones(len(names))
        column = options.choice("weights", self.weights, [_SAMPLE_SIZE, *self.foci._table.columns[5:]])
        if column == _SAMPLE_SIZE:
            sizes = self.foci._sample_sizes
            if np.isnan(sizes).all():
                raise InputError("weights='sample_size' needs sample sizes, but no experiment has one. Leave it out.")
            weights = np.sqrt(np.where(np.isnan(sizes), np.nanmedian(sizes), sizes))
        else:
            by_experiment = pd.Series(parse_column(self.foci._table[column])).groupby(codes)
            weights = by_experiment.min().to_numpy()
            bad = ~(weights > 0) | (by_experiment.max().to_numpy() != weights)
            if bad.any():
                raise InputError(
                    f"The column {quoted(column)} must give each experiment one positive weight, but does not for "
                    f"{listed(map(quoted, names[bad]), 3)}."
                )
        return weights / weights.mean()

    @stage
    def _owners(self) -> np.ndarray:
        """The experiment of each group of spheres."""
        return np.arange(self.foci.n_experiments) if self.multilevel else self.foci._experiments[0]

    @stage
    def _spheres(self) -> spheres.Spheres:
        foci, experiment, alone = self.foci, self.foci._experiments[0], np.arange(len(self.foci))
        return spheres.make_spheres(
            self._mask.to_voxels(foci._xyz),
            self.radius,
            self._mask.grid.zooms,
            group=experiment if self.multilevel else alone,
            weights=self._weights[self._owners],
            unit=spheres.blobs(foci._xyz, experiment, self.radius) if self._moves_blobs else alone,
        )

    def _parts(self, index: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for owner, places in zip(self._owners, spheres.covered(self._spheres, index), strict=True):
            yield owner, places, np.full(len(places), self._weights[owner])

    @stage
    def _statistic(self) -> np.ndarray:
        density = np.zeros(self._mask.size)
        for _, places, amounts in self._parts(self._mask.index):
            density[places] += amounts
        self._check_reach(density)
        return density

    @stage
    def _null(self) -> VoxelNull:
        """The sum of independent terms: experiments for MKDA, else the units that the null moves."""
        sets = self._spheres
        term = np.arange(len(sets.weights)) if self.multilevel else sets.unit
        step, counts = spheres.histograms(sets, self._mask.index, term)
        log_tail = log_tail_of_sum(counts, int(self._statistic.max() / step) + 1)
        return VoxelNull((np.arange(len(log_tail)) - 0.5) * step, log_tail)

    @stage
    def _maxima(self) -> Maxima:
        data = (self._spheres, *spheres.make_field(self._mask.inside), self._null.critical(self.cluster_p))
        return Maxima(*self._permute(spheres.draw_maxima, data, spheres.chunk_size(self._spheres, self._mask.inside)).T)

    def _kernel_controls(self) -> list[Control]:
        return [Slider("radius", "radius (mm)", self.radius, max(4.0, self._smallest_radius), 25.0, 0.5)]

    def _kernel_notes(self) -> list[str]:
        missing = int(np.isnan(self.foci._sample_sizes).sum())
        if self.weights == _SAMPLE_SIZE and missing:
            return [
                f"For {counted(missing, 'experiment')} without a sample size, the median was used as the weight's n."
            ]
        return []

    def _model_methods(self) -> list[str]:
        name = "Multilevel kernel density analysis" if self.multilevel else "Kernel density analysis"
        what, work = ("experiments with a focus", "2007") if self.multilevel else ("foci", "2004")
        sentences = [f"{name} (Wager et al., {work}) counted the {what} within {self.radius:g} mm of each voxel."]
        if self.weights is not None:
            basis = "the square root of their sample size" if self.weights == _SAMPLE_SIZE else quoted(self.weights)
            sentences.append(f"Experiments were weighted by {basis}, scaled to a mean of one.")
        return sentences

    def _null_methods(self) -> list[str]:
        sentences = ["Voxel p values came from the convolution of the shares of the mask that were covered."]
        if self.correction in PERMUTED:
            moved = "each experiment's connected blobs, as wholes," if self._moves_blobs else "the foci"
            sentences.append(f"For null maps, {moved} were scattered uniformly over the mask.")
        return sentences
