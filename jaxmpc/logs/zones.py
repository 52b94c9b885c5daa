"""Time zones: those that timestamps state, and the one that the user gives."""

import re
import zoneinfo
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

Where: TypeAlias = Callable[[int], str]  # names the place of a row

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?(?: \(?[A-Z ]+\)?)?")
_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_ALSO_ELSEWHERE = ("CST", "BST")  # China and Bangladesh, whose clocks do not change


def check_timezone(timezone: str) -> None:
    try:
        zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(f"`timezone` is {timezone!r}; give a name such as 'Europe/Berlin' or 'UTC'.") from None


def in_zone(
    stamps: "pd.Series", zones: list[str], zone_of: np.ndarray, timezone: str | None, where: Where
) -> tuple["pd.Series", bool]:
    """The instants, given that row k states `zones[zone_of[k]]`, and whether they are certain."""
    stated = np.array([zone != "" for zone in zones])[zone_of]
    if not stated.all():
        row = int(np.argmax(stated != (stated.mean() > 0.5)))
        raise ValueError(f"{where(row)}: the time differs from the rest in having a time zone or not.")
    known = {zone: _minutes(zone) for zone in set(zones)}
    minutes = np.array([known[zone] for zone in zones])[zone_of]
    if np.isnan(minutes).any() or (len(known) == 1 and zones[0] in _ALSO_ELSEWHERE):
        if timezone is not None:
            return localize(stamps, timezone, where), True
        if len(known) == 1:
            return stamps, False
        row = int(np.argmax(np.isnan(minutes)))
        raise ValueError(f"{where(row)}: the time zone {zones[zone_of[row]]!r} is not known. Give `timezone`.")
    return (stamps - minutes.astype("timedelta64[m]")).dt.tz_localize("UTC").dt.tz_convert(timezone or "UTC"), True


def localize(stamps: "pd.Series", timezone: str, where: Where) -> "pd.Series":
    """From a clock on the wall. In the hour that comes twice, the order of the rows tells which is meant."""
    summer, winter = (
        stamps.dt.tz_localize(timezone, ambiguous=np.full(len(stamps), first), nonexistent="NaT")
        for first in (True, False)
    )
    if (skipped := summer.isna() & stamps.notna()).any():
        row = int(np.argmax(skipped))
        raise ValueError(f"{where(row)}: clocks in {timezone} skipped {stamps.iloc[row]}. Check `timezone`.")
    twice, wall = np.flatnonzero((summer != winter) & stamps.notna()), stamps.to_numpy()
    later = np.zeros(len(stamps), bool)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else []:
        before, after = wall[max(rows[0] - 1, 0)], wall[min(rows[-1] + 1, len(wall) - 1)]
        rows = (
            rows[::-1] if after < before and (rows[0] > 0 or rows[-1] < len(wall) - 1) and wall[-1] < wall[0] else rows
        )
        steps = np.diff(wall[rows]).astype(np.int64)
        back = np.flatnonzero(steps <= 0 if len(rows) == 2 else steps < 0)
        if len(back) != 1:
            raise ValueError(
                f"{where(int(rows[0]))}: clocks in {timezone} showed {stamps.iloc[rows[0]]} twice, and the rows do not "
                "tell which is meant. Save the times with their UTC offsets, or leave `timezone` out."
            )
        later[rows[back[0] + 1 :]] = True
    return summer.where(~later, winter)


def _minutes(zone: str) -> float:
    if offset := _OFFSET.fullmatch(zone):
        return int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
    return 60 * _HOURS.get(zone, np.nan)
