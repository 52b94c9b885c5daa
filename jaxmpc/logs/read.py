"""CSV and TSV files as people and spreadsheets save them."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxmpc.logs.numbers import Numbers, missing_cells, mostly_numbers, read_numbers
from jaxmpc.logs.stamps import mostly_dates, read_dates
from jaxmpc.logs.table import Table, split_table
from jaxmpc.logs.text import decode

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: str | os.PathLike[str] | IO[Any],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str] = (),
    text: Sequence[str] = (),
) -> "pd.DataFrame":
    """The file's columns: numbers as floats, dates as timestamps, anything else as text. Empty cells are NaN.

    The form of the file is detected. What could be read in two ways raises a `ValueError` that names the line.

    Args:
        encoding, separator, decimal, dayfirst: Settle what the file leaves open.
        missing: More cells that stand for no value, such as "-9999", besides "n/a", "#DIV/0!" and the like.
        text: Columns to leave as text.
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"`separator` must be one character, such as ';', not {separator!r}.")
    missing, text = ([str(v) for v in ([x] if np.ndim(x) == 0 else x)] for x in (missing, text))  # pyright: ignore
    source, content = _load(path, encoding)
    table = split_table(content, separator, source)
    del content

    columns: dict[int, Any] = {}
    numeric: dict[int, tuple[np.ndarray, Numbers]] = {}
    for k, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        rows = np.flatnonzero(~missing_cells(cells, missing))
        where = functools.partial(_place, source, table, k, rows)
        if not name and not len(rows):
            continue  # left by a separator at the end of each line
        columns[k] = None
        if name not in text and mostly_numbers(cells[rows]):
            numeric[k] = rows, read_numbers(cells[rows], decimal, where)
            continue
        is_date = name not in text and mostly_dates(cells[rows])
        stamps, certain = read_dates(cells[rows], dayfirst, where) if is_date else (None, False)
        if stamps is None or not certain:
            rows = np.flatnonzero(cells != "")
            stamps = pd.Series(cells[rows].tolist())
        columns[k] = stamps.set_axis(rows).reindex(range(len(cells)))
    columns |= _settle_decimals(numeric, table, source)

    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table.lines)))
    frame.columns = [table.names[k] or f"column {k + 1}" for k in columns]
    frame.attrs = {"source": source, "lines": _line_breaks(table.lines)}
    if any(table.units):
        frame.attrs["units"] = {table.names[k]: table.units[k] for k in columns if table.units[k]}
    return frame


def place_of(frame: "pd.DataFrame", row: int) -> str:
    """Where a row came from, for a message."""
    label, source = frame.index[row], frame.attrs.get("source", "The log")
    if "lines" not in frame.attrs or not isinstance(label, int | np.integer):
        return f"{source}, row {row}"
    starts, lines = np.array(frame.attrs["lines"].split(), int).reshape(-1, 2).T
    run = np.searchsorted(starts, label, "right") - 1
    return f"{source}, line {lines[run] + label - starts[run]}"


def _line_breaks(lines: np.ndarray) -> str:
    """The row and line at which each run of consecutive lines starts. As text, which pandas copies for free."""
    starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
    return " ".join(f"{row} {lines[row]}" for row in starts)


def _load(path: Any, encoding: str | None) -> tuple[str, str]:
    if hasattr(path, "read"):
        source, raw = str(getattr(path, "name", "The log")), path.read()
        return source, decode(raw.encode(), "utf-8", source) if isinstance(raw, str) else decode(raw, encoding, source)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the name of a file, or an open file, not {type(path).__name__}.")
    return str(path), decode(Path(path).expanduser().read_bytes(), encoding, str(path))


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
            if len(proven) == 1:
                (mark,) = proven
            elif proven or "," in cell or table.separator == ";":
                raise ValueError(
                    f"{_place(source, table, k, rows, numbers.doubtful)}: {cell!r} may have a decimal mark or a "
                    "thousands separator. Give `decimal` as '.' or ','."
                )
        columns[k] = np.full(len(table.lines), np.nan)
        columns[k][rows] = numbers.readings[mark or "."]
    return columns
