"""The ledger of published results has no gaps, and quotes only numbers that a notebook or a benchmark prints."""

import re
from pathlib import Path

import nbformat
import pytest

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "reproduction.md").read_text(encoding="utf-8")
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"
COUNTS = {  # of the figures and of the tables in each chapter
    "Neumann": {2: (6, 0), 3: (13, 6), 4: (4, 1), 5: (10, 4)},
    "Salimi-Khorshidi": {2: (10, 0), 3: (10, 2), 4: (15, 3), 5: (10, 0)},
}
ROWS = [
    (author, *line.strip("| ").split(" | "))
    for author, table in re.findall(r"^## (\S+), chapter.*\n\n.*\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
    for line in table.splitlines()
]


def numbers(text):
    return {float(number.replace(",", "")) for number in re.findall(NUMBER, text.replace("−", "-"))}


def printed(link):
    if link.startswith("measured/"):
        page = (DOCS / link.partition("#")[0]).read_text(encoding="utf-8")
        return " ".join(re.findall(r"<!-- \w+\.py.*?<!-- end -->", page, re.DOTALL))
    outputs = [output for cell in nbformat.read(DOCS / link, 4).cells for output in cell.get("outputs", [])]
    texts = [output.get("text") or output["data"].get("text/html", "") for output in outputs]
    return re.sub(r"<style.*?</style>|<[^>]+>", " ", " ".join(texts), flags=re.DOTALL)


@pytest.mark.parametrize("author", COUNTS)
def test_each_figure_and_table_stands_once(author):
    items = [item for row in ROWS if row[0] == author for item in row[1].split(", ")]
    items += re.search(rf"^- {author}: (.*)\.$", PAGE, re.MULTILINE)[1].split(", ")
    assert sorted(items) == sorted(
        f"{kind} {chapter}.{number + 1}"
        for chapter, counts in COUNTS[author].items()
        for kind, count in zip(("Fig.", "Table"), counts, strict=True)
        for number in range(count)
    )


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(row[:2]))
def test_a_row_is_whole_and_its_numbers_are_printed(row):
    _, _, where, data, published, ours, verdict = row
    assert data in ("Theirs", "Real stand-in", "Simulated")
    assert published
    assert re.match(r"\*\*(Holds\.\*\*|(Holds in part|Does not hold|Cannot be tried)\.\*\* \w)", verdict)
    assert set() < numbers(ours) <= numbers(" ".join(map(printed, re.findall(r"\]\((.*?)\)", where))))
