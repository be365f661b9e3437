"""Reported peak coordinates: the input of every coordinate-based meta-analysis."""

import os
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import storage
from .display.content import Card, Plot
from .errors import InputError, counted, listed, quoted
from .inputs import options
from .inputs.foci.check import XYZ, Draft, count_foci, distinct_names, doubts, finish
from .inputs.foci.headers import check_columns
from .inputs.foci.read import draft_from_memory, read_draft
from .inputs.foci.sleuth import format_sleuth
from .inputs.foci.spaces import check_space
from .inputs.text.files import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read_foci(
    path: str | Path,
    *,
    space: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | int | None = None,
) -> "Foci":
    """Read foci from a file or folder. The format is told from the content, and ``.notes`` say what was done.

    Parameters
    ----------
    path
        Sleuth or GingerALE text; a CSV, TSV or Excel table; NiMARE or NIMADS JSON; an SDM or Neurosynth folder.
    space
        ``"MNI"``, ``"Talairach"`` or ``"Brett"``, for foci whose space the file does not state.
    columns
        Headers (or places, from 0) of a table's columns, where they are not recognised: ``{"experiment": "Paper"}``.
        The keys are ``experiment``, ``study``, ``x``, ``y``, ``z``, ``n``, ``zstat``, ``t`` and ``space``.
    sheet
        The name or place (from 0) of a workbook's sheet, if several hold coordinates.
    """
    known_space, known_columns = check_space(space), check_columns(columns)
    draft = read_draft(as_path(path), known_columns, sheet)
    given = {"space": known_space, "columns": known_columns or None, "sheet": sheet}
    arguments = [repr(os.fspath(path)), *(f"{name}={value!r}" for name, value in given.items() if value is not None)]
    return Foci._make(_checked(draft, known_space), draft.notes, f"fm.read_foci({', '.join(arguments)})")


class Foci:
    """An immutable, checked table of foci in MNI space, grouped into experiments.

    Parameters
    ----------
    table
        A DataFrame with the columns ``x``, ``y`` and ``z`` in mm, and usually ``experiment`` and ``n`` (the sample
        size). Headers are recognised as in `read_foci`. An n × 3 array is one experiment.
    space
        ``"MNI"``, ``"Talairach"`` or ``"Brett"``, for rows whose space the table does not state.

    Examples
    --------
    >>> Foci({"experiment": ["a", "a", "b"], "x": [40, -38, 42], "y": [20, 18, 22], "z": [30, 2, 28]}, space="MNI")
    <Foci: 3 foci, 2 experiments>
    """

    _table: pd.DataFrame
    _history: tuple[str, ...]  # notes on what was done; those on doubtful rows follow from the table
    _origin: str | None  # Python that gives these foci
    _credit: str

    def __init__(self, table: Any, *, space: str | None = None) -> None:
        space = check_space(space)
        draft = draft_from_memory(table.table if isinstance(table, Foci) else table)
        if space is None and (draft.space == "").all():
            space = "MNI"
            draft.notes.append("No space was given, so the coordinates are taken as MNI. If not, pass space=.")
        vars(self).update(vars(self._make(_checked(draft, space), draft.notes, None)))

    @classmethod
    def _make(cls, table: pd.DataFrame, history: Sequence[str], origin: str | None, credit: str = "") -> "Foci":
        foci = cls.__new__(cls)
        foci._table, foci._history, foci._origin, foci._credit = table, tuple(history), origin, credit
        return foci

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the rows: ``experiment``, ``study``, ``x``, ``y``, ``z`` (MNI mm), ``n``, ``zstat``,
        ``source_space``, then the source's other columns."""
        return self._table.copy()

    @property
    def n_experiments(self) -> int:
        """The number of experiments."""
        return len(self._experiments[1])

    @property
    def notes(self) -> list[str]:
        """What was done to the input, and what looks doubtful in it."""
        return [*self._history, *self._doubts]

    def query(self, expression: str) -> "Foci":
        """The foci for which a pandas expression holds, such as ``"n >= 12 and task == 'Stroop'"``.

        As in pandas, ``@name`` is a variable of yours, and the expression is run as code.
        """
        caller = sys._getframe(1)
        try:
            rows = self._table.eval(expression, local_dict=dict(caller.f_locals), global_dict=caller.f_globals)
        except Exception as error:
            raise InputError(
                f"The query {quoted(expression)} failed: {error}. The columns are {listed(self._table.columns, 30)}."
            ) from None
        if not isinstance(rows, pd.Series) or rows.dtype.kind != "b":
            raise InputError(f"The query {quoted(expression)} must be true or false for each focus, such as 'n > 10'.")
        call = None if "@" in expression else f"query({expression!r})"
        return self._select(rows.to_numpy(bool, na_value=False), f"the query {quoted(expression)}", call)

    def search(self, text: str, *, columns: str | Sequence[str] | None = None) -> "Foci":
        """The foci with this literal text, in any case, in one of `columns` (by default, in any label or text)."""
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"text must be some words to look for, but is {quoted(text)}.")
        textual = [name for name in self._table if self._table[name].dtype.kind == "O" and name != "source_space"]
        names = textual if columns is None else self._columns(columns, "columns")
        rows = np.zeros(len(self), bool)
        for name in names:
            codes, cells = pd.factorize(self._table[name])
            rows |= np.array([*(text.casefold() in str(cell).casefold() for cell in cells), False])[codes]
        call = f"search({text!r}{'' if columns is None else f', columns={names!r}'})"
        return self._select(rows, f"the text {quoted(text)}", call)

    def pool(self, by: str | Sequence[str] = "study") -> "Foci":
        """Make one experiment of each subject group, so that no group counts twice (Turkeltaub et al., 2012).

        `by` names the columns that tell groups apart. If a study has several groups, add a column that shows it, such
        as ``by=["study", "n"]``. The former labels are kept in the column ``pooled_from``.
        """
        names = self._columns(by, "by")
        group = self._table.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
        first = self._table.iloc[np.unique(group, return_index=True)[1]]
        words = [
            [str(cell) if first[name].dtype.kind == "O" else f"{name}={_format(cell)}" for cell in first[name]]
            for name in names
        ]
        labels = np.array(distinct_names(", ".join(parts) for parts in zip(*words, strict=True)), object)
        studies = self._table["study"].groupby(group).transform("nunique").to_numpy()
        table = self._table.assign(
            experiment=labels[group],
            study=np.where(studies == 1, self._table["study"].to_numpy(object), labels[group]),
            pooled_from=self._table.get("pooled_from", self._table["experiment"]),
        )
        note = f"Pooled {counted(self.n_experiments, 'experiment')} into {len(labels):,} by {listed(names)}."
        return self._derive(table, note, "pool()" if names == ["study"] else f"pool({names!r})")

    def by_region(self, *, fwhm: float = 10) -> pd.DataFrame:
        """Experiments × the 116 AAL regions: how many of its foci lie in each, when blurred by `fwhm` mm.

        This is a region series in which experiments take the place of scans.
        """
        from scipy import ndimage

        from .inputs.volumes.anatomy import atlas_image
        from .numerics.kernels.gaussians import FWHM_PER_SIGMA

        (atlas, affine, names), (codes, experiments) = atlas_image(), self._experiments
        atlas, sigma = atlas[::2, ::2, ::2], options.positive("fwhm", fwhm, most=50) / FWHM_PER_SIGMA / 2
        places, columns = np.linalg.solve(affine[:3, :3], (self._xyz - affine[:3, 3]).T) / 2, {}
        for number, box in enumerate(ndimage.find_objects(atlas.astype(np.int32)), 1):
            if number in names and box is not None:
                margin = int(4 * sigma + 1)
                blurred = ndimage.gaussian_filter(np.pad(atlas[box] == number, margin).astype(float), sigma)
                own = places - [[part.start - margin] for part in box]
                columns[names[number]] = np.bincount(codes, ndimage.map_coordinates(blurred, own, order=1))
        return pd.DataFrame(columns, experiments.rename("experiment"))

    def to_sleuth(self, path: str | Path | None = None, *, overwrite: bool = False) -> str | None:
        """Write Sleuth text in MNI space, as GingerALE reads it; without `path`, return the text.

        The format holds names, sample sizes and coordinates, and none of the other columns.
        """
        text = format_sleuth(self._table)
        if path is None:
            return text
        storage.write_file(path, text, overwrite=options.flag("overwrite", overwrite))
        return None

    def plot(self, kind: str = "glass") -> "Figure":
        """The foci on a glass brain, coloured by experiment."""
        from .display.brain import glass_brain
        from .display.marks import Points

        options.choice("kind", kind, ["glass"])
        return glass_brain(marks=[Points(self._xyz, self._experiments[0])])

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"<Foci: {self._counts}>"

    def _repr_html_(self) -> str:
        from .display.html import card_html

        codes, names = self._experiments
        table = pd.DataFrame({"experiment": names, "n": self._sample_sizes, "n_foci": np.bincount(codes)})
        details = {"columns": ", ".join(self._table.columns)}
        plot = Plot(self.plot, "The foci on a glass brain, coloured by experiment")
        headline = f"{self._counts}, in MNI space."
        return card_html(Card("Foci", headline, plot, table, self.notes, details, rows=5, credit=self._credit))

    def __reduce__(self) -> tuple[Any, ...]:
        return Foci._make, (self._table, self._history, self._origin, self._credit)

    # For the analyses.

    def _code(self) -> str | None:
        return self._origin

    @property
    def _counts(self) -> str:
        return f"{counted(len(self), 'focus', 'foci')}, {counted(self.n_experiments, 'experiment')}"

    @cached_property
    def _xyz(self) -> np.ndarray:
        return self._table[XYZ].to_numpy(float)

    @cached_property
    def _experiments(self) -> tuple[np.ndarray, pd.Index]:
        """Each focus's experiment as a number from 0, and their names."""
        return pd.factorize(self._table["experiment"])

    @cached_property
    def _sample_sizes(self) -> np.ndarray:
        """Each experiment's sample size; the smallest, if its rows differ."""
        return self._table["n"].groupby(self._experiments[0]).min().to_numpy(float)

    @cached_property
    def _doubts(self) -> list[str]:
        return doubts(self._table)

    def _reporting(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Which experiments have a focus in each of `count` clusters, given each focus's cluster (−1 for none)."""
        table = np.zeros((self.n_experiments, count + 1), bool)
        table[self._experiments[0], labels] = True
        return table[:, :count]

    def _columns(self, given: Any, argument: str) -> list[str]:
        names = list(given) if isinstance(given, list | tuple) and given else [given]
        return [options.choice(argument, name, list(self._table.columns)) for name in names]

    def _select(self, rows: np.ndarray, what: str, call: str | None) -> "Foci":
        if not rows.any():
            raise InputError(f"None of the {len(self):,} foci matches {what}.")
        note = f"Selected {count_foci(rows)} of {len(self):,} by {what}."
        return self._derive(self._table[rows].reset_index(drop=True), note, call)

    def _derive(self, table: pd.DataFrame, note: str, call: str | None) -> "Foci":
        origin = f"{self._origin}.{call}" if self._origin and call else None
        return Foci._make(table, [*self._history, note], origin, self._credit)


def as_foci(value: Any, name: str = "foci") -> Foci:
    """An analysis's argument as `Foci`: a path is read, and a table is checked."""
    if isinstance(value, Foci):
        return value
    if isinstance(value, str | os.PathLike):
        return read_foci(os.fspath(value))
    if isinstance(value, pd.DataFrame | np.ndarray | list):
        return Foci(value)
    raise InputError(f"{name} must be a Foci, as read_foci gives it, but is a {type(value).__name__}.")


def _format(cell: Any) -> str:
    return f"{cell:g}" if isinstance(cell, float) else str(cell)


def _checked(draft: Draft, space: str | None) -> pd.DataFrame:
    """The finished table, with t values converted to z."""
    table = finish(draft, space)
    wanted = np.zeros(len(table), bool) if draft.t is None else np.isfinite(draft.t) & table["zstat"].isna().to_numpy()
    if draft.t is not None and wanted.any():
        from .numerics.inference.scores import z_from_t

        df = draft.n - 1 if draft.df is None else draft.df
        done, undone = wanted & (df > 0), wanted & ~(df > 0)
        table.loc[done, "zstat"] = z_from_t(draft.t[done], df[done])
        if done.any():
            rule = "n − 1" if np.array_equal(df[done], draft.n[done] - 1) else "n − 1 (n − 2 for two groups)"
            draft.notes.append(f"Converted t to z for {count_foci(done)}, with {rule} degrees of freedom.")
        if undone.any():
            draft.notes.append(
                f"Without a sample size above 1, t could not be converted to z for {count_foci(undone)}."
            )
    return table
