"""NiMARE's dataset JSON and NIMADS studysets."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, listed, quoted
from ..text.files import check_rows
from ..text.numbers import parse_column, parse_count
from .check import Draft
from .spaces import UNKNOWN

MAX_NESTING = 64

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_KINDS = {"z": "z", "zstat": "z", "zscore": "z", "zvalue": "z", "t": "t", "tstat": "t", "tscore": "t", "tvalue": "t"}


class _Analysis(NamedTuple):
    study: str
    name: str
    points: list[tuple[Any, ...]]  # x, y, z, space, z score, t
    details: dict[str, Any]


def parse_studyset(text: str, source: str, notes: list[str]) -> Draft:
    """One experiment for each contrast or analysis that has foci."""
    try:
        root = json.loads(text)
    except ValueError as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from None
    try:
        root = root.get("studyset", root)
        analyses = list(_nimads(root["studies"]) if isinstance(root.get("studies"), list) else _nimare(root))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is neither a NiMARE dataset nor a NIMADS studyset with its studies and points written out "
            f"({type(error).__name__}: {quoted(str(error), 120)})."
        ) from None

    empty = [f"{a.study}: {a.name}" for a in analyses if not a.points]
    if empty:
        notes.append(f"Skipped for lack of foci: {listed(map(quoted, empty), len(empty))}.")
    analyses = [a for a in analyses if a.points]
    names = [f"{a.study}: {a.name}" for a in analyses]
    experiment = np.repeat(np.arange(len(analyses)), np.array([len(a.points) for a in analyses], int))
    check_rows(source, len(experiment))
    points = pd.DataFrame(
        [[cell if isinstance(cell, str | float) else _plain(cell) for cell in p] for a in analyses for p in a.points],
        columns=range(6),
        dtype=object,
    )
    xyz = np.column_stack([parse_column(points[i]) for i in range(3)])

    def place(row: int) -> str:
        return f"focus {row - np.searchsorted(experiment, experiment[row]) + 1} of {quoted(names[experiment[row]])}"

    if np.isnan(xyz).any():
        row = int(np.isnan(xyz).any(axis=1).argmax())
        raise InputError(f"{source}, {place(row)}: {quoted(points.iloc[row, :3].tolist())} are not three coordinates.")
    sizes = [_sample_sizes(a.details) for a in analyses]
    several = [name for name, found in zip(names, sizes, strict=True) if len(set(found)) > 1]
    if several:
        notes.append(f"The mean of several sample sizes was used for {listed(map(quoted, several), 3)}.")
    own = pd.DataFrame([{k: v for k, v in a.details.items() if isinstance(v, str | int | float)} for a in analyses])
    own = own.drop(columns=["sample_size", "sample_sizes"], errors="ignore").iloc[experiment].reset_index(drop=True)
    t = parse_column(points[5])
    return Draft(
        source=source,
        place=place,
        xyz=xyz,
        experiment=experiment,
        names=names,
        study=np.array([a.study for a in analyses], object)[experiment],
        space=np.where(points[3] == "", UNKNOWN, points[3].map(str).to_numpy(object)),
        n=np.array([np.mean(found) if found else np.nan for found in sizes])[experiment],
        zstat=parse_column(points[4]),
        t=t,
        extra=own.assign(t=t) if np.isfinite(t).any() else own,
        notes=notes,
    )


def _nimare(root: dict[str, Any]) -> Iterator[_Analysis]:
    for study, content in root.items():
        for name, contrast in content["contrasts"].items():
            coords = contrast.get("coords") or {}
            xyz = [coords.get(axis) or [] for axis in "xyz"]
            rest = [coords.get(key) for key in ("space", "z_stat", "t_stat")]
            columns = [*xyz, *(value if isinstance(value, list) else [value] * len(xyz[0]) for value in rest)]
            if any(not isinstance(column, list) or len(column) != len(xyz[0]) for column in columns):
                raise ValueError(f"the lists of coordinates of {study} differ in length")
            details = _details(content, contrast)
            yield _Analysis(study, name, list(zip(*columns, strict=True)), details)


def _nimads(studies: list[Any]) -> Iterator[_Analysis]:
    for i, study in enumerate(studies, 1):
        label = str(study.get("id") or study.get("name") or f"study {i}")
        about = {key: study[key] for key in ("name", "authors", "year", "publication", "doi", "pmid") if study.get(key)}
        for j, analysis in enumerate(study.get("analyses") or [{"name": "no analyses"}], 1):
            points = []
            for point in analysis.get("points") or []:
                x, y, z = point.get("coordinates") or [point.get(axis) for axis in "xyz"]
                values = {
                    _KINDS.get("".join(filter(str.isalpha, str(value.get("kind")).lower()))): value.get("value")
                    for value in point.get("values") or []
                }
                points.append((x, y, z, point.get("space"), values.get("z"), values.get("t")))
            details = about | _details(study, analysis)
            yield _Analysis(label, str(analysis.get("name") or analysis.get("id") or j), points, details)


def _details(*levels: dict[str, Any]) -> dict[str, Any]:
    """The metadata of a study and then of its analysis, which wins however it spells the sample size."""
    details: dict[str, Any] = {}
    for level in levels:
        own = level.get("metadata") or {}
        details |= own | {
            "sample_sizes": own.get("sample_sizes") or own.get("sample_size") or details.get("sample_sizes")
        }
    return details


def _sample_sizes(details: dict[str, Any]) -> list[float]:
    given = details["sample_sizes"]
    return [n for n in map(parse_count, given if isinstance(given, list) else [given]) if not np.isnan(n)]


def _plain(cell: Any) -> str:
    return "" if cell is None else str(cell)


def check_nesting(data: bytes, source: str) -> None:
    """Count open brackets outside strings, so that a deep file is refused before it is parsed."""
    depth = quotes = 0
    escaped = b""
    for start in range(0, len(data), 2**20):
        text = (escaped + data[start : start + 2**20]).replace(b"\0", b"").replace(b"\\\\", b"").replace(b'\\"', b"")
        escaped = b"\\" * text.endswith(b"\\")
        block = np.frombuffer(b" " + text.translate(None, _NOT_STRUCTURE), np.uint8)
        inside = quotes + np.cumsum(block == ord('"'))
        steps = np.isin(block, list(b"[{")).astype(int) - np.isin(block, list(b"]}"))
        depths = depth + np.cumsum(steps * (inside % 2 == 0))
        if depths.max() > MAX_NESTING:
            raise InputError(f"{source} is nested deeper than the limit of {MAX_NESTING} levels; no studyset is.")
        depth, quotes = depths[-1], inside[-1]
