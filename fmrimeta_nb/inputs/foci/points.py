"""Coordinates as papers print them."""

import math
import re

from ..text.numbers import parse_marked, split_cells

_NAMED = re.compile(r"(?i)(?<![a-z])([xyz])\s*[=:]\s*")
_BETWEEN_PEAKS = re.compile(r"(?<=[)\]])[\s,;&]*(?:and\s*)?(?=[(\[])|\s*\n\s*|\s+(?:and|&)\s+")
_STARTS_AS_NUMBER = re.compile(r"[\s(\[±+\-−–—]*(?:[xyzXYZLR]\s*[=:]?\s*[-−–+]?)?[0-9]")


def parse_coordinate(cell: object) -> float:
    """One coordinate, perhaps with its axis or a footnote's mark; or NaN."""
    return parse_marked(_NAMED.sub("", str(cell)))


def parse_points(text: str) -> list[list[float]]:
    """All peaks in one cell; none unless the cell holds just whole peaks.

    >>> parse_points("-42/18/6"), parse_points("y = 18, x = 4, z = 46*"), parse_points("(1, 2, 3); (4, 5, 6)")
    ([[-42.0, 18.0, 6.0]], [[4.0, 18.0, 46.0]], [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    """
    text = text[:2000]
    for parts in ([text], _BETWEEN_PEAKS.split(text), text.split(";"), re.split(r"[/|]", text)):
        points = [_point(part) for part in parts if part.strip()]
        if points and all(points):
            return points
    return []


def looks_numeric(cell: object) -> bool:
    """Whether a cell was meant as a coordinate, though it may not be readable as one."""
    return _STARTS_AS_NUMBER.match(str(cell)) is not None


def _point(text: str) -> list[float]:
    axes = [axis.lower() for axis in _NAMED.findall(text)]
    bare = re.sub(r"(?<=[)\]])[*†‡a-e]+$|\s*mm\b", "", _NAMED.sub("", text).strip())
    values = list(map(parse_marked, split_cells(re.sub(r"\s*[/|]\s*", ";", bare))))
    if len(values) != 3 or any(map(math.isnan, values)) or (axes and sorted(axes) != ["x", "y", "z"]):
        return []
    return [values[axes.index(axis)] for axis in "xyz"] if axes else values
