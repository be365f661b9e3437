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

from .figures import group_colours, new_figure
from .marks import VIEWS, Mark

_SCALE = ListedColormap(colormaps["YlOrRd"](np.linspace(0.2, 1, 256)))


def glass_brain(
    image: Any = None,
    *,
    label: str = "",
    low: float = 0,
    title: str = "",
    marks: Sequence[Mark] = (),
    grey: bool = False,
) -> Figure:
    """Three projections of an image (coloured from the size `low` up, or just `grey`), with `marks` on top."""
    figure, colours = new_figure(2.75, layout=None), _colours(image, low)
    box = (0.0, 0.0, 0.885 if colours and not grey else 1.0, 0.92 if title else 1.0)
    with _nilearn() as plotting:
        display = plotting.plot_glass_brain(
            image if colours else None,
            figure=figure,
            axes=figure.add_axes(box),
            colorbar=False,
            plot_abs=False,
            resampling_interpolation="nearest",
            **colours | ({"cmap": ListedColormap(["#d5d5d5"])} if grey else {}),
        )
        for name, view in display.axes.items():
            for mark in marks:
                mark.draw(view.ax, *VIEWS[name])
    if colours and not grey:
        _colour_bar(figure, colours, low, label)
    figure.text(0.01, 0.98, title, va="top", fontsize=10, parse_math=False)
    return figure


def anatomical_slices(
    image: Any,
    background: Any,
    at: Sequence[float],
    *,
    label: str,
    low: float = 0,
    scheme: str = "heat",
    title: str = "",
) -> Figure:
    """An image on three slices of `background` through the point `at`, in a `scheme` as for `paint_slices`."""
    figure, colours = new_figure(2.75, layout=None), _colours(image, low, scheme)
    with _nilearn() as plotting:
        display = plotting.plot_anat(
            background,
            cut_coords=list(at),
            figure=figure,
            axes=figure.add_axes((0.0, 0.0, 0.885, 0.92 if title else 1.0)),
            black_bg=False,
            draw_cross=False,
            colorbar=False,
            threshold=15,
            dim=0,
            vmin=0,
            vmax=255,
        )
        if colours:
            display.add_overlay(image, **colours)
        if colours and scheme != "labels":
            _colour_bar(figure, colours, low, label)
    figure.text(0.01, 0.98, title, va="top", fontsize=10)
    return figure


def viewer(image: Any, background: Any) -> Any:
    """nilearn's interactive viewer of an image's first volume. No `background` means the MNI template."""
    image = image.slicer[..., 0] if len(image.shape) > 3 else image
    background = "MNI152" if background is None else background
    values = np.asarray(image.dataobj)
    with _nilearn() as plotting:
        if np.nanmin(values) < 0:
            return plotting.view_img(image, background, threshold=1e-12)
        return plotting.view_img(
            image,
            background,
            threshold=1e-12,
            cmap="YlOrRd",
            symmetric_cmap=False,
            vmin=0,
            resampling_interpolation="nearest",
        )


def _colours(image: Any, low: float, scheme: str = "heat") -> dict[str, Any]:
    """nilearn's arguments for a scale that begins at `low`, or a two-sided one; none if there is nothing to show."""
    top = 0.0 if image is None else float(np.abs(image.dataobj).max())
    if top == 0:
        return {}
    if np.min(image.dataobj) < 0:
        return {"cmap": colormaps["coolwarm"], "vmin": -top, "vmax": top, "threshold": top * 1e-6}
    if scheme == "labels":
        return {
            "cmap": ListedColormap(group_colours(np.arange(-1, int(top)))),
            "vmin": 0,
            "vmax": top,
            "threshold": 0.5,
        }
    base = colormaps["viridis"] if scheme in ("range", "scale") else _SCALE
    start = min(low / top, 0.999)
    scale = ListedColormap(base(np.clip((np.linspace(0, 1, 256) - start) / (1 - start), 0, 1)))
    return {"cmap": scale, "vmin": 0, "vmax": top, "threshold": top * 1e-6}


def _colour_bar(figure: Figure, colours: dict[str, Any], low: float, label: str) -> None:
    axes = figure.add_axes((0.9, 0.15, 0.015, 0.65))
    figure.colorbar(ScalarMappable(Normalize(colours["vmin"], colours["vmax"]), colours["cmap"]), cax=axes)
    if colours["vmin"] == 0:
        axes.set_ylim(bottom=min(low, colours["vmax"] * 0.999))
    axes.set_title(label, fontsize=9, loc="left")
    axes.tick_params(labelsize=8)


@contextmanager
def _nilearn() -> Iterator[Any]:
    """nilearn's plotting module. Its warnings are about pictures that we asked for on purpose, such as empty ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nilearn import plotting  # noqa: PLC0415

        yield plotting
