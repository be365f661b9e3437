"""A study at a glance."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .charts import shorten, tidy
from .figures import new_figure
from .look import wish


def runs_grid(motion: pd.DataFrame, faults: pd.DataFrame, limit: float) -> Figure:
    """Runs × subjects. `faults` is 1 for a cross, 0 for a sound run, and NaN where there is none."""
    figure = new_figure(min(1.5 + 0.25 * len(motion), 6))
    axes, (rows, columns) = figure.subplots(), motion.shape
    edges = {"edgecolors": "white", "linewidth": 1.0 * (columns <= 80)}
    axes.pcolormesh(faults.to_numpy() * 0, cmap="Greys", vmin=-1, vmax=4, **edges)  # runs whose motion is unknown
    if motion.notna().any(axis=None):
        cells = axes.pcolormesh(
            motion.to_numpy(), cmap=wish("cmap", "YlOrRd"), vmin=0, vmax=wish("vmax", 1.5 * limit), **edges
        )
        bar = figure.colorbar(cells, ax=axes, extend="max", aspect=8, pad=0.02)
        bar.ax.tick_params(labelsize=8)
        bar.set_label("mm a scan", size=8)
    down, across = np.nonzero(faults.to_numpy() == 1)
    axes.scatter(across + 0.5, down + 0.5, 50, "black", marker="x")
    step = 1 + columns // 50
    names = [shorten(name, 12) for name in motion.columns[::step]]
    axes.set_xticks(
        np.arange(0, columns, step) + 0.5, names, rotation=90 * (sum(map(len, names)) > 60), parse_math=False
    )
    axes.set_yticks(np.arange(rows) + 0.5, [shorten(name, 24) for name in motion.index], parse_math=False)
    axes.set(xlabel="subject", ylim=(rows, 0))
    tidy(axes, "Mean head motion in each run" + "; × marks a problem" * bool(len(down)))
    return figure
