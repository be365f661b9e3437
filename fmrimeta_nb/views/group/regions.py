"""What `RoiAnalysis` says and shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from ...display.content import Control, Frame, Plot, Slider
from ...display.estimates import forest_chart
from ...display.networks import panels_chart
from ...errors import counted
from ...group.regions import RegionValues, RoiAnalysis
from .. import pictures
from ..analysis import AnalysisView, reads
from ..maps.words import criterion
from ..readings import images_table
from ..shown import whole

_WORDS = {"mean": "mean", "eigenvariate": "first eigenvariate", "volume": "tissue volume"}


class RoiAnalysisView(AnalysisView):
    analysis: RoiAnalysis
    title = "Regions of interest"
    values = reads(RegionValues)

    @property
    def has_spheres(self) -> bool:
        regions = self.analysis.regions
        return isinstance(regions, tuple) and any(isinstance(region, tuple) for _, region in regions)

    def headline(self) -> str:
        lead = (
            f"The {_WORDS[self.analysis.summary]} of {counted(len(self.table), 'region')} in "
            f"{counted(len(self.analysis.values), 'image')}."
        )
        if self.values.model is None:
            return lead
        found = int((self.table["p_corrected"] <= self.analysis.alpha).sum())
        test = f"two-sided {criterion(self.analysis.correction, self.analysis.alpha)}"
        largest = self.table["t"].abs().max()
        return f"{lead} T{self.values.model.words[1:]} passes {test} in {found}; the largest |t| is {largest:.2f}."

    def methods(self) -> list[str]:
        spheres = f" (spheres had a radius of {self.analysis.radius:g} mm)" * self.has_spheres
        sentence = f"The {_WORDS[self.analysis.summary]} was taken in {counted(len(self.table), 'region')}{spheres}."
        if self.values.model is None:
            return [sentence]
        return [
            sentence,
            f"A t test of {self.values.model.words} was two-sided, at "
            f"{criterion(self.analysis.correction, self.analysis.alpha)}.",
        ]

    def readings(self) -> dict[str, pd.DataFrame]:
        return (
            {}
            if self.values.model is None
            else {"Images and their rows": images_table(self.analysis.design, image=self.analysis.images)}
        )

    def plots(self) -> dict[str, Plot]:
        def regions(at: Any = None) -> Figure:
            return pictures.slices(whole(self.analysis, "labels", "", "labels"), at)

        where = {"regions": Plot(regions, "The regions")}
        if self.values.model is not None:
            return {
                "effects": Plot(self._plot_effects, "The effects with the largest t, and their 95 % intervals")
            } | where
        return (
            {"series": Plot(self._plot_series, "The first regions' series in the first run")} | where
            if len(self.analysis.values) > 1
            else where
        )

    def frame(self, view: Mapping[str, Any]) -> Frame:
        frame = super().frame(view)
        return frame._replace(png=b"") if next(iter(self.plots())) == "regions" else frame

    def _plot_effects(self) -> Figure:
        assert self.values.model is not None
        table = self.table[self.table["t"].abs().rank(ascending=False, method="first", na_option="bottom") <= 20]
        reach = (
            special.stdtrit(len(self.analysis.values) - self.values.model.matrix.shape[1], 0.975)
            * table["se"].to_numpy()
        )
        return forest_chart(
            list(table["region"]), table["effect"].to_numpy(), reach, np.ones(len(table)), None, "effect", ""
        )

    def _plot_series(self) -> Figure:
        table = self.values.by_run[0].iloc[:, :5].rename_axis("scan")
        return panels_chart([(table - table.mean(), "The series, less their means")])

    def controls(self) -> list[Control]:
        return [
            self.choice("summary"),
            *[Slider("radius", "radius", self.analysis.radius, 2.0, 20.0, 1.0)] * self.has_spheres,
            *[self.choice("correction")] * (self.values.model is not None),
            *super().controls(),
        ]
