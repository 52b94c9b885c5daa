"""Each signal's values, whether a table has a column a signal, a row a tag and time, or a time column a signal."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmpc.logs.cells import is_time_title
from jaxmpc.logs.clock import find_time, holds_dates
from jaxmpc.logs.columns import find_column, key_of, match_columns, split_unit
from jaxmpc.logs.numbers import missing_cells, read_numbers, sentinels
from jaxmpc.logs.read import place_of, unit_of
from jaxmpc.logs.text import warn
from jaxmpc.models import signals
from jaxmpc.models.signals import Names

if TYPE_CHECKING:
    import pandas as pd

_TAG = re.compile(
    r"(?:tag|var|variable|sensor|signal|channel|point|item|parameter|metric|field|entity|device|)(?:name|id|index|)"
)
_VALUE = re.compile(r"(?:var|tag|)(?:value|val|wert|reading)")
_QUALITY = re.compile(r"quality|validity")
_SWITCHES = {"true": "1", "on": "1", "false": "0", "off": "0"}
_WITH_UNIT = re.compile(r"(.*\d) ?(%|°[CF]|(?<= )[^\W\d][\w/]*)")
_USUAL_SENTINELS = (-99999, -9999, -999.9, -999.25, -999, -32768, 9999, 32767, 99999, 9.9e37, -9.9e37)


class Signal(NamedTuple):
    title: str
    unit: str
    rows: np.ndarray  # of the layout's frame
    values: np.ndarray


class Layout(NamedTuple):
    frame: "pd.DataFrame"
    clock: int | None
    signals: dict[str, Signal]
    stacked: bool  # whether each signal has rows of its own


def find_signals(frame: "pd.DataFrame", names: Names, chosen: dict[str, Any], source: str) -> Layout:
    tagged = _by_tag(frame, names, chosen, source)
    if tagged is not None:
        return tagged
    places, everything = _places(frame, names, chosen, source), np.arange(len(frame))
    _check_one_source(frame, set(places.values()), source)
    found = {name: _signal(frame, place, everything) for name, place in places.items()}
    clocks = [] if "time" in chosen else _own_clocks(frame, set(places.values()))
    if not clocks:
        return Layout(frame, find_time(frame, chosen, set(places.values()), source), found, False)
    import pandas as pd

    stack = pd.concat([frame.iloc[:, [clock]].set_axis([frame.columns[0]], axis=1) for clock in clocks])
    stack.attrs = frame.attrs
    for name, place in places.items():
        found[name] = found[name]._replace(rows=everything + len(frame) * (place // clocks[1]))
    return Layout(stack, 0, found, True)


def _places(frame: "pd.DataFrame", names: Names, chosen: dict[str, Any], source: str) -> dict[str, int]:
    """A title that the header lacks may stand in another of its rows, as a tag does above its description."""
    header, chosen = list(frame.columns), dict(chosen)
    titles, *others = frame.attrs.get("headers", [header])
    for name in names:
        for row in others if titles == header else ():
            wanted = chosen.get(name, name)
            if wanted is not None and find_column(header, wanted, name, source) is None:
                place = find_column(row, wanted, name, source)
                chosen[name] = wanted if place is None else f"column {place + 1}"
    places = match_columns(header, names, chosen, source)
    for name, place in places.items():  # a historian writes a tag above its times, and nothing above its values
        if header[place + 1 : place + 2] == [f"column {place + 2}"] and holds_dates(frame.iloc[:, place]):
            places[name] += 1
    return places


def _check_one_source(frame: "pd.DataFrame", taken: set[int], source: str) -> None:
    for k, title in enumerate(frame.columns):
        if k not in taken and key_of(title) and _TAG.fullmatch(key_of(title)):
            codes, distinct = frame.iloc[:, k].dropna().factorize()
            if 1 < len(distinct) <= len(codes) / 2 and np.mean(np.diff(codes) != 0) > 0.4:
                listed = signals.listing(map(str, distinct[:5]))
                warn(f"{source}: rows with {title!r} {listed} take turns, and were used alike. Select those you mean.")


def _own_clocks(frame: "pd.DataFrame", taken: set[int]) -> list[int]:
    """The time columns of a table such as time, y, time, u."""
    keys = [re.sub(r"\.\d+$", "", str(title)) for title in frame.columns]  # pandas numbers repeated titles
    if not keys or not (is_time_title(keys[0]) or holds_dates(frame.iloc[:, 0])):
        return []
    dated = holds_dates(frame.iloc[:, 0])
    clocks = [k for k, key in enumerate(keys) if key == keys[0] or (dated and holds_dates(frame.iloc[:, k]))]
    regular = len(clocks) > 1 and clocks[1] > 1 and clocks == list(range(0, len(keys), clocks[1]))[: len(clocks)]
    if not regular or taken & set(clocks) or not clocks[1] <= max(taken, default=0) < clocks[-1] + clocks[1]:
        return []
    return clocks if all(2 * frame.iloc[:, k].nunique() > frame.iloc[:, k].count() for k in clocks) else []


def _by_tag(frame: "pd.DataFrame", names: Names, chosen: dict[str, Any], source: str) -> Layout | None:
    """None unless a column names the signal that each row is of."""
    header, keys = list(frame.columns), [key_of(split_unit(title)[0]) for title in frame.columns]
    wanted = {name: chosen.get(name, name) for name in names if chosen.get(name, name) is not None}
    places = {name: find_column(header, title, name, source) for name, title in wanted.items()}
    valued = [k for k, key in enumerate(keys) if _VALUE.fullmatch(key)]
    if not wanted or any(place is not None and place not in valued for place in places.values()):
        return None
    wanted = {name: title if places[name] is None else name for name, title in wanted.items()}
    titled = [k for k, key in enumerate(keys) if key and _TAG.fullmatch(key)]
    worded = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and not holds_dates(frame.iloc[:, k])]
    tags = {k: frame.iloc[:, k].astype(object).factorize() for k in dict.fromkeys(titled + worded) if k not in valued}
    labels = {k: [str(tag).removesuffix(".0") for tag in distinct] for k, (_, distinct) in tags.items()}
    holding = [k for k in tags if any(find_column(labels[k], t, n, source) is not None for n, t in wanted.items())]
    several = [k for k in titled if valued and len(labels[k]) > 1]
    if not holding + several or (not several and len(labels[holding[0]]) == 1 and None not in places.values()):
        return None
    column = (holding + several)[0]
    which = match_columns(
        labels[column], tuple(wanted), wanted, source, f"rows are of the tags (in {header[column]!r})"
    )

    clock = find_time(frame, chosen, {column, *valued}, source)
    numeric = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "iuf" and k not in (column, clock)]
    if clock is None or len(valued or numeric) != 1:
        raise ValueError(f"{source} has a row for each tag and time. Call two columns 'time' and 'value' with `names`.")
    found = {}
    for name, tag in which.items():
        rows = np.flatnonzero(tags[column][0] == tag)
        found[name] = _signal(frame, (valued or numeric)[0], rows)._replace(title=labels[column][tag])
        for k in (k for k, key in enumerate(keys) if _QUALITY.fullmatch(key)):
            if len(marks := frame.iloc[rows[~np.isnan(found[name].values)], k].unique().tolist()) > 1:
                listed = signals.listing(marks[:5])
                warn(f"{source}: all values of {name!r} were used, though their {header[k]!r} is {listed}.")
    return Layout(frame, clock, found, True)


def _signal(frame: "pd.DataFrame", place: int, rows: np.ndarray) -> Signal:
    column, title = frame.iloc[rows, place], frame.columns[place]
    unit = unit_of(frame, title)

    def where(row: int) -> str:
        return f"{place_of(frame, int(rows[row]))}, column {title!r}"

    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values, unit = _from_text(column, frame.attrs.get("missing", ()), unit, where)
    if len(infinite := np.flatnonzero(np.isinf(values))):
        warn(f"{where(infinite[0])}: the value is infinite, and is taken as missing.")
    values = np.where(np.isinf(values), np.nan, values)
    odd = np.isin(values, _USUAL_SENTINELS)
    if odd.any() and len(rest := values[~odd & ~np.isnan(values)]):
        value = values[row := int(np.argmax(odd))]
        if np.min(np.abs(rest - value)) > max(2 * np.ptp(rest), abs(value) / 2):
            warn(
                f"{where(row)}: {value:g} was used. If it stands for no value, read the log with `missing=[{value:g}]`."
            )
    return Signal(str(title), unit, rows, values)


def _from_text(column: "pd.Series", missing: list[str], unit: str, where: Any) -> tuple[np.ndarray, str]:
    """Switches, numbers that all have one unit after them, and numbers in a column that also holds text."""
    cells = np.array([str(cell).strip() for cell in column], np.dtypes.StringDType())
    rows = np.flatnonzero(~missing_cells(cells, missing) & column.notna().to_numpy())
    text = [str(_SWITCHES.get(cell.lower(), cell)) for cell in cells[rows].tolist()]
    if text and (first := _WITH_UNIT.fullmatch(text[0])) and all(cell.endswith(first[2]) for cell in text):
        text, unit = [cell.removesuffix(first[2]).strip() for cell in text], first[2]
    numbers = read_numbers(np.array(text, cells.dtype), None, lambda k: where(rows[k]))
    if numbers.doubtful is not None and "," in text[numbers.doubtful]:
        row = rows[numbers.doubtful]
        raise ValueError(f"{where(row)}: {cells[row]!r} may have a decimal mark or a thousands separator. Correct it.")
    values = np.full(len(cells), np.nan)
    values[rows] = numbers.readings[numbers.mark or "."]
    return np.where(np.isin(values, sentinels(missing)), np.nan, values), unit
