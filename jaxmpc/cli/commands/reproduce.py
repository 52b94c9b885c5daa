"""`jaxmpc reproduce`: run a paper's experiments and draw its figures."""

import argparse
import importlib

from jaxmpc.cli.output import output_folder, write_figure
from jaxmpc.examples import papers


def run(arguments: argparse.Namespace) -> None:
    folder = output_folder(arguments.out, arguments.paper)
    report, figures = importlib.import_module(f"{papers.__name__}.{arguments.paper.replace('-', '_')}").reproduce()
    print(report)
    files = [write_figure(figure, folder / f"{name}.png") for name, figure in figures.items()]
    print(f"\nWrote {', '.join(file.name for file in files)} to {folder}")
