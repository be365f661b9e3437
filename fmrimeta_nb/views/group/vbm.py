"""What `Vbm` says and shows."""

from ...display.content import Control, Slider
from ...group.vbm import Vbm
from .cluster_inference import ClusterInferenceView


class VbmView(ClusterInferenceView):
    analysis: Vbm
    title = "Voxel-based morphometry"

    def methods(self) -> list[str]:
        steps = ["multiplied by their Jacobians"] * (self.analysis.jacobians is not None) + (
            [f"smoothed by {self.analysis.fwhm:g} mm FWHM"] if self.analysis.fwhm else []
        )
        steps.append(f"masked at a mean of {self.analysis.min_density:g}")
        return [
            f"For voxel-based morphometry (Ashburner & Friston, 2000), grey-matter maps were {', '.join(steps)}.",
            *super().methods(),
        ]

    def controls(self) -> list[Control]:
        return [
            Slider(
                "fwhm",
                "FWHM (mm)",
                self.analysis.fwhm or 8.0,
                2.0,
                16.0,
                1.0,
                "no smoothing",
                self.analysis.fwhm is None,
            ),
            *super().controls(),
        ]
