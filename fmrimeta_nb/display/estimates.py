"""Charts of estimates and their uncertainty, and of the agreement between maps."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw

from .charts import shorten, tidy
from .figures import BLUE, GREY, RED, new_figure
from .slices import lettering

_COLOURS = {"posterior": RED, "prior": BLUE, "first": BLUE, "second": "#2a8f5a", "subjects": "#999999"}


def forest_chart(
    names: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    combined: tuple[str, float, float] | None,
    label: str,
    title: str,
) -> Figure:
    """Estimates ± `errors`, with squares as large as their weights, above a diamond: (name, value, error)."""
    rows = np.arange(len(names))
    height = min(1.2 + 0.135 * len(names), 6.5)
    figure = new_figure(height, layout=None)
    axes = figure.add_axes((0.27, 0.5 / height, 0.7, 1 - 0.8 / height))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.hlines(rows, values - errors, values + errors, BLUE, lw=1)
    axes.scatter(values, rows, 4 + 36 * weights / max(weights.max(), 1e-300), BLUE, marker="s")
    labels = [shorten(name, 22) + " (no data)" * bool(np.isnan(v)) for name, v in zip(names, values, strict=True)]
    ticks = dict(enumerate(labels)) if len(names) <= 45 else {}
    if combined is not None:
        (name, centre, reach), row = combined, len(names) + 0.3
        axes.fill([centre - reach, centre, centre + reach, centre], [row, row - 0.5, row, row + 0.5], color=RED)
        ticks[len(names)] = name
    for place, text in ticks.items():  # as ticks, these would take three times as long
        at = place + 0.3 * (place == len(names))
        axes.text(
            -0.01, at, text, transform=axes.get_yaxis_transform(), ha="right", va="center", size=8, parse_math=False
        )
    axes.set(xlabel=f"{label}, with 95 % intervals" if errors.any() else label, yticks=[])
    axes.set_ylim(len(names) + (1.1 if combined else -0.3), -0.7)
    tidy(axes, title)
    return figure


def density_chart(x: np.ndarray, curves: Mapping[str, np.ndarray], limit: float, title: str) -> Figure:
    """Densities over `x`, several under each label, with the posterior shaded above `limit`."""
    figure = new_figure(2.6)
    axes = figure.subplots()
    for label, rows in curves.items():
        for i, row in enumerate(rows):
            axes.plot(x, row, color=_COLOURS[label], lw=1 if label == "subjects" else 1.8, label=None if i else label)
    axes.fill_between(x, curves["posterior"][0], where=x >= limit, color=RED, alpha=0.2, lw=0)
    axes.axvline(limit, color="k", linestyle=":", lw=1)
    axes.set(xlabel="effect", ylabel="density", xlim=(x[0], x[-1]), ylim=(0, None))
    axes.legend(frameon=False, fontsize=8)
    tidy(axes, title)
    return figure


def paint_densities(x: np.ndarray, curves: Mapping[str, np.ndarray], limit: float, title: str) -> Image.Image:
    """`density_chart` in a few milliseconds, for explorers. It is drawn at twice its size to smooth the lines."""
    canvas, foot = Image.new("RGB", (1600, 420), "white"), 370
    draw, top = ImageDraw.Draw(canvas), max(np.nan_to_num(rows).max(initial=1e-300) for rows in curves.values())

    def across(values: np.ndarray | float) -> np.ndarray:
        return 40 + 1520 * (np.asarray(values) - x[0]) / (x[-1] - x[0])

    def points(row: np.ndarray) -> np.ndarray:
        return np.column_stack([across(x), foot - 305 * np.fmax(row, 0) / top])

    if len(shaded := points(curves["posterior"][0])[x >= limit]):
        draw.polygon([shaded[0, 0], foot, *shaded.ravel().tolist(), shaded[-1, 0], foot], "#f4d7d5")
    for label, rows in curves.items():
        for row in rows[:100]:
            draw.line(points(row).ravel().tolist(), _COLOURS[label], 2 if label == "subjects" else 4)
    ticks = [tick for tick in MaxNLocator(8).tick_values(x[0], x[-1]) if x[0] <= tick <= x[-1]]
    draw.line([40, foot, 1560, foot], "black", 2)
    for value, (start, end) in [(limit, (60, foot)), *((tick, (foot, foot + 8)) for tick in ticks)]:
        draw.line([float(across(value)), start, float(across(value)), end], "black", 2)

    canvas = canvas.reduce(2)
    words = [(f"{round(tick, 12) + 0.0:g}", "black", int(across(tick) / 2), 191, 0.5) for tick in ticks]
    words += [(label, _COLOURS[label], 780, 28 + 16 * i, 1) for i, label in enumerate(curves)]
    for text, colour, left, row, anchor in [*words, (shorten(title, 110), "black", 20, 6, 0)]:
        ink = lettering(text)
        canvas.paste(colour, (left - int(anchor * ink.width), row), ink)
    return canvas


def agreement_chart(table: pd.DataFrame, curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each map's Dice coefficient, and its ROC curve with a dot at its own threshold."""
    figure = new_figure(min(max(2.9, 0.9 + 0.16 * len(table)), 7))
    bars, roc = figure.subplots(1, 2, width_ratios=[1.2, 1])
    colours = [f"C{i % 10}" for i in range(len(table))]
    bars.barh(range(len(table)), table["dice"], color=colours, height=0.6)
    bars.set_yticks(range(len(table)), [shorten(name, 24) for name in table["map"]], parse_math=False)
    bars.set(xlim=(0, 1), ylim=(max(len(table), 3) - 0.5, -0.5))
    for curve, colour in zip(curves, colours, strict=True):
        roc.plot(*curve, color=colour, lw=1.2)
    roc.scatter(table["fpr"], table["tpr"], 18, colours, clip_on=False, zorder=3)
    roc.plot([0, 1], [0, 1], ":", color=GREY, lw=1)
    roc.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 1), ylim=(0, 1.01))
    tidy(bars, "Dice")
    tidy(roc, "ROC")
    return figure
