"""Cards, tables and reports as HTML. The templates escape all text, and use no script and no network."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from ..doubts import Doubt
from .content import Card, Frame, Plot
from .figures import to_png

_FOLDED_ROWS = 200
_LIVE_ROWS = 30


def card_html(card: Card) -> str:
    """A card for a notebook."""
    return _render("card.html", card=card, most_rows=_FOLDED_ROWS)


def report_html(card: Card, plots: Sequence[Plot], methods: str, code: str, versions: Mapping[str, str]) -> str:
    """A page that stands alone: the card unfolded, with further plots and the methods."""
    return _render("report.html", card=card, plots=plots, methods=methods, code=code, versions=versions)


def frame_html(frame: Frame, code: str) -> str:
    """The part of an explorer below its picture."""
    return _render("frame.html", frame=frame, code=code, most_rows=_LIVE_ROWS)


def status_html(text: str, kind: str = "", warnings: Sequence[str] = ()) -> str:
    """An explorer's line of status, with the style sheet; `kind` may be "preview" or "error"."""
    return _render("status.html", text=text, kind=kind, warnings=warnings)


def _picture(plot: Plot) -> str:
    return "data:image/png;base64," + base64.b64encode(to_png(plot.draw())).decode()


def _cell(value: Any, column: Any) -> str:
    if isinstance(value, float):
        if pd.isna(value):
            return ""
        value = round(value, 1) if column in ("x", "y", "z") else value
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}").replace("-", "−")
    return "" if value is None or value is pd.NA else str(value)


def _rows(table: pd.DataFrame, start: int, stop: int | None) -> list[list[tuple[str, bool]]]:
    """Each cell's text, and whether it is a number."""
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    rows = table.iloc[start:stop].itertuples(index=False, name=None)
    return [list(zip(map(_cell, row, table.columns), numeric, strict=True)) for row in rows]


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__.rpartition(".")[0]),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(picture=_picture, rows=_rows)
_TEMPLATES.tests.update(doubt=lambda note: isinstance(note, Doubt))


def _render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(**values)
