"""Matplotlib figures that pyplot does not know of, so that they show once in a notebook and never pile up."""

import io
from typing import Literal

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

WIDTH = 8.0  # inches, at 100 dots each: the width of a card
BLUE, RED, GREY = "#33689e", "#c8372d", "#777777"


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return to_png(self)

    def __repr__(self) -> str:
        return "<Figure>"


def new_figure(height: float, *, layout: Literal["constrained"] | None = "constrained") -> Figure:
    """A white figure as wide as a card."""
    figure = _NotebookFigure(figsize=(WIDTH, height), dpi=100, facecolor="white", layout=layout)
    FigureCanvasAgg(figure)
    return figure


def to_png(figure: Figure) -> bytes:
    """The figure as a PNG of 256 colours, which keeps notebooks and reports small."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=100, facecolor=figure.get_facecolor(), pil_kwargs={"compress_level": 0})
    with Image.open(full) as picture:
        picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "PNG")
    return small.getvalue()
