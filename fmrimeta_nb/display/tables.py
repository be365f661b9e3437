"""Tables as people read them: names first, headers in words, and no empty columns. ``.table`` is for programs."""

from typing import Any, NamedTuple

import pandas as pd

_HEADERS = {
    "anatomy": "Anatomy", "volume_mm3": "Volume (mm³)", "p_corrected": "Corrected p", "n_foci": "Foci",
    "n_experiments": "Experiments", "n_subjects": "Subjects", "n_studies": "Studies", "n_voxels": "Voxels",
    "n_events": "Events", "n_signal": "Sets with signal", "n_null": "Null sets", "n_first": "In the first",
    "n_second": "In the second", "mean_n_voxels": "Mean voxels", "sd_long_mm": "Longest SD (mm)",
    "sd_short_mm": "Shortest SD (mm)", "co_occurrences": "Co-occurrences", "se": "SE", "sd": "SD", "i2": "I²",
    "p_positive": "P(positive)", "p_negative": "P(negative)", "tpr": "True positive rate", "fpr": "False positive rate",
    "auc": "Area under ROC", "chi2": "χ²", "r_squared": "R²", "variance_percent": "Variance (%)",
    "phase_rad": "Phase (rad)", "fd_mm": "FD (mm)", "shift_mm": "Shift (mm)", "turn_deg": "Turn (°)",
    "leave_one_out": "Without an experiment", "leave_paper_out": "Without a paper", "fail_safe_n": "Fail-safe N",
    "n_there": "Of them there", "forward_z": "Forward z", "n_scans": "Scans", "tr": "TR (s)", "f": "F", "df": "df",
    "mean_fd_mm": "Mean FD (mm)", "max_fd_mm": "Largest FD (mm)",
    "distance_mm": "Distance (mm)", "odds_ratio_off": "Odds ratio, c off", "odds_ratio_on": "Odds ratio, c on",
    **{f"trans_{axis}_mm": f"Shift {axis} (mm)" for axis in "xyz"},
    **{f"rot_{axis}_deg": f"Turn {axis} (°)" for axis in "xyz"},
    **{f"t_{point}": f"t_{point} (s)" for point in ("min", "steep", "flat", "max", "fit")},
    **{f"t_{point}_sd": f"SD of t_{point}" for point in ("min", "steep", "flat", "max", "fit")},
}  # fmt: skip
_P_VALUES = ("p", "p_corrected")
_PROBABILITIES = ("probability", "p_positive", "p_negative")


class Column(NamedTuple):
    """A column of a table that is shown."""

    name: Any  # in ``.table``
    header: str
    values: "pd.Series[Any]"

    @property
    def is_number(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @property
    def is_p(self) -> bool:
        return self.name in _P_VALUES

    def cells(self, start: int = 0, stop: int | None = None) -> list[str]:
        """The text of some rows."""
        return [self._text(value) for value in self.values.iloc[start:stop].tolist()]

    def _text(self, value: Any) -> str:
        if value is None or value is pd.NA or value != value:
            return ""
        if not isinstance(value, float):
            return ("yes" if value else "no") if isinstance(value, bool) and self.name is not None else str(value)
        if self.name in _PROBABILITIES and not 0.001 <= value <= 0.999:
            return "< 0.001" if value < 0.001 else "> 0.999"
        if self.is_p:
            return "< 0.001" if value < 0.001 else f"{value:.3f}"
        if self.name in ("x", "y", "z") and self.header.endswith("(mm)"):
            return f"{round(value, 1) + 0.0:g}".replace("-", "−")
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}").replace("-", "−")


def readable(table: pd.DataFrame, peak: str = "") -> list[Column]:
    """A result's table. `peak` names the statistic in the column of that name."""
    names = [name for name in table if not len(table) or _has_content(table[name])]
    if list(table.columns[-2:]) == ["region", "anatomy"]:  # the same place as a code and in words
        names.remove("region")
    names.sort(key=lambda name: name != "anatomy")
    headers = _HEADERS | {"peak": f"Peak {peak}".strip()} | {axis: f"{axis} (mm)" for axis in "xyz" * has_places(table)}
    return [Column(name, headers.get(name) or _in_words(str(name)), table[name]) for name in names]


def verbatim(table: pd.DataFrame) -> list[Column]:
    """A table of the user's, whose headers must stay as they are."""
    return [Column(None, str(name), values) for name, values in table.items()]


def has_places(table: pd.DataFrame) -> bool:
    """Whether the rows have coordinates."""
    return {"x", "y", "z"} <= set(table.columns)


def as_text(columns: list[Column], most_rows: int) -> str:
    """For a terminal."""
    blocks = []
    for column in columns:
        cells = [column.header, *column.cells(0, most_rows)]
        blocks.append([(str.rjust if column.is_number else str.ljust)(cell, max(map(len, cells))) for cell in cells])
    rest = len(columns[0].values) - most_rows
    return "\n".join(["  ".join(row).rstrip() for row in zip(*blocks, strict=True)] + [f"… {rest:,} more"] * (rest > 0))


def _has_content(values: "pd.Series[Any]") -> bool:
    return any(value is not None and value is not pd.NA and value == value and value != "" for value in values)


def _in_words(name: str) -> str:
    """Single letters are symbols, and keep their case."""
    return name if len(name) == 1 else name[:1].upper() + name[1:].replace("_", " ")
