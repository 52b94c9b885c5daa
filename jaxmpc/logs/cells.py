"""What a cell of text looks like: a value, a unit, the title of a time column or the start of a comment."""

import re

from jaxmpc.logs.columns import key_of, split_unit
from jaxmpc.logs.stamps import CLOCK, DATE

SECONDS = {
    **dict.fromkeys(("ns",), 1e-9),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_STEMS = ("time", "timestamp", "elapsed time", "elapsed", "t", "zeit", "temps", "tiempo")
TIME_TITLES = (
    *(
        *_STEMS[:2],
        "datetime",
        "date/time",
        "date&time",
        *_STEMS[2:],
        "x_value",
        "tout",
    ),  # the last two: LabVIEW's and Simulink's
    *(f"{stem}{link}{unit}" for stem in _STEMS for link in "_/" for unit in SECONDS if stem + link != "t_"),
    *("seconds", "minutes", "millis", "date", "datum"),
)
COMMENT = re.compile(r"\s*(?:#+|//+|[%;!*]+(?=\s|$|time))\s*", re.IGNORECASE)

_TIME_KEYS = frozenset(map(key_of, TIME_TITLES))
_VALUE = re.compile(r"[-+−(]? *[.,]?\d[\d\s.,:/'’+\-−eETZ)]*|[-+]?[Ii]nf")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_]+|%.{0,4}|1|[°º].?|[CFKVAWNJ]|[kmMµμu]?(?:W|V|A|Pa|g|m|Hz|Wh|Nm)[23²³]?|(?i:deg(?:rees)? ?[CF]?"
    r"|[\w³²°]{1,4}/(?:s|sec|min|h|hr|d|l|kg|mol|c?m[23²³]?)|m?bar[ag]?|psi[ag]?|[gl]p[mh]|rpm|pp[mb]|m?l|[ms]cf[mh]|volts?"
    r"|amps?|watts?|percent|pct|celsius|kelvin|fahrenheit|ohms?|units?|hh:mm.*|(?:yyyy|dd|mm)[-/.](?:mm|dd).*)"
)


def is_value(cell: str) -> bool:
    """A number, a date or a time."""
    return bool(_VALUE.fullmatch(cell) or is_stamp(cell))


def is_stamp(cell: str) -> bool:
    return bool(DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def is_time_title(cell: str) -> bool:
    return key_of(split_unit(cell)[0]) in _TIME_KEYS


def are_units(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) or cell.lower() in SECONDS for cell in given) > len(given)
