"""Each run's own version of a group's components."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Plot
from ..errors import InputError, counted
from ..inputs.scans.runs import each, snapshot_runs, voxel_series
from ..inputs.volumes.images import Grid
from ..numerics.networks import decomposition
from ..stages import Parameter, stage
from .components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image


class DualRegression(Analysis):
    """The group's maps give each run its series, and those series give the run its maps.

    Made by ``components.dual_regression()``. Dropped components take part in both regressions, as nuisance.

    Parameters
    ----------
    components
        A `Components`.
    data
        Runs on its grid; by default its own.

    Notes
    -----
    ``maps`` holds a 4D image for each run: ``run_1`` and so on, for one SD of the series. They are in each
    voxel's SD if the components were standardised, and else in the data's units. ``table`` gives the SD of each series
    and the spatial correlation ``r`` of each map with the group's.
    """

    components = Parameter[Components]()
    data = Parameter[Any]()

    _title = "Dual regression"

    def __init__(self, components: Components, data: Any = None) -> None:
        if not isinstance(components, Components):
            raise InputError(f"components must be a Components, but is a {type(components).__name__}.")
        self._set(components=components, data=None if data is None else snapshot_runs(data, "data"))
        mask, count = components._mask, components.n_components
        for i, run in enumerate(self._runs):
            if not (own := Grid(run.shape[:3], run.affine)).matches(mask.grid):
                raise InputError(f"data has {own}, but the components have {mask.grid}. Resample the runs.")
            if run.shape[3] <= count:
                raise InputError(
                    f"Run {i + 1} has {run.shape[3]} scans, which is too few to tell {count} components apart."
                )
            if np.isnan(run.dataobj[mask.inside]).any():
                raise InputError(f"Run {i + 1} has NaNs within the components' mask. Give Components a smaller mask.")

    @property
    def series(self) -> list[pd.DataFrame]:
        """Scans × components, one table for each run."""
        return [self.components._named(series) for series, _ in self._fits]

    @property
    def _runs(self) -> tuple[Any, ...]:
        return each(self.components.data if self.data is None else self.data)

    @stage
    def _fits(self) -> list[tuple[np.ndarray, np.ndarray]]:
        fits, group = [], self.components
        for run in self._runs:
            block = voxel_series(run, group._mask, group.standardize)
            series = decomposition.series_of(block, group._solution.maps)
            fits.append(
                (series, np.linalg.pinv(series / np.maximum(series.std(axis=0), 1e-300)).astype(np.float32) @ block)
            )
        return fits

    @stage
    def _table(self) -> pd.DataFrame:
        group = self.components._solution.maps
        rows = [
            (i + 1, number, series[:, number - 1].std(), np.corrcoef(maps[number - 1], group[number - 1])[0, 1])
            for i, (series, maps) in enumerate(self._fits)
            for number in self.components._numbers
        ]
        return pd.DataFrame(rows, columns=["run", "component", "sd", "r"])

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def of_run(index: int) -> "Nifti1Image":
            return self.components._image(self._fits[index][1])

        return {f"run_{i + 1}": partial(of_run, i) for i in range(len(self._runs))}

    @property
    def _background(self) -> "Nifti1Image | None":
        return self.components._background

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {f"series_{i + 1}": table for i, table in enumerate(self.series)}

    def _headline(self) -> str:
        counts = f"{counted(len(self.components._numbers), 'component')} in {counted(len(self._runs), 'run')}"
        return f"{counts}. A run's map correlates with the group's at a median of {self._table['r'].median():.2f}."

    def _notes(self) -> list[str]:
        own = [] if self.data is None else [note for run in self._runs for note in run.extra["notes"]]
        return list(dict.fromkeys([*self.components.notes, *own]))

    def _methods(self) -> list[str]:
        return [
            f"Dual regression (Nickerson et al., 2017) gave the series and maps of {counted(len(self._runs), 'run')}."
        ]

    def _plots(self) -> dict[str, Plot]:
        return {"agreement": Plot(self._plot_agreement, "How closely each run's maps follow the group's")}

    def _plot_agreement(self) -> "Figure":
        from ..display.charts import heat_map

        table = self._table.pivot_table("r", "run", "component").rename(index="run {}".format)
        return heat_map(table.clip(lower=0), label="r", across="component")
