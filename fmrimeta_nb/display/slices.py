"""Three orthogonal slices painted straight from arrays, in a few milliseconds, for explorers."""

import io
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont

from .figures import group_colours

Bounds = Sequence[tuple[int, int]]
BOUNDS: Bounds = ((-78, 78), (-112, 78), (-72, 86))
"""The part of MNI space that is shown, in mm."""

_SIZE = (800, 290)
_GREYS, _HEATS = 126, 64  # the palette: greys, warm colours, as many cold ones, and the cross
_CROSS = _GREYS + 2 * _HEATS
_VIEWS = ((0, 1, 2, "P", "A"), (1, 0, 2, "L", "R"), (2, 0, 1, "L", "R"))  # the axis cut, across, up; the two sides


class Layer(NamedTuple):
    """A volume and where it lies."""

    data: np.ndarray
    affine: np.ndarray


def paint_slices(
    background: Layer,
    overlay: Layer,
    at: Sequence[float],
    *,
    low: float,
    high: float,
    label: str,
    banner: str = "",
    scheme: str = "heat",
    bounds: Bounds = BOUNDS,
) -> bytes:
    """A PNG of the overlay's non-zero values on a background of bytes.

    The `scheme` is ``"heat"`` (from `low` to `high`), ``"signed"`` (likewise, but cold where negative), ``"range"``
    (even colours, for times) or ``"labels"``.
    """
    canvas = Image.new("P", _SIZE)
    canvas.putpalette(_palette(scheme))
    draw, sides = ImageDraw.Draw(canvas), np.diff(bounds).ravel()
    scale = min(703 / (2 * sides[0] + sides[1]), 266 / sides[1:].max())
    left = 4 + round(703 - scale * (2 * sides[0] + sides[1])) // 2
    for cut, across, up, first, second in _VIEWS:
        columns, rows = np.arange(*bounds[across], 1 / scale), np.arange(*bounds[up][::-1], -1 / scale)
        plane = (cut, at[cut]), (across, columns[None, :]), (up, rows[:, None])
        values = _sample(overlay, *plane)
        steps = np.clip((np.abs(values) - low) * ((_HEATS - 1) / max(high - low, 1e-30)), 0, _HEATS - 1)
        colour = _GREYS + ((values - 1) % 20 if scheme == "labels" else steps + _HEATS * (values < 0))
        pixels = np.where(values != 0, colour, _sample(background, *plane) * ((_GREYS - 1) / 255)).astype(np.uint8)
        height, width = pixels.shape
        top = (_SIZE[1] - height) // 2
        canvas.paste(Image.frombytes("P", (width, height), pixels.tobytes()), (left, top))

        x, y = left + (at[across] - bounds[across][0]) * scale, top + (bounds[up][1] - at[up]) * scale
        for near, far in ((-14, -6), (6, 14)):
            draw.line([(x + near, y), (x + far, y)], _CROSS)
            draw.line([(x, y + near), (x, y + far)], _CROSS)
        _write(canvas, first, left + 16, 26)
        _write(canvas, second, left + width - 26, 26)
        _write(canvas, f"{'xyz'[cut]} = {at[cut]:g}", left + 4, _SIZE[1] - 20)
        left += width + 4

    if high > 0 and scheme != "labels":
        ramp = np.linspace(_GREYS + _HEATS - 1, _GREYS, 180).astype(np.uint8).repeat(12)
        if scheme == "signed":
            ramp, low = np.concatenate([ramp[::2], ramp[::-2] + _HEATS]), -high
        canvas.paste(Image.frombytes("P", (12, 180), ramp.tobytes()), (left + 8, 60))
        for text, row in ((label, 22), (f"{high:.3g}", 42), (f"{low:.3g}", 243)):
            _write(canvas, text, left + 6, row)
    if banner:
        _write(canvas, banner, 8, 4)
    png = io.BytesIO()
    canvas.save(png, "PNG", compress_level=1, compress_type=zlib.Z_RLE)
    return png.getvalue()


def _sample(layer: Layer, *plane: tuple[int, Any]) -> np.ndarray:
    """The nearest voxel's value at each pixel, given each axis's coordinates; zero outside the volume."""
    inverse = np.linalg.inv(layer.affine)
    indices = []
    within = np.ones(np.broadcast(*(at for _, at in plane)).shape, bool)
    for axis, length in enumerate(layer.data.shape):
        place = np.full((1, 1), inverse[axis, 3])
        for world, at in plane:
            place = place + inverse[axis, world] * at if inverse[axis, world] else place  # 1D on an upright grid
        index = np.rint(place).astype(np.intp)
        within &= (index >= 0) & (index < length)
        indices.append(np.clip(index, 0, length - 1))
    return np.where(within, layer.data[tuple(indices)], 0)


def _write(canvas: Image.Image, text: str, x: int, y: int) -> None:
    letters, covered = _lettering(text)
    canvas.paste(letters, (x, y), covered)


@lru_cache(maxsize=256)
def lettering(text: str) -> Image.Image:
    """A line of text as shades of ink."""
    ink = Image.new("L", (int(_font().getlength(text)) + 2, 17))
    ImageDraw.Draw(ink).text((0, 0), text, 255, _font())
    return ink


@lru_cache(maxsize=256)
def _lettering(text: str) -> tuple[Image.Image, Image.Image]:
    """Smooth letters in the palette's greys, and the pixels that they cover."""
    ink = lettering(text)
    shades = np.asarray(ink) * ((_GREYS - 1) / 255)
    return Image.frombytes("P", ink.size, shades.astype(np.uint8).tobytes()), Image.fromarray(shades > 8)


@cache
def _font() -> Any:
    return ImageFont.load_default(13)


@cache
def _palette(scheme: str) -> bytes:
    greys = np.repeat(np.linspace(0, 1, _GREYS)[:, None] ** 1.3, 3, axis=1)
    heat = np.linspace(0, 1, _HEATS)
    heats = np.clip(np.column_stack([0.75 + heat, 1.25 * heat, 3 * heat - 2.3]), 0, 1)
    if scheme in ("range", "labels"):
        heats = (colormaps["viridis"](heat) if scheme == "range" else group_colours(np.arange(_HEATS)))[:, :3]
    return (np.vstack([greys, heats, heats[:, ::-1] * 0.85 + 0.15, [0.3, 1, 0.4]]) * 255).astype(np.uint8).tobytes()
