"""What `SavedResult` says and shows."""

import io
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ...display.brain import viewer
from ...display.content import Card, Plot, draw
from ...display.figures import stacked
from ...display.html import card_html
from ...display.references import as_paragraphs
from ...errors import InputError
from ...inputs import options
from ...inputs.volumes.masks import Mask
from ...loading.result import AsSaved, SavedResult
from ...maps.space import plain_space
from ...records import read
from ..maps import pictures


class SavedResultView:
    def __init__(self, saved: SavedResult) -> None:
        self.saved, (self.manifest, self.picture, self.mask) = saved, read(saved, AsSaved)

    def plots(self) -> dict[str, Plot]:
        card = Plot(
            lambda: stacked(Image.open(io.BytesIO(self.picture), formats=["PNG"])), "The picture that was saved"
        )
        return {"card": card} | {name: Plot(partial(self._plot_map, name), name) for name in self.saved.maps}

    def plot(self, kind: str | None = None, /, **choices: Any) -> Figure:
        kind = options.choice("kind", "card" if kind is None else kind, list(self.plots()))
        return draw(kind, self.plots()[kind], choices)

    def viewer(self, name: str | None) -> Any:
        if not self.saved.maps:
            raise InputError("This result has no maps to view. Use .plot().")
        name = self.manifest["main_map"] if name is None else options.choice("name", name, list(self.saved.maps))
        return viewer(self.saved.maps[name], self._shown(name, 0).background)

    def paragraph(self) -> str:
        return as_paragraphs(self.manifest["methods"])

    def html(self) -> str:
        manifest, saved = self.manifest, self.saved
        details = {name: str(value) for name, value in saved.parameters.items()}
        credit = f"A saved result of fmrimeta_nb {manifest['versions'].get('fmrimeta_nb')}."
        credit += " Its format has no checksums, so not every change to its files would show." * (
            "sha256" not in manifest
        )
        return card_html(
            Card(
                manifest["title"],
                manifest["summary"],
                self.plots()["card"],
                saved.table,
                saved.notes,
                details,
                credit=credit,
            )
        )

    def _plot_map(self, name: str, at: Any = None, volume: int = 0) -> Figure:
        return pictures.slices(self._shown(name, volume), at)

    def _shown(self, name: str, volume: int) -> pictures.Shown:
        """A p map is shown as −log₁₀ p, so that what counts is bright."""
        image = self.saved.maps[name]
        volumes = np.asarray(image.dataobj).reshape(*image.shape[:3], -1)
        data = volumes[..., options.whole("volume", volume, 0, volumes.shape[3] - 1)].astype(float)
        inside = np.isfinite(data) & (data != 0) if self.mask is None else np.asarray(self.mask.dataobj) > 0
        space = "mni" if image.header["sform_code"] == 4 else "aligned"
        mask, background = plain_space(Mask(inside if inside.any() else ~inside, image.affine, space=space))
        values, label = np.nan_to_num(data[mask.inside], posinf=0, neginf=0), name
        if name in ("p", "p_corrected", "p_fwe"):
            values, label = -np.log10(np.maximum(values, 1e-300)), f"−log₁₀ {name}"
        scheme, focus = ("labels", None) if name == "labels" else ("scale", int(np.abs(values).argmax()))
        return pictures.Shown(mask, values, label, None, background, scheme, focus)
