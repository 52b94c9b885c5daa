"""Read columns of text as numbers, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

MISSING = (
    *("", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#wert!", "#num!", "#ref!", "#name?", "#null!"),
    *("bad", "bad input", "no data", "i/o timeout", "comm fail"),  # as process historians write
    *("calc failed", "intf shut", "shutdown", "scan off", "pt created", "not connect", "configure", "unavailable"),
)
_SPACES = " '’"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf|infinity)")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Numbers(NamedTuple):
    """A column's values under each decimal mark that fits all its cells."""

    readings: dict[str, np.ndarray]
    doubtful: int | None  # the first row on which two readings differ

    @property
    def mark(self) -> str | None:
        """The decimal mark that this column proves."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None


def missing_cells(cells: np.ndarray, words: Iterable[str]) -> np.ndarray:
    absent = cells == ""
    wordy = np.flatnonzero(~absent & ~np.strings.isdigit(cells.astype("U1")))
    known, own = set(MISSING), {word.strip().casefold() for word in words}
    absent[wordy] = [cell.casefold() in known for cell in cells[wordy].tolist()]
    if own:
        absent |= np.array([cell.casefold() in own for cell in cells.tolist()], bool)
    return absent


def sentinels(words: Iterable[str]) -> list[float]:
    """The words that are numbers, so that "-9999" also stands for -9999.0."""
    return [_value(word, "." if _NUMBER["."].fullmatch(word) else ",") for word in map(_plain, words)]


def is_number(cell: str) -> bool:
    """Under either decimal mark, but not with one at its end, which is more likely a separator."""
    return not cell.endswith(",") and any(number.fullmatch(cell.lower()) for number in _NUMBER.values())


def mostly_numbers(cells: np.ndarray) -> bool:
    sample = [_plain(cell) for cell in cells[:: max(len(cells) // 200, 1)].tolist()]
    return 2 * sum(any(number.fullmatch(cell) for number in _NUMBER.values()) for cell in sample) >= len(sample)


def read_numbers(cells: np.ndarray, decimal: str | None, where: Callable[[int], str]) -> Numbers:
    """`cells` has no missing ones. `where` names the place of one of them."""
    quick = _read_plain(cells, decimal)
    if quick is not None:
        return quick
    plain = [_plain(cell) for cell in cells.tolist()]
    readings = {mark: np.array([_value(cell, mark) for cell in plain]) for mark in decimal or ".,"}
    failures = {mark: np.flatnonzero(np.isnan(values)) for mark, values in readings.items()}
    if all(len(rows) for rows in failures.values()):
        mark = min(failures, key=lambda mark: len(failures[mark]))
        row = int(failures[mark][0])
        if any(number.fullmatch(plain[row]) for number in _NUMBER.values()):
            raise ValueError(f"{where(row)}: {cells[row]!r} lacks the decimal mark {mark!r} of the rest. Correct it.")
        raise ValueError(
            f"{where(row)}: {cells[row]!r} is not a number. Correct or remove it, list it in `missing` if it stands "
            "for no value, or list the column in `text`."
        )
    readings = {mark: values for mark, values in readings.items() if not len(failures[mark])}
    differing = np.flatnonzero(readings["."] != readings[","]) if len(readings) == 2 else []
    return Numbers(readings, int(differing[0]) if len(differing) else None)


def _read_plain(cells: np.ndarray, decimal: str | None) -> Numbers | None:
    """The usual column, with one kind of mark that cannot be a thousands separator, at NumPy's speed."""
    marked = {mark: np.strings.find(cells, mark) >= 0 for mark in ".,_"}
    marks = [mark for mark, rows in marked.items() if rows.any()]
    if marks not in ([], ["."], [","]) or (marks and decimal not in (None, marks[0])):
        return None
    if marks and not decimal and all(map(_EITHER.fullmatch, cells[marked[marks[0]]])):
        return None
    try:
        values = (np.strings.replace(cells, ",", ".") if marks == [","] else cells).astype(np.float64)
    except ValueError:
        return None
    return Numbers(dict.fromkeys(marks or ".,", values), None)


def _plain(cell: str) -> str:
    """Without typography, and with the minus sign in front."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("∞", "inf").lower()
    if cell.startswith(("+ ", "- ")):  # padded to a fixed width
        return cell[0] + cell[1:].lstrip()
    if cell.startswith("(") and cell.endswith(")"):
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell.endswith("-") else cell


def _value(cell: str, decimal: str) -> float:
    if not _NUMBER[decimal].fullmatch(cell):
        return math.nan
    return float(re.sub(rf"[{_SPACES}{',' if decimal == '.' else '.'}]", "", cell).replace(",", "."))
