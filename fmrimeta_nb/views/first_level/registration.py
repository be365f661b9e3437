"""What `Registration` says and shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from ...display.content import Choice, Control, Frame, Plot, Slider
from ...display.figures import stacked_png
from ...display.marks import edge_overlay
from ...first_level.registration import Alignment, Overlay, Registration
from ...inputs import options
from ...records import read
from ..analysis import AnalysisView, reads


class RegistrationView(AnalysisView):
    analysis: Registration
    title = "Registration"
    alignment = reads(Alignment)

    def headline(self) -> str:
        target = "the MNI template" if isinstance(self.analysis.target, str) else "the target"
        return (
            f"{self.analysis.kind.capitalize()}, to {target}. The images share {self.alignment.information:.0%} of "
            f"their information."
        )

    def methods(self) -> list[str]:
        target = "the MNI152 template" if isinstance(self.analysis.target, str) else "a target image"
        return [
            f"The image was aligned with {target} by {self.analysis.kind} registration with SimpleITK, using mutual "
            "information (Mattes et al., 2003)."
        ]

    def plots(self) -> dict[str, Plot]:
        return {"overlay": Plot(self._plot_overlay, "The registered image, with the target's edges in red")}

    def _plot_overlay(self, at: Any = None, *, before: bool = False) -> Figure:
        fixed = self.alignment.target
        values = read(self.analysis, Overlay, before).values
        return edge_overlay(
            values, fixed.data, fixed.affine, fixed.centre() if at is None else np.array(options.point("at", at))
        )

    def controls(self) -> list[Control]:
        fixed = self.alignment.target
        head = apply_affine(fixed.affine, np.argwhere(fixed.foreground())).round().astype(int)
        return [
            self.choice("kind"),
            Choice("stage", "show", "after", ["after", "before"], view=True),
            *(
                Slider(axis, f"{axis} (mm)", int(at.mean()), int(at.min()), int(at.max()), 1, view=True)
                for axis, at in zip("xyz", head.T, strict=True)
            ),
        ]

    def frame(self, view: Mapping[str, Any]) -> Frame:
        figure = self._plot_overlay([view[axis] for axis in "xyz"], before=view["stage"] == "before")
        return Frame(stacked_png(figure), self.headline(), self.table)
