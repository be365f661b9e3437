"""Plain charts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from .colours import BLUE, GREY, RED, group_colours
from .figures import new_figure
from .look import wish


class Tail(NamedTuple):
    """A null distribution as the chance of reaching each value, with the threshold taken from it."""

    title: str
    label: str
    values: np.ndarray
    p: np.ndarray
    threshold: float | None
    observed: np.ndarray


def tail_chart(tails: Sequence[Tail]) -> Figure:
    """Null distributions side by side, on logarithmic axes of probability."""
    figure = new_figure(2.9)
    for axes, tail in zip(figure.subplots(1, len(tails), squeeze=False)[0], tails, strict=True):
        axes.step(tail.values, tail.p, where="post", color=BLUE, label="chance")
        if tail.threshold is not None and np.isfinite(tail.threshold):
            axes.axvline(tail.threshold, color=RED, linestyle="--", label=f"threshold {tail.threshold:,.4g}")
        if len(tail.observed):
            at_foot = axes.get_xaxis_transform()
            axes.plot(tail.observed, [0.04] * len(tail.observed), "|", color="k", transform=at_foot, label="observed")
        axes.set(yscale="log", xlabel=tail.label, ylabel="p")
        axes.yaxis.set(major_formatter=FuncFormatter(_power_of_ten), minor_locator=NullLocator())
        axes.locator_params(axis="x", nbins=6)
        tidy(axes, tail.title)
        axes.legend(frameon=False, fontsize=8, loc="upper right")
    return figure


def _power_of_ten(value: float, _: int) -> str:
    """In plain letters, because Matplotlib's parser of formulas is slow to start."""
    power = round(np.log10(value))
    return f"{value:g}" if power > -4 else "10" + str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def draw_curves(axes: Any, table: pd.DataFrame, best: tuple[Any, str], *, across: str, up: str, title: str) -> None:
    """One line a column over the table's index, with a ring at the cell `best` (row, column)."""
    for i, (name, values) in enumerate(table.items()):
        look = {"color": group_colours(i), "marker": "osv^D"[i % 5], "ms": 2.5, "lw": 2 if name == best[1] else 0.9}
        axes.plot(table.index, values, label=name, **look)
    axes.plot(best[0], table.loc[best], "o", ms=11, mfc="none", mec="k", mew=1.5, clip_on=False)
    axes.set(xlabel=across, ylabel=up)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.25)
    tidy(axes, title)


def draw_trajectories(
    axes: Any, table: pd.DataFrame, members: np.ndarray, step: int | None = None, *, named: bool = True
) -> None:
    """The proportions of a replicator run (steps × nodes), with the members in colour and a line at `step`."""
    lines = np.stack(np.broadcast_arrays(np.arange(len(table)), table.to_numpy().T), axis=-1)
    axes.add_collection(LineCollection(list(lines[~members]), colors="#bbbbbb", linewidths=0.9))
    for i, name in enumerate(table.columns[members]):
        look = {"lw": 1.8, "color": group_colours(i), "label": f" {shorten(name, 26)}" if i < 10 else None}
        axes.plot(table[name], **look if named else {"color": RED, "lw": 1})
    axes.axhline(1 / table.shape[1], color="k", linestyle=":", lw=1, label=f" mean, 1/{table.shape[1]}")
    if step is not None:
        axes.axvline(step, color=RED, lw=1)
    axes.set(xlabel="step", ylabel="proportion", xlim=(0, len(table) - 1), ylim=(0, table.to_numpy().max() * 1.05))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend = axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
    tidy(axes)


def draw_groups(axes: Any, places: np.ndarray, labels: np.ndarray, title: str) -> None:
    """Points in a plane without units, coloured by their labels from 1; those with 0 are hollow."""
    axes.scatter(*places[labels == 0].T, 12, facecolors="none", edgecolors="#aaaaaa")
    axes.scatter(*places[labels > 0].T, 16, group_colours(labels[labels > 0] - 1), linewidths=0)
    axes.set(xticks=[], yticks=[])
    axes.set_aspect("equal", adjustable="datalim")
    tidy(axes, title)


def draw_sorted_matrix(axes: Any, matrix: np.ndarray, labels: np.ndarray, title: str) -> None:
    """A matrix sorted by `labels` from 1, with a frame round each group; those with 0 come last."""
    order = np.argsort(np.where(labels > 0, labels, labels.max() + 1), kind="stable")
    low, high = matrix[~np.eye(len(matrix), dtype=bool)].min(), wish("vmax", matrix.max())
    look = {"cmap": wish("cmap", "Greys"), "vmin": low if low <= high else 0, "vmax": high}
    image = axes.imshow(matrix[np.ix_(order, order)], interpolation="nearest", **look)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1))).ax.tick_params(labelsize=8)
    sizes = np.bincount(labels)[1:]
    for start, size, colour in zip(np.cumsum(sizes) - sizes, sizes, group_colours(np.arange(len(sizes))), strict=True):
        axes.add_patch(Rectangle((start - 0.5, start - 0.5), size, size, fill=False, edgecolor=colour, lw=1.8))
    axes.set(xticks=[], yticks=[])
    tidy(axes, title)


def heat_map(table: pd.DataFrame, *, label: str, across: str, empty: str = "", square: bool = False) -> Figure:
    """A table of values that are not negative, as colours."""
    figure = new_figure(min(1.0 + 0.17 * len(table) + 1.2 * square, 7) if table.size else 0.6)
    look: dict[str, Any] = {"cmap": wish("cmap", "Blues"), "vmin": 0, "vmax": wish("vmax")}
    if not table.size:
        figure.text(0.5, 0.5, empty, ha="center", va="center", color=GREY)
        return figure
    axes = figure.subplots()
    figure.colorbar(axes.imshow(table.to_numpy(), aspect="equal" if square else "auto", **look), label=label, aspect=30)
    if len(table) <= 40:
        turn = 90 * any(len(str(name)) > 3 for name in table.columns)
        axes.set_xticks(range(table.shape[1]), list(map(shorten, table.columns)), parse_math=False, rotation=turn)
        axes.set_yticks(range(len(table)), list(map(shorten, table.index)), parse_math=False)
    axes.set(xlabel=across, anchor="C")
    axes.tick_params(labelsize=8, length=0)
    return figure


def tidy(axes: Any, title: str = "") -> None:
    """The house style of a chart."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_title(title, fontsize=10, loc="left", parse_math=False)


def shorten(label: object, most: int = 40) -> str:
    """A user's label on one line of bounded length."""
    text = " ".join(str(label).split())
    return text if len(text) <= most else text[: most - 1] + "…"
