"""The arguments of `jaxmpc fit`."""

import argparse
from pathlib import Path
from typing import Any

from jaxmpc.cli.arguments import add_process_argument


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("fit", help="fit a model's parameters to logs")
    add_process_argument(parser)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="CSV or TSV files")
    parser.add_argument("--validate", nargs="+", default=[], type=Path, metavar="LOG", help="logs to simulate only")
    parser.add_argument("--params", nargs="+", metavar="NAME", help="the parameters to fit (the file's choice, or all)")
    parser.add_argument("--fit-x0", action="store_const", const=True, help="fit each log's initial state too")
    parser.add_argument("--filter", action="store_true", help="fit the controller's filter and its noise")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, in place of the table")
    reading = parser.add_argument_group("reading the logs")
    reading.add_argument(
        "--columns", nargs="+", action="extend", default=[], type=_pair, metavar="SIGNAL=COLUMN", help="time=COLUMN too"
    )
    reading.add_argument("--time-unit", metavar="UNIT", help="of a time column of numbers: ms, s, min, h or d")
    reading.add_argument("--encoding", help="such as cp1251")
    reading.add_argument("--separator", metavar="CHARACTER")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    reading.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    reading.add_argument("--missing", action="append", metavar="CELL", help="a cell that stands for no value")
    reading.add_argument("--text", action="append", metavar="COLUMN", help="a column not to read as numbers")
    return parser


def _pair(text: str) -> tuple[str, str | None]:
    signal, equals, column = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form SIGNAL=COLUMN")
    return signal.strip(), column or None
