"""The time of each row of a table, in the model's unit."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmpc.logs.columns import find_column, key_of, split_unit
from jaxmpc.logs.read import place_of
from jaxmpc.logs.stamps import mostly_dates, read_clock, read_dates
from jaxmpc.models import signals

if TYPE_CHECKING:
    import pandas as pd

_SECONDS = {
    **dict.fromkeys(("us", "µs", "μs"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_NAMES = ("time", "timestamp", "datetime", "date/time", "elapsed time", "elapsed", "t", "zeit", "temps", "tiempo")
_NAMES += (*(f"{stem}_{unit}" for stem in ("time", "elapsed") for unit in _SECONDS), "seconds", "minutes", "date")
_DAY = 86400.0
_SHORT_CLOCK = re.compile(r"\d+:\d\d")


def find_time(frame: "pd.DataFrame", chosen: dict[str, Any], taken: Collection[int], source: str) -> int | None:
    """The position of the time column, or None if each row is a sample."""
    header = ["" if k in taken else title for k, title in enumerate(frame.columns)]
    if "time" in chosen and chosen["time"] is None:
        return None
    place = find_column(header, chosen.get("time", _NAMES), source)
    if place is None and "time" not in chosen:
        dated = [k for k in range(len(header)) if k not in taken and _holds_dates(frame.iloc[:, k])]
        if len(dated) == 1 or len(taken) == len(header):
            return dated[0] if dated else None
    if place is None:
        raise ValueError(
            f"{source} has no column called {chosen.get('time', 'time')!r}; its header has "
            f"{signals.listing(frame.columns)}. Name it with columns={{'time': ...}}, or None if each row is a sample."
        )
    return place


def row_times(
    frame: "pd.DataFrame", place: int, dt: float | None, wanted: str | None, time_unit: str | None, free: bool
) -> tuple[np.ndarray, str | None]:
    """Numbers keep their origin; dates and clock times count from the earliest. No row may lack a time."""
    column, title = frame.iloc[:, place], frame.columns[place]
    if column.isna().any():
        raise ValueError(f"{place_of(frame, int(np.argmax(column.isna())))}: the row has values, but no {title!r}.")
    if time_unit is not None and key_of(time_unit) not in _SECONDS:
        raise ValueError(f"`time_unit` is {time_unit!r}; choose 'ms', 's', 'min', 'h' or 'd'.")
    if column.dtype.kind in "iuf":
        times, unit = column.to_numpy(float), _SECONDS.get(key_of(time_unit or _stated_unit(frame, title)))
    else:
        times, unit = _seconds(frame, place), 1.0
    if not np.all(np.isfinite(times)):
        raise ValueError(f"{place_of(frame, int(np.argmin(np.isfinite(times))))}: {title!r} is not finite.")
    steps = np.abs(np.diff(times))
    if free and (wanted is None or unit is None):
        return times, wanted or {1e-6: "us", 1e-3: "ms", 1: "s", 60: "min", 3600: "h", 86400: "d"}.get(unit or 0)
    dt = dt or 1.0
    spacing = float(np.median(steps[steps > 0])) if np.any(steps > 0) else dt
    own = _SECONDS.get(key_of(wanted or ""))
    if column.dtype.kind == "O" and _SHORT_CLOCK.fullmatch(str(column.iloc[0])) and spacing > 10 * dt * (own or 1):
        raise ValueError(f"{place_of(frame, 0)}: {column.iloc[0]!r} may be hh:mm or mm:ss. Save the time as hh:mm:ss.")
    if unit is not None and own is not None:
        return times * (unit / own), wanted

    # One side has not said its unit. The two are taken to be the same, unless the spacing speaks against that.
    ratio = spacing / dt
    if unit is not None:
        plausible = 0.1 <= ratio <= 10 or (unit == 1 and 1e-3 < ratio < 1)
        remedy = "Give the model's unit of time, as in units={'time': 'min'}."
    else:
        fits_seconds = own not in (None, 1.0) and ratio > 10 and 0.09 <= ratio / (own or 1) <= 11
        plausible = 5e-4 < ratio < 500 and not fits_seconds
        remedy = "Give the column's `time_unit`: 'ms', 's', 'min', 'h', or 'd' for a spreadsheet's serial dates."
        remedy += "" if own else " Give the model's too, as in units={'time': 's'}."
    if not plausible and not (time_unit and unit == 1 and own is None):
        raise ValueError(
            f"{place_of(frame, min(1, len(frame) - 1))}: {title!r} moves by {spacing:.3g} a row, but the model's dt is "
            f"{dt:g}, so their units may differ. {remedy}"
        )
    return times, wanted


def _stated_unit(frame: "pd.DataFrame", title: Any) -> str:
    below = frame.attrs.get("units", {}).get(title, "").strip("()[]")
    return split_unit(title)[1] or below or str(title).replace(" ", "_").rpartition("_")[2]


def _text(column: "pd.Series") -> np.ndarray:
    return np.array([str(cell).strip() for cell in column], np.dtypes.StringDType())


def _holds_dates(column: "pd.Series") -> bool:
    return column.dtype.kind == "M" or (column.dtype.kind == "O" and mostly_dates(_text(column.dropna()[:200])))


def _seconds(frame: "pd.DataFrame", place: int) -> np.ndarray:
    column = frame.iloc[:, place]

    def where(row: int) -> str:
        return f"{place_of(frame, row)}, column {frame.columns[place]!r}"

    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float)
    if _holds_dates(column):
        stamps = column if column.dtype.kind == "M" else read_dates(_text(column), None, where)[0]
        return (stamps - stamps.min()).dt.total_seconds().to_numpy(float)
    seconds = read_clock(_text(column), where)
    dates = [k for k in range(frame.shape[1]) if k != place and _holds_dates(frame.iloc[:, k])]
    days = _seconds(frame, dates[0]) if len(dates) == 1 else np.full(1, np.nan)
    if np.all(days % _DAY == 0):
        seconds += days
    else:  # a clock that falls by more than half a day has passed midnight
        seconds += _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
    return seconds - seconds.min()
