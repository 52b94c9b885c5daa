"""Split a text into rows of cells.

The standard library does it, as pandas tells neither a row's line nor that a row is too short.
"""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmpc.logs.cells import is_stamp, is_value
from jaxmpc.logs.files import check_cells
from jaxmpc.logs.numbers import MISSING, is_number

Row = tuple[int, list[str]]  # a line number and the cells

ROWS_INSPECTED = 400
_SEPARATORS = ("\t", ";", ",", "|", " ")
_LABELLED = re.compile(r"([^\W\d][^:=,;|\t]{0,60}?) *[:=] *([-+]?[\d.]+(?:e[-+]?\d+)?|nan|inf)(?:[\s,;|]+|$)", re.I)
_SERIAL_MONITOR = re.compile(r"(?:(\d\d:\d\d:\d\d\.\d+) -> )?(.*)", re.DOTALL)
_STAMP_IN_PIECES = re.compile(r"(?<!\S)((?:\d+[-/.]\w+[-/.]\d+ +)?\d+:\d\d[\d:.,]*(?: [AP]M\b)?)(?!\S)")


class Rows(NamedTuple):
    """The rows that hold anything."""

    rows: Iterator[Row]
    separator: str  # empty if the file had cells already
    text: str

    def line(self, number: int) -> str:
        return next(itertools.islice(_lines(self.text), number - 1, None), "")


def split_rows(text: str, separator: str | None, source: str) -> Rows:
    declared = re.match(r'\s*"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    if declared:
        separator, text = separator or declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    top = [line for line in itertools.islice(_lines(text), ROWS_INSPECTED) if line.strip()]
    if 2 * sum(bool(_labelled(line)) for line in top) > len(top) and any(map(_labelled, top[-2:])):
        return Rows(_labelled_rows(text, source), "", "")
    separator = separator or _find_separator(text, source)
    return Rows(_rows(text, separator, source), separator, text)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    lines = _lines(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        if not re.search(r"(?im)^\W*(?:date|datum)\s+(?:time|zeit)", text[:50_000]):  # else they are two columns
            lines = (_STAMP_IN_PIECES.sub(r'"\1"', line) if ":" in line and '"' not in line else line for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            following = reader.line_num + 1
            # A note may run over several lines, but one that holds separators on each has swallowed rows.
            if following > line + 1 and max(cell.count(separator) for cell in cells) >= following - line - 1:
                raise csv.Error
            if "".join(cells).strip() and not cells[0].startswith("```"):
                yield line, cells
            line = following
    except csv.Error:
        raise ValueError(f"{source}, line {line}: a quote is not closed. Close it or remove it.") from None


def _find_separator(text: str, source: str) -> str:
    """The one that splits most rows into values. A comma comes after those that decimal commas go with."""
    shares, clean = {}, {}
    for separator in _SEPARATORS:
        try:
            rows = [cells for _, cells in itertools.islice(_rows(text, separator, source), ROWS_INSPECTED)]
        except ValueError:
            rows = [line.split(separator) for line in text[:100_000].splitlines() if line.strip()]
        rows = [[cell.strip() for cell in cells[:30]] for cells in rows[len(rows) // 2 :] if len(cells) > 1]
        rows = [cells for cells in rows if cells[0].partition(" ")[0] not in ("#", "//", "%")]
        shares[separator] = sum(any(map(is_value, cells)) for cells in rows)
        clean[separator] = sum(map(_is_clean, rows))
    best = max(_SEPARATORS[:-1], key=lambda separator: shares[separator])
    # Among spaces, a comma may be a decimal mark and a tab mere padding.
    return " " if 2 * shares[best] < shares[" "] or 2 * clean[best] < clean[" "] >= shares[best] / 2 else best


def _is_clean(cells: list[str]) -> bool:
    """Whether the row has values, and no cell looks like several run together or like a piece of a note."""
    whole = [is_number(cell) or is_stamp(cell) for cell in cells]
    words = [cell for cell, is_whole in zip(cells, whole, strict=True) if not is_whole and cell.lower() not in MISSING]
    return any(whole) and not any(
        re.search(r"(?:^|\s)[-+]?\d[\d:.,]*\s+[-+]?\d|^[-+]?\d.*[,;|]", word) for word in words
    )


def _labelled(line: str) -> list[tuple[str, str]]:
    """The pairs of a line such as "y:20.5,u:1", if it has nothing else."""
    time, rest = _SERIAL_MONITOR.findall(line.strip())[0]
    pairs, at = [("time", time)] if time else [], 0
    while match := _LABELLED.match(rest, at):
        pairs.append((match[1], match[2]))
        at = match.end()
    return pairs if 0 < at == len(rest) else []


def _labelled_rows(text: str, source: str) -> Iterator[Row]:
    """With the labels as a header. Lines of one pair each make one row, until a label comes again."""
    records: list[tuple[int, dict[str, str] | str]] = []
    for number, line in enumerate(_lines(text), 1):
        pairs, last = _labelled(line), records[-1][1] if records else ""
        if len(pairs) == 1 and isinstance(last, dict) and pairs[0][0] not in last:
            last.update(pairs)
        elif line.strip():
            records.append((number, dict(pairs) if 0 < len(pairs) == len(dict(pairs)) else line.strip()))
    labels = list(dict.fromkeys(label for _, record in records if isinstance(record, dict) for label in record))
    check_cells(len(labels) * len(records), source)
    yield 0, labels
    for number, record in records:
        yield number, [record.get(label, "") for label in labels] if isinstance(record, dict) else [record]
