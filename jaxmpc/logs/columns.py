"""Which of a table's columns each signal is."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxmpc.models import signals
from jaxmpc.models.signals import Names

# From a signal's name, or "time", to its column, to several names that the column may have, or to None for no column.
Columns: TypeAlias = Mapping[str, str | Sequence[str] | None]

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def key_of(name: Any) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def split_unit(name: Any) -> tuple[str, str]:
    """("Time", "sec") from "Time (sec)"."""
    name = unicodedata.normalize("NFKC", str(name))
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit else (name, "")


def by_signal(columns: Columns | None, names: Names) -> dict[str, Any]:
    """A checked map. One from columns to signals, as `DataFrame.rename` takes, is turned round."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(f"`columns` must be a dict from signals to columns, such as {{'T': 'TI-101'}}: {columns!r}.")
    if not set(columns) <= set(names) and all(isinstance(v, str) and v in names for v in columns.values()):
        return {str(signal): column for column, signal in columns.items()}
    signals.positions(columns, names, "columns")
    return dict(columns)


def find_column(header: Sequence[Any], wanted: Any, signal: str, source: str) -> int | None:
    """The column of that name: exactly, or but for case and spaces, or but for a unit, or else as in "column 3"."""
    forms = [list(map(form, header)) for form in (str, key_of, lambda title: key_of(split_unit(title)[0]))]
    for name in _options(wanted):
        for titles, key in zip(forms, (str(name), key_of(name), key_of(name)), strict=True):
            found = [k for k, title in enumerate(titles) if title == key]
            if len(found) > 1:
                both = " and ".join(f"{k + 1} ({header[k]!r})" for k in found)
                raise ValueError(
                    f"{source}: columns {both} could each be {name!r}. "
                    f"Choose one by its number, as in `columns={{{signal!r}: 'column {found[0] + 1}'}}`."
                )
            if found:
                return found[0]
        if (number := re.fullmatch(r"column(\d+)", key_of(name))) and 0 < int(number[1]) <= len(header):
            return int(number[1]) - 1
    return None


def match_columns(
    header: Sequence[Any], names: Names, chosen: dict[str, Any], source: str, kind: str = "header has"
) -> dict[str, int]:
    """The position of each signal that has a column."""
    places = {}
    for name in names:
        wanted = chosen.get(name, name)
        place = None if wanted is None else find_column(header, wanted, name, source)
        if place is not None:
            places[name] = place
        elif wanted is not None:
            called = "" if wanted == name else f" called {' or '.join(map(repr, _options(wanted)))}"
            raise ValueError(
                f"{source} has no column{called} for {name!r}; its {kind} {signals.listing(header[:60])}. "
                f"Say which it is, as in `columns={{{name!r}: 'its title'}}`, "
                f"or give `columns={{{name!r}: None}}` if it was not logged."
            )
    for name, place in places.items():
        sharing = [other for other in places if places[other] == place]
        if len(sharing) > 1 and name not in chosen:
            raise ValueError(f"{source}: column {header[place]!r} fits {signals.listing(sharing)}. Use `columns`.")
    return places


def _options(wanted: Any) -> Sequence[Any]:
    return wanted if isinstance(wanted, list | tuple) else [wanted]
