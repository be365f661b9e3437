"""What a view hands over to be shown. Plain data, so that importing this costs nothing."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, listed, quoted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Plot(NamedTuple):
    """A figure that has yet to be drawn, and its caption, which is also its alt text."""

    draw: Callable[..., "Figure"]
    caption: str


def draw(kind: str, plot: Plot, choices: Mapping[str, Any]) -> "Figure":
    """Draw the plot called `kind` with a user's arguments."""
    known = list(inspect.signature(plot.draw).parameters)
    if unknown := [name for name in choices if name not in known]:
        raise InputError(f"The plot {kind!r} takes {listed(known) or 'no arguments'}, but not {quoted(unknown[0])}.")
    return plot.draw(**choices)


class Card(NamedTuple):
    """A result on one screen."""

    title: str
    headline: str
    plot: Plot | None
    table: "pd.DataFrame"
    notes: Sequence[str]
    details: Mapping[str, str]
    rows: int = 8  # of the table, before the fold
    credit: str = ""
    readings: Mapping[str, "pd.DataFrame"] = MappingProxyType({})  # how the input was read, by title


class Frame(NamedTuple):
    """One state of an explorer."""

    png: bytes
    headline: str
    table: "pd.DataFrame | None"
    settings: Mapping[str, float] | None = None  # values that the analysis found for its sliders; moving one holds all


@dataclass(frozen=True)
class Control:
    """A control of an explorer. It sets the analysis's parameter `name`, or with `view` only changes what is shown."""

    name: str
    label: str
    value: Any
    _: KW_ONLY
    view: bool = False
    needs: tuple[str, Sequence[Any]] | None = None  # greyed out unless that other control has one of these values


@dataclass(frozen=True)
class Choice(Control):
    """One of some options, or of pairs of a label and an option."""

    options: Sequence[Any]


@dataclass(frozen=True)
class Slider(Control):
    """A number. With `automatic`, a check box of that label sets the parameter to None."""

    low: float
    high: float
    step: float
    automatic: str | None = None
    is_automatic: bool = False


@dataclass(frozen=True)
class Span(Control):
    """Two rising numbers."""

    low: float
    high: float
    step: float


@dataclass(frozen=True)
class Button(Control):
    """Sets several parameters at once: its `value` maps their names to values."""


@dataclass(frozen=True)
class Player(Control):
    """A step from 0 to `last`, with buttons that play the steps."""

    last: int


@dataclass(frozen=True)
class LogSlider(Control):
    """A number on a logarithmic scale, such as a probability."""

    low: float
    high: float
