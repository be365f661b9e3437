"""Charts of time series: designs, fits and responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .charts import shorten, tidy
from .colours import BLUE, GREY, RED
from .figures import new_figure
from .look import wish


def design_chart(design: pd.DataFrame, across: str = "time (s)") -> Figure:
    """A design matrix with its rows running across, each regressor scaled to its own largest size."""
    figure = new_figure(min(1.0 + 0.2 * design.shape[1], 7))
    axes, values = figure.subplots(), design.to_numpy().T
    margin = 0.5 * (design.index.dtype.kind == "i")
    extent = (design.index[0] - margin, design.index[-1] + margin, len(values) - 0.5, -0.5)
    scaled = values / np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
    cmap = wish("cmap", "RdBu_r")
    axes.imshow(scaled, cmap, vmin=-1, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    if len(values) <= 45:
        axes.set_yticks(range(len(values)), list(map(shorten, design.columns)), parse_math=False)
    axes.set_xlabel(across)
    axes.locator_params("x", integer=bool(margin))
    axes.tick_params(labelsize=8)
    return figure


def draw_fit(axes: Any, times: np.ndarray, data: np.ndarray, fit: np.ndarray, unit: str, title: str) -> None:
    """A series and the model's account of it."""
    axes.plot(times, data, color=GREY, lw=0.8, label="data")
    axes.plot(times, fit, color=RED, lw=1.5, label="fit")
    axes.set(xlabel="time (s)", ylabel=unit, xlim=(times[0], times[-1]))
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.96))
    tidy(axes, title)


def draw_response(
    axes: Any,
    curve: pd.DataFrame,
    points: Mapping[str, float],
    unit: str,
    title: str,
) -> None:
    """A response (columns ``response``, ``error`` and ``gamma``, over time) with its landmarks."""
    times, response = curve.index.to_numpy(), curve["response"].to_numpy()
    axes.fill_between(times, response - curve["error"], response + curve["error"], color=BLUE, alpha=0.15, lw=0)
    axes.plot(times, response, color=BLUE, label="response ± SE")
    axes.plot(times, curve["gamma"], color=RED, linestyle="--", label="Gamma fit")
    for (name, time), marker in zip(points.items(), "vD^so", strict=True):
        if np.isfinite(time):
            colour = RED if name == "t_fit" else "k"
            axes.plot(time, np.interp(time, times, response), marker, color=colour, ms=5, label=f"{name} {time:.1f} s")
    axes.set(xlabel="time after the onset (s)", ylabel=unit, xlim=(0, times[-1]))
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    tidy(axes, title)
