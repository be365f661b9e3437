"""The widget round ``viewer.js``."""

from importlib import resources
from typing import Any

import anywidget
import traitlets

_FILES = resources.files(__package__) / "templates"


class Viewer(anywidget.AnyWidget):
    """The kernel sends the `stage` and the `sheet`. The browser reports the `cursor`, and asks for a `map`."""

    _esm = (_FILES / "viewer.js").read_text(encoding="utf-8")
    _css = (_FILES / "viewer.css").read_text(encoding="utf-8")

    stage: Any = traitlets.Dict().tag(sync=True)
    sheet: Any = traitlets.Dict().tag(sync=True)
    cursor: Any = traitlets.List(traitlets.Float()).tag(sync=True)
    map: Any = traitlets.Unicode().tag(sync=True)
