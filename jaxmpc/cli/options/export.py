"""The arguments of `jaxmpc export`."""

import argparse
from typing import Any

from jaxmpc.cli.arguments import add_process_argument, add_stored_arguments


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("export", help="write a controller as plain C, with a self-test")
    add_process_argument(parser)
    parser.add_argument("--controller", metavar="NAME", help="which of the file's `controllers` (the last)")
    parser.add_argument("--name", help="of the C files and functions (that of the process)")
    parser.add_argument("--precision", choices=["double", "single"], default="double", help="single is C's float")
    parser.add_argument("--preview", action="store_true", help="take setpoints and disturbances over the horizon")
    adjustable = "the settings that can be changed at run time (the planner's limits, weights and gains)"
    parser.add_argument("--adjustable", nargs="*", metavar="NAME", help=adjustable)
    add_stored_arguments(parser)
    return parser
