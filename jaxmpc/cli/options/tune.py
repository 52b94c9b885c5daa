"""The arguments of `jaxmpc tune`."""

import argparse
from typing import Any

from jaxmpc.cli.arguments import add_process_argument, add_search_arguments, add_stored_arguments, count

PLANTS = 512


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("tune", help="tune a controller by gradient on wrong plants")
    add_process_argument(parser)
    parser.add_argument("--controller", metavar="NAME", help="which of the file's `controllers` (the last)")
    parser.add_argument("--tunables", nargs="+", metavar="NAME[:FORM]", help="such as process_cov:diagonal move_weight")
    parser.add_argument("--aggregate", choices=["mean", "cvar", "soft_worst"], default="mean", help="over the plants")
    parser.add_argument("-n", "--plants", type=count, metavar="N", help=f"how many, a quarter held back ({PLANTS})")
    parser.add_argument("--steps", type=count, default=100, metavar="N", help="the most steps to take (100)")
    parser.add_argument("--seed", type=int, default=0, help="of the plants (0)")
    parser.add_argument("--sensitivity", action="store_true", help="also tell what moves each metric most")
    add_stored_arguments(parser)
    add_search_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser
