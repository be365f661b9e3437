"""Charts of a group's effects on connections, and of the subjects behind them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .charts import shorten, tidy
from .colours import BLUE, GREY, RED
from .figures import new_chart, new_figure


def effects_chart(panels: Mapping[str, pd.DataFrame], sure: float) -> Figure:
    """Side by side, tables of the same ``connection``s with ``mean``, ``sd`` and ``probability``; red from `sure`."""
    names = next(iter(panels.values()))["connection"]
    rows, height = np.arange(len(names)), min(1.0 + 0.19 * len(names), 14)
    figure, width = new_figure(height, layout=None), 0.77 / len(panels)
    for i, (title, table) in enumerate(panels.items()):
        axes = figure.add_axes((0.22 + i * width, 0.5 / height, width - 0.02, 1 - 0.8 / height))
        colours = [RED if probability >= sure else GREY for probability in table["probability"]]
        axes.axvline(0, color="#cccccc", lw=0.8)
        axes.hlines(rows, table["mean"] - 1.96 * table["sd"], table["mean"] + 1.96 * table["sd"], colours, lw=1.2)
        axes.scatter(table["mean"], rows, 6 + 22 * table["probability"], colours, zorder=3)
        labels = [shorten(name, 26) for name in names] if i == 0 else []
        axes.set_yticks(rows[: len(labels)], labels, parse_math=False)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        if len(panels) > 2:  # there is room for two numbers
            far = max(axes.get_xlim(), key=abs)
            ticks = [0, float(f"{0.65 * far:.1g}")]
            axes.set_xticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
        tidy(axes, shorten(title, 72 // len(panels)))
    legend = f"effect of one unit ± 1.96 SD; red if at least {sure:.0%} probable"
    figure.text(0.6, 0.06 / height, legend, ha="center", va="bottom", size=9)
    return figure


def subjects_chart(x: np.ndarray, estimates: pd.DataFrame, line: np.ndarray, across: str, up: str) -> Figure:
    """Each subject's ``mean`` and ``sd`` at `x`, under the `line` that the group's model gives there."""
    figure, axes = new_chart(2.7, (0.09, 0.17, 0.89, 0.72))
    mean, sd, order = estimates["mean"], estimates["sd"], np.argsort(x)
    axes.axhline(0, color="#cccccc", lw=0.8)
    axes.vlines(x, mean - sd, mean + sd, BLUE, lw=0.8, alpha=0.4)
    axes.scatter(x, mean, 4 + 30 * (sd.min() / sd) ** 2, BLUE, linewidths=0)
    axes.plot(x[order], line[order], color=RED, lw=2)
    axes.set_xlabel(shorten(across), parse_math=False)
    axes.set_ylabel("own estimate ± SD")
    tidy(axes, shorten(up, 70))
    return figure


def fits_chart(shares: np.ndarray, is_sound: np.ndarray) -> Figure:
    """A bar for each subject's R², in red if the fit is not sound."""
    figure, axes = new_chart(2.2, (0.09, 0.21, 0.89, 0.74))
    axes.bar(np.arange(1, len(shares) + 1), shares, color=[BLUE if sound else RED for sound in is_sound])
    axes.set(xlabel="subject", ylabel="R²")
    axes.locator_params(axis="x", integer=True)
    tidy(axes)
    return figure
