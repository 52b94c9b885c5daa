"""The arguments of `jaxmpc fit`."""

import argparse
from pathlib import Path
from typing import Any

from jaxmpc.cli.arguments import add_process_argument
from jaxmpc.cli.options.reading import add_reading_arguments


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("fit", help="fit a model's parameters to logs")
    add_process_argument(parser)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="tables of text, workbooks, Parquet or .mat")
    parser.add_argument("--validate", nargs="+", default=[], type=Path, metavar="LOG", help="logs to simulate only")
    parser.add_argument("--params", nargs="+", metavar="NAME", help="the parameters to fit (the file's choice, or all)")
    parser.add_argument("--fit-x0", action="store_const", const=True, help="fit each log's initial state too")
    parser.add_argument("--filter", action="store_true", help="fit the controller's filter and its noise")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, in place of the table")
    add_reading_arguments(parser)
    return parser
