"""What can be drawn on projections of the brain, and grids of slices."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel import orientations

from .charts import shorten
from .colours import AMBER, GREY, RED, group_colours
from .figures import new_figure
from .look import wish

VIEWS = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}
"""For each direction of projection, the axes that run across and up."""

_ON_TOP = 1000


class Mark(Protocol):
    """Something with a place in MNI space."""

    def draw(self, axes: Any, across: int, up: int) -> None: ...


class Points(NamedTuple):
    """Dots coloured by group. Those beyond the picture are left out."""

    xyz: np.ndarray
    groups: np.ndarray

    def draw(self, axes: Any, across: int, up: int) -> None:
        shown = (np.abs(self.xyz - [0, -17, 8]) < [80, 98, 85]).all(axis=1)
        size, xyz = float(np.clip(4000 / len(self.xyz), 0.3, 12)), self.xyz[shown]
        axes.scatter(xyz[:, across], xyz[:, up], size, group_colours(self.groups[shown]), linewidths=0, zorder=_ON_TOP)


class Ellipsoids(NamedTuple):
    """The outlines of Gaussians at two standard deviations, coloured by their place in the list."""

    means: np.ndarray
    covariances: np.ndarray

    def draw(self, axes: Any, across: int, up: int) -> None:
        plane, angles = [across, up], np.linspace(0, 2 * np.pi, 49)
        variances, directions = np.linalg.eigh(self.covariances[:, plane][:, :, plane])
        circle = 2 * np.sqrt(np.maximum(variances, 0))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        outlines = self.means[:, None, plane] + circle @ directions.transpose(0, 2, 1)
        colours = group_colours(np.arange(len(self.means)))
        axes.add_collection(
            LineCollection(list(outlines), colors=colours, linewidths=1.1, zorder=_ON_TOP), autolim=False
        )


class Network(NamedTuple):
    """Nodes whose areas follow their `proportions`, with the members and the links among them in red."""

    xyz: np.ndarray
    weights: np.ndarray
    proportions: np.ndarray
    members: np.ndarray  # true or false
    labels: Sequence[str]

    def draw(self, axes: Any, across: int, up: int) -> None:
        places = self.xyz[:, [across, up]]
        a, b = np.nonzero(np.triu(self.weights, 1))
        inner, strength = self.members[a] & self.members[b], self.weights[a, b] / self.weights.max()
        faint = ~inner & (strength >= np.sort(strength)[-40:].min(initial=1))
        for rows, colour, alpha in ((faint, GREY, 0.25), (inner, RED, 0.7)):
            lines = list(np.stack([places[a[rows]], places[b[rows]]], axis=1))
            look: dict[str, Any] = {"linewidths": 0.3 + 3 * strength[rows], "alpha": alpha, "zorder": _ON_TOP}
            axes.add_collection(LineCollection(lines, colors=colour, **look), autolim=False)
        colours = np.where(self.members, RED, "#9a9a9a")
        axes.scatter(*places.T, 14 + 900 * self.proportions, colours, edgecolors="white", zorder=_ON_TOP + 1)
        for i in np.flatnonzero(self.members & (self.proportions > 0.06))[:12]:
            style = {"ha": "center", "va": "center", "color": "white", "size": 7, "weight": "bold"}
            axes.text(*places[i], self.labels[i], zorder=_ON_TOP + 2, parse_math=False, **style)

    def draw_ring(self, axes: Any, names: Sequence[object]) -> None:
        """For nodes that lie on the unit circle: the network with their names round it."""
        self._replace(labels=[""] * len(names)).draw(axes, 0, 1)
        for (x, y, _), name in zip(self.xyz * 1.3, names if len(names) <= 24 else [], strict=False):
            axes.text(x, y, shorten(name, 10), ha="center", va="center", size=9, parse_math=False)
        axes.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
        axes.set_axis_off()


def slice_grid(volumes: Sequence[np.ndarray], affine: np.ndarray, titles: Sequence[str]) -> Figure:
    """The axial slice through the peak of each volume, with the left on the left. NaN is blank."""
    columns = min(max(len(volumes), 5), 8) if len(volumes) != 10 else 5
    rows = -(-len(volumes) // columns)
    figure = new_figure(rows * 8.8 / columns * (1 if rows == 1 or columns == 8 else 0.8), layout=None)
    for i, (volume, title) in enumerate(zip(volumes, titles, strict=True)):
        upright = orientations.apply_orientation(volume, orientations.io_orientation(affine))
        top = wish("vmax", np.nanmax(np.abs(volume)))
        axes = figure.add_axes((i % columns / columns, 1 - (i // columns + 1) / rows, 1 / columns, 1 / rows))
        plane = upright[:, :, np.unravel_index(np.nanargmax(upright), upright.shape)[2]].T
        axes.imshow(plane, wish("cmap", "coolwarm"), vmin=-top, vmax=top, origin="lower", interpolation="nearest")
        axes.text(0.03, 0.97, title, transform=axes.transAxes, va="top", size=10, weight="bold")
        axes.text(0.03, 0.03, "L", transform=axes.transAxes, size=8, color=GREY)
        axes.set_axis_off()
    return figure


def edge_overlay(values: np.ndarray, outline: np.ndarray, affine: np.ndarray, at: np.ndarray) -> Figure:
    """Three slices of `values` through the voxel at a point, under the contours of `outline`, which shares its grid."""
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, values.shape)
    values, outline = (orientations.apply_orientation(volume, turn) for volume in (values, outline))
    voxel = np.clip(np.rint(np.linalg.solve(affine, np.r_[at, 1])[:3]).astype(int), 0, np.array(values.shape) - 1)
    figure, zooms = new_figure(2.9, layout=None), np.linalg.norm(affine[:3, :3], axis=0)
    figure.set_facecolor("black")
    (low, high), top = np.percentile(outline[::2, ::2, ::2], [2, 99.5]), np.percentile(values[::2, ::2, ::2], 99.5)
    for cut, (name, (across, up)) in enumerate(VIEWS.items()):
        axes = figure.add_axes((cut / 3, 0, 1 / 3, 1))
        look = {"cmap": wish("cmap", "gray"), "vmax": wish("vmax", top), "aspect": zooms[up] / zooms[across]}
        axes.imshow(values.take(voxel[cut], cut).T, origin="lower", **look)
        axes.contour(
            outline.take(voxel[cut], cut).T, low + (high - low) * np.array([0.25, 0.8]), colors=AMBER, linewidths=0.6
        )
        for side, place in zip("PA" if name == "x" else "LR", (0.04, 0.92), strict=True):
            axes.text(place, 0.9, side, transform=axes.transAxes, size=9, color="white")
        axes.set_axis_off()
    return figure
