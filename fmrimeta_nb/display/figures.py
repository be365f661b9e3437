"""Matplotlib figures that pyplot does not know of, so that they show once in a notebook and never pile up."""

import io
import zlib
from collections.abc import Callable
from typing import Any, Literal, cast

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .look import Look, current, looking, wish
from .panels import Panel, only_axes

WIDTH = 8.0  # inches, at 100 dots each: the width of a card


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return to_png(self)

    def __repr__(self) -> str:
        return "<Figure>"


def new_figure(height: float, *, layout: Literal["compressed"] | None = "compressed") -> Figure:
    """A white figure as wide as a card, or the user's ``ax`` in its place."""
    if (ax := wish("ax")) is not None:
        return cast(Figure, Panel(ax))
    figure = _NotebookFigure(figsize=(WIDTH, height), dpi=100, facecolor="white", layout=layout)
    FigureCanvasAgg(figure)
    return figure


def new_chart(height: float, box: tuple[float, float, float, float], **settings: Any) -> tuple[Figure, Any]:
    """A figure with one axes in `box`. That is quicker than a layout."""
    figure = new_figure(height, layout=None)
    return figure, only_axes(figure, box, **settings)


def stacked(*rows: tuple[float, Callable[[], Figure]]) -> Figure:
    """Plots of these heights, one above the other."""
    total = top = sum(height for height, _ in rows)
    figure, look = new_figure(total, layout=None), current()
    for height, draw in rows:
        top -= height
        axes = figure.add_axes((0, top / total, 1, height / total))
        with looking(Look({**look.wishes, "ax": axes}, look.waiting)):
            draw()
    return figure


def picture_figure(png: bytes) -> Figure:
    """A finished picture as a figure."""
    pixels = _pixels(Image.open(io.BytesIO(png), formats=["PNG"]))
    figure, axes = new_chart(len(pixels) / 100, (0, 0, 1, 1))
    axes.imshow(pixels, interpolation="nearest")
    axes.set_axis_off()
    return figure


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
