"""Tables as TSV files that stay text in a spreadsheet, and the layouts with which they are read back exactly."""

import contextlib
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Layout = dict[str, Any]
"""What a TSV file does not say: the types of its columns, and the table's two axes."""

_FORMULA = re.compile(r"'*[-=+@\t\r]")
_CELLS: dict[str, Callable[[str], Any]] = {
    "t": lambda text: text or np.nan,
    "e": str,  # empty text, which is written as a gap is
    "n": lambda _: None,
    "a": lambda _: pd.NA,
    "b": lambda text: text == "True",
    "i": lambda text: int(text) if text.lstrip("-").isdecimal() else int(float(text)),
    "f": float,
}


def write_table(table: pd.DataFrame, path: Path) -> Layout:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. An index is written if it is named."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    flat = table.reset_index(drop=table.index.name is None, allow_duplicates=True)
    guarded = flat.apply(lambda column: column if column.dtype.kind in "biuf" else column.astype(object).map(guard))
    guarded.rename(columns=guard).to_csv(path, sep="\t", index=False, lineterminator="\n", encoding="utf-8")
    is_unwritten = table.index.name is None and not table.index.equals(pd.RangeIndex(len(table)))
    return {
        "types": [_type_of(column) for _, column in flat.items()],
        "columns": _axis(table.columns),
        "index": _axis(table.index) if is_unwritten else {"name": _plain(table.index.name)},
    }


def read_cells(content: bytes) -> pd.DataFrame:
    """The text of a written table's cells, under its headers."""
    how: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "lineterminator": "\n"}
    cells = pd.read_csv(io.BytesIO(content), sep="\t", header=None, **how)
    cells = cells.map(lambda text: text[1:] if text[:1] == "'" and _FORMULA.match(text) else text)
    return cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1).reset_index(drop=True)


def read_table(cells: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The table that had these cells and this layout."""
    columns = [_column(texts, own) for (_, texts), own in zip(cells.items(), layout["types"], strict=True)]
    table, index = pd.DataFrame(dict(enumerate(columns))), layout["index"]
    if index["name"] is not None:
        table = table.set_index(0).rename_axis(index["name"])
    elif "labels" in index:
        table = table.set_axis(_labels(index))
    return table.set_axis(_labels(layout["columns"]), axis=1)


def _type_of(column: pd.Series) -> dict[str, Any]:
    found: dict[str, Any] = {"dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        found |= {"categories": _axis(column.cat.categories), "ordered": bool(column.cat.ordered)}
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
        kinds = "".join(map(_kind, column.astype(object)))
        found |= {"cells": kinds} if kinds.strip("t") else {}
    return found


def _kind(cell: Any) -> str:
    """The key in `_CELLS`. What is neither a number nor a gap is kept as its text."""
    if isinstance(cell, str):
        return "t" if cell else "e"
    if cell is None or cell is pd.NA:
        return "n" if cell is None else "a"
    if isinstance(cell, bool | np.bool_):
        return "b"
    if isinstance(cell, int | np.integer):
        return "i"
    return "f" if isinstance(cell, float | np.floating) and not np.isnan(cell) else "t"


def _column(texts: pd.Series, own: dict[str, Any]) -> pd.Series:
    dtype = own["dtype"]
    if re.fullmatch(r"(float|u?int)\d+", dtype):
        return pd.Series(np.array([text or "nan" for text in texts], object).astype(dtype))
    kinds = own.get("cells") or ("b" if dtype == "bool" else "t") * len(texts)
    if "categories" in own:
        dtype = pd.CategoricalDtype(_labels(own["categories"]), own["ordered"])
    return _typed((_CELLS[kind](text) for kind, text in zip(kinds, texts, strict=True)), dtype)


def _typed(cells: Iterable[Any], dtype: Any) -> pd.Series:
    values = list(cells)
    with contextlib.suppress(TypeError, ValueError, ImportError):  # a type that this pandas cannot make from text
        return pd.Series(values, dtype=dtype)
    return pd.Series(values, dtype=object)


def _axis(labels: pd.Index) -> dict[str, Any]:
    return {"name": _plain(labels.name), "dtype": str(labels.dtype), "labels": list(map(_plain, labels.tolist()))}


def _labels(axis: dict[str, Any]) -> pd.Index:
    labels = _typed(axis["labels"], axis["dtype"])
    return pd.Index(labels, dtype=labels.dtype, name=axis["name"])


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)
