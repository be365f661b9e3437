"""What `Segmentation` says and shows."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...display.content import Choice, Control, Frame, Layer, Plot, Scene, Sheet
from ...display.tissues import tissue_overlay
from ...display.volumes import faces
from ...first_level.segmentation import Match, Segmentation
from ...inputs import options
from ...inputs.volumes.masks import Mask
from ...maps.heads import TISSUES
from ...numerics.signals.alignment import Volume
from ..analysis import AnalysisView, reads
from ..shown import Shown, cursor_controls, whole_mm

SEGMENTATION = (
    "corrected for its bias field by N4 (Tustison et al., 2010) in SimpleITK, and divided into grey matter, white "
    "matter and CSF by a mixture model with the MNI152 template's tissue maps as priors (after Ashburner & Friston, "
    "2005)"
)


class SegmentationView(AnalysisView):
    analysis: Segmentation
    title = "Segmentation"
    match = reads(Match)

    def headline(self) -> str:
        grey, white, csf = self.table["volume_ml"]
        return (
            f"{grey:.0f} ml of grey matter, {white:.0f} ml of white matter and {csf:.0f} ml of CSF. The brain "
            f"correlates with the warped template at {self.match.agreement:.2f}."
        )

    def methods(self) -> list[str]:
        return [
            f"The T1 image was {SEGMENTATION}.",
            "The priors were warped to it by symmetric normalisation (Avants et al., 2008) in DIPY.",
        ]

    def plots(self) -> dict[str, Plot]:
        return {"overlay": Plot(self._plot_overlay, "The T1 image, and below it its three tissues in colour")}

    def _values(self, name: str) -> np.ndarray:
        return np.asarray(self.analysis.maps[name].dataobj)

    @cached_property
    def _head(self) -> Layer:
        """In bytes, with white matter light grey."""
        values = self._values("corrected")
        top = 1.25 * np.average(values, weights=self._values("white"))
        return Layer(np.clip(values * (255 / top), 0, 255).astype(np.uint8), self.analysis.t1.affine)

    @cached_property
    def _start(self) -> list[float]:
        """Beside the midline, where a slice would show little but CSF."""
        return (Volume(self._values("mask"), self._head.affine).centre() - (12, 0, 0)).round().tolist()

    def _plot_overlay(self, at: Any = None) -> Figure:
        shares = [self._values(name) for name in TISSUES]
        return tissue_overlay(self._head, shares, self._start if at is None else options.point("at", at))

    def controls(self) -> list[Control]:
        return [
            Choice("tissue", "show", "grey", [*TISSUES, "bias"], view=True),
            *cursor_controls(self._start, whole_mm(faces(self._head))),
        ]

    def map_shown(self, name: str) -> Shown:
        image = self.analysis.maps[name]
        inside = np.ones(image.shape, bool) if name == "corrected" else self._values("mask") > 0
        behind = type(image)(self._head.data, image.affine)
        values = np.asarray(image.dataobj)[inside].astype(np.float32)
        scheme = "heat" if name in TISSUES else "range" if name == "bias" else "scale"
        return Shown(Mask(inside, image.affine, space="aligned"), values, name, None, behind, scheme)

    def _sheet(self, name: str) -> Sheet:
        if name not in TISSUES:
            return self.map_shown(name).sheet()
        values = self._values(name)
        return Sheet(values, values > 0.5, self._head.affine, name, "heat", 0.5, 1)

    def scene(self, first: str = "grey") -> Scene:
        sheets = {name: partial(self._sheet, name) for name in dict.fromkeys([first, *TISSUES, "bias"])}
        return Scene(self._head, whole_mm(faces(self._head)), sheets, self._start)

    def frame(self, view: Mapping[str, Any]) -> Frame:
        scene = self.scene(view["tissue"])
        shown = {view["tissue"]: scene.sheets[view["tissue"]]}  # the control is the menu
        return Frame(b"", self.headline(), self.table, scene=scene._replace(sheets=shown))
