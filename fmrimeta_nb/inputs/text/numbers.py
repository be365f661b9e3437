"""Numbers as people and spreadsheets write them."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "none", "-", "–", "—", "?", ".", "#n/a", "<na>"})
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_NUMBER = re.compile(NUMBER)
_TIDY = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f", "")
    | dict(zip("，＋．０１２３４５６７８９", ",+.0123456789", strict=True))
)
_NOT_JUST_A_NUMBER = re.compile(r"\n(?:0[0-9]|[0-9]{16}|[0-9]+,[0-9]{3}\n)")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[,. ][0-9]{3}")
_FOOTNOTE = re.compile(r"(?<=[0-9)]) ?(?:[*∗†‡§¶#¹²³⁰⁴-⁹ᵃᵇᶜᵈᵉᶠᵍ]{1,4}|\^?[a-d]|\[\w{1,2}\])$")
_PEOPLE = re.compile(
    r"(?i)^n\s*[=:]\s*|(?<=[0-9]) (?:healthy )?(?:subjects|participants|patients|volunteers|adults|controls)$"
)
_LOOSE_SIGN = re.compile(r"(?<![^\s,;(\[])([-+]) (?=[0-9.])")


def parse_number(cell: Any) -> float:
    """The finite number in a cell, or NaN. A single comma is a decimal comma.

    >>> [parse_number(cell) for cell in ("−4", "+4", "-.56", "1,5", "- 3", "4o")]
    [-4.0, 4.0, -0.56, 1.5, -3.0, nan]
    """
    text = _tidy(str(cell)).removeprefix("'").replace(",", ".")
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


def parse_marked(cell: Any) -> float:
    """As `parse_number`, but the mark of a footnote may follow.

    >>> [parse_marked(cell) for cell in ("-42*", "18 †", "6ᵃ", "4b", "2[1]", "4o")]
    [-42.0, 18.0, 6.0, 4.0, 2.0, nan]
    """
    return parse_number(_FOOTNOTE.sub("", str(cell).strip()))


def parse_count(cell: Any) -> float:
    """A sample size, or NaN. Here a comma or a point before three digits marks thousands.

    >>> [parse_count(cell) for cell in ("12", "12.0", "1,200", "1.200", "n = 20*", "0", "ten")]
    [12.0, 12.0, 1200.0, 1200.0, 20.0, nan, nan]
    """
    text = re.sub(r"(?<=\w) ?\([^()]*\)$", "", _FOOTNOTE.sub("", _tidy(str(cell))))  # as in "20 (9 women)"
    text = _PEOPLE.sub("", text)
    grouped = isinstance(cell, str) and _THOUSANDS.fullmatch(text) and not text.endswith(".000")
    value = parse_number(re.sub("[,. ]", "", text) if grouped and ("." not in text or text[1] == ".") else text)
    return value if value >= 1 else math.nan


def parse_column(cells: pd.Series, parse: Any = parse_number) -> np.ndarray:
    """`parse` for a whole column; each distinct cell is parsed once."""
    if parse is parse_number and cells.dtype.kind in "iuf":
        values = cells.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    codes, distinct = pd.factorize(cells)
    words = distinct.tolist()
    values = _plain_numbers(words) if parse is parse_number else None
    if values is None:
        values = np.array([*map(parse, words)], float)
        if parse is parse_number and any("." in str(word) for word in words):  # then 1,200 may well be thousands
            values[[_THOUSANDS.fullmatch(str(word).lstrip("-")) is not None and "," in str(word) for word in words]] = (
                np.nan
            )
    return np.append(values, np.nan)[codes]


def parse_marked_column(cells: pd.Series, parse: Any = parse_marked) -> np.ndarray:
    """`parse_column`, with a second try for the cells that are no plain numbers."""
    values = parse_column(cells)
    if cells.dtype.kind not in "iuf" and (left := np.isnan(values)).any():
        values[left] = parse_column(cells[left], lambda cell: parse(cell) if np.isnan(parse_number(cell)) else np.nan)
    return values


def typed_column(cells: np.ndarray) -> pd.Series:
    """Text cells as numbers if all of them are, and nothing is lost by it (as the zeros of 007 would be)."""
    codes, distinct = pd.factorize(cells)
    words = distinct.tolist()
    numbers = _plain_numbers(words)
    if numbers is None and all(word.lower() in MISSING or not math.isnan(parse_number(word)) for word in words):
        numbers = np.array([*map(parse_number, words)])
    if numbers is None or _NOT_JUST_A_NUMBER.search("\n".join(["", *words, ""])):
        return pd.Series(np.where(distinct == "", np.array(None), distinct)[codes])
    whole = bool(np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 1e15)))
    return pd.Series((numbers.astype(np.int64) if whole else numbers)[codes])


def split_cells(text: str) -> list[str]:
    """The cells of a line of numbers, whether blanks, semicolons or commas part them.

    Where blanks or semicolons part the cells, commas inside a cell are left as decimal commas.

    >>> split_cells("1,5\\t2\\t−3"), split_cells("(1, 2,3)"), split_cells("1,2,3,,")
    (['1,5', '2', '-3'], ['1', '2', '3'], ['1', '2', '3'])
    """
    text = _tidy(text.replace('"', "")).strip(",; \t").strip("()[]").strip()
    if ";" not in text and (re.search(r",\s|\s,", text) or not re.search(r"\s", text)):
        return re.split(r"[,\s]+", text)
    return re.split(r"[;\s]+", text)


def _plain_numbers(cells: list[Any]) -> np.ndarray | None:
    """The quick way through a column that holds nothing but ordinary numbers."""
    try:
        values = None if re.search(r"[^-+.0-9]", "".join(cells)) else np.array([cell or "nan" for cell in cells], float)
    except (TypeError, ValueError):
        return None
    return None if values is None or np.isinf(values).any() else values


def _tidy(text: str) -> str:
    text = text.translate(_TIDY).strip()
    return _LOOSE_SIGN.sub(r"\1", text) if " " in text else text
