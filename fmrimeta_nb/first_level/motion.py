"""How a head moved during a run."""

import re
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..inputs.scans.series import read_series
from ..parameters import Parameter, parameter
from ..records import record
from ..stages import stage

COLUMNS = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]

_HEAD_RADIUS = 50  # mm


class Displacement(NamedTuple):
    """How much the head moved, for the card and for the notes of a realigned run."""

    words: str


def _six_columns(source: Any) -> pd.DataFrame:
    """The `COLUMNS`: by name if the source has them all, and else in order."""
    found: list[str] = []
    table, *more = read_series(source, found, "parameters")
    if more:
        raise InputError("parameters must be the table of one run. Make a Motion for each.")
    keys = [re.sub(r"[ -]", "_", name.lower()) for name in table.columns]
    if all(keys.count(name) == 1 for name in COLUMNS):
        table = table.iloc[:, [keys.index(name) for name in COLUMNS]]
    if table.shape[1] != 6:
        raise InputError(
            f"parameters must have six numbers a scan, or columns called {listed(COLUMNS, 6)}, but has "
            f"{listed(map(quoted, table.columns), 12)}."
        )
    for scan, column in np.argwhere(table.isna())[:1]:
        raise InputError(f"parameters has no value for {quoted(table.columns[column])} in scan {scan} (from 0).")
    own = [note for note in found if not note.startswith("parameters:")]  # those are about the unused columns
    table = table.set_axis(COLUMNS, axis=1)
    table.attrs = {"notes": [*getattr(source, "attrs", {}).get("notes", []), *own]}
    return table


class Motion(Analysis):
    """The six motion parameters of a run.

    ``preprocess(..., motion=True)`` leaves one in its image's ``extra["motion"]``.

    Parameters
    ----------
    parameters
        Scans × 6, or the path of such a table: shifts along x, y and z in mm, then turns about them in radians. A table
        with fMRIPrep's column names may have others too.
    threshold
        The framewise displacement in mm above which a scan is flagged.

    Notes
    -----
    ``table`` has the ``scan`` (from 0), the parameters in mm and degrees, and ``fd_mm``: the summed absolute changes
    since the scan before, with turns taken on a sphere of 50 mm.
    """

    parameters: Parameter[Any, pd.DataFrame] = parameter(_six_columns)
    _: KW_ONLY
    threshold: float = parameter(options.positive, default=0.5)

    _saves_inputs = True

    @property
    def confounds(self) -> pd.DataFrame:
        """The six parameters, and a column for each flagged scan, for `Glm` and the like."""
        spikes = {f"scan_{scan}": 1.0 * (self._table["scan"] == scan) for scan in self._flagged}
        return pd.concat([self.parameters, pd.DataFrame(spikes)], axis=1)

    @stage
    def _table(self) -> pd.DataFrame:
        values = self.parameters.to_numpy()
        steps = np.abs(np.diff(values, axis=0, prepend=values[:1])) @ np.repeat([1, _HEAD_RADIUS], 3)
        names = [f"{name}_{'mm' if name.startswith('trans') else 'deg'}" for name in COLUMNS]
        table = pd.DataFrame(np.c_[values[:, :3], np.degrees(values[:, 3:])], columns=names).assign(fd_mm=steps)
        return table.rename_axis("scan").reset_index()

    @property
    def _flagged(self) -> list[int]:
        return self._table["scan"][self._table["fd_mm"] > self.threshold].tolist()

    @record
    def _displacement(self) -> Displacement:
        steps = self._table["fd_mm"][1:]
        return Displacement(
            f"{len(self._table)} scans. The framewise displacement is {steps.mean():.2f} mm on average and "
            f"{steps.max():.2f} at most, and above {self.threshold:g} mm in {counted(len(self._flagged), 'scan')}."
        )

    def _notes(self) -> list[str]:
        notes = list(self.parameters.attrs["notes"])
        if self._flagged:
            notes.append(
                f"Flagged scans: {listed(self._flagged, 12)}. Realignment does not undo all that motion does: "
                "use .confounds."
            )
        if np.abs(self.parameters.to_numpy()[:, 3:]).max() > 0.2:
            notes.append(
                "Some turns exceed 11°. The columns must be shifts and then radians; FSL writes the turns first."
            )
        return notes
