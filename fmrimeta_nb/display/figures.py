"""Matplotlib figures that pyplot does not know of, so that they show once in a notebook and never pile up."""

import io
import zlib
from typing import Literal

import numpy as np
from matplotlib import colormaps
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


def new_figure(height: float, *, layout: Literal["compressed"] | None = "compressed") -> Figure:
    """A white figure as wide as a card."""
    figure = _NotebookFigure(figsize=(WIDTH, height), dpi=100, facecolor="white", layout=layout)
    FigureCanvasAgg(figure)
    return figure


def group_colours(groups: np.ndarray) -> np.ndarray:
    """Twenty colours in turn, the strong ones first."""
    return colormaps["tab20"]((groups * 2 + groups // 10 % 2) % 20)


def stacked(*figures: Figure | Image.Image) -> Figure:
    """Figures and pictures one above the other, as one picture."""
    pixels = np.vstack([_pixels(figure) for figure in figures])
    result = new_figure(len(pixels) / 100, layout=None)
    axes = result.add_axes((0, 0, 1, 1))
    axes.imshow(pixels, interpolation="nearest")
    axes.set_axis_off()
    return result


def stacked_png(*parts: Figure | Image.Image | bytes) -> bytes:
    """Figures, pictures and PNGs of one width, one above the other. For explorers, where time counts more than size."""
    images = [Image.open(io.BytesIO(part)) if isinstance(part, bytes) else part for part in parts]
    pixels = [_pixels(image) for image in images]
    png = io.BytesIO()
    Image.fromarray(np.vstack(pixels)).save(png, "PNG", compress_level=1, compress_type=zlib.Z_RLE)
    return png.getvalue()


def to_png(figure: Figure) -> bytes:
    """The figure as a PNG of 256 colours, which keeps notebooks and reports small."""
    png = io.BytesIO()
    Image.fromarray(_pixels(figure)).quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        png, "PNG"
    )
    return png.getvalue()


def _pixels(figure: Figure | Image.Image) -> np.ndarray:
    if not isinstance(figure, Figure):
        return np.asarray(figure.convert("RGB"))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
