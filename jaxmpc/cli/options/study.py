"""The arguments of `jaxmpc study`."""

import argparse
from typing import Any

from jaxmpc.cli.arguments import add_process_argument, add_search_arguments, add_stored_arguments, count

PLANTS = 10_000


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("study", help="Monte Carlo study of controllers on wrong plants")
    add_process_argument(parser)
    parser.add_argument("-n", "--plants", type=count, metavar="N", help=f"how many plants ({PLANTS:,})")
    parser.add_argument("--seed", type=int, help="of the plants and the noise (0, and the scenario's own key)")
    add_stored_arguments(parser)
    parser.add_argument("--controller", metavar="NAME", help="which of the `controllers` --tuning is for (the last)")
    add_search_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON, in place of the table")
    return parser
