"""Arguments that several commands take."""

import argparse
import pkgutil
from pathlib import Path

from jaxmpc import examples


def example_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(examples.__path__) if not module.ispkg]


def add_process_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("process", help=f"a Python file, or an example: {', '.join(example_names())}")


def add_stored_arguments(parser: argparse.ArgumentParser) -> None:
    fit = "a fit.json: its values for the model, its uncertainty for the plants"
    parser.add_argument("--fit", type=Path, metavar="FILE", help=fit)
    parser.add_argument("--tuning", type=Path, metavar="FILE", help="a tuning.json, for the chosen controller")


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    """Each compiles the loop once more for every controller."""
    parser.add_argument("--worst-case", action="store_true", help="also search for the worst plant, for the report")
    parser.add_argument("--sobol", action="store_true", help="also find the parameters' Sobol indices, for the report")


def count(text: str) -> int:
    """An argument type."""
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
