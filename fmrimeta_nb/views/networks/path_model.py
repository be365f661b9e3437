"""What `PathModel` says and shows."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...display.charts import heat_map
from ...display.content import Choice, Control, Plot, Slider
from ...display.diagrams import Link, path_diagram
from ...inputs.models.diagrams import Arrow
from ...networks.path_model import PathEstimates, PathModel
from ...networks.records import PathSystem
from ..analysis import reads
from .series_analysis import SeriesAnalysisView


class PathModelView(SeriesAnalysisView):
    analysis: PathModel
    title = "Path model"
    system = reads(PathSystem)
    estimates = reads(PathEstimates)

    @property
    def n_effective(self) -> float:
        return self.analysis.fit_indices["n_effective"]

    def headline(self) -> str:
        fit, lead = (
            self.analysis.fit_indices,
            f"{len(self.system.nodes)} regions, {self.n_effective:.0f} effective scans.",
        )
        if not fit["df"]:
            return f"{lead} The model has as many parameters as covariances, so its fit cannot be tested."
        verdict = "The data reject the model" if fit["p"] < 0.05 else "The data do not reject the model"
        numbers = "χ²({df}) = {chi2:.2f}, p = {p:.2g}, RMSEA {rmsea:.2f}, CFI {cfi:.2f}".format(**fit)
        return f"{lead} {verdict}: {numbers}."

    def methods(self) -> list[str]:
        source = "as given" if self.analysis.n_effective else "by Bartlett's formula"
        return [
            f"A path model ({'; '.join(map(str, self.system.arrows))}) was fitted by maximum likelihood (McIntosh & "
            "Gonzalez-Lima, 1994).",
            *self.confound_methods(),
            f"Standard errors and χ² used {self.n_effective:.0f} effective scans of "
            f"{sum(map(len, self.cleaned.runs)):,}, {source}.",
        ]

    def plots(self) -> dict[str, Plot]:
        return {
            "diagram": Plot(self._plot_diagram, "The paths with their standardised coefficients; dashed if p > 0.05"),
            "residuals": Plot(self._plot_residuals, "The size of each correlation that the model leaves unexplained"),
        }

    def _plot_diagram(self) -> Figure:
        rows = self.estimates.table.itertuples()
        return path_diagram(
            self.system.nodes,
            [
                Link(row.path.source, row.path.target, row.standardized, row.p <= 0.05, row.path.both_ways)
                for row in rows
            ],
        )

    def _plot_residuals(self) -> Figure:
        table = pd.DataFrame(np.abs(self.estimates.residuals).round(6), self.system.nodes, self.system.nodes)
        return heat_map(table, label="unexplained", across="", square=True)

    def controls(self) -> list[Control]:
        lines = tuple(map(str, self.system.arrows))
        linked = {frozenset(arrow[:2]) for arrow in self.system.arrows}
        extra = [
            str(Arrow(*pair)) for pair in itertools.permutations(self.system.nodes, 2) if frozenset(pair) not in linked
        ]
        models = [
            ("as given", self.analysis.model),
            *((f"without {line}", tuple(x for x in lines if x != line)) for line in lines if len(lines) > 1),
        ]
        models += [(f"with {line}", (*lines, line)) for line in extra]
        total = float(sum(map(len, self.cleaned.runs)))
        return [
            Choice("model", "model", self.analysis.model, models),
            Slider(
                "n_effective",
                "scans",
                float(round(self.n_effective)),
                5.0,
                total,
                1.0,
                "from the autocorrelation",
                self.analysis.n_effective is None,
            ),
        ]
