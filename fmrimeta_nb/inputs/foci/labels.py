"""Labels of studies and experiments: gaps in them, and their spellings."""

import re
import unicodedata

import numpy as np
import pandas as pd


def fill_down(cells: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Empty cells take the nearest value above them, within their group."""
    empty = cells == ""
    if empty.all() or not empty.any():
        return cells
    places = pd.Series(np.where(empty, -1, np.arange(len(cells))))
    above = (places if groups is None else places.groupby(groups)).cummax().to_numpy()
    return np.where(above < 0, "", cells[above])


def stretches(cells: np.ndarray) -> np.ndarray:
    """Number the stretches of equal cells."""
    return np.cumsum(cells != np.roll(cells, 1))


def splits(groups: np.ndarray, cells: np.ndarray) -> bool:
    """Whether some group has different cells, where groups are numbers from 0. Empty cells do not count."""
    filled = cells != ""
    pairs = pd.factorize(cells[filled])[0] * (len(groups) + 1) + pd.factorize(groups[filled])[0]
    return len(pd.unique(pairs)) > len(pd.unique(groups[filled]))


def spelling(label: str) -> str:
    """What the spellings of one label share. Signs such as > and − count.

    >>> {spelling(label) for label in ("Müller et al., 2011", "muller  2011*", "MULLER (2011)")}
    {'muller2011'}
    """
    if label.isdecimal():
        return label
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    text = re.sub(r"\bet\.? ?al\b|(?<=[0-9])[*†‡]+$", " ", re.sub("[‐‑–—−]", "-", text))
    return re.sub(r"(?<![0-9])[\s.,;:_()]+|[\s.,;:_()]+(?![0-9\s.,;:_()])", "", text) or label


def one_spelling(cells: np.ndarray, within: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[str], list[str]]:
    """Each label as it is first spelled `within` its group; the labels that were joined; and those that were not.

    Spellings stay apart if their sample `sizes` differ.
    """
    codes, labels = pd.factorize(cells)
    keys = pd.factorize(np.array(list(map(spelling, labels)), object))[0]
    if keys.max(initial=-1) + 1 == len(labels):
        return cells, [], []
    rows = pd.DataFrame({"label": cells, "n": sizes, "group": within, "key": keys[codes]})
    cells, joined, apart = cells.copy(), list[str](), list[str]()
    for _, own in rows[np.bincount(keys)[keys[codes]] > 1].groupby(["group", "key"], sort=False):
        spellings = own["label"].unique().tolist()
        if len(spellings) > 1 and own.groupby("label")["n"].first().nunique() > 1:
            apart += spellings
        elif len(spellings) > 1:
            cells[own.index], joined = spellings[0], joined + spellings
    return cells, joined, apart


def counted_up(labels: np.ndarray) -> str:
    """The first of three rows' labels that differ only by rising years, as a spreadsheet fills them in; or "".

    >>> counted_up(np.array(["Li 2009", "Roy 2011", "Roy 2012", "Roy 2013"]))
    'Roy 2011'
    """
    changes = np.flatnonzero((labels[:-2] != labels[1:-1]) & (labels[1:-1] != labels[2:]))
    for row in changes[:5000]:
        found = re.fullmatch(r"(\D+)((?:19|20)[0-9]{2})(\D*)", labels[row])
        if found and all(labels[row + i] == f"{found[1]}{int(found[2]) + i}{found[3]}" for i in (1, 2)):
            return str(labels[row])
    return ""
