"""Three orthogonal slices painted straight from arrays, in a few milliseconds, for explorers."""

import io
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

BOUNDS = ((-78, 78), (-112, 78), (-72, 86))
"""The part of MNI space that is shown, in mm."""

_SCALE = 1.4  # pixels a mm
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
    signed: bool = False,
) -> bytes:
    """A PNG of the overlay on a background of bytes. Sizes from `low` to `high` are warm, or cold where negative."""
    canvas = Image.new("P", _SIZE)
    canvas.putpalette(_palette())
    draw = ImageDraw.Draw(canvas)
    left = 4
    for cut, across, up, first, second in _VIEWS:
        values = _sample(overlay, cut, across, up, at[cut])
        heat = (
            _GREYS
            + _HEATS * (values < 0)
            + np.clip((np.abs(values) - low) * ((_HEATS - 1) / max(high - low, 1e-30)), 0, _HEATS - 1)
        )
        grey = _sample(background, cut, across, up, at[cut]) * ((_GREYS - 1) / 255)
        pixels = np.where(values != 0, heat, grey).astype(np.uint8)
        height, width = pixels.shape
        top = (_SIZE[1] - height) // 2
        canvas.paste(Image.frombytes("P", (width, height), pixels.tobytes()), (left, top))

        x = left + (at[across] - BOUNDS[across][0]) * _SCALE
        y = top + (BOUNDS[up][1] - at[up]) * _SCALE
        for near, far in ((-14, -6), (6, 14)):
            draw.line([(x + near, y), (x + far, y)], _CROSS)
            draw.line([(x, y + near), (x, y + far)], _CROSS)
        _write(canvas, first, left + 16, 26)
        _write(canvas, second, left + width - 26, 26)
        _write(canvas, f"{'xyz'[cut]} = {at[cut]:g}", left + 4, _SIZE[1] - 20)
        left += width + 4

    if high > 0:
        ramp = np.linspace(_GREYS + _HEATS - 1, _GREYS, 180).astype(np.uint8).repeat(12)
        if signed:
            ramp = np.concatenate([ramp[::2], ramp[::-2] + _HEATS])
        canvas.paste(Image.frombytes("P", (12, 180), ramp.tobytes()), (left + 8, 60))
        for text, row in ((label, 22), (f"{high:.3g}", 42), (f"{-high if signed else low:.3g}", 243)):
            _write(canvas, text, left + 6, row)
    if banner:
        _write(canvas, banner, 8, 4)
    png = io.BytesIO()
    canvas.save(png, "PNG", compress_level=1)
    return png.getvalue()


def _sample(layer: Layer, cut: int, across: int, up: int, position: float) -> np.ndarray:
    """The nearest voxel's value at each pixel of a slice; zero outside the volume."""
    inverse = np.linalg.inv(layer.affine)
    columns = np.arange(BOUNDS[across][0], BOUNDS[across][1], 1 / _SCALE)[None, :]
    rows = np.arange(BOUNDS[up][1], BOUNDS[up][0], -1 / _SCALE)[:, None]
    indices, within = [], np.ones((rows.size, columns.size), bool)
    for axis, length in enumerate(layer.data.shape):
        place = np.full((1, 1), inverse[axis, cut] * position + inverse[axis, 3])
        for weight, steps in ((inverse[axis, across], columns), (inverse[axis, up], rows)):
            place = place + weight * steps if weight else place  # stays one-dimensional on an upright grid
        index = np.rint(place).astype(np.intp)
        within &= (index >= 0) & (index < length)
        indices.append(np.clip(index, 0, length - 1))
    return np.where(within, layer.data[tuple(indices)], 0)


def _write(canvas: Image.Image, text: str, x: int, y: int) -> None:
    letters, covered = _lettering(text)
    canvas.paste(letters, (x, y), covered)


@lru_cache(maxsize=256)
def _lettering(text: str) -> tuple[Image.Image, Image.Image]:
    """Smooth letters in the palette's greys, and the pixels that they cover."""
    ink = Image.new("L", (int(_font().getlength(text)) + 2, 17))
    ImageDraw.Draw(ink).text((0, 0), text, 255, _font())
    shades = np.asarray(ink) * ((_GREYS - 1) / 255)
    return Image.frombytes("P", ink.size, shades.astype(np.uint8).tobytes()), Image.fromarray(shades > 8)


@cache
def _font() -> Any:
    return ImageFont.load_default(13)


@cache
def _palette() -> bytes:
    greys = np.repeat(np.linspace(0, 1, _GREYS)[:, None] ** 1.3, 3, axis=1)
    heat = np.linspace(0, 1, _HEATS)
    heats = np.clip(np.column_stack([0.75 + heat, 1.25 * heat, 3 * heat - 2.3]), 0, 1)
    return (np.vstack([greys, heats, heats[:, ::-1] * 0.85 + 0.15, [0.3, 1, 0.4]]) * 255).astype(np.uint8).tobytes()
