"""Sleuth and GingerALE text: blocks of ``//`` header lines, each followed by its foci."""

import math
import re
from array import array
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import InputError, quoted
from ..files import line_list
from ..numbers import NUMBER, parse_count, parse_number, parse_triple, split_cells
from ..spaces import space_named
from .check import Draft

_PLAIN_FOCUS = re.compile(rf"[ \t]*({NUMBER})[ \t]+({NUMBER})[ \t]+({NUMBER})[ \t]*")
_REFERENCE = re.compile(r"(?:reference|space)\s*[=:]\s*(.*)", re.IGNORECASE)
_SUBJECTS = re.compile(r"(?:subjects?\s*(?:[=:]|(?=[0-9]+$))|n\s*=(?=\s*[0-9]+$))\s*(.*)", re.IGNORECASE)
_HEADER = re.compile(r"""^[ \t"']*/+[ \t]*(.*)""", re.MULTILINE)
_PADDING = " \t,;\xa0\u200b\u3000"


@dataclass
class _Block:
    line: int
    names: list[str] = field(default_factory=list)
    subjects: tuple[int, str] | None = None  # the line and its text
    late: list[int] = field(default_factory=list)  # name lines that follow both a name and the Subjects line


def has_header_lines(text: str) -> bool:
    """Whether a line near the top starts with ``//``."""
    return _HEADER.search(text[:20_000]) is not None


def has_subjects_lines(text: str) -> bool:
    """Whether a line near the top is a ``//Subjects=`` line, which only Sleuth text has."""
    return any(_SUBJECTS.match(words) for words in _HEADER.findall(text[:20_000]))


def parse_sleuth(text: str, source: str, notes: list[str]) -> Draft:
    """Read the blocks of `text`, which has LF line ends."""
    values, lines, starts = array("d"), array("q"), list[int]()
    blocks: list[_Block] = []
    spaces: list[tuple[int, str]] = [(0, "")]  # from this focus on
    header: list[tuple[int, str]] = []  # lines since the last focus; "" is a blank line
    odd: dict[str, list[int]] = {}
    bare = None  # a header line without slashes, which has yet to be confirmed by a Subjects line

    for number, line in enumerate(text.split("\n"), 1):
        plain = _PLAIN_FOCUS.fullmatch(line) if len(line) < 200 else None
        focus = list(map(float, plain.groups())) if plain else _focus(line)
        if focus is None:
            words, marked = _header_text(line)
            reference = _REFERENCE.fullmatch(words)
            if reference and (space_named(reference[1]) or _is_declaration(words, blocks, header)):
                if spaces[-1][1] and space_named(spaces[-1][1]) != space_named(reference[1]):
                    notes.append(f"The reference space changes to {quoted(reference[1])} on line {number}.")
                spaces.append((len(lines), reference[1]))
            elif marked and _focus(words):
                odd.setdefault("Foci that are commented out were skipped", []).append(number)
            else:
                if _SUBJECTS.fullmatch(words):
                    bare = None
                elif words and not marked:
                    if not _could_be_a_name(words):
                        raise _not_a_focus(source, number, line)
                    bare = bare or (number, line)
                    odd.setdefault("Text without // was read as part of an experiment's name", []).append(number)
                header.append((number, words))
            continue

        if bare:
            raise _not_a_focus(source, *bare)
        if header or not blocks:
            if any(words for _, words in header) or not blocks or not (blocks[-1].names or blocks[-1].subjects):
                *empty, block = _split_header(header) or [_Block(number)]
                notes.extend(map(_skipped, empty))
                blocks.append(block)
                starts.append(len(lines))
            else:
                odd.setdefault("Foci after a blank line but no header stay with the experiment above", []).append(
                    number
                )
            header = []
        if not plain and "//" in line:
            odd.setdefault("Comments behind coordinates were ignored", []).append(number)
        values.extend(focus)
        lines.append(number)

    notes.extend(map(_skipped, _split_header(header)))
    odd["Header lines after the Subjects line were read as part of the same experiment"] = [
        line for block in blocks for line in block.late
    ]
    notes.extend(f"{what} ({line_list(where)})." for what, where in odd.items() if where)

    sizes = [parse_count(block.subjects[1]) if block.subjects else math.nan for block in blocks]
    for block, n in zip(blocks, sizes, strict=True):
        if block.subjects and math.isnan(n):
            line_number, words = block.subjects
            notes.append(f"The sample size {quoted(words)} on line {line_number} is not a count, so it is missing.")
    names = ["; ".join(block.names) or f"experiment {i + 1}" for i, block in enumerate(blocks)]
    studies = [re.split("[:;]", name, maxsplit=1)[0].strip() or name for name in names]
    experiment = np.repeat(np.arange(len(blocks)), np.diff([*starts, len(lines)]).astype(int))
    first, labels = zip(*spaces, strict=True)
    return Draft(
        source=source,
        place=lambda row: f"line {lines[row]}",
        xyz=np.array(values).reshape(-1, 3),
        experiment=experiment,
        names=names,
        study=np.array(studies, object)[experiment],
        space=np.repeat(np.array(labels, object), np.diff([*first, len(lines)])),
        n=np.array(sizes)[experiment],
        notes=notes,
    )


def format_sleuth(table: pd.DataFrame) -> str:
    """A checked table as Sleuth text."""
    parts = []
    for name, rows in table.groupby("experiment", sort=False):
        words = " ".join(str(name).split())
        if _REFERENCE.fullmatch(words) or _SUBJECTS.fullmatch(words) or _focus(words) or not words.strip("/,;"):
            words = f"Experiment {words}"  # or it would not be read back as a name
        lines = [f"// {words}"] + ([f"// Subjects={rows['n'].min():g}"] if rows["n"].notna().any() else [])
        for focus in rows[["x", "y", "z"]].to_numpy():
            lines.append("\t".join(np.format_float_positional(value, 6, trim="-") for value in focus))
        parts.append("\n".join(lines) + "\n")
    return "// Reference=MNI\n" + "\n".join(parts)


def _focus(line: str) -> list[float] | None:
    return parse_triple(line.partition("//")[0])


def _could_be_a_name(words: str) -> bool:
    """Whether a line without slashes is text, rather than a focus that has gone wrong."""
    numbers = sum(not math.isnan(parse_number(cell)) for cell in split_cells(words[:1000]))
    return words[0].isalpha() and len(re.findall(r"[^\W\d_]", words)) >= 3 and numbers < 2


def _header_text(line: str) -> tuple[str, bool]:
    """The words of a line without what Excel leaves round them, and whether slashes marked it as a header."""
    text = line.strip(_PADDING)
    if text.startswith('"'):
        text = re.sub('"("?)', r"\1", text)
    marked = _HEADER.match(text)
    return " ".join((marked[1] if marked else text).split()).strip(_PADDING), marked is not None


def _is_declaration(words: str, blocks: list[_Block], header: list[tuple[int, str]]) -> bool:
    """Whether a Reference line with an unknown value is meant as a space, rather than as a citation."""
    return words.lower().startswith("reference") and ("=" in words or not (blocks or header))


def _split_header(header: list[tuple[int, str]]) -> list[_Block]:
    """The blocks in a run of header lines. Only the last can own the foci that follow."""
    subjects = {number: found[1] for number, words in header if (found := _SUBJECTS.fullmatch(words))}
    last_subjects = max(subjects, default=0)
    blocks: list[_Block] = []
    after_blank = False
    for number, words in header:
        if words:
            block = blocks[-1] if blocks else None
            complete = bool(block and block.names and block.subjects)
            if number in subjects:
                fresh = block is None or block.subjects is not None
            else:
                fresh = block is None or after_blank or (complete and number < last_subjects)
            if fresh:
                blocks.append(_Block(number))
            if number in subjects:
                blocks[-1].subjects = (number, subjects[number])
            else:
                blocks[-1].names.append(words)
                blocks[-1].late += [number] if complete and not fresh else []
        after_blank = not words
    return blocks


def _skipped(block: _Block) -> str:
    name = f" {quoted('; '.join(block.names))}" if block.names else ""
    return f"The block{name} on line {block.line} has no foci and was skipped."


def _not_a_focus(source: str, number: int, line: str) -> InputError:
    return InputError(
        f"{source}, line {number}: expected three coordinates, or a header line that starts with //, "
        f"but found {quoted(line.strip())}. Correct the line."
    )
