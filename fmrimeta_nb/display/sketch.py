"""Line charts painted in a few milliseconds, for explorers. Matplotlib needs a tenth of a second for the same."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw

from .charts import shorten
from .slices import lettering

_LEFT, _RIGHT, _TOP, _FOOT = 90, 1560, 60, 370  # at twice the final size, which smooths the lines


class Sketch:
    """A chart of 800 × 210 pixels. Points that are NaN are left out."""

    def __init__(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        self._x, self._y = ((low, high if high > low else low + 1) for low, high in (x, y))
        self._canvas = Image.new("RGB", (1600, 420), "white")
        self._draw = ImageDraw.Draw(self._canvas)

    def line(self, x: np.ndarray, y: np.ndarray, colour: str, width: int = 3) -> None:
        """A curve."""
        for part in self._parts(x, y):
            self._draw.line(part.ravel().tolist(), colour, width)

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
        """The area between two curves."""
        for below, above in zip(self._parts(x, low), self._parts(x, high), strict=False):
            self._draw.polygon(np.vstack([below, above[::-1]]).ravel().tolist(), colour)

    def crosses(self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray, colour: str) -> None:
        """Marks with arms of `sizes` pixels."""
        for (across, up), size in zip(self._place(x, y).tolist(), (2 * sizes).tolist(), strict=True):
            self._draw.line([across - size, up, across + size, up], colour, 2)
            self._draw.line([across, up - size, across, up + size], colour, 2)

    def finish(self, title: str, legend: dict[str, str] | None = None) -> Image.Image:
        """The picture, with axes. `legend` maps labels to colours."""
        self._draw.line([_LEFT, _TOP, _LEFT, _FOOT, _RIGHT, _FOOT], "black", 2)
        words: list[tuple[Any, ...]] = [(shorten(title, 110), "black", _LEFT // 2, 6, 0.0)]
        words += [(label, colour, 780, 28 + 16 * i, 1) for i, (label, colour) in enumerate((legend or {}).items())]
        for axis, (low, high) in enumerate((self._x, self._y)):
            for tick in MaxNLocator(4 if axis else 8).tick_values(low, high):
                if low <= tick <= high:
                    x, y = self._place(*(([self._x[0]], [tick]) if axis else ([tick], [self._y[0]])))[0].tolist()
                    self._draw.line([x, y, x - 8 * axis, y + 8 * (1 - axis)], "black", 2)
                    place = (int(x / 2) - 5, int(y / 2) - 8, 1) if axis else (int(x / 2), 191, 0.5)
                    words.append((f"{round(tick, 12) + 0.0:g}", "black", *place))
        picture = self._canvas.reduce(2)
        for text, colour, left, row, anchor in words:
            ink = lettering(text)
            picture.paste(colour, (left - int(anchor * ink.width), row), ink)
        return picture

    def _place(self, x: np.ndarray | list[float], y: np.ndarray | list[float]) -> np.ndarray:
        return np.column_stack([np.interp(x, self._x, (_LEFT, _RIGHT)), np.interp(y, self._y, (_FOOT, _TOP))])

    def _parts(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        known = np.flatnonzero(np.isfinite(x + y))
        runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
        return [self._place(x[run], y[run]) for run in runs if len(run) > 1]
