"""`jaxmpc study`: compare controllers on one population of wrong plants."""

import argparse
import contextlib
import json
import sys
from collections.abc import Mapping

import jax

from jaxmpc.cli.options.study import PLANTS
from jaxmpc.cli.output import output_folder, write_csv, write_figure
from jaxmpc.cli.process import Process
from jaxmpc.plots import plot_studies
from jaxmpc.studies.monte_carlo import monte_carlo
from jaxmpc.studies.summary import Summary


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    with contextlib.redirect_stdout(sys.stderr):  # whatever the user's file prints must not spoil the JSON
        process = Process(arguments.process)
        controllers, scenario = process.controllers, process.scenario
        plants = process.plants(arguments.seed or 0, arguments.plants, process.optional("study_size", PLANTS))
        folder = output_folder(arguments.out, process.name)
        key = None if arguments.seed is None else jax.random.key(arguments.seed)
        options = {
            "key": key,
            "metrics": process.optional("metrics"),
            "keep_runs": process.optional("keep_runs", False),
        }
        studies = {name: monte_carlo(each, plants, scenario, **options) for name, each in controllers.items()}

    summaries = {name: study.summary() for name, study in studies.items()}
    if not arguments.json:  # at once, as the files take a few seconds more
        runs = next(iter(summaries.values())).runs
        print(f"{process.name}: {runs:,} plants, {scenario.steps} samples each\n\n{comparison(summaries)}", flush=True)
    table = pd.concat({name: study.to_pandas() for name, study in studies.items()}, names=["controller"])
    files = [write_csv(table.reset_index(), folder / "runs.csv")]
    files.append(write_figure(plot_studies(studies), folder / "study.png"))
    if arguments.json:
        described = {name: summary.to_dict() for name, summary in summaries.items()}
        report = {"format": 1, "process": process.name, "controllers": described, "files": [str(f) for f in files]}
        print(json.dumps(report, indent=2, allow_nan=False))
    else:
        print(f"\nWrote {files[0]} and {files[1]}")


def comparison(summaries: Mapping[str, Summary]) -> str:
    """A column for each controller."""
    import pandas as pd

    def cells(table: pd.DataFrame, pattern: str) -> pd.Series:
        return pd.Series({name: pattern.format(**row) for name, row in table.to_dict("index").items()})  # pyright: ignore

    def block(title: str, field: str, pattern: str) -> pd.DataFrame:
        rows = pd.DataFrame({name: cells(getattr(summary, field), pattern) for name, summary in summaries.items()})
        return pd.concat([pd.DataFrame("", [title], rows.columns), rows.rename(index="  {}".format).fillna("–")])

    quantiles = block("median (95th percentile)", "quantiles", "{50%:.3g} ({95%:.3g})")
    rates = block("rate (95 % interval)", "rates", "{rate:.2%} ({low:.2%}–{high:.2%})")
    return pd.concat([quantiles, rates]).to_string(col_space=24)
