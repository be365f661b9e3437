"""The correlation of one seed with every voxel."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..display.content import Choice, Control, LogSlider, Slider
from ..errors import counted
from ..inputs import options
from ..inputs.scans.regions import seed_voxels, snapshot_seed
from ..inputs.scans.runs import (
    confound_values,
    each,
    per_run,
    signal_mask,
    snapshot_confounds,
    snapshot_regions,
    snapshot_runs,
)
from ..inputs.volumes.masks import Mask
from ..maps.table import cluster_table, correction_methods, criterion, outcome
from ..maps.thresholded import ThresholdedMap
from ..numerics.inference.scores import z_from_t
from ..numerics.inference.thresholds import PLAIN_CORRECTIONS, Clusters, adjust_p, clusters_by_p
from ..numerics.networks import coupling
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from nibabel import Nifti1Image


class SeedConnectivity(ThresholdedMap):
    """Which voxels rise and fall with a seed? Also made by ``Connectivity.from_seed``.

    Parameters
    ----------
    bold
        A 4D image, or a list of them on one grid, one a subject.
    seed, radius
        x, y and z of a sphere, and its radius in mm; or a mask image. Its mean series is used.
    confounds, correction, alpha
        As for `Connectivity`. The test is two-sided.
    mask, space
        As for `Glm`.

    Notes
    -----
    ``maps`` holds ``r`` (the mean over subjects), ``z``, the uncorrected ``p``, ``thresholded`` (r) and ``labels``.
    """

    bold = Parameter[Any]()
    seed = Parameter[Any]()
    radius = Parameter[float]()
    confounds = Parameter[Any]()
    mask = Parameter[Any]()
    space = Parameter[str | None]()
    correction = Parameter[str]()
    alpha = Parameter[float]()

    _title = "Seed connectivity"
    _map_name = _label = "r"

    def __init__(
        self,
        bold: Any,
        seed: Any,
        *,
        radius: float = 6,
        confounds: Any = None,
        mask: Any = None,
        space: str | None = None,
        correction: str = "fdr",
        alpha: float = 0.05,
    ) -> None:
        runs = snapshot_runs(bold)
        self._set(
            bold=runs,
            seed=snapshot_seed(seed, each(runs)[0]),
            radius=options.positive("radius", radius),
            confounds=snapshot_confounds(confounds, len(each(runs))),
            mask=None if mask is None else snapshot_regions(mask, "mask", each(runs)[0]),
            space=options.space(space),
            correction=options.choice("correction", correction, PLAIN_CORRECTIONS),
            alpha=options.probability("alpha", alpha),
        )
        _ = self._seed_voxels

    @stage
    def _mask(self) -> Mask:
        return signal_mask(each(self.bold), self.mask, "mask", self.space)

    @stage
    def _seed_voxels(self) -> np.ndarray:
        return seed_voxels(self.seed, self.radius, self._mask)

    @stage
    def _fit(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """r, z and notes."""
        runs, notes, values = each(self.bold), list[str](), []
        for run, given in zip(runs, per_run(self.confounds, len(runs)), strict=True):
            series, nuisance = run.dataobj[self._mask.inside].T, confound_values(given, run.shape[3], notes)
            seed = coupling.standardised(
                series[:, self._seed_voxels].mean(axis=1, keepdims=True, dtype=float), nuisance
            )
            r, factor = np.ones((2, self._mask.size))
            for start in range(0, self._mask.size, 5000):
                part = coupling.standardised(series[:, start : start + 5000].astype(float), nuisance)
                r[start : start + 5000] = seed[:, 0] @ part / len(seed)
                factor[start : start + 5000] = coupling.inflation(seed, part)[0] if len(runs) == 1 else 1
            values.append(r)
        if len(runs) > 1:
            t, df = coupling.t_over_subjects(coupling.fisher_z(np.array(values)))
        else:
            t, df = coupling.t_of_correlation(r, len(seed) - nuisance.shape[1], factor)
        return np.mean(values, axis=0), z_from_t(t, df), notes

    @property
    def _statistic(self) -> np.ndarray:
        return self._fit[0]

    def _z(self) -> np.ndarray:
        return self._fit[1]

    @stage
    def _log_p(self) -> np.ndarray:
        return np.log(2) + special.log_ndtr(-np.abs(self._z()))

    @stage
    def _clusters(self) -> Clusters:
        p = adjust_p(np.exp(self._log_p), self.correction)
        return clusters_by_p(self._statistic, p, self.alpha, self._mask.voxels, self._mask.grid.shape)

    @stage
    def _table(self) -> pd.DataFrame:
        return cluster_table(self._clusters, self._statistic, self._mask, named=self._mask.space == "mni")

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        seed = self._seed_voxels
        return super()._maps() | {"seed": lambda: self._mask.image(np.ones(len(seed), np.uint8), at=seed)}

    def _headline(self) -> str:
        test = f"two-sided {criterion(self.correction, self.alpha)}"
        found = outcome(self._table, test, "r", np.abs(self._statistic).max())
        return f"A seed of {counted(len(self._seed_voxels), 'voxel')}, {counted(len(each(self.bold)), 'run')}. {found}"

    def _notes(self) -> list[str]:
        near = "The seed and its neighbours correlate with the seed because they share its noise."
        return list(dict.fromkeys([*self._mask.notes, *self._fit[2], near]))

    def _methods(self) -> list[str]:
        several = len(each(self.bold)) > 1
        return [
            f"The mean series of {counted(len(self._seed_voxels), 'seed voxel')} was correlated with "
            f"{self._mask.size:,} voxels{', after confounds were regressed out' * (self.confounds is not None)}.",
            f"The test was {'a t test over subjects' if several else 'on the effective number of scans'}, and "
            "two-sided.",
            *correction_methods(self.correction, self.alpha, named=self._mask.space == "mni"),
        ]

    def _controls(self) -> list[Control]:
        return [
            *[Slider("radius", "radius", self.radius, 2.0, 20.0, 1.0)] * isinstance(self.seed, tuple),
            Choice("correction", "correction", self.correction, PLAIN_CORRECTIONS),
            LogSlider("alpha", "α", self.alpha, 1e-6, 0.2),
            *super()._controls(),
        ]
