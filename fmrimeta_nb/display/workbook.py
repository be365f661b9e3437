"""Tables as an Excel workbook.

It is written directly, because importing openpyxl would double the time of a save. Text is stored as text, so a label
that looks like a formula is never run.
"""

import io
import math
import re
import zipfile
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd

from .tables import Column

MOST_ROWS = 2**20 - 1  # that a sheet can hold below its header

_FORMATS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_FORMATS}/spreadsheetml/2006/main"'
_LINKS = f"{_FORMATS}/officeDocument/2006/relationships"
_BOLD, _P, _FRACTION = 1, 2, 3  # places in `cellXfs`
_STYLES = (
    f'<styleSheet {_MAIN}><numFmts count="2">'
    '<numFmt numFmtId="164" formatCode="[&lt;0.001]&quot;&lt; 0.001&quot;;0.000"/>'
    '<numFmt numFmtId="165" formatCode="0.00##"/></numFmts>'
    '<fonts count="2"><font><sz val="11"/><name val="Calibri"/></font>'
    '<font><b/><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills><borders count="1"><border/></borders>'
    '<cellStyleXfs count="1"><xf/></cellStyleXfs><cellXfs count="4"><xf/><xf fontId="1" applyFont="1"/>'
    '<xf numFmtId="164" applyNumberFormat="1"/><xf numFmtId="165" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
)


def workbook(sheets: Mapping[str, list[Column]]) -> bytes:
    """The same tables always give the same bytes. Numbers keep all their digits."""
    parts = {f"worksheets/sheet{i}.xml": ("worksheet", _sheet(table)) for i, table in enumerate(sheets.values(), 1)}
    parts["styles.xml"] = ("styles", _STYLES)
    tabs = "".join(f'<sheet name="{name}" sheetId="{i}" r:id="rId{i}"/>' for i, name in enumerate(sheets, 1))
    book = f'<workbook {_MAIN} xmlns:r="{_LINKS}"><sheets>{tabs}</sheets></workbook>'
    everything = {"workbook.xml": ("sheet.main", book)} | parts
    kinds = "".join(
        f'<Override PartName="/xl/{path}" '
        f'ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.{kind}+xml"/>'
        for path, (kind, _) in everything.items()
    )
    files = {
        "[Content_Types].xml": f'<Types xmlns="{_FORMATS}/package/2006/content-types"><Default Extension="rels" '
        f'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>{kinds}</Types>',
        "_rels/.rels": _links({"xl/workbook.xml": "officeDocument"}),
        "xl/_rels/workbook.xml.rels": _links({path: kind for path, (kind, _) in parts.items()}),
        **{f"xl/{path}": content for path, (_, content) in everything.items()},
    }
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as archive:
        for path, content in files.items():
            text = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n' + content
            archive.writestr(zipfile.ZipInfo(path), text, zipfile.ZIP_DEFLATED)
    return result.getvalue()


def _links(targets: Mapping[str, str]) -> str:
    links = "".join(
        f'<Relationship Id="rId{i}" Type="{_LINKS}/{kind}" Target="{path}"/>'
        for i, (path, kind) in enumerate(targets.items(), 1)
    )
    return f'<Relationships xmlns="{_FORMATS}/package/2006/relationships">{links}</Relationships>'


def _sheet(columns: list[Column]) -> str:
    widths = "".join(
        f'<col min="{i}" max="{i}" width="{min(max(map(len, [column.header, *column.cells(0, 200)])) + 4, 60)}" '
        'customWidth="1"/>'
        for i, column in enumerate(columns, 1)
    )
    cells = []
    for i, column in enumerate(columns):
        letters, style = _letters(i), _style(column)
        rows = enumerate(column.values.tolist(), 2)
        cells.append([_cell(f"{letters}1", column.header, _BOLD), *(_cell(f"{letters}{n}", v, style) for n, v in rows)])
    body = "".join(f'<row r="{n}">{"".join(row)}</row>' for n, row in enumerate(zip(*cells, strict=True), 1))
    return f"<worksheet {_MAIN}><cols>{widths}</cols><sheetData>{body}</sheetData></worksheet>"


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _style(column: Column) -> int:
    """Fractions show up to four decimals, unless they are too small for that."""
    if column.is_p:
        return _P
    is_fraction = column.values.dtype.kind == "f" and (column.values.dropna() % 1 != 0).any()
    return _FRACTION if is_fraction and column.values.abs().max() >= 0.01 else 0


def _cell(place: str, value: Any, style: int) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, bool):
        return f'<c r="{place}" t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float) and math.isfinite(value):
        return f'<c r="{place}" s="{style}"><v>{value!r}</v></c>'
    unfit = r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)"  # for XML, or like such an escape
    text = re.sub(unfit, lambda found: f"_x{ord(found[0]):04X}_", escape(str(value)))
    return f'<c r="{place}" s="{style}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
