"""The arguments of `jaxmpc reproduce`."""

import argparse
import pkgutil
from typing import Any

from jaxmpc.examples import papers


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("reproduce", help="run a paper's experiments and draw its figures")
    parser.add_argument("paper", choices=[m.name.replace("_", "-") for m in pkgutil.iter_modules(papers.__path__)])
    return parser
