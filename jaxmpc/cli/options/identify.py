"""The arguments of `jaxmpc identify`."""

import argparse
from pathlib import Path
from typing import Any

from jaxmpc.cli.options.reading import add_reading_arguments


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("identify", help="find a model with dead times, and a controller, from logs alone")
    add, names = parser.add_argument, {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("logs", nargs="+", type=Path, metavar="LOG", help="step tests, or other logs in which the inputs move")
    add("--inputs", required=True, help="what the controller is to move", **names)
    add("--outputs", required=True, help="what it is to control", **names)
    add("--disturbances", default=[], help="what else acts on the outputs and is measured", **names)
    add("--dt", type=float, metavar="TIME", help="the sample time, in the log's unit, or seconds for dates (the log's)")
    add("--u0", nargs="+", type=float, metavar="VALUE", help="each input before the log began, if it began at rest")
    add("--validate", nargs="+", default=[], type=Path, metavar="LOG", help="logs to simulate only")
    add("--json", action="store_true", help="print the result as JSON, in place of the model")
    add_reading_arguments(parser)
    return parser
