"""What `Vbm` says and shows."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ...display.content import Card, Choice, Control, Frame, Plot, Slider
from ...display.figures import picture_figure, stacked_png
from ...display.tissues import contact_sheet
from ...group.grey_maps import GreyMaps
from ...group.vbm import Vbm
from ...inputs import options
from ...maps.heads import atlas
from ...numerics.anatomy.morphometry import slices_of
from ..first_level.segmentation import SEGMENTATION
from .cluster_inference import ClusterInferenceView

_SUBJECTS = "Each subject's warped head, with its grey matter in blue and the template's brain in amber"


class VbmView(ClusterInferenceView):
    analysis: Vbm
    title = "Voxel-based morphometry"

    @property
    def _from_t1(self) -> bool:
        return isinstance(self.analysis.images, GreyMaps)

    def methods(self) -> list[str]:
        preparation = [
            f"Each T1 image was {SEGMENTATION}.",
            "Its brain was warped to the template by symmetric normalisation (Avants et al., 2008) in DIPY, and its "
            f"grey matter was resampled to {self.analysis.images.grid.zooms[0]:g} mm.",
        ]
        steps = ["multiplied by their Jacobians"] * (self.analysis.jacobians is not None or self._from_t1) + (
            [f"smoothed by {self.analysis.fwhm:g} mm FWHM"] if self.analysis.fwhm else []
        )
        steps.append(f"masked at a mean of {self.analysis.min_density:g}")
        return [
            *preparation * self._from_t1,
            f"For voxel-based morphometry (Ashburner & Friston, 2000), grey-matter maps were {', '.join(steps)}.",
            *super().methods(),
        ]

    def plots(self) -> dict[str, Plot]:
        return super().plots() | ({"subjects": Plot(self._plot_subjects, _SUBJECTS)} if self._from_t1 else {})

    def _plot_subjects(self, subject: str | None = None) -> Figure:
        return self._sheet(subject, 2)

    def _sheet(self, subject: str | None, columns: int) -> Figure:
        maps, template = self.analysis.images, atlas()
        assert isinstance(maps, GreyMaps)
        names, doubtful = maps.subjects.index.tolist(), maps.subjects["doubtful"].tolist()
        rows = range(len(names)) if subject is None else [names.index(options.choice("subject", subject, names))]
        return contact_sheet(
            [maps.slices[row] for row in rows],
            slices_of(template.grey + template.white, template.t1.affine),
            [names[row] for row in rows],
            [doubtful[row] for row in rows],
            min(columns, len(rows)),
        )

    def card(self) -> Card:
        card = super().card()
        if not self._from_t1 or (result := card.plot) is None:
            return card
        columns = max(4, math.ceil(math.sqrt(len(self.analysis.images) / 1.5)))  # so that the sheet stays low

        def both() -> Figure:
            return picture_figure(stacked_png(result.draw(), self._sheet(None, columns)))

        return card._replace(plot=Plot(both, f"{result.caption}. {_SUBJECTS}"))

    def readings(self) -> dict[str, pd.DataFrame]:
        if not self._from_t1:
            return super().readings()
        table = self.analysis.subjects.round(2).reset_index()
        return super().readings() | {"Each subject's volumes, and agreement with the template": table}

    def frame(self, view: Mapping[str, Any]) -> Frame:
        frame = super().frame(view)
        return frame._replace(png=stacked_png(self._sheet(view["subject"], 1))) if self._from_t1 else frame

    def _subject_choice(self) -> Control:
        """It starts at the subject who most needs a look."""
        table = self.analysis.subjects
        worst = table.sort_values(["doubtful", "agreement"], ascending=[False, True]).index[0]
        return Choice("subject", "subject", worst, table.index.tolist(), view=True)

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
            *([self._subject_choice()] if self._from_t1 else []),
            *super().controls(),
        ]
