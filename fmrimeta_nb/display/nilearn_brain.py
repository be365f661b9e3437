"""Brains drawn by nilearn, for ``.plot()`` and ``.view()``. Importing it takes seconds, so cards do without."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from nibabel import Nifti1Image
from nibabel.affines import apply_affine

from .colours import Scale
from .content import Layer
from .marks import VIEWS, Mark

Box = tuple[float, float, float, float]


def draw_glass(figure: Figure, box: Box, layer: Layer | None, scale: Scale | None, marks: Sequence[Mark]) -> None:
    """Three projections in the `box` of a figure."""
    with _nilearn() as plotting:
        display = plotting.plot_glass_brain(
            _image(layer) if layer and scale else None,
            figure=figure,
            axes=figure.add_axes(box),
            colorbar=False,
            plot_abs=False,
            resampling_interpolation="nearest",
            **_colours(layer, scale) if layer and scale else {},
        )
    for name, view in display.axes.items():
        for mark in marks:
            mark.draw(view.ax, *VIEWS[name])


def draw_slices(
    figure: Figure, box: Box, layer: Layer, scale: Scale | None, background: Layer, at: Sequence[float]
) -> None:
    """Three slices in the `box` of a figure."""
    with _nilearn() as plotting:
        display = plotting.plot_anat(
            _image(background),
            cut_coords=list(at),
            figure=figure,
            axes=figure.add_axes(box),
            black_bg=False,
            draw_cross=False,
            colorbar=False,
            threshold=15,
            dim=0,
            vmin=0,
            vmax=255,
        )
        if scale:
            display.add_overlay(_image(layer), **_colours(layer, scale))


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


def _image(layer: Layer) -> Nifti1Image:
    """With empty slices around an axis of one voxel, which nilearn takes to have no extent."""
    margin, affine = (np.array(layer.data.shape) == 1).astype(int), layer.affine.copy()
    affine[:3, 3] = apply_affine(affine, -margin)
    return Nifti1Image(np.pad(layer.data, np.c_[margin, margin]), affine)


def _colours(layer: Layer, scale: Scale) -> dict[str, Any]:
    """nilearn's scales begin at zero, so one that begins later is stretched."""
    start = max(scale.low, 0) / scale.high
    cmap = ListedColormap(scale.cmap(np.clip((np.linspace(0, 1, 256) - start) / (1 - start), 0, 1)))
    least = float(np.abs(layer.data).max()) * 1e-6
    return {"cmap": cmap if start else scale.cmap, "vmin": min(scale.low, 0), "vmax": scale.high, "threshold": least}


@contextmanager
def _nilearn() -> Iterator[Any]:
    """nilearn's plotting module. Its warnings are about pictures that we asked for on purpose, such as empty ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nilearn import plotting  # noqa: PLC0415

        yield plotting
