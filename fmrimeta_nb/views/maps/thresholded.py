"""What `ThresholdedMap` says and shows."""

from collections.abc import Mapping
from typing import Any

from ...display.content import Control, Frame, Plot
from ...maps.space import Space
from ...maps.thresholded import Statistic, ThresholdedMap
from ...numerics.inference.thresholds import Clusters
from ..analysis import AnalysisView, reads
from . import pictures


class ThresholdedMapView(AnalysisView):
    analysis: ThresholdedMap
    label: str  # the statistic's name in pictures and sentences
    space = reads(Space)
    statistic = reads(Statistic)
    clusters = reads(Clusters)

    def main_map(self) -> str:
        return "thresholded" if len(self.table) else self.statistic.name

    def plots(self) -> dict[str, Plot]:
        glass = Plot(lambda: pictures.glass(self.shown()), f"The {self.label} map on a glass brain")
        return {
            **({"glass": glass} if self.space.background is None else {}),
            "slices": Plot(
                lambda at=None: pictures.slices(self.shown().whole_if_empty(), at),
                f"Slices through the largest {self.label}",
            ),
        }

    def shown(self, *, thresholded: bool = True) -> pictures.Shown:
        return pictures.Shown(
            self.space.mask,
            self.statistic.values,
            self.label,
            self.clusters if thresholded else None,
            self.space.background,
        )

    def controls(self) -> list[Control]:
        return pictures.slice_controls(self.shown())

    def frame(self, view: Mapping[str, Any]) -> Frame:
        return Frame(self.beside(pictures.live(self.shown(), view), view), self.headline(), self.table)

    def beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        """The explorer's slices with whatever goes below them."""
        return png
