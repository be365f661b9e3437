"""Diagrams of directed models, and the charts that go with them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from .charts import shorten, tidy
from .colours import BLUE, GREY, PURPLE, RED
from .figures import new_chart, new_figure


class Link(NamedTuple):
    """An arrow with its value. A source that is no node is an input, and a `condition` modulates the link."""

    source: str
    target: str
    value: float
    sure: bool
    both_ways: bool = False
    condition: str | None = None


def path_diagram(nodes: Sequence[str], links: Sequence[Link]) -> Figure:
    """Nodes on an ellipse. Arrows are red if positive, blue if negative, and dashed if uncertain."""
    figure, axes = new_chart(3.0 if len(nodes) < 6 else 4.2, (0, 0, 1, 1), xlim=(-1.75, 1.75), ylim=(-1.45, 1.45))
    angles = np.pi + np.pi / 6 * (len(nodes) == 3) - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    places = dict(
        zip(nodes, np.column_stack([1.1 * np.cos(angles), np.sin(angles) - 0.15 * (len(nodes) == 3)]), strict=True)
    )
    outside: dict[str, list[str]] = {node: [] for node in nodes}
    between: dict[tuple[str, str, bool], list[Link]] = {}
    for link in links:
        if link.source == link.target or link.source not in places:
            name = (
                link.source
                if link.source not in places
                else f"{link.condition} on itself"
                if link.condition
                else "itself"
            )
            outside[link.target].append(f"{shorten(name, 22)}{' →' * (link.source not in places)} {link.value:.2f}")
        else:
            between.setdefault((link.source, link.target, link.both_ways), []).append(link)

    for (source, target, both_ways), (first, *others) in between.items():
        bend = 0.42 if both_ways else 0.16 * ((target, source, False) in between)
        look: dict[str, Any] = {
            "color": RED if first.value > 0 else BLUE,
            "lw": 0.8 + 2.5 * min(abs(first.value), 1),
            "ls": "-" if first.sure else (0, (3, 2)),
        }
        style: dict[str, Any] = {
            "arrowstyle": "<|-|>" if both_ways else "-|>",
            "connectionstyle": f"arc3,rad={bend}",
            "shrinkA": 22,
            "shrinkB": 22,
        }
        axes.add_patch(FancyArrowPatch(places[source], places[target], mutation_scale=14, **style, **look))
        start, end = axes.transData.transform([places[source], places[target]])
        middle = axes.transData.inverted().transform((start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1])
        lines = [
            f"{shorten(link.condition, 14)} {link.value:+.2f}" if link.condition else f"{link.value:.2f}"
            for link in (first, *others)
        ]
        box = {"fc": "white", "ec": "none", "pad": 1}
        axes.text(
            middle[0],
            middle[1],
            "\n".join(lines),
            color=PURPLE if others else "k",
            weight="bold" if others else "normal",
            size=9,
            ha="center",
            va="center",
            bbox=box,
            parse_math=False,
        )
    for node, (x, y) in places.items():
        box = {"boxstyle": "round,pad=0.5", "fc": "#eef2f7", "ec": BLUE}
        axes.text(x, y, shorten(node, 14), ha="center", va="center", bbox=box, parse_math=False)
        side = -1 if x < -0.1 else 1
        axes.text(
            x + 0.17 * side,
            y,
            "\n".join(outside[node]),
            ha="right" if side < 0 else "left",
            va="center",
            size=8,
            color=GREY,
            parse_math=False,
        )
    axes.set_axis_off()
    return figure


def series_rows(observed: pd.DataFrame, curves: Mapping[str, pd.DataFrame]) -> Figure:
    """Each region's series in grey, under one or two predictions."""
    count = observed.shape[1]
    height = 0.75 + 0.85 * count
    figure = new_figure(height, layout=None)
    for i, name in enumerate(observed):
        axes = figure.add_axes((0.08, (0.45 + 0.85 * (count - 1 - i)) / height, 0.9, 0.78 / height))
        axes.plot(observed[name], color="#aaaaaa", lw=0.8, label="observed")
        for (label, table), colour in zip(curves.items(), (RED, BLUE), strict=False):
            axes.plot(table[name], color=colour, lw=1.2, label=label)
        axes.set(xlim=(observed.index[0], observed.index[-1]), yticks=[])
        axes.set_xlabel("time (s)") if i == count - 1 else axes.set_xticks([])
        axes.set_ylabel(shorten(name, 10), parse_math=False)
        tidy(axes)
    figure.legend(
        *axes.get_legend_handles_labels(), frameon=False, fontsize=8, ncols=3, loc="upper right", borderaxespad=0.1
    )
    return figure


def slopes_chart(groups: Mapping[str, tuple[np.ndarray, np.ndarray]], across: str, up: str) -> Figure:
    """Two clouds of points, each with its regression line."""
    figure, axes = new_chart(2.9, (0.08, 0.17, 0.6, 0.79))
    for (name, (x, y)), colour in zip(groups.items(), (RED, BLUE), strict=True):
        if len(x) > 2:
            line, ends = np.polyfit(x, y, 1), np.array([x.min(), x.max()])
            axes.plot(x, y, ".", color=colour, ms=4, alpha=0.45)
            axes.plot(
                ends, np.polyval(line, ends), color=colour, lw=2, label=f" {shorten(name, 24)}: slope {line[0]:.2f}"
            )
    for text in axes.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5)).get_texts():
        text.set_parse_math(False)
    axes.set_xlabel(shorten(across), parse_math=False)
    axes.set_ylabel(shorten(up), parse_math=False)
    tidy(axes)
    return figure
