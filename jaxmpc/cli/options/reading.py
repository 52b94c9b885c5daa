"""The flags of every command that reads logs."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import jaxmpc
from jaxmpc.cli.arguments import count

if TYPE_CHECKING:
    import pandas as pd

_OF_READ_LOG = (
    "names",
    "header",
    "sheet",
    "timezone",
    "encoding",
    "separator",
    "decimal",
    "dayfirst",
    "missing",
    "text",
)
READING = ("columns", "time_unit", *_OF_READ_LOG)
_SEPARATORS = {"\\t": "\t", "tab": "\t", "space": " "}


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """`columns`, a list of pairs, and `time_unit` are for aligning. `read_logs` takes care of the rest."""
    add = parser.add_argument_group("reading the logs").add_argument
    add(
        "--columns", nargs="+", action="extend", default=[], type=_pair, metavar="SIGNAL=COLUMN", help="time=COLUMN too"
    )
    add("--time-unit", metavar="UNIT", help="of a time column of numbers: ms, s, min, h or d")
    add("--names", nargs="+", metavar="NAME", help="of the columns, in order, in place of a header")
    add("--header", type=count, metavar="LINE", help="the line that has the names")
    add("--no-header", dest="header", action="store_const", const=False, help="call the columns 'column 1' and so on")
    add("--sheet", metavar="NAME", help="of a workbook, or a variable of a MATLAB file")
    add("--timezone", metavar="ZONE", help="of timestamps that state none, such as Europe/Berlin")
    add("--encoding", help="such as cp1251")
    add("--separator", type=lambda text: _SEPARATORS.get(text, text), metavar="CHARACTER", help="such as ';' or '\\t'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--missing", action="append", metavar="CELL", help="a cell that stands for no value")
    add("--text", action="append", metavar="COLUMN", help="a column not to read as numbers")


def read_logs(paths: Iterable[Path], arguments: argparse.Namespace) -> list["pd.DataFrame"]:
    """Each file, read as the flags say."""
    given = {name: getattr(arguments, name) for name in _OF_READ_LOG if getattr(arguments, name) is not None}
    return [jaxmpc.read_log(path, **given) for path in paths]


def _pair(text: str) -> tuple[str, str | None]:
    signal, equals, column = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form SIGNAL=COLUMN")
    return signal.strip(), column or None
