"""Colours that colour-blind readers can tell apart, and the colour scales of maps."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgba_array

from .look import wish

BLUE, RED, GREY, AMBER, PURPLE = "#33689e", "#c8372d", "#777777", "#e69f00", "#332288"

# Seven of Okabe and Ito (2008), and three of Tol (2021).
_STRONG = to_rgba_array(
    ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442", "#332288", "#882255", "#999933"]
)
_GROUPS = np.vstack([_STRONG, (_STRONG + 1) / 2])
_HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0.2, 1, 256)))


def group_colours(groups: Any) -> np.ndarray:
    """Twenty colours in turn, the strong ones first."""
    return _GROUPS[np.asarray(groups, int) % len(_GROUPS)]


class Scale(NamedTuple):
    """Colours from `low` to `high`. Labels need no bar."""

    cmap: Colormap
    low: float
    high: float
    has_bar: bool = True
    is_exceeded: bool = False

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA, which is clear where a value is zero."""
        return self.cmap(Normalize(self.low, self.high)(np.ma.masked_equal(values, 0))) * (values != 0)[..., None]

    def add_bar(self, figure: Any, label: str, box: tuple[float, ...] = (0.9, 0.15, 0.015, 0.65)) -> None:
        """At the right of the figure. A pointed end says that values go beyond it."""
        if self.has_bar:
            axes, ends = figure.add_axes(box), ("both" if self.low < 0 else "max") if self.is_exceeded else "neither"
            figure.colorbar(ScalarMappable(Normalize(self.low, self.high), self.cmap), cax=axes, extend=ends)
            axes.set_title(label, fontsize=9, loc="left", parse_math=False)
            axes.tick_params(labelsize=8)


def scale_of(values: np.ndarray, low: float, scheme: str) -> Scale | None:
    """A scale that begins at `low`, or a two-sided one; None if all values are zero. The user's wishes count."""
    least, most = float(values.min()), float(values.max())
    top, cmap = max(most, -least), wish("cmap")
    if scheme == "labels":
        return Scale(cmap or ListedColormap(group_colours(np.arange(-1, int(top)))), 0, top, False) if top else None
    high = wish("vmax", top)
    if top == 0:
        return None
    if least < 0:
        return Scale(cmap or colormaps["coolwarm"], -high, high, is_exceeded=top > high)
    own = _HEAT if scheme == "heat" else colormaps["viridis"]
    return Scale(cmap or own, min(low, 0.999 * high) if low <= high else 0, high, is_exceeded=top > high)
