"""What all formats share: one name for each experiment, MNI coordinates, and notes on doubtful ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import InputError, counted, listed, quoted
from ..text.files import check_rows
from .spaces import UNKNOWN, brett_to_mni, space_named, talairach_to_mni

COLUMNS = ["experiment", "study", "x", "y", "z", "n", "zstat", "source_space"]
XYZ = ["x", "y", "z"]


@dataclass
class Draft:
    """Foci as their source gives them. Arrays have one entry a focus, except `names`."""

    source: str  # the file, for messages
    place: Callable[[int], str]  # where in it a focus stands, such as "line 7"
    xyz: np.ndarray
    experiment: np.ndarray  # places in `names`
    names: list[str]  # may repeat
    study: np.ndarray
    space: np.ndarray  # as written; "" where the source does not say
    n: np.ndarray
    zstat: np.ndarray | None = None
    t: np.ndarray | None = None  # to be converted where `zstat` is missing
    df: np.ndarray | None = None  # of `t`; by default n − 1
    extra: pd.DataFrame | None = None  # the user's own columns
    in_mni: bool = False  # `space` tells where the foci came from, but they have been converted already
    notes: list[str] = field(default_factory=list)


def finish(draft: Draft, space: str | None) -> pd.DataFrame:
    """The table of `COLUMNS` and the user's own. Adds to ``draft.notes``."""
    if not len(draft.xyz):
        raise InputError(f"{draft.source} holds no foci: no row has three coordinates.")
    check_rows(draft.source, len(draft.xyz))
    spaces = _settle_spaces(draft, space)
    xyz = draft.xyz.astype(float)
    if np.abs(xyz).max() > 1e6:
        row = int(np.abs(xyz).max(axis=1).argmax())
        raise InputError(
            f"{draft.source}, {draft.place(row)}: {xyz[row].tolist()} cannot be a place in mm. Correct it."
        )
    for name, convert, how in [
        ("Talairach", talairach_to_mni, "Lancaster's transform"),
        ("Brett", brett_to_mni, "the inverse of Brett's transform"),
    ]:
        rows = spaces == name
        if rows.any() and not draft.in_mni:
            xyz[rows] = convert(xyz[rows])
            draft.notes.append(f"Converted {count_foci(rows)} from Talairach space to MNI with {how}.")

    names = distinct_names(draft.names)
    renamed = [new for old, new in zip(draft.names, names, strict=True) if old != new]
    if renamed:
        draft.notes.append(
            f"Experiments with the same name were kept apart and numbered: {listed(map(quoted, renamed), 3)}."
        )
    table = pd.DataFrame(
        {
            "experiment": np.array(names, object)[draft.experiment],
            "study": draft.study,
            **dict(zip(XYZ, xyz.T, strict=True)),
            "n": draft.n,
            "zstat": np.nan if draft.zstat is None else draft.zstat,
            "source_space": spaces,
        }
    )
    if draft.extra is None:
        return table
    own = distinct_names([*COLUMNS, *map(str, draft.extra.columns)])[len(COLUMNS) :]
    return pd.concat([table, draft.extra.set_axis(own, axis=1).reset_index(drop=True)], axis=1)


def distinct_names(names: Iterable[str]) -> list[str]:
    """Number the repeats, avoiding names that are in use.

    >>> distinct_names(["a", "a", "a (2)"])
    ['a', 'a (3)', 'a (2)']
    """
    names = list(names)
    taken, last, result = set(names), dict[str, int](), []
    for name in names:
        new = name
        while name in last and new in taken:
            last[name] += 1
            new = f"{name} ({last[name]})"
        last.setdefault(name, 1)
        taken.add(new)
        result.append(new)
    return result


def count_foci(rows: np.ndarray | pd.Series) -> str:
    """The number of true entries, as "3 foci"."""
    return counted(int(rows.sum()), "focus", "foci")


def _settle_spaces(draft: Draft, given: str | None) -> np.ndarray:
    codes, labels = pd.factorize(draft.space)
    named = np.array([space_named(label) or "" for label in labels], object)[codes]
    stated = (named != "") & (named != UNKNOWN)
    if given is None:
        if (named == "").any():
            row = int(np.argmax(named == ""))
            found = f"gives the space as {quoted(draft.space[row])}" if draft.space[row] else "has no coordinate space"
            raise InputError(
                f"{draft.source}, {draft.place(row)}: the focus {found}. "
                "Write it in the file, or pass space='MNI' or space='Talairach' (--space) for all such foci."
            )
        return named
    other = stated & (named != given)
    if other.all() and not draft.in_mni:
        raise InputError(f"{draft.source} says that it is in {named[0]} space, but space={given!r}. Leave space out.")
    if draft.in_mni:
        return np.where(named == "", UNKNOWN, named)
    if unread := [label for label in labels if label and space_named(label) is None]:
        draft.notes.append(f"The spaces {listed(map(quoted, unread), 10)} were not recognised and count as {given}.")
    if stated.any() and not stated.all():
        draft.notes.append(f"space={given!r} was applied to the {count_foci(~stated)} without a known space.")
    if other.any():
        draft.notes.append(f"space={given!r} was not applied to {count_foci(other)} with another stated space.")
    return np.where(stated, named, given)


def doubts(table: pd.DataFrame) -> list[str]:
    """Notes on what looks wrong in a checked table."""
    notes = []
    codes, names = pd.factorize(table["experiment"])
    xyz = table[XYZ].to_numpy()

    def among(rows: np.ndarray) -> str:
        found = names[np.unique(codes[rows])]
        return f"{counted(len(found), 'experiment')} ({listed(map(quoted, found), 3)})"

    unknown = (table["source_space"] == UNKNOWN).to_numpy()
    if unknown.any():
        notes.append(f"The space is unknown for {count_foci(unknown)} of {among(unknown)}; they are taken as MNI.")
    n = table["n"].groupby(codes)
    missing, uneven = (n.count() == 0).to_numpy(), (n.min() < n.max()).to_numpy()
    if missing.any():
        notes.append(f"The sample size is missing for {among(missing[codes])}.")
    if uneven.any():
        notes.append(f"The sample size differs between the rows of {among(uneven[codes])}; the smallest is used.")

    place = table.groupby(XYZ, sort=False).ngroup().to_numpy()
    twice = pd.Series(place * len(names) + codes).duplicated().to_numpy()
    if twice.any():
        notes.append(
            f"Duplicate foci were kept: {count_foci(twice)} listed again in the same experiment, in {among(twice)}."
        )
    shared = ~twice & (np.bincount(place[~twice])[place] > 1)
    if shared.any():
        notes.append(
            f"The same coordinates are repeated across experiments: {count_foci(shared)} in {among(shared)}. "
            "A few can coincide; many suggest that one result was entered twice."
        )

    size = np.bincount(codes)
    all_positive = np.bincount(codes, (xyz >= 0).all(axis=1)) == size
    far = (np.abs(xyz - [0, -17, 8]) > [80, 98, 85]).any(axis=1)
    indices = all_positive & ((size >= 12) | (np.bincount(codes, far) > 0) | (all_positive.all() and len(xyz) >= 10))
    if indices.any():
        notes.append(
            f"The coordinates of {among(indices[codes])} are never negative and look like voxel indices, not mm. "
            "They were left as they are."
        )
    far &= ~indices[codes]
    if far.any():
        notes.append(f"Far outside any brain, but kept: {count_foci(far)} of {among(far)}. Check for typing errors.")
    return notes
