"""Pictures by which to judge a segmentation or a warp."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .charts import shorten
from .colours import AMBER
from .content import Layer
from .figures import WIDTH, new_figure
from .marks import VIEWS
from .volumes import sample

_COLOURS = {"grey matter": "#d55e00", "white matter": "#f0e442", "CSF": "#56b4e9"}
_GREY_TINT = "#56b4e9"
_HALF = {0: 95, 1: 115, 2: 95}  # mm on each side of the middle, along each axis


def tissue_overlay(head: Layer, shares: Sequence[np.ndarray], at: Sequence[float]) -> Figure:
    """Three slices of an image of bytes through a point, and below them the same with the three tissues in colour."""
    solid = np.argwhere(shares[0][::2, ::2, ::2] > 0.5) * 2
    middle = head.affine[:3] @ np.r_[(solid.min(axis=0) + solid.max(axis=0)) / 2, 1] if len(solid) else at
    widths = [2 * _HALF[across] for across, _ in VIEWS.values()]
    row = WIDTH * 2 * _HALF[2] / sum(widths)
    figure = new_figure(height := 2 * row + 0.3, layout=None)
    figure.set_facecolor("black")
    for cut, (name, (across, up)) in enumerate(VIEWS.items()):
        columns, rows = (middle[axis] + np.arange(-_HALF[axis], _HALF[axis], 0.75) for axis in (across, up))
        plane = np.full((len(rows), len(columns), 3), float(at[cut]))
        plane[..., across], plane[..., up] = columns, rows[:, None]
        plain = tinted = np.repeat(sample(head, plane)[..., None] / 255, 3, axis=2)
        for share, colour in zip(shares, _COLOURS.values(), strict=True):
            tinted = tinted + 0.7 * sample(Layer(share, head.affine), plane)[..., None] * (to_rgb(colour) - plain)
        for level, pixels in enumerate((tinted, plain)):
            box = sum(widths[:cut]) / sum(widths), (0.3 + level * row) / height, widths[cut] / sum(widths), row / height
            axes = figure.add_axes(box)
            axes.imshow(np.clip(pixels, 0, 1), origin="lower", interpolation="nearest")
            _mark_sides(axes, name, 9)
            axes.set_axis_off()
    keys = [Patch(color=colour, label=label) for label, colour in _COLOURS.items()]
    figure.legend(handles=keys, loc="lower center", ncols=3, frameon=False, labelcolor="white", borderaxespad=0)
    return figure


def sheet_height(count: int, slices: Sequence[np.ndarray], columns: int) -> float:
    """Of a `contact_sheet` in inches."""
    return math.ceil(count / columns) * (_tile_height(slices, columns) + 0.18)


def contact_sheet(
    subjects: Sequence[Sequence[np.ndarray]],
    outlines: Sequence[np.ndarray],
    names: Sequence[str],
    doubtful: Sequence[bool],
    columns: int,
) -> Figure:
    """Each subject's slices along x, y and z, under the template's `outlines`.

    A slice is two images of bytes: the head, and its grey matter.
    """
    height, tile = sheet_height(len(subjects), outlines, columns), _tile_height(outlines, columns)
    figure, outline = new_figure(height, layout=None), _side_by_side(outlines)
    figure.set_facecolor("black")
    for i, (slices, name, is_doubtful) in enumerate(zip(subjects, names, doubtful, strict=True)):
        row, column = divmod(i, columns)
        axes = figure.add_axes((column / columns, 1 - (row + 1) * (tile + 0.18) / height, 1 / columns, tile / height))
        head, grey = (_side_by_side([own[part] for own in slices])[..., None] / 255 for part in (0, 1))
        axes.imshow(head + 0.55 * grey * (to_rgb(_GREY_TINT) - head), origin="lower")
        axes.contour(outline, [0.5], colors=AMBER, linewidths=0.9 if columns == 1 else 0.4)
        look: dict[str, Any] = {"transform": axes.transAxes, "size": 8, "parse_math": False, "va": "bottom"}
        label = shorten(name, 90 // columns) + " (doubtful)" * is_doubtful
        axes.text(0.02, 1, label, color="#ff7b6b" if is_doubtful else "white", **look)
        if i == 0:
            starts = np.cumsum([0, *(len(own) for own in outlines)])
            for left, right, sides in zip(starts, starts[1:], ("PA", "LR", "LR"), strict=False):
                for side, place in zip(sides, (left + 4, right - 10), strict=True):
                    axes.text(place, 2, side, size=7, color="white")
        axes.set_axis_off()
    return figure


def _tile_height(slices: Sequence[np.ndarray], columns: int) -> float:
    return WIDTH / columns * max(own.shape[1] for own in slices) / sum(len(own) for own in slices)


def _side_by_side(slices: Sequence[np.ndarray]) -> np.ndarray:
    """With the rows running up."""
    most = max(own.shape[1] for own in slices)
    gaps = [most - own.shape[1] for own in slices]
    return np.vstack([np.pad(own, [(0, 0), (n // 2, n - n // 2)]) for own, n in zip(slices, gaps, strict=True)]).T


def _mark_sides(axes: Any, view: str, size: int) -> None:
    for side, place in zip("PA" if view == "x" else "LR", (0.04, 0.92), strict=True):
        axes.text(place, 0.9, side, transform=axes.transAxes, size=size, color="white")
