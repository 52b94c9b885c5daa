"""Find the table in a text: its separator, its header and its rows.

The standard library splits the rows, as pandas tells neither a row's line nor that a row is too short.
"""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Row = tuple[int, list[str]]  # a line number and the cells

_SEPARATORS = ("\t", ";", ",", "|", " ")
_ROWS_INSPECTED = 400
_ROWS_AT_ONCE = 128  # so few that their lists are gone before the garbage collector looks at them
_VALUE = re.compile(r"[-+−(]?[.,]?\d[\d\s.,:/'+\-−eETZ)]*(?:[AaPp][Mm])?|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d[\d\s.,:]*")
_UNIT = re.compile(r"[(\[].*[)\]]|[-%]|[°º].?|deg ?[CF]|[mµ]?s|sec|min|h|[CFK]|[km]?(?:W|V|A|Pa|g|m|bar)|\w+/\w+")


class Table(NamedTuple):
    names: list[str]
    columns: list[np.ndarray]  # of text
    lines: np.ndarray
    separator: str
    units: list[str]  # from a row below the names


def split_table(text: str, separator: str | None, source: str) -> Table:
    declared = re.match(r'\s*"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    if declared:
        separator, text = separator or declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = separator or _find_separator(text, source)
    rows = _rows(text, separator, source)
    top = list(itertools.islice(rows, _ROWS_INSPECTED))
    start = _first_data_row(top, source)
    (header_line, names), units = _header(top[:start], _usual_width(top[start:]), top[start][0], source)

    width, lines, blocks = len(names), [], []
    named = max(k for k, name in enumerate(names) if name) + 1
    usual = min(_usual_width(top[start:]), named)
    rows = itertools.chain(top[start:], rows)
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        block = [row for row in block if not _is_aside(row[1], names)]
        for line, cells in block:
            if len(cells) != width:
                if len(cells) < usual or any(_stripped(cells[width:])):
                    raise ValueError(_wrong_width(f"{source}, line {line}", len(cells), named, header_line, separator))
                cells[:] = (cells + [""] * width)[:width]
        lines.append(np.array([line for line, _ in block], np.int64))
        blocks.append(np.array([cells for _, cells in block], np.dtypes.StringDType()).reshape(-1, width))
    columns = list(np.strings.strip(np.concatenate(blocks)).T)
    return Table(names, columns, np.concatenate(lines), separator, (units + [""] * width)[:width])


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    """The rows that hold anything. Code fences, and comments that stand alone on a line, hold nothing."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            following = reader.line_num + 1
            # A note may run over several lines, but one that holds separators on each has swallowed rows.
            if following > line + 1 and max(cell.count(separator) for cell in cells) >= following - line - 1:
                raise csv.Error
            if "".join(cells).strip() and not (len(cells) == 1 and cells[0].startswith(("```", "#"))):
                yield line, cells
            line = following
    except csv.Error:
        raise ValueError(f"{source}, line {line}: a quote is not closed. Close it or remove it.") from None


def _is_aside(cells: list[str], names: list[str]) -> bool:
    """A comment, or the header that a logger writes again when it restarts."""
    return cells[0].startswith("# ") or (cells[0].strip() == names[0] and _stripped(cells) == names)


def _stripped(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    return any(_VALUE.fullmatch(cell.strip()) for cell in cells)


def _usual_width(rows: list[Row]) -> int:
    return collections.Counter(len(cells) for _, cells in rows).most_common(1)[0][0]


def _find_separator(text: str, source: str) -> str:
    """The one that splits most rows into values. A comma comes after those that decimal commas go with."""
    shares = {}
    for separator in _SEPARATORS:
        try:
            rows = list(itertools.islice(_rows(text, separator, source), _ROWS_INSPECTED))
        except ValueError:
            rows = [(0, line.split(separator)) for line in text[:100_000].splitlines() if line.strip()]
        rows = rows[len(rows) // 2 :]
        shares[separator] = sum(len(cells) > 1 and _is_data(cells) for _, cells in rows) / max(len(rows), 1)
    best = max(_SEPARATORS[:-1], key=lambda separator: shares[separator])
    return best if shares[best] > 0 or shares[" "] < 1 else " "


def _first_data_row(rows: list[Row], source: str) -> int:
    """The row after the last one that is all names. Details of the export, such as "Rate, 1", may stand above that."""
    data = [row for row in rows if _is_data(row[1])]
    if not data:
        found = f"no row of numbers follows line {rows[0][0]}" if rows else "it is empty"
        raise ValueError(f"{source} holds no data: {found}.")
    filled = [sum(map(bool, _stripped(cells))) for _, cells in rows]
    width = min(_usual_width(data[len(data) // 2 :]), max(filled))
    numeric = [sum(bool(_VALUE.fullmatch(cell.strip())) for cell in cells) for _, cells in rows]
    key = next(k for k, cell in enumerate(data[len(data) // 2][1]) if _is_data([cell]))  # usually the time
    for least in (width, width - 1, min(width, 2)):  # an index column has no name
        headers = [k for k in range(len(rows)) if filled[k] >= max(least, 1) and not numeric[k]]
        for k, end in zip(headers, [*headers[1:], len(rows)], strict=False):
            if any(_is_data(cells[key : key + 1]) for _, cells in rows[k + 1 : end]):
                return next(j for j in range(k + 1, len(rows)) if numeric[j])
    for k in range(len(rows) - 1):  # some names are numbers, as those of channels can be
        if filled[k] >= width and not _VALUE.fullmatch(rows[k][1][0].strip()) and numeric[k] < numeric[k + 1]:
            return k + 1
    return rows.index(data[0])


def _header(above: list[Row], width: int, first_line: int, source: str) -> tuple[Row, list[str]]:
    """The row of names, and the units if a row of them lies below it."""
    above = [(line, _stripped(cells)) for line, cells in above]
    if not above:
        raise ValueError(f"{source}, line {first_line}: numbers begin before any header. Add a row of column names.")
    units: list[str] = []
    if len(above) > 1 and sum(map(bool, above[-2][1])) >= max(sum(map(bool, above[-1][1])), width - 1):
        given = [cell for cell in above[-1][1] if cell]
        upper = [cell for cell in above[-2][1] if cell]
        repeats = len(set(given)) < len(given) and len(set(upper)) == len(upper)
        if repeats or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in given) > len(given):
            units = above.pop()[1]
    line, names = above[-1]
    return (line, [names[0].removeprefix("#").strip() or names[0], *names[1:]]), units


def _wrong_width(where: str, found: int, expected: int, header_line: int, separator: str) -> str:
    if found < expected:
        cause = "The row may have been cut off: complete it or remove it."
    elif separator == ",":
        cause = "If the numbers hold commas, save the file with semicolons or tabs between the cells."
    else:
        cause = "Give every column a name, or say which `separator` the file has."
    return f"{where}: the row has {found} cells, but the header on line {header_line} has {expected}. {cause}"
