"""The rows of a sheet of an Excel workbook, as text, so that they take the same path as those of a CSV file."""

import io
import re
import zipfile
from typing import Any

from jaxmpc.logs.cells import is_value
from jaxmpc.logs.files import ZIP, check_cells, check_expansion, reading_as
from jaxmpc.logs.rows import Rows
from jaxmpc.logs.text import warn
from jaxmpc.models import signals

WORKBOOK = (ZIP, b"\xd0\xcf\x11\xe0")
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']""")
_SHARED_TEXT = re.compile(rb"""\st=["']s["'][^<]*<(?:\w+:)?v>(\d+)""")
_CHUNK = 1 << 22


def read_sheet(raw: bytes, sheet: str | None, decimal: str, source: str) -> tuple[str, Rows]:
    """The sheet's name for messages, and its rows."""
    import python_calamine as calamine

    with reading_as("a workbook", source):
        if raw.startswith(ZIP):
            _check_size(raw, source)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = [one.name for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]
        if sheet is not None and sheet not in titles:
            raise ValueError(f"{source} has no sheet {sheet!r}; `sheet` may be {signals.listing(titles)}.")
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in (titles if sheet is None else [sheet])
        }
    title = _choose(sheets, source)
    rows = ((line, [_text(cell, decimal) for cell in cells]) for line, cells in enumerate(sheets[title], 1))
    return f"{source}, sheet {title!r}", Rows((row for row in rows if "".join(row[1]).strip()), "", "")


def _check_size(raw: bytes, source: str) -> None:
    """Sheets are loaded as full rectangles, and each cell gets a copy of a text that the file has once."""
    cells = copied = 0
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(
                f"{source} is an archive of several files, or a workbook that is not xlsx. Save it as CSV."
            )
        check_expansion(sum(member.file_size for member in archive.infolist()), len(raw), source)
        shared = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("sharedStrings.xml"))
        lengths = dict(enumerate(map(len, re.split(rb"<(?:\w+:)?si\b", shared)[1:])))
        for member in archive.infolist():
            height, letters, chunk = 0, {b"A"}, b""
            with archive.open(member) as file:  # which also fails if the stated size is false
                while more := file.read(_CHUNK):
                    chunk = chunk[-40:] + more
                    if member.filename.endswith(".xml") and b"<" in chunk:
                        found = _REFERENCE.findall(re.sub(rb"<row [^>]*>|<c [^>]*/>", b"", chunk))
                        copied += sum(lengths.get(int(k), 0) for k in _SHARED_TEXT.findall(chunk))
                        letters.update(column for column, _ in found)
                        height = max([height, *(int(row) for _, row in found)])
            widths = (sum((c - 64) * 26**k for k, c in enumerate(column.upper()[::-1])) for column in letters)
            cells += 0 if "calcChain" in member.filename else height * max(widths)
    check_cells(cells, source)
    check_expansion(copied, len(raw), source)


def _choose(sheets: dict[str, list[list[Any]]], source: str) -> str:
    """The only sheet with a table, or one that is far longer than the others."""
    sizes = {
        title: sum(sum(cell != "" and is_value(str(cell).strip()) for cell in cells) > 1 for cells in rows[:1000])
        for title, rows in sheets.items()
    }
    first, *others = sorted(sizes, key=lambda title: -sizes[title])
    tables = [title for title in others if sizes[title] > 1]
    if tables and sizes[tables[0]] > min(sizes[first] / 10, 30):
        listed = signals.listing(title for title in sheets if sizes[title] > 1)
        raise ValueError(f"{source} has tables on the sheets {listed}. Choose one, as in `sheet={first!r}`.")
    if tables:
        warn(f"{source}: the sheet {first!r} was read, and not {signals.listing(tables)}. Choose with `sheet`.")
    return first


def _text(cell: Any, decimal: str) -> str:
    """A number is written so that its decimal mark cannot be taken for a thousands separator."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
