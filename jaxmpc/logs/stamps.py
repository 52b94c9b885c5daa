"""Read columns of text as dates and times."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_YEAR_LAST = r"(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})(?!\d)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = rf"\d{{1,2}}[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED})(?:$|,?[ T_]+\d{{1,2}}:\d\d.*)", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"


def mostly_dates(cells: np.ndarray) -> bool:
    sample = cells[:: max(len(cells) // 200, 1)].tolist()
    return 2 * sum(bool(_DATE.match(cell)) for cell in sample) >= max(len(sample), 1)


def read_dates(cells: np.ndarray, dayfirst: bool | None, where: Callable[[int], str]) -> tuple["pd.Series", bool]:
    """The timestamps, and whether they are certain. If they are not, the time between them still is."""
    import pandas as pd

    text = pd.Series(cells.tolist(), dtype=object).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    zoned = text.str.contains(_OFFSET).to_numpy(bool)
    if zoned.any() and not zoned.all():
        row = int(np.flatnonzero(zoned != (zoned.mean() > 0.5))[0])
        raise ValueError(f"{where(row)}: {cells[row]!r} differs from the rest in having a time zone or not.")
    numeric = next(filter(None, (re.match(_YEAR_LAST, cell) for cell in text[:200])), None)
    if numeric is None:
        orders = [text]
    else:
        dayfirst = True if dayfirst is None and numeric[2] == "." else dayfirst  # nobody writes month.day.year
        year = r"\4" if len(numeric[4]) == 4 else r"20\4"
        layouts = {True: rf"{year}-\3-\1", False: rf"{year}-\1-\3"}
        chosen = layouts.values() if dayfirst is None else [layouts[dayfirst]]
        orders = [text.str.replace(rf"^{_YEAR_LAST},?", layout, regex=True) for layout in chosen]

    readings = sorted((_parse(order, bool(zoned.any())) for order in orders), key=lambda stamps: stamps.isna().sum())
    if readings[0].isna().any():
        row = int(np.flatnonzero(readings[0].isna())[0])
        raise ValueError(f"{where(row)}: {cells[row]!r} is not a date like the rest. Correct or remove it.")
    if len(readings) == 1 or readings[1].isna().any() or readings[0].equals(readings[1]):
        return readings[0], True
    differing = np.flatnonzero((readings[0] - readings[0].iloc[0]) != (readings[1] - readings[1].iloc[0]))
    if len(differing):
        row = int(differing[0])
        raise ValueError(
            f"{where(row)}: {cells[row]!r} may have the day or the month first. Give `dayfirst` as True or False."
        )
    return readings[0], False


def read_clock(cells: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    """Seconds from times such as 13:05:02.5 or 1:05 PM."""
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells.tolist()):
        match = _CLOCK.fullmatch(cell)
        if match is None:
            raise ValueError(f"{where(row)}: {cell!r} is not a time. Use seconds, hh:mm:ss or a date with a time.")
        hour = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4].lower() == "pm")
        seconds[row] = 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    return seconds


def _parse(text: "pd.Series", zoned: bool) -> "pd.Series":
    """NaT for what is no date. Only what is not in ISO 8601 takes pandas' slow, general parser."""
    import pandas as pd

    stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned).dt.as_unit("us")
    rest = text[stamps.isna()]
    # The general parser would take a month above 12 for the day.
    rest = rest[rest.str.match(_DATE) & ~rest.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")]
    if len(rest):
        stamps[rest.index] = pd.to_datetime(rest, format="mixed", errors="coerce", utc=zoned).dt.as_unit("us")
    return stamps
