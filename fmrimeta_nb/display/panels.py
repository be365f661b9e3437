"""A user's Axes in the place of a figure, so that any plot can be one panel of theirs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


class Panel:
    """It has those methods of a Figure that the plots use."""

    def __init__(self, ax: Axes) -> None:
        self.ax, self.colorbar, self.legend = ax, ax.figure.colorbar, ax.legend

    @property
    def axes(self) -> list[Any]:
        return list(self.ax.child_axes) or [self.ax]

    def add_axes(self, box: tuple[float, float, float, float], **settings: Any) -> Any:
        self.ax.set_axis_off()
        return self.ax.inset_axes(box, **settings)

    def subplots(self, rows: int = 1, columns: int = 1, *, squeeze: bool = True, **_: Any) -> Any:
        """One chart gets the Axes itself. Several share it equally, with room for their labels."""
        grid = np.full((rows, columns), self.ax, object)
        for row, column in np.ndindex(rows, columns) if grid.size > 1 else ():
            box = (column + 0.2) / columns, (rows - 0.8 - row) / rows, 0.76 / columns, 0.68 / rows
            grid[row, column] = self.add_axes(box)
        return grid.squeeze()[()] if squeeze else grid

    def text(self, x: float, y: float, words: str, **style: Any) -> None:
        self.ax.set_axis_off()
        self.ax.text(x, y, words, transform=self.ax.transAxes, **style)

    def set_facecolor(self, colour: str) -> None:
        self.ax.fill([0, 1, 1, 0], [0, 0, 1, 1], colour, transform=self.ax.transAxes)


def only_axes(figure: Any, box: tuple[float, float, float, float], **settings: Any) -> Any:
    """The axes of a figure that has no others. A user's Axes is used as it is, so that they can go on with it."""
    axes = figure.ax if isinstance(figure, Panel) else figure.add_axes(box)
    axes.set(**settings)
    return axes
