"""What `MetaContrast` says and shows."""

import numpy as np

from ...display.content import Control, LogSlider, Scene
from ...meta.contrast import MetaContrast, Pooled
from ...mirror import view_of
from ...records import read
from ..maps.thresholded import ThresholdedMapView
from ..maps.words import correction_methods, criterion, outcome
from .kernel_analysis import foci_of_both


class MetaContrastView(ThresholdedMapView):
    analysis: MetaContrast
    title = "Contrast"
    label = "difference"
    continues_origin = False

    def headline(self) -> str:
        sizes = (
            f"{self.analysis.first.foci.n_experiments:,} experiments (red) against "
            f"{self.analysis.second.foci.n_experiments:,} (blue)"
        )
        test = f"two-sided {criterion(self.analysis.correction, self.analysis.alpha)}"
        return f"{sizes}. {outcome(self.table, test, self.label, np.abs(self.statistic.values).max())}"

    def methods(self) -> list[str]:
        pooled = view_of(read(self.analysis, Pooled).analysis)
        draws = (
            f"{self.analysis.n_perm:,} random reassignments of the experiments to the two sets (seed "
            f"{self.analysis.random_state})"
        )
        return [
            f"{self.analysis.first.foci.n_experiments:,} experiments were contrasted with "
            f"{self.analysis.second.foci.n_experiments:,}.",
            pooled.extent_methods(),
            *pooled.model_methods(),
            f"The difference between the sets' mean maps was tested in both directions against {draws}.",
            *correction_methods(self.analysis.correction, self.analysis.alpha, draws="these reassignments"),
        ]

    def controls(self) -> list[Control]:
        return [
            self.choice("correction"),
            LogSlider("alpha", "α", self.analysis.alpha, 1e-3, 0.2),
            *super().controls(),
        ]

    def scene(self) -> Scene:
        return super().scene()._replace(foci=foci_of_both(self.analysis))
