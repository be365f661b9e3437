"""Plain charts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .figures import BLUE, GREY, RED, new_figure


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
        axes.locator_params(axis="x", nbins=6)
        tidy(axes, tail.title)
        axes.legend(frameon=False, fontsize=8, loc="upper right")
    return figure


def heat_map(table: pd.DataFrame, *, label: str, across: str, empty: str = "") -> Figure:
    """A table of values that are not negative, as colours."""
    figure = new_figure(1.0 + 0.17 * len(table) if table.size else 0.6)
    if not table.size:
        figure.text(0.5, 0.5, empty, ha="center", va="center", color=GREY)
        return figure
    axes = figure.subplots()
    figure.colorbar(axes.imshow(table.to_numpy(), cmap="Blues", vmin=0, aspect="auto"), label=label, aspect=30)
    axes.set_xticks(range(table.shape[1]), list(map(shorten, table.columns)), parse_math=False)
    axes.set_yticks(range(len(table)), list(map(shorten, table.index)), parse_math=False)
    axes.set_xlabel(across)
    axes.tick_params(labelsize=8, length=0)
    return figure


def tidy(axes: Any, title: str = "") -> None:
    """The house style of a chart."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_title(title, fontsize=10, loc="left")


def shorten(label: object, most: int = 40) -> str:
    """A user's label on one line of bounded length."""
    text = " ".join(str(label).split())
    return text if len(text) <= most else text[: most - 1] + "…"
