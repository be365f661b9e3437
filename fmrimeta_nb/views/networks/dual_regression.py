"""What `DualRegression` says and shows."""

from matplotlib.figure import Figure

from ...display.charts import heat_map
from ...display.content import Plot
from ...errors import counted
from ...networks.dual_regression import DualRegression
from ..analysis import AnalysisView


class DualRegressionView(AnalysisView):
    analysis: DualRegression
    title = "Dual regression"

    def headline(self) -> str:
        counts = (
            f"{counted(len(self.analysis.components.table), 'component')} in {counted(len(self.analysis.maps), 'run')}"
        )
        return f"{counts}. A run's map correlates with the group's at a median of {self.table['r'].median():.2f}."

    def methods(self) -> list[str]:
        return [
            "Dual regression (Nickerson et al., 2017) gave the series and maps of "
            f"{counted(len(self.analysis.maps), 'run')}."
        ]

    def plots(self) -> dict[str, Plot]:
        return {"agreement": Plot(self._plot_agreement, "How closely each run's maps follow the group's")}

    def _plot_agreement(self) -> Figure:
        table = self.table.pivot_table("r", "run", "component").rename(index="run {}".format)
        return heat_map(table.clip(lower=0), label="r", across="component")
