"""The arguments of `jaxmpc study`."""

import argparse
from typing import Any

from jaxmpc.cli.arguments import add_process_argument, add_search_arguments, count

PLANTS = 10_000


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("study", help="Monte Carlo study of controllers on wrong plants")
    add_process_argument(parser)
    parser.add_argument("-n", "--plants", type=count, metavar="N", help=f"how many plants ({PLANTS:,})")
    parser.add_argument("--seed", type=int, help="of the plants and the noise (0, and the scenario's own key)")
    add_search_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON, in place of the table")
    return parser
