"""Tables with one focus a row, from files or from memory."""

import re

import numpy as np
import pandas as pd

from ...errors import InputError, counted, listed, quoted
from ..text.files import line_list
from ..text.numbers import MISSING, parse_column, parse_count, parse_number, split_cells, typed_column
from .check import Draft, count_foci
from .headers import Columns, assign_roles, space_in, stated_space
from .spaces import space_named

_GUARDED = re.compile(r"'(?='*[-=+@])")  # the apostrophe that keeps a saved label from being a formula
_NEEDS_CLEANING = re.compile("\n[\"'〃]")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_PLACEHOLDERS = {"NA", "N/A", "n/a", "NaN", "nan", "-", "–", "—"}
_DITTO = {'"', "''", "〃"}


def parse_table(
    table: pd.DataFrame,
    columns: Columns,
    source: str,
    notes: list[str],
    *,
    unit: str = "row",
    stated: str = "",
    from_text: bool = False,
) -> Draft:
    """Read a table whose index numbers its lines or rows (`unit`). `stated` is a space named in the text round it."""
    return _Reader(table, columns, source, notes, unit, from_text).draft(stated)


class _Reader:
    """One table being read. Arrays cover all rows, since a label may stand on a row without coordinates."""

    def __init__(
        self, table: pd.DataFrame, columns: Columns, source: str, notes: list[str], unit: str, from_text: bool
    ) -> None:
        self.table, self.source, self.notes, self.unit, self.from_text = table, source, notes, unit, from_text
        self.headers = [str(header) for header in table.columns]
        self.lines = table.index.to_numpy()
        self.roles = assign_roles(self.headers, columns, source, notes)
        self.xyz, self.keep = self._coordinates()
        self._find_unnamed_space()
        self._find_unnamed_label()
        self.study, self.label, self.filled = self._labels()
        pairs = pd.factorize(self.study)[0] * (len(table) + 1) + pd.factorize(self.label)[0]
        self.group = pd.factorize(pairs)[0]

    def draft(self, stated: str) -> Draft:
        keep, roles = self.keep, self.roles
        experiment = pd.factorize(self.group[keep])[0]
        first = np.flatnonzero(keep)[np.unique(experiment, return_index=True)[1]]
        study, label = self.study[first], self.label[first]
        both = pd.Series(label).duplicated(keep=False).to_numpy() | (label == "") | ("experiment" not in roles)
        names = [": ".join(filter(None, [a * int(use), b])) for a, b, use in zip(study, label, both, strict=True)]
        self._note_doubtful_grouping(experiment)
        space, in_mni = self._spaces(stated)
        zstat, t = self._statistics()
        lines, unit = self.lines[keep], self.unit
        return Draft(
            source=self.source,
            place=lambda row: f"{unit} {lines[row]}",
            xyz=self.xyz[keep],
            experiment=experiment,
            names=names,
            study=np.where(self.study == "", self.label, self.study)[keep],
            space=space,
            n=self._sample_sizes(),
            zstat=zstat,
            t=t,
            extra=self._own_columns(in_mni),
            in_mni=in_mni,
            notes=self.notes,
        )

    def _text(self, column: str | int) -> np.ndarray:
        """A column, by role or by place, as text; "" where it is empty or absent."""
        place = self.roles.get(column) if isinstance(column, str) else column
        if place is None:
            return np.full(len(self.table), "", object)
        if self.from_text and not _NEEDS_CLEANING.search("\n" + "\n".join(self.table.iloc[:, place].tolist())):
            return self.table.iloc[:, place].to_numpy(object)

        def clean(cell: object) -> str:
            text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
            if self.from_text and text in _DITTO:
                return ""
            return text[1:] if self.from_text and _GUARDED.match(text) else text

        codes, distinct = pd.factorize(self.table.iloc[:, place])
        return np.array([*map(clean, distinct.tolist()), ""], object)[codes]

    def _coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of every row, and which rows have them."""
        if "xyz" in self.roles:
            cells = self.table.iloc[:, [self.roles["xyz"]]]
            split = (list(map(parse_number, split_cells(cell))) for cell in self._text("xyz"))
            xyz = np.array([row if len(row) == 3 else [row[0], np.nan, np.nan] for row in split]).reshape(-1, 3)
        else:
            cells = self.table.iloc[:, [self.roles[axis] for axis in "xyz"]]
            xyz = np.column_stack([parse_column(cells.iloc[:, i]) for i in range(3)])
        found = np.isfinite(xyz).sum(axis=1)
        if len(found) > 1 and self.from_text and str(self.table.iloc[-1, 0]).lower().strip(":") in _SUMMARIES:
            found[-1] = 0  # a spreadsheet's last row of sums is no focus
        broken = (found > 0) & (found < 3)
        if broken.any():
            row = int(np.argmax(broken))
            raise InputError(
                f"{self.source}, {self.unit} {self.lines[row]}: expected three coordinates, but found "
                f"{', '.join(map(quoted, cells.iloc[row].tolist()))}. Correct or remove the row."
            )
        if not found.any():
            raise InputError(f"{self.source} holds no foci: no row has three coordinates.")
        if not found.all():
            skipped = self.lines[found == 0]
            where = line_list(skipped, self.unit)
            self.notes.append(f"Skipped {counted(len(skipped), 'row')} without coordinates ({where}).")
        return xyz, found == 3

    def _find_unnamed_space(self) -> None:
        """Recognise a column of spaces by its cells. One called "reference" may have been taken for the study."""
        if self.roles.keys() & {"space", "source_space"}:
            return
        for i in sorted(set(range(len(self.headers))) - (set(self.roles.values()) - {self.roles.get("study")})):
            cells = set(self._text(i)[self.keep]) - {""} if self.table.iloc[:1000, i].nunique() < 10 else set()
            if cells and all(space_named(cell) in ("MNI", "Talairach") for cell in cells):
                self.roles = {role: place for role, place in self.roles.items() if place != i} | {"space": i}
                self.notes.append(f"The column {quoted(self.headers[i])} was read as the coordinate space.")
                return

    def _find_unnamed_label(self) -> None:
        """An Eickhoff/JALE sheet starts with the label, under any header. Other tables must say which it is."""
        roles = self.roles
        if roles.keys() & {"experiment", "study", "contrast"}:
            return
        spare = [i for i in range(len(self.headers)) if i not in roles.values() and (self._text(i) != "").any()]
        if [roles.get(role) for role in ("n", "x", "y", "z")] == [1, 2, 3, 4] and 0 in spare:
            roles["experiment"] = 0
            self.notes.append(f"The first column, {quoted(self.headers[0])}, was read as the experiment.")
        elif spare:
            raise InputError(
                f"{self.source} has no column called experiment or study. Say which of "
                f"{listed((quoted(self.headers[i]) for i in spare), 12)} tells the experiments apart: rename it "
                "'experiment', or pass columns={'experiment': ...} to read_foci."
            )
        else:
            self.notes.append("No column names the experiments, so all foci count as one.")

    def _labels(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Each row's study and its experiment within the study, and whether any was taken from a row above."""
        roles = self.roles
        label_role = "experiment" if "experiment" in roles else "contrast"
        used = [role for role in ("study", label_role) if role in roles]
        if not used:
            return self._text("study"), np.full(len(self.table), "experiment 1", object), False
        study, label = self._label_text("study"), self._label_text(label_role)
        full_study = _fill_down(study)
        filled = full_study != study
        if "year" in roles and "study" in roles and "source_space" not in roles:
            year = _fill_down(self._label_text("year"), _runs(full_study))
            dated = np.where((full_study == "") | (year == ""), full_study, full_study + " " + year)
            by_author = re.fullmatch(r"(first\W?_?)?authors?", self.headers[roles["study"]], re.IGNORECASE)
            if by_author or len(set(dated[self.keep])) > len(set(full_study[self.keep])):
                full_study = dated
                used.insert(1, "year")
        full_label = _fill_down(label, _runs(full_study))
        if "experiment" not in used:
            self.notes.append(f"Experiments were told apart by {listed(quoted(self.headers[roles[r]]) for r in used)}.")
        nameless = self.keep & (full_study == "") & (full_label == "")
        if nameless.any():
            raise InputError(
                f"{self.source}, {self.unit} {self.lines[np.argmax(nameless)]}: the focus has no experiment label, "
                "nor has a row above it. Add one."
            )
        filled = self.keep & (filled | (full_label != label))
        if filled.any():
            self.notes.append(f"Empty labels were taken from the row above for {count_foci(filled)}.")
        return full_study, full_label, bool(filled.any())

    def _label_text(self, role: str) -> np.ndarray:
        """As `_text`, with placeholders such as NA taken for empty cells."""
        codes, cells = pd.factorize(self._text(role))
        return np.array(["" if self.from_text and cell in _PLACEHOLDERS else cell for cell in cells], object)[codes]

    def _note_doubtful_grouping(self, experiment: np.ndarray) -> None:
        """Say where the rows of one experiment look like those of several."""
        count = experiment.max() + 1
        for role in sorted(self.roles.keys() & {"contrast", "year"}) if "source_space" not in self.roles else ():
            values = _fill_down(self._label_text(role), self.group)[self.keep]
            if len(pd.unique(pd.factorize(values)[0] * count + experiment)) > count:
                self.notes.append(
                    f"The column {quoted(self.headers[self.roles[role]])} varies within experiments, but does not "
                    "split them. To split them, give each part a label of its own."
                )
        after_gap = np.diff(self.lines[self.keep]) > 1
        if rejoined := len(np.unique(experiment[1:][after_gap & (np.diff(experiment) == 0)])):
            self.notes.append(f"Blocks of rows with the same label were joined, in {counted(rejoined, 'experiment')}.")
        if count == len(experiment) > 5:
            self.notes.append(
                "Every focus is an experiment of its own. If that is wrong, pass columns={'experiment': ...}."
            )

    def _per_experiment(self, role: str) -> np.ndarray:
        """A value that may be given once for an experiment, or once for all of a study's experiments."""
        cells = self._label_text(role) if self.filled else self._text(role)
        if self.filled and "study" in self.roles:
            study = pd.factorize(self.study)[0]
            cells = np.where(np.bincount(study, cells != "")[study] == 1, _fill_down(cells, study), cells)
        return _fill_down(cells, self.group)[self.keep]

    def _sample_sizes(self) -> np.ndarray:
        cells = self._per_experiment("n")
        return self._noting_unread("n", parse_column(pd.Series(cells, dtype=object), parse_count), cells, "a count")

    def _statistics(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """z and t, from their own columns or from one of statistics beside one that names their kind."""

        def numbers(role: str) -> np.ndarray:
            values = parse_column(self.table.iloc[:, self.roles[role]])[self.keep]
            if np.isnan(values).any():
                self._noting_unread(role, values, self._text(role)[self.keep], "a number")
            return values

        zstat, t = (numbers(role) if role in self.roles else None for role in ("zstat", "t"))
        if zstat is not None or t is not None or not self.roles.keys() >= {"stat", "stat_type"}:
            return zstat, t
        values, kinds = numbers("stat"), _fill_down(self._text("stat_type"), self.group)[self.keep]
        kind = pd.Series(kinds, dtype=object).str.lower().str.replace(r"[\W_]|score|value|stat(istic)?", "", regex=True)
        is_z, is_t = (kind == "z").to_numpy(), (kind == "t").to_numpy()
        other = np.isfinite(values) & ~is_z & ~is_t
        if other.any():
            self.notes.append(
                f"The statistics of {count_foci(other)} are neither z nor t "
                f"({listed(map(quoted, pd.unique(kinds[other])), 3)}), so they give no zstat."
            )
        return np.where(is_z, values, np.nan), np.where(is_t, values, np.nan)

    def _noting_unread(self, role: str, values: np.ndarray, cells: np.ndarray, what: str) -> np.ndarray:
        words = [cell for cell in pd.unique(cells[np.isnan(values)]) if cell.lower() not in MISSING]
        if words:
            lines = self.lines[self.keep][pd.Series(cells, dtype=object).isin(words).to_numpy()]
            self.notes.append(
                f"In the column {quoted(self.headers[self.roles[role]])}, what is not {what} counts as missing: "
                f"{listed(map(quoted, words), 3)} ({line_list(lines, self.unit)})."
            )
        return values

    def _spaces(self, stated: str) -> tuple[np.ndarray, bool]:
        """Each focus's space as written, and whether the coordinates have been converted from it already."""
        roles = self.roles
        in_mni = "source_space" in roles and "space" not in roles
        space = self._per_experiment("source_space" if in_mni else "space")
        in_header = space_in(self.headers[roles.get("x", roles.get("xyz", 0))])
        if in_header == "MNI" and "space" in roles and "orig" in self.headers[roles["space"]].lower():
            in_mni = True
        elif in_header and not in_mni and any(space_named(word) not in (None, in_header) for word in pd.unique(space)):
            raise InputError(
                f"{self.source}: the headers say {in_header}, but the column of spaces says otherwise. "
                "Rename the coordinates x, y and z if that column is right; else remove the column."
            )
        if stated and not in_header and (space == "").any():
            self.notes.append(f"The space was taken as {stated} from the text above the header.")
        return np.where(space == "", self._section_spaces(in_header or stated), space), in_mni

    def _section_spaces(self, first: str) -> np.ndarray:
        """Each focus's space as the last heading above it gives it, such as a repeated header with "x (Tal)"."""
        spaces = np.full(len(self.table), "", object)
        axis = self.roles.get("x", self.roles.get("xyz", 0))
        skipped = np.flatnonzero(~self.keep & (self.from_text and "space" not in self.roles))
        for row, cells in zip(skipped, self.table.iloc[skipped].to_numpy(), strict=True):
            spaces[row] = space_in(cells[axis]) or stated_space(cells)
            if spaces[row]:
                self.notes.append(f"The space is {spaces[row]} from {self.unit} {self.lines[row]} on.")
        spaces = _fill_down(spaces)[self.keep]
        return np.where(spaces == "", first, spaces)

    def _own_columns(self, in_mni: bool) -> pd.DataFrame | None:
        taken = ["experiment", "study", "x", "y", "z", "xyz", "n", "zstat", "space"] + ["source_space"] * in_mni
        later_rows = pd.Series(self.group).duplicated().to_numpy()
        own = {}
        for i in sorted(set(range(len(self.headers))) - {self.roles.get(role) for role in taken}):
            if not self.from_text:
                own[i] = self.table.iloc[self.keep, i].reset_index(drop=True)
                continue
            cells = self._text(i)
            if self.filled and i not in (self.roles.get("t"), self.roles.get("stat")):
                # What stands only on first rows describes the experiment, like its label.
                cells = cells if (cells[later_rows] != "").any() else _fill_down(cells, self.group)
            if (cells != "").any() or self.headers[i] != f"column {i + 1}":
                own[i] = typed_column(cells[self.keep])
        return pd.DataFrame(own).set_axis([self.headers[i] for i in own], axis=1) if own else None


def _runs(cells: np.ndarray) -> np.ndarray:
    """Number the stretches of equal cells."""
    return np.cumsum(cells != np.roll(cells, 1))


def _fill_down(cells: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Empty cells take the nearest value above them, within their group."""
    empty = cells == ""
    if empty.all() or not empty.any():
        return cells
    places = pd.Series(np.where(empty, -1, np.arange(len(cells))))
    above = (places if groups is None else places.groupby(groups)).cummax().to_numpy()
    return np.where(above < 0, "", cells[above])
