"""What a manifest of format 1 does not say, made out from the folder's files.

That format has no checksums. The report repeats the main table and the summary counts the foci, so those are checked;
a changed value in another file cannot be told.
"""

import ast
import html
import re
from typing import Any

import numpy as np
import pandas as pd

from ..saving.result import REPORT
from ..saving.tables import Layout, read_cells, read_table
from .folder import Folder

_TEXT = {"experiment", "study", "source_space", "pooled_from", "region", "a", "b", "c", "subject", "direction"}
_INDEX = {"experiment", "n_clusters", "region", "step", "time_s", "parcellation", "subject"}
_NUMBERED_COLUMNS = {"contributions", "probabilities", "matching"}
_CELL = re.compile(r'<t[hd]( class="fmnb-number")?>(.*?)</t[hd]>', re.DOTALL)


def completed(folder: Folder) -> dict[str, Any]:
    """The entries that format 2 adds, but for ``inputs``."""
    with folder.reading(REPORT):
        page = folder.files[REPORT].decode()
        title, methods = _between(page, "<h1>", "</h1>"), _between(page, "<h2>Methods</h2>", "<h2>To repeat it</h2>")
        _between(page, "<body>", "</html>")
        shown = re.search(r'<div class="fmnb-scroll">.*?</table>', page, re.DOTALL)
        rows = [_CELL.findall(row) for row in shown[0].split("<tr>")[1:]] if shown else []
    is_number = {html.unescape(name): bool(marked) for marked, name in (rows[0] if rows else [])}
    layouts = {}
    for name in folder.names(".tsv"):
        with folder.reading(f"{name}.tsv"):
            if not folder.files[f"{name}.tsv"].endswith(b"\n"):
                raise EOFError("its last line is incomplete")
            cells = read_cells(folder.files[f"{name}.tsv"])
            layouts[name] = _layout(name, cells, is_number if name in ("table", "by_run") else {})
            if name == "table" and not _agrees(read_table(cells, layouts[name]), rows):
                raise folder.damaged(
                    "table.tsv", f"differs from the table in {REPORT}, so one of them has been changed"
                )
            counted = re.match(r"([\d,]+) foc(us|i), ", folder.manifest["summary"])
            if name == "foci" and counted and int(counted[1].replace(",", "")) != len(cells):
                raise folder.damaged("foci.tsv", f"has {len(cells):,} foci, but {counted[1]} were saved")
    maps = [name for name in folder.names(".nii.gz") if name != "mask"]
    lines = [html.unescape(line) for line in re.findall(r"<(?:p|h3)>(.*?)</", methods, re.DOTALL)]
    return {
        "title": html.unescape(title),
        "methods": "\n".join(lines).replace("\nReferences\n", "\n\nReferences\n"),
        "maps": maps,
        "main_map": next((name for name in ["thresholded"] * bool(rows) + ["z", "t_fit", *maps] if name in maps), None),
        "tables": layouts,
    }


def inputs(manifest: dict[str, Any], tables: dict[str, pd.DataFrame]) -> dict[str, Any] | None:
    """The entry ``inputs``. The tables that it refers to are added to `tables`."""
    maker, parameters = manifest["analysis"], dict(manifest["parameters"])

    def table(kind: str, content: pd.DataFrame) -> dict[str, Any]:
        tables[name := f"input_{len(tables)}"] = content
        return {kind: name, "notes": [] if kind == "foci" else None, "credit": ""}

    if maker == "MetaContrast":
        for side in ("first", "second"):
            labels = tables["foci"]["experiment"]
            own = tables["foci"].assign(experiment=labels.str.removeprefix(f"{side}: "))[labels.str.startswith(side)]
            parameters[side] = _side(parameters[side], table("foci", own.reset_index(drop=True)))
    elif "foci" in tables and "foci" in parameters:
        parameters["foci"] = table("foci", tables["foci"].drop(columns=["mixture_cluster"] * ("bic" in tables)))
    elif maker.startswith("CoactivationNetwork"):
        name, source = ("w", "matrix") if "w" in parameters else ("activations", "activations")
        parameters[name] = table("table", tables[source])
        if parameters["coordinates"] is not None:
            places = tables["table"].set_index(tables["table"]["region"].astype(str))
            parameters["coordinates"] = table("table", places[["x", "y", "z"]])
    elif maker == "BayesGroup" and "effects" in tables:
        parameters |= {name: table("table", tables[name]) for name in ("effects", "variances")}
    elif maker == "Motion":
        parameters["parameters"] = table("table", tables["table"].iloc[:, 1:7] * np.repeat([1, np.pi / 180], 3))
    else:
        return None
    return _recipe(maker, parameters)


def _recipe(maker: str, parameters: dict[str, Any]) -> dict[str, Any]:
    mask = {"mask": {"mask": "mask", "notes": []}} if parameters.get("mask") is not None else {}
    return {"analysis": maker, "parameters": parameters | mask, "origin": None}


def _side(summary: str, foci: dict[str, Any]) -> dict[str, Any]:
    """From the one line that describes an analysis, which is parsed for its literals and never run."""
    call: Any = ast.parse(re.sub(r"<(Foci|image)[^<>]*>", "0", summary), mode="eval").body
    return _recipe(call.func.id, {"foci": foci} | {word.arg: ast.literal_eval(word.value) for word in call.keywords})


def _between(page: str, start: str, end: str) -> str:
    first = page.index(start) + len(start)
    return page[first : page.index(end, first)]


def _layout(name: str, cells: pd.DataFrame, is_number: dict[str, bool]) -> Layout:
    headers = list(cells.columns)
    has_index = (name not in ("table", "foci", "design") and headers[0] in _INDEX) or headers[0] == "time_s"
    labels = list(map(int, headers[has_index:])) if name in _NUMBERED_COLUMNS else headers[has_index:]
    return {
        "types": [_type_of(str(header), texts, is_number.get(str(header))) for header, texts in cells.items()],
        "columns": {"name": None, "dtype": None, "labels": labels},
        "index": {"name": headers[0] if has_index else None},
    }


def _type_of(header: str, texts: pd.Series, is_number: bool | None) -> dict[str, Any]:
    """Numbers were written in their shortest form, so 007 and 1.50 are text."""
    found = set(texts) - {""}
    if found and found <= {"True", "False"} and all(texts):
        return {"dtype": "bool"}
    if is_number is False or (
        is_number is None and header in _TEXT and not all("." in t and _is_float(t) for t in found or "-")
    ):
        return {"dtype": "str"}
    if found and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in found):
        if all(texts) and header != "network":
            return {"dtype": "int64"}
        return {"dtype": "Int64", "cells": "".join("i" if text else "a" for text in texts)}
    return {"dtype": "float64" if is_number or all(map(_is_float, found)) else "str"}


def _is_float(text: str) -> bool:
    return re.fullmatch(r"-?(inf|(0|[1-9][0-9]*)\.(0|[0-9]*[1-9])|[1-9](\.[0-9]*[1-9])?e[-+][0-9]+)", text) is not None


def _agrees(table: pd.DataFrame, rows: list[list[tuple[str, str]]]) -> bool:
    """Whether the report shows this table, as that release rounded it."""

    def shown(value: Any, column: str) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value)
        value = round(value, 1) if column in ("x", "y", "z") else value
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}").replace("-", "−")

    def same(value: Any, column: str, text: str) -> bool:
        """A single-precision number was written shorter than it was rounded from."""
        forms = (value, float(np.float32(value))) if isinstance(value, float) and abs(value) < 1e38 else (value,)
        return html.unescape(text) in [shown(form, column) for form in forms]

    if not rows or len(table) != len(rows) - 1:
        return not rows and table.empty
    return list(table.columns) == [html.unescape(name) for _, name in rows[0]] and all(
        same(value, column, text)
        for values, row in zip(table.itertuples(index=False, name=None), rows[1:], strict=True)
        for value, column, (_, text) in zip(values, table.columns, row, strict=True)
    )
