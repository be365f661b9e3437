"""The viewer's colours, and a still picture of it for pages that run no script."""

import io
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont

from .colours import group_colours
from .content import Layer, Scene, Sheet
from .volumes import sample

_SIZE = (800, 290)
_GREYS, _HEATS = 126, 64  # the palette: greys, warm colours, as many cold ones, and the cross
_CROSS = _GREYS + 2 * _HEATS
_VIEWS = ((0, 1, 2, "P", "A"), (1, 0, 2, "L", "R"), (2, 0, 1, "L", "R"))  # the axis cut, across, up; the two sides


def paint_slices(scene: Scene, sheet: Sheet, at: Sequence[float]) -> bytes:
    """A PNG of three slices through a point."""
    bounds, (*_, label, scheme, low, high) = scene.bounds, sheet
    overlay = Layer(np.where(sheet.coloured, sheet.values, 0), sheet.affine)
    canvas = Image.new("P", _SIZE)
    canvas.putpalette(_palette(scheme))
    draw, sides = ImageDraw.Draw(canvas), np.diff(bounds).ravel()
    scale = min(703 / (2 * sides[0] + sides[1]), 266 / sides[1:].max())
    left = 4 + round(703 - scale * (2 * sides[0] + sides[1])) // 2
    for cut, across, up, first, second in _VIEWS:
        columns, rows = np.arange(*bounds[across], 1 / scale), np.arange(*bounds[up][::-1], -1 / scale)
        plane = np.full((len(rows), len(columns), 3), float(at[cut]))
        plane[..., across], plane[..., up] = columns, rows[:, None]
        values = sample(overlay, plane)
        steps = np.clip((np.abs(values) - low) * ((_HEATS - 1) / max(high - low, 1e-30)), 0, _HEATS - 1)
        colour = _GREYS + ((values - 1) % 20 if scheme in ("labels", "outline") else steps + _HEATS * (values < 0))
        pixels = np.where(values != 0, colour, sample(scene.background, plane) * ((_GREYS - 1) / 255)).astype(np.uint8)
        height, width = pixels.shape
        top = (_SIZE[1] - height) // 2
        canvas.paste(Image.frombytes("P", (width, height), pixels.tobytes()), (left, top))

        x, y = left + (at[across] - bounds[across][0]) * scale, top + (bounds[up][1] - at[up]) * scale
        for near, far in ((-14, -6), (6, 14)):
            draw.line([(x + near, y), (x + far, y)], _CROSS)
            draw.line([(x, y + near), (x, y + far)], _CROSS)
        _write(canvas, first, left + 16, 26)
        _write(canvas, second, left + width - 26, 26)
        _write(canvas, f"{'xyz'[cut]} = {round(at[cut], 1):g}", left + 4, _SIZE[1] - 20)
        left += width + 4

    if high > 0 and scheme not in ("labels", "outline"):
        ramp = np.linspace(_GREYS + _HEATS - 1, _GREYS, 180).astype(np.uint8).repeat(12)
        if scheme == "signed":
            ramp, low = np.concatenate([ramp[::2], ramp[::-2] + _HEATS]), -high
        canvas.paste(Image.frombytes("P", (12, 180), ramp.tobytes()), (left + 8, 60))
        for text, row in ((label, 22), (f"{high:.3g}", 42), (f"{low:.3g}", 243)):
            _write(canvas, text, left + 6, row)
    if scene.banner:
        _write(canvas, scene.banner, 8, 4)
    png = io.BytesIO()
    canvas.save(png, "PNG", compress_level=1, compress_type=zlib.Z_RLE)
    return png.getvalue()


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


def overlay_colours(scheme: str) -> np.ndarray:
    """RGB bytes: for positive values from low to high, and then as many for negative ones."""
    heat = np.linspace(0, 1, _HEATS)
    heats = np.clip(np.column_stack([0.75 + heat, 1.25 * heat, 3 * heat - 2.3]), 0, 1)
    if scheme in ("range", "scale"):
        heats = colormaps["viridis"](heat)[:, :3]
    elif scheme in ("labels", "outline"):
        heats = group_colours(np.arange(_HEATS) if scheme == "labels" else np.ones(_HEATS))[:, :3]
    return (np.vstack([heats, heats[:, ::-1] * 0.85 + 0.15]) * 255).astype(np.uint8)


@cache
def _palette(scheme: str) -> bytes:
    greys = np.repeat(np.linspace(0, 1, _GREYS)[:, None] ** 1.3 * 255, 3, axis=1)
    return np.vstack([greys, overlay_colours(scheme), [255, 255, 255]]).astype(np.uint8).tobytes()
