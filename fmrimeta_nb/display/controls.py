"""The widgets of an explorer's controls, and the values that they stand for."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as widgets

from .content import Choice, Control, LogSlider, Slider

_STEPS_A_DECADE = 10


class Panel:
    """The widgets for some controls. `changed` is called with a control and its new value."""

    def __init__(self, controls: Sequence[Control], changed: Callable[[Control, Any], None]) -> None:
        self._controls, self._changed = controls, changed
        self.widgets: dict[str, Any] = {}
        self.cells: list[Any] = []
        for control in controls:
            widget = self.widgets[control.name] = _make(control)
            self.cells.append(widget)
            if isinstance(control, Slider) and control.automatic:
                self._add_check_box(control, widget)
            else:
                widget.observe(lambda change, control=control: self._report(control, change["new"]), "value")
        self._grey_out()

    def _add_check_box(self, control: Slider, slider: Any) -> None:
        box = widgets.Checkbox(control.is_automatic, description=control.automatic, **_look())
        self.widgets[f"{control.name}_automatic"] = box
        self.cells.append(box)

        def moved(change: Any) -> None:
            if box.value:
                box.value = False
            else:
                self._report(control, slider.value)

        slider.observe(moved, "value")
        box.observe(lambda change: self._report(control, None if box.value else slider.value), "value")

    def _report(self, control: Control, value: Any) -> None:
        self._grey_out()
        if isinstance(control, LogSlider):
            steps = math.log10(value) * _STEPS_A_DECADE
            value = float(f"{value:.2g}") if abs(steps - round(steps)) < 1e-6 else value  # a stop: 0.0501 means 0.05
        elif isinstance(value, float):
            value = round(value, 10)
        self._changed(control, value)

    def _grey_out(self) -> None:
        for control in self._controls:
            if control.needs:
                self.widgets[control.name].disabled = self.widgets[control.needs[0]].value not in control.needs[1]


def _look() -> dict[str, Any]:
    return {"style": {"description_width": "72px"}, "layout": {"width": "auto"}}


def _make(control: Control) -> Any:
    value, shared = control.value, {"value": control.value, "description": control.label, **_look()}
    if isinstance(control, Choice):
        return widgets.Dropdown(options=list(control.options), **shared)
    assert isinstance(control, Slider | LogSlider)
    low, high = min(control.low, value), max(control.high, value)
    if isinstance(control, LogSlider):
        ends = {"min": math.floor(math.log10(low)), "max": math.log10(high * (1 + 1e-12))}
        return widgets.FloatLogSlider(step=1 / _STEPS_A_DECADE, readout_format=".2g", **ends, **shared)
    if isinstance(control.step, int) and isinstance(value, int):
        return widgets.IntSlider(min=low, max=high, step=control.step, **shared)
    return widgets.FloatSlider(min=low, max=high, step=control.step, readout_format=".2f", **shared)
