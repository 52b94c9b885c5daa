"""Read columns of text as dates and times.

A stamp is split at its first colon, and each distinct half is read once. So every form takes about the same time,
where pandas is quick only for ISO 8601, and takes a month above 12 for the day.
"""

import datetime
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxmpc.logs.zones import Where, in_zone, localize

if TYPE_CHECKING:
    import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{8}(?=[ T_]\d)"
    rf"|(?:\d{{4}}|\d\d?)[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d?)|{_MONTH}[-/ ]+\d\d?,?[-/ ]\d{{4}}"
)
_HEAD = re.compile(rf"{_WEEKDAY}({_DAY})(?:,?[-\sT_]+(\d\d?))?", re.IGNORECASE)
_TAIL = re.compile(r"([0-5]?\d)(?::([0-5]?\d|60)(?:[.,](\d+)|:(\d{3}))?)?\s*(?:([ap])\.?m\b\.?)?\s*([-+a-z].*)?", re.I)
# Other arrangements, and how to write them in the usual one.
_RESPELT = {
    rf"({_WEEKDAY}{_MONTH} +\d\d?) (\d\d:[\d:.]+(?: [a-z]+)?) (\d{{4}})": r"\1 \3 \2",
    rf"((?:{_DAY})[ T_])(\d\d)[-.]?(\d\d)[-.]?(\d\d(?:[.,]\d+)?Z?)": r"\1\2:\3:\4",
    rf"(\d\d?:\d\d[\d:.]*(?: ?[ap]m)?),? +({_DAY})": r"\2 \1",
}
DATE = re.compile("|".join([rf"{_WEEKDAY}(?:{_DAY})(?:,?[-\sT_]+\d\d?:\d.*)?", *_RESPELT]), re.IGNORECASE)
CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+)|:(\d{3}))?\s*(?:([ap])\.?m\.?)?", re.I)
_DOTTED = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_EPOCH = datetime.date(1970, 1, 1)


def mostly(pattern: re.Pattern[str], cells: np.ndarray) -> bool:
    sample = cells[:: max(len(cells) // 200, 1)].tolist()
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) >= max(len(sample), 1)


def are_dates(cells: np.ndarray) -> bool:
    return mostly(DATE, cells) and not are_dotted_times(cells)


def are_dotted_times(cells: np.ndarray) -> bool:
    """Such as 18.00.00, if the middle field is often no month."""
    return len(cells) > 0 and mostly(_DOTTED, cells) and mostly(re.compile(r"\d+\.(?!0[1-9]|1[0-2]).*"), cells)


def read_dates(
    cells: np.ndarray, dayfirst: bool | None, timezone: str | None, where: Where
) -> tuple["pd.Series", bool]:
    """The timestamps, and whether they are certain. If they are not, the time between them still is."""
    import pandas as pd

    text = cells.tolist()
    for pattern, usual in _RESPELT.items():
        if (form := re.compile(pattern, re.IGNORECASE)).fullmatch(text[0]):
            text = [form.sub(usual, cell) for cell in text]
    head_of, heads = _distinct([cell.partition(":")[0] for cell in text], _HEAD.fullmatch)
    tail_of, tails = _distinct([cell.partition(":")[2] for cell in text], lambda tail: _TAIL.fullmatch(tail or "0"))
    hours = np.array([int(head[2] or 0) if head else math.nan for head in heads])[head_of]
    half = np.array([{"a": 0, "p": 12}.get(tail and tail[5] and tail[5].lower(), -1) for tail in tails])[tail_of]
    hours = np.where(hours > 24, np.nan, np.where(half < 0, hours, hours % 12 + np.where(hours > 12, 12, half)))
    within = [60 * int(t[1]) + float(f"{t[2] or 0}.{t[3] or t[4] or 0}") if t else math.nan for t in tails]
    seconds = 3600 * hours + np.array(within)[tail_of]

    dates = [head[1] if head else "" for head in heads]
    readings = {order: np.array([_days(date, order) for date in dates])[head_of] for order in _orders(dates, dayfirst)}
    wrong = {order: np.isnan(days + seconds) for order, days in readings.items()}
    if (least := min(wrong.values(), key=np.sum)).any():
        row = int(np.argmax(least))
        raise ValueError(f"{where(row)}: {cells[row]!r} is not a date like the rest. Correct or remove it.")

    zones = [(tail[6] or "").upper() for tail in tails if tail]
    found, certain = [], True
    for days in _likely({order: days for order, days in readings.items() if not wrong[order].any()}, dates):
        microseconds = days.astype(np.int64) * 86_400_000_000 + np.rint(seconds * 1e6).astype(np.int64)
        stamps = pd.Series(microseconds.astype("datetime64[us]"))
        if any(zones):
            stamps, certain = in_zone(stamps, zones, tail_of, timezone, where)
        elif timezone is not None and any(":" in cell for cell in text):
            stamps = localize(stamps, timezone, where)
        found.append(stamps)
    for other in found[1:]:
        if len(differing := np.flatnonzero((found[0] - found[0].iloc[0]) != (other - other.iloc[0]))):
            row = int(differing[0])
            raise ValueError(
                f"{where(row)}: {cells[row]!r} may have the day or the month first. "
                "Give `dayfirst=True` or `dayfirst=False`."
            )
    return found[0], certain and all(other.equals(found[0]) for other in found[1:])


def read_clock(cells: np.ndarray, minutes_first: bool, where: Where) -> np.ndarray:
    """Seconds from times such as 13:05:02.5 or 1:05 PM. `minutes_first` is for those with one colon."""
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells.tolist()):
        match = CLOCK.fullmatch(cell)
        if match is None:
            raise ValueError(f"{where(row)}: {cell!r} is not a time. Use seconds, hh:mm:ss or a date with a time.")
        days, hour, minute, second, fraction, milliseconds, half = match.groups()
        if second is None and minutes_first:
            hour, minute, second = 0, hour, minute
        hour = int(hour) if half is None else int(hour) % 12 + 12 * (half.lower() == "p")
        whole = 86400 * int(days or 0) + 3600 * hour + 60 * int(minute) + int(second or 0)
        seconds[row] = float(f"{whole}.{fraction or milliseconds or 0}")
    return seconds


def _distinct(parts: list[str], match: Callable[[str], re.Match[str] | None]) -> tuple[np.ndarray, list]:
    import pandas as pd

    codes, distinct = pd.factorize(np.array(parts, object))
    return codes, [match(part) for part in distinct]


def _orders(dates: list[str], dayfirst: bool | None) -> tuple[str, ...]:
    if dayfirst is None and not any(re.fullmatch(r"\d\d?\.\d\d?\.\d+", date) for date in dates[:1]):
        return "dmy", "mdy", "ymd"
    return {None: ("dmy", "ymd"), True: ("dmy",), False: ("mdy",)}[dayfirst]  # nobody writes month.day.year


def _days(date: str, order: str) -> float:
    """Since 1970, or NaN. A year of four digits or a month's name overrules `order`."""
    fields = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[a-z]+", date.lower())
    if len(fields) != 3:
        return math.nan
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha() or fields[1].isalpha():
        order = "mdy" if fields[0].isalpha() else "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    try:
        full = int(year) + {2: 1900 if int(year) > 68 else 2000, 4: 0}[len(year)]
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (datetime.date(full, number, int(day)) - _EPOCH).days
    except (KeyError, ValueError):
        return math.nan


def _likely(readings: dict[str, np.ndarray], dates: list[str]) -> list[np.ndarray]:
    """Of 24/03/05 and 24/03/06, it is the day that moves and not the year."""
    spans = {order: np.ptp(days) for order, days in readings.items()}
    year_last = [order for order in readings if order != "ymd"]
    if year_last and "ymd" in readings:
        shortest = min(spans[order] for order in year_last)
        if spans["ymd"] < shortest:
            return [readings["ymd"]]
        if spans["ymd"] > shortest or "." in dates[0]:
            return [readings[order] for order in year_last]
    return list(readings.values())
