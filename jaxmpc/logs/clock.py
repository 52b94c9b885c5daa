"""Which column of a table is the time, and what it says."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmpc.logs.cells import SECONDS, TIME_TITLES, is_time_title
from jaxmpc.logs.columns import find_column, key_of, split_unit
from jaxmpc.logs.read import place_of, unit_of
from jaxmpc.logs.stamps import CLOCK, are_dates, are_dotted_times, mostly, read_clock, read_dates
from jaxmpc.logs.zones import Where, localize
from jaxmpc.models import signals

if TYPE_CHECKING:
    import pandas as pd

_HOUR, _DAY = 3600.0, 86400.0
_TIME_WORD = re.compile(r"(?<![a-z])(?:time|zeit)(?![a-z])", re.IGNORECASE)
_ONE_COLON = re.compile(r"(\d+):\d\d([.,]\d+)?")


class Times(NamedTuple):
    values: np.ndarray  # numbers keep their origin; dates and clock times count from the earliest
    seconds: float | None  # in their unit, if that is known
    start: Any = None  # the earliest timestamp


def find_time(frame: "pd.DataFrame", chosen: dict[str, Any], taken: Collection[int], source: str) -> int | None:
    """The position of the time column, or None if each row is a sample."""
    if "time" in chosen and chosen["time"] is None:
        return None
    free = [k for k in range(frame.shape[1]) if k not in taken and frame.iloc[:, k].notna().any()]
    if "time" in chosen:
        header = ["" if k in taken else title for k, title in enumerate(frame.columns)]
        place = find_column(header, chosen["time"], "time", source)
    elif free:
        place = _likely_time(frame, free, source)
    elif any(is_time_title(str(title)) for k, title in enumerate(frame.columns) if k not in taken):
        place = None  # it is there, but empty
    else:
        return None
    if place is None:
        raise ValueError(
            f"{source} has no column called {chosen.get('time', 'time')!r} that holds times; its header has "
            f"{signals.listing(frame.columns)}. Name the time column, as in `columns={{'time': 'its title'}}`, or give "
            "`columns={'time': None}` if each row is a sample."
        )
    return place


def read_times(frame: "pd.DataFrame", place: int, time_unit: str | None, dt_seconds: float | None) -> Times:
    """No row may lack a time. `dt_seconds` helps to tell hh:mm from mm:ss."""
    column, title = frame.iloc[:, place], frame.columns[place]

    def where(row: int) -> str:
        return f"{place_of(frame, row)}, column {title!r}"

    if column.isna().any():
        raise ValueError(f"{place_of(frame, int(np.argmax(column.isna())))}: the row has values, but no {title!r}.")
    if column.dtype.kind == "m":
        return Times(column.dt.total_seconds().to_numpy(float), 1.0)
    if holds_dates(column):
        return _since_earliest(_stamps(frame, place), frame, where)
    if column.dtype.kind not in "iuf":
        return _clock_times(frame, place, SECONDS.get(key_of(time_unit)), dt_seconds, where)
    values = column.to_numpy(float)
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{place_of(frame, int(np.argmin(np.isfinite(values))))}: {title!r} is not finite.")
    # Unix time, from 2001 to 2039, shows its unit in its size.
    unix = next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < values.min() * unit < 2.2e9), None)
    return Times(values, SECONDS.get(key_of(time_unit or _stated_unit(frame, title)), unix))


def holds_dates(column: "pd.Series") -> bool:
    """As timestamps, as text, or as numbers such as 20240305100000."""
    if column.dtype.kind in "iuf":
        return bool(column.notna().any()) and are_dates(_text(column.dropna()[:20], digits=True))
    return column.dtype.kind == "M" or are_dates(_text(column.dropna()[:200]))


def usual_step(times: np.ndarray) -> float | None:
    steps = np.abs(np.diff(times))
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if np.any(steps > 0) else None


def _likely_time(frame: "pd.DataFrame", free: list[int], source: str) -> int | None:
    """By its title, unless what it holds speaks against that; or else the only column of dates or of clock times."""
    header = [title if k in free and _may_be_time(frame, k) else "" for k, title in enumerate(frame)]
    place = find_column(header, TIME_TITLES, "time", source)
    dated = [k for k in free if holds_dates(frame.iloc[:, k])]
    clocks = [k for k in free if frame.dtypes.iloc[k].kind == "O" and mostly(CLOCK, _text(frame.iloc[:200, k]))]
    if place is None or place in dated:
        dated = dated if place is None else [place]
        if len(clocks) == 1 and all(_whole_days(_stamps(frame, k)) for k in dated):
            return clocks[0]
        rising = [k for k in free if _TIME_WORD.search(str(header[k])) and _rises(frame.iloc[:, k])]
        return next((found[0] for found in (dated, rising) if len(found) == 1), None)
    unit = SECONDS.get(key_of(_stated_unit(frame, frame.columns[place])))
    if len(dated) == 1 and unit and frame.dtypes.iloc[place].kind in "iuf":
        numbers = frame.iloc[:, place]
        if numbers.min() <= 100 * (numbers.max() - numbers.min()):
            return place  # elapsed time, which in a simulation need not follow the clock
        stamps = _stamps(frame, dated[0])
        span, claimed = (stamps.max() - stamps.min()).total_seconds(), unit * (numbers.max() - numbers.min())
        if stamps.nunique() > 2 and not _whole_days(stamps) and not 0.4 * span < claimed < 2.5 * span:
            return dated[0]  # WinCC's Time_ms, for one, counts millionths of a day
    return place


def _may_be_time(frame: "pd.DataFrame", place: int) -> bool:
    """T is more often a temperature. It counts with a unit of time, or if it rises from zero or in even steps."""
    column, title = frame.iloc[:, place], frame.columns[place]
    name, unit = split_unit(title)[0], unit_of(frame, title)
    if key_of(name) != "t" or key_of(unit) in SECONDS or column.dtype.kind not in "iuf":
        return True
    if name.strip() == "t" and not unit:
        return True
    values = column.dropna().to_numpy(float)
    steps = np.diff(values)
    even = len(steps) >= 10 and np.ptp(steps) < 0.2 * steps.mean()
    return not unit and _rises(column) and bool(values[0] == 0 or even)


def _rises(column: "pd.Series") -> bool:
    return column.dtype.kind in "iuf" and bool(np.all(np.diff(column.dropna().to_numpy(float)) > 0))


def _stated_unit(frame: "pd.DataFrame", title: Any) -> str:
    last = re.split(r"[ _/]|(?<=[a-z])(?=[A-Z])|^time(?=.)", str(title))[-1]
    unit = unit_of(frame, title) or ("s" if title == "X_Value" else last)
    return re.sub(r"^(?:[^\W\d]+ )+|\.$", "", unit)  # as in "elapsed min."


def _text(column: "pd.Series", digits: bool = False) -> np.ndarray:
    cells = [str(cell).strip() for cell in column]
    if digits:
        day = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
        cells = [re.sub(rf"^({day})(\d\d)(\d\d)(\d\d)?(?:\.0)?$", r"\1 \2:\3:\4", cell).rstrip(":") for cell in cells]
    text = np.array(cells, np.dtypes.StringDType())
    return np.strings.replace(text, ".", ":") if are_dotted_times(text) else text


def _stamps(frame: "pd.DataFrame", place: int) -> "pd.Series":
    rows = np.flatnonzero(frame.iloc[:, place].notna())
    column = frame.iloc[rows, place]

    def where(k: int) -> str:
        return f"{place_of(frame, int(rows[k]))}, column {frame.columns[place]!r}"

    if column.dtype.kind == "M":
        return column
    return read_dates(_text(column, column.dtype.kind != "O"), None, frame.attrs.get("timezone"), where)[0]


def _whole_days(stamps: "pd.Series") -> bool:
    return bool((stamps == stamps.dt.normalize()).all())


def _since_earliest(stamps: "pd.Series", frame: "pd.DataFrame", where: Where) -> Times:
    if stamps.dt.tz is None and "timezone" in frame.attrs:
        stamps = localize(stamps, frame.attrs["timezone"], where)
    return Times((stamps - stamps.min()).dt.total_seconds().to_numpy(float), 1.0, stamps.min())


def _clock_times(frame: "pd.DataFrame", place: int, unit: float | None, dt: float | None, where: Where) -> Times:
    """Joined to a column of days if there is one. A clock that falls by over half its round has started another."""
    cells = _text(frame.iloc[:, place])
    short = _ONE_COLON.fullmatch(cells[0])
    minutes_first = short is not None and (short[2] is not None or unit == 1)
    seconds = read_clock(cells, minutes_first, where)
    dates = [k for k in range(frame.shape[1]) if k != place and holds_dates(frame.iloc[:, k])]
    days = _stamps(frame, dates[0]) if len(dates) == 1 and frame.iloc[:, dates[0]].notna().all() else None
    if days is not None and _whole_days(days) and not minutes_first:
        return _since_earliest(days.dt.tz_localize(None) + np.rint(seconds * 1e6).astype("m8[us]"), frame, where)
    doubtful = dt is None or (usual_step(seconds) or 0) > 10 * dt or seconds.max() > _DAY
    if short and not minutes_first and unit is None and doubtful:
        raise ValueError(
            f"{where(0)}: {cells[0]!r} may be hh:mm or mm:ss. Give `time_unit='min'` for the first, "
            "or `time_unit='s'` for the second."
        )
    turn = _HOUR if minutes_first else _DAY
    if seconds.max() <= turn:
        steps = np.diff(seconds, prepend=seconds[0])
        backwards = np.sum(steps < 0) > max(np.sum(steps > 0), 1)
        seconds += -turn * np.cumsum(steps > turn / 2) if backwards else turn * np.cumsum(steps < -turn / 2)
    return Times(seconds - seconds.min(), 1.0)
