"""The test of whether a region has subregions at all."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Plot
from ..errors import InputError
from ..inputs import options
from ..numerics.engine.permutation import critical_value, permutation_p, run_permutations
from ..numerics.networks import similarity
from ..stages import Parameter, stage
from .parcellation import Parcellation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ParcelTest(Analysis):
    """Is a region patchier than a uniform one would be? Made by ``parcellation.null_test()``.

    In a uniform region, the correlation of two voxels depends only on how far apart they are; one signal that is common
    to all is allowed. The surrogates are such regions, with the data's correlation at each distance and its temporal
    spectrum. The statistic, *patchiness*, is the strongest pattern in the correlations that remains once distance and
    the common signal are accounted for.

    The test is about the region, so it is the same for every similarity and count of parcels. A small `p` shows that
    the region is not uniform; it does not show that the parcels found are the right ones.

    Parameters
    ----------
    n_perm, random_state, n_jobs
        The number of surrogates, their seed, and the number of threads.
    """

    parcellation = Parameter[Parcellation]()
    n_perm = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _title = "Test for subregions"

    def __init__(
        self, parcellation: Parcellation, *, n_perm: int = 200, random_state: int = 0, n_jobs: int = -1
    ) -> None:
        if not isinstance(parcellation, Parcellation):
            raise InputError(f"parcellation must be a Parcellation, but is a {type(parcellation).__name__}.")
        if parcellation._mask.size < 8:
            raise InputError(
                f"The test needs a region of at least 8 voxels, but this one has {parcellation._mask.size}."
            )
        self._set(parcellation=parcellation, **options.permutations(n_perm, random_state, n_jobs))
        options.enough_permutations(self.n_perm, "a test at 0.05", 0.05)

    @property
    def p(self) -> float:
        """The chance that a uniform region is as patchy as this one."""
        return float(permutation_p(np.array(self._observed), self._draws))

    @stage
    def _uniform(self) -> similarity.UniformRegion:
        return similarity.fit_uniform_region(self.parcellation._series, self.parcellation._ijk)

    @stage
    def _observed(self) -> float:
        return similarity.patchiness(self.parcellation._series, self._uniform.lags)

    @stage
    def _draws(self) -> np.ndarray:
        return run_permutations(
            similarity.draw_patchiness,
            (self._uniform,),
            n_perm=self.n_perm,
            chunk=int(np.clip(2e5 // self._uniform.lags.size, 1, 20)),
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            name="Surrogates",
        )

    def _main_table(self) -> pd.DataFrame:
        return pd.DataFrame({"patchiness": [self._observed], "null_median": np.median(self._draws), "p": self.p})

    def _headline(self) -> str:
        if self.p <= 0.05:
            return f"p = {self.p:.3g}: the region is patchier than its smoothness explains."
        return f"p = {self.p:.3g}: a region without subregions could look like this, so do not interpret the parcels."

    def _notes(self) -> list[str]:
        caution = "Uneven smoothness, vessels and motion make a region patchy too. The parcels may still be wrong."
        return [*self.parcellation._mask.notes, *[caution] * (self.p <= 0.05)]

    def _methods(self) -> list[str]:
        return [
            f"The region was compared with {self.n_perm:,} Gaussian surrogates (random seed {self.random_state}) that "
            "had its temporal spectrum and its mean correlation at each displacement.",
            "The statistic was the largest eigenvalue of the voxels' correlations, after their common signal and the "
            "mean at each displacement had been removed.",
        ]

    def _plots(self) -> dict[str, Plot]:
        return {"null": Plot(self._plot_null, "The patchiness of uniform surrogates, and of the region")}

    def _plot_null(self) -> "Figure":
        from ..display.charts import Tail, tail_chart

        values, least = np.unique(self._draws), critical_value(self._draws, 0.05)
        p = permutation_p(values, self._draws)
        return tail_chart(
            [Tail("Regions without subregions", "patchiness", values, p, least, np.array([self._observed]))]
        )
