"""Events as a BIDS table, and the repetition time that ties them to a run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, counted, listed, quoted
from .. import options
from ..text.files import as_path, line_list
from ..text.numbers import MISSING, parse_column, parse_number, typed_column
from ..text.sheets import plain_grid

_PLAUSIBLE_TR = (0.1, 12.0)
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}


def read_events(source: Any, notes: list[str], name: str = "events") -> pd.DataFrame:
    """One run's events by onset: ``onset``, ``duration``, ``trial_type``, then any further columns.

    `source` is a BIDS table or its file, an FSL three-column file, or a mapping of conditions to such files. FSL's
    weights become the column ``modulation``.
    """
    if isinstance(source, Mapping) and source and "onset" not in source:
        parts = [
            _one(file, f"{name}[{key!r}]", notes, str(key)).assign(trial_type=str(key)) for key, file in source.items()
        ]
        table = pd.concat([part for part in parts if len(part)] or parts)
    else:
        table = _one(source, name, notes, None)
    if table.empty:
        raise InputError(f"{name} holds no events.")
    return table.sort_values("onset", kind="stable", ignore_index=True)


def repetition_time(tr: Any, image: Any, events: pd.DataFrame | None, notes: list[str]) -> float:
    """The TR in seconds: `tr` if it is given, else the header's, but only if that is plausible and fits the events."""
    header = _header_tr(image)
    if tr is not None:
        tr = options.tr(tr)
        if header is not None and abs(header - tr) > 1e-3 * tr:
            notes.append(f"The image's header gives a TR of {header:g} s; tr={tr:g} was used.")
        return tr

    advice = "Pass the true value in seconds as tr=."
    if header is None or not _PLAUSIBLE_TR[0] <= header <= _PLAUSIBLE_TR[1]:
        found = "no TR" if header is None else f"a TR of {header:g} s, which is implausible"
        raise InputError(f"The image's header gives {found}. {advice}")
    if events is not None:
        length, last = header * image.shape[3], float((events["onset"] + events["duration"]).max())
        if events["onset"].max() >= length or (len(events) > 1 and last < length / 2):
            raise InputError(
                f"With the header's TR of {header:g} s the run lasts {length:g} s, but the events end at {last:g} s. "
                f"{advice} Check too that onsets are in seconds."
            )
    elif header == 1:  # what programs write when they do not know
        raise InputError(f"The image's header gives a TR of exactly 1 s, which is often just a default. {advice}")
    notes.append(f"The TR of {header:g} s was taken from the image's header.")
    return header


def _header_tr(image: Any) -> float | None:
    zooms = list(image.header.get_zooms()) if image is not None else []
    unit = image.header.get_xyzt_units()[1] if len(zooms) > 3 and hasattr(image.header, "get_xyzt_units") else "unknown"
    if len(zooms) < 4 or unit not in _SECONDS or not zooms[3] > 0:
        return None
    return float(f"{zooms[3] * _SECONDS[unit]:.6g}")


def _one(source: Any, name: str, notes: list[str], condition: str | None) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        path = as_path(source, name)
        label, unit, table = str(path), "line", _from_file(path, notes)
        condition = condition or (path.stem if "trial_type" not in table and "modulation" in table else None)
    elif isinstance(source, pd.DataFrame | Mapping):
        try:
            label, unit, table = name, "row", pd.DataFrame(source).reset_index(drop=True)
        except ValueError as error:
            raise InputError(f"{name} is not a table: {error}.") from None
    else:
        raise InputError(f"{name} must be a table of events or the path of one, but is a {type(source).__name__}.")

    standard = ("onset", "duration", "trial_type")
    table = table.rename(columns=lambda c: key if (key := str(c).strip().lower().replace(" ", "_")) in standard else c)
    if "onset" not in table or table.columns.has_duplicates:
        raise InputError(
            f"{label} needs one column each for onset, duration and trial_type, but has "
            f"{listed(map(quoted, table.columns), 12)}."
        )

    def blank(column: str) -> np.ndarray:
        return (table[column].isna() | table[column].astype(str).str.strip().str.lower().isin(["", "n/a"])).to_numpy()

    def seconds(column: str, least: float) -> np.ndarray:
        values = parse_column(table[column])
        bad = ~(values >= least) & ~(table[column].isna() | table[column].astype(str).str.lower().isin(MISSING))
        if bad.any():
            raise InputError(
                f"{label}, {unit} {bad.idxmax()}: the {column} {quoted(str(table[column][bad].iloc[0]))} is not a "
                f"number of seconds{' of zero or more' * (least == 0)}. Correct it."
            )
        return values

    def note(rows: np.ndarray, what: str) -> None:
        if rows.any():
            notes.append(f"{name}: {counted(int(rows.sum()), 'event')} {what} ({line_list(table.index[rows], unit)}).")

    onset = seconds("onset", -np.inf)
    duration = seconds("duration", 0) if "duration" in table else np.full(len(table), np.nan)
    keep = np.isfinite(onset)
    note(~keep, "without an onset were skipped")
    note(keep & np.isnan(duration), "without a duration were taken as instants")
    if "trial_type" in table:
        note(keep & blank("trial_type"), "without a trial_type were skipped")
        keep &= ~blank("trial_type")
        kinds = table["trial_type"].map(lambda c: f"{c:g}" if isinstance(c, float) else str(c).strip())
    else:
        kinds = condition or "event"
        notes += [] if condition else [f"{name} has no trial_type, so all events are one condition, 'event'."]
    table = table.assign(onset=onset, duration=np.nan_to_num(duration), trial_type=kinds)
    return table.loc[keep, [*standard, *(column for column in table if column not in standard)]]


def _from_file(path: Path, notes: list[str]) -> pd.DataFrame:
    grid = plain_grid(path, notes)
    tops = [i for i, row in enumerate(grid.iloc[:100].to_numpy()) if "onset" in map(str.lower, row)]
    if tops or np.isnan(parse_number(grid.iloc[0, 0])):
        top = tops[0] if tops else 0
        if top:
            notes.append(f"{path.name}: the text above the header was not read ({line_list(grid.index[:top])}).")
        table = grid.iloc[top + 1 :].copy()
        for i, header in enumerate(grid.iloc[top]):
            if header.lower().replace(" ", "_") not in ("onset", "duration", "trial_type"):
                table.isetitem(i, typed_column(table.iloc[:, i].to_numpy(object)).to_numpy())
        return table.set_axis(grid.iloc[top].tolist(), axis=1)

    values = np.column_stack([parse_column(grid[column]) for column in grid])
    if values.shape[1] != 3 or np.isnan(values).any():
        line = grid.index[np.isnan(values).any(axis=1).argmax()]
        raise InputError(
            f"{path}, line {line}: a file without a header must have FSL's three numbers on each line: onset, duration "
            "and weight."
        )
    if not values.any():
        notes.append(f"{path.name} holds only zeros, which is FSL's way to say that there are no events.")
    return pd.DataFrame(values, grid.index, ["onset", "duration", "modulation"]).iloc[: len(values) * values.any()]


def event_heights(trials: pd.DataFrame) -> np.ndarray:
    """The column ``modulation`` of one condition's events, or ones."""
    heights = parse_column(trials["modulation"]) if "modulation" in trials else np.ones(len(trials))
    if np.isnan(heights).any():
        condition = quoted(trials["trial_type"].iloc[0])
        raise InputError(f"The column 'modulation' must be a number for each event, but is not for {condition}.")
    return heights
