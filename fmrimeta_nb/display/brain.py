"""Brains drawn by nilearn, for cards, plots and reports."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from .figures import new_figure

_SCALE = ListedColormap(colormaps["YlOrRd"](np.linspace(0.2, 1, 256)))


def glass_brain(
    image: Any = None,
    *,
    label: str = "",
    low: float = 0,
    title: str = "",
    points: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> Figure:
    """Three projections of an image's positive values (coloured from `low` up), of points, or of both."""
    figure = new_figure(2.75, layout=None)
    top = 0.0 if image is None else float(np.max(image.dataobj))
    box = (0.0, 0.0, 0.9 if top > 0 else 1.0, 0.92 if title else 1.0)
    with _nilearn() as plotting:
        scale = {"vmin": 0, "vmax": top, "threshold": top * 1e-6} if top > 0 else {}
        colours = _colours_from(low / top) if top > 0 else "YlOrRd"
        display = plotting.plot_glass_brain(
            image if top > 0 else None, figure=figure, axes=figure.add_axes(box), cmap=colours, colorbar=False,
            resampling_interpolation="nearest", **scale,
        )  # fmt: skip
        if points is not None:
            add_points(display, points, groups)
    if top > 0:
        _colour_bar(figure, min(low, top * 0.999), top, label)
    figure.text(0.01, 0.98, title, va="top", fontsize=10, parse_math=False)
    return figure


def add_points(display: Any, points: np.ndarray, groups: np.ndarray | None) -> None:
    """Mark the points that fall within the picture, coloured by group."""
    shown = (np.abs(points - [0, -17, 8]) < [80, 98, 85]).all(axis=1)
    size = float(np.clip(4000 / len(points), 0.3, 14))
    colours = colormaps["tab20"](np.zeros(len(points), int) if groups is None else (groups * 2 + groups // 10) % 20)
    for name, view in display.axes.items():
        across, up = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}[name]
        view.ax.scatter(points[shown, across], points[shown, up], size, colours[shown], linewidths=0, zorder=1000)


def anatomical_slices(image: Any, background: Any, at: Sequence[float], *, label: str, low: float = 0) -> Figure:
    """An image's positive values on three slices of `background` through the point `at`."""
    figure = new_figure(2.75, layout=None)
    top = float(np.max(image.dataobj))
    with _nilearn() as plotting:
        axes = figure.add_axes((0.0, 0.0, 0.9, 1.0))
        display = plotting.plot_anat(
            background, cut_coords=list(at), figure=figure, axes=axes, black_bg=False, draw_cross=False, colorbar=False,
            threshold=1, dim=0,
        )  # fmt: skip
        if top > 0:
            display.add_overlay(image, threshold=top * 1e-6, cmap=_colours_from(low / top), vmin=0, vmax=top)
            _colour_bar(figure, min(low, top * 0.999), top, label)
    return figure


def viewer(image: Any) -> Any:
    """nilearn's interactive viewer."""
    values = np.asarray(image.dataobj)
    with _nilearn() as plotting:
        if np.nanmin(values) < 0:
            return plotting.view_img(image, threshold=1e-12)
        return plotting.view_img(
            image, threshold=1e-12, cmap="YlOrRd", symmetric_cmap=False, vmin=0, resampling_interpolation="nearest"
        )


def _colours_from(start: float) -> Any:
    """Colours for values from zero to one, whose scale begins at `start`."""
    start = min(start, 0.999)
    return ListedColormap(_SCALE(np.clip((np.linspace(0, 1, 256) - start) / (1 - start), 0, 1)))


def _colour_bar(figure: Figure, low: float, high: float, label: str) -> None:
    bar = figure.colorbar(ScalarMappable(Normalize(low, high), _SCALE), cax=figure.add_axes((0.915, 0.15, 0.015, 0.65)))
    bar.ax.set_title(label, fontsize=9, loc="left")
    bar.ax.tick_params(labelsize=8)


@contextmanager
def _nilearn() -> Iterator[Any]:
    """nilearn's plotting module. Its warnings are about pictures that we asked for on purpose, such as empty ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nilearn import plotting

        yield plotting
