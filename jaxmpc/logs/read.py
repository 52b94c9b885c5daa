"""Logs as people, loggers and spreadsheets save them."""

import functools
import os
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxmpc.logs.arrays import is_mat, read_mat, read_parquet
from jaxmpc.logs.columns import split_unit
from jaxmpc.logs.files import load
from jaxmpc.logs.numbers import Numbers, missing_cells, mostly_numbers, read_numbers, sentinels
from jaxmpc.logs.rows import split_rows
from jaxmpc.logs.stamps import are_dates, read_dates
from jaxmpc.logs.table import Table, split_table
from jaxmpc.logs.text import decode, warn
from jaxmpc.logs.workbook import WORKBOOK, read_sheet
from jaxmpc.logs.zones import check_timezone, localize

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: str | os.PathLike[str] | IO[Any],
    *,
    names: Sequence[str] | None = None,
    header: int | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str | float] = (),
    text: Sequence[str] = (),
) -> "pd.DataFrame":
    """The file's columns: numbers as floats, dates as timestamps, anything else as text. Empty cells are NaN.

    The file is a table of text, an Excel workbook, or a Parquet or MATLAB file, and may be compressed. Its form is
    detected. What could be read in two ways raises a `ValueError` that names the line.

    Args:
        names: Of the columns, in order. They replace the header's, if there is one.
        header: The line that has the names, counting from 1, or `False` if none has.
        sheet: The name of a workbook's sheet, or of a MATLAB variable.
        timezone: Such as "Europe/Berlin", of timestamps that state none. Those that do are converted to it.
        encoding, separator, decimal, dayfirst: Settle what the file leaves open.
        missing: More cells that stand for no value, such as -9999, besides "n/a", "#DIV/0!" and the like.
        text: Columns to leave as text.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"`separator` must be one character, such as ';', not {separator!r}.")
    if header is not None and header is not False and (type(header) is not int or header < 1):
        raise ValueError(f"`header` is {header!r}; give a line, counting from 1, or `header=False` if there is none.")
    if timezone is not None:
        check_timezone(timezone := str(timezone))
    words, names = _listed(missing), None if names is None else _listed(names)

    source, raw = load(path)
    if isinstance(raw, bytes) and (is_mat(raw) or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1"))):
        frame = read_mat(raw, sheet, source) if is_mat(raw) else read_parquet(raw, source)
        frame = _with_options(frame, names, timezone, source)
    else:
        if isinstance(raw, bytes) and raw.startswith(WORKBOOK):
            source, rows = read_sheet(raw, sheet, decimal or ".", source)
        elif sheet is not None:
            raise ValueError(f"{source} is a table of text, which has no `sheet`.")
        else:
            content = decode(raw.encode(), "utf-8", source) if isinstance(raw, str) else decode(raw, encoding, source)
            rows = split_rows(content, separator, source)
        del raw
        table = split_table(rows, header, names, words, source)
        frame = _typed(table, decimal, dayfirst, timezone, words, _listed(text), source)
    for k in np.flatnonzero([dtype.kind in "iuf" for dtype in frame.dtypes]).tolist() if words else ():
        column = frame.iloc[:, k]
        stored = np.array(sentinels(words), np.float32 if column.dtype == np.float32 else float)
        frame.isetitem(k, column.mask(column.isin(stored)).array)
    # Aligning reads what was left as text, and joins dates to times.
    frame.attrs |= {"source": source} | ({"timezone": timezone} if timezone else {})
    frame.attrs |= {"missing": words} if words else {}
    return frame


def _listed(given: Any) -> list[str]:
    return [str(entry) for entry in ([given] if np.ndim(given) == 0 else given)]


def _with_options(frame: "pd.DataFrame", names: list[str] | None, timezone: str | None, source: str) -> "pd.DataFrame":
    """For a file whose columns came with names and types."""
    if names is not None and len(names) != frame.shape[1]:
        raise ValueError(f"{source} has {frame.shape[1]} columns, but `names` has {len(names)}.")
    for k, dtype in enumerate(frame.dtypes):
        if timezone is not None and dtype.kind == "M":
            stamps = frame.iloc[:, k]
            stamps = stamps if stamps.dt.tz else localize(stamps, timezone, lambda row: f"{source}, row {row}")
            frame.isetitem(k, stamps.dt.tz_convert(timezone))
    return frame if names is None else frame.set_axis(names, axis=1)


def _typed(
    table: Table,
    decimal: str | None,
    dayfirst: bool | None,
    timezone: str | None,
    missing: list[str],
    text: list[str],
    source: str,
) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[int, Any] = {}
    titles: list[str] = []
    numeric: dict[int, tuple[np.ndarray, Numbers]] = {}
    for k, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        rows = np.flatnonzero(~missing_cells(cells, missing))
        where = functools.partial(_place, source, table, k, rows)
        if not name and not len(rows):
            continue  # left by a separator at the end of each line
        titles.append(name or f"column {len(titles) + 1}")
        columns[k] = None
        if titles[-1] not in text and mostly_numbers(cells[rows]):
            numeric[k] = rows, read_numbers(cells[rows], decimal, where)
            continue
        is_date = titles[-1] not in text and are_dates(cells[rows])
        stamps, certain = read_dates(cells[rows], dayfirst, timezone, where) if is_date else (None, False)
        if stamps is None or not certain:
            rows = np.flatnonzero(cells != "")
            stamps = pd.Series(cells[rows].tolist())
        columns[k] = stamps.set_axis(rows).reindex(range(len(cells)))
    columns |= _settle_decimals(numeric, table, source)

    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table.lines)))
    frame.columns = titles
    frame.attrs = {"lines": _line_breaks(table.lines)}
    if table.other_names:
        frame.attrs["headers"] = [titles, *([row[k] for k in columns] for row in table.other_names)]
    if any(table.units):
        frame.attrs["units"] = {
            title: table.units[k] for k, title in zip(columns, titles, strict=True) if table.units[k]
        }
    return frame


def place_of(frame: "pd.DataFrame", row: int) -> str:
    """Where a row came from, for a message."""
    label, source = frame.index[row], frame.attrs.get("source", "The log")
    if "lines" not in frame.attrs or not isinstance(label, int | np.integer):
        return f"{source}, row {row}"
    starts, lines = np.array(frame.attrs["lines"].split(), int).reshape(-1, 2).T
    run = np.searchsorted(starts, label, "right") - 1
    return f"{source}, line {lines[run] + label - starts[run]}"


def unit_of(frame: "pd.DataFrame", title: Any) -> str:
    """The unit in a column's title or below it."""
    return split_unit(title)[1] or frame.attrs.get("units", {}).get(title, "").strip("()[]")


def _line_breaks(lines: np.ndarray) -> str:
    """The row and line at which each run of consecutive lines starts. As text, which pandas copies for free."""
    starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
    return " ".join(f"{row} {lines[row]}" for row in starts)


def _place(source: str, table: Table, column: int, rows: np.ndarray, k: int) -> str:
    return f"{source}, line {table.lines[rows[k]]}, column {table.names[column] or column + 1!r}"


def _settle_decimals(numeric: dict[int, tuple[np.ndarray, Numbers]], table: Table, source: str) -> dict[int, Any]:
    """A column of cells such as 1,234 follows the decimal mark that the other columns prove."""
    proven = {numbers.mark for _, numbers in numeric.values()} - {None}
    columns = {}
    for k, (rows, numbers) in numeric.items():
        mark = numbers.mark or "."
        if numbers.doubtful is not None:
            cell = table.columns[k][rows[numbers.doubtful]]
            doubt = f"{_place(source, table, k, rows, numbers.doubtful)}: {cell!r} may have a decimal mark or a"
            doubt += " thousands separator. Give `decimal` as '.' or ','."
            # Thousands show in whole numbers beside them, as 998 beside 1.002.
            whole = table.separator != "," and np.any(np.strings.find(table.columns[k][rows], ".") < 0)
            if len(proven) == 1 and (table.separator or "," not in cell):  # a workbook's numbers prove nothing
                (mark,) = proven
            elif proven or "," in cell or table.separator == ";" or whole:
                raise ValueError(doubt)
            elif table.separator not in ("", ","):
                warn(f"{doubt} It was read as a decimal mark.")
        columns[k] = np.full(len(table.lines), np.nan)
        columns[k][rows] = numbers.readings[mark or "."]
    return columns
