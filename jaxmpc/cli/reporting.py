"""The report that `study` and `tune` write, with the searches that their flags ask for."""

import argparse
import contextlib
import hashlib
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmpc.cli.process import Process
from jaxmpc.loop.run import Run, RunWarning
from jaxmpc.plots.report.of_answers import answer_finding
from jaxmpc.plots.report.report import Report
from jaxmpc.studies.sobol import sobol_indices
from jaxmpc.studies.study import Study
from jaxmpc.studies.worst_case import worst_case


@contextlib.contextmanager
def failures_untold() -> Iterator[None]:
    """Failed runs are part of a command's result, and are told after it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* runs failed", RunWarning)
        yield


def finish_report(report: Report, path: Path, process: Process, arguments: argparse.Namespace) -> Path:
    """It is written even if a search fails or is interrupted."""
    report.origin = _origin(arguments)
    searches = [worst_case] * arguments.worst_case + [sobol_indices] * arguments.sobol
    try:
        for search in searches:
            for name, study in report.studies.items():
                with contextlib.redirect_stdout(sys.stderr):  # whatever the user's file prints must not spoil the JSON
                    report.add(name, answer := search(**_question(process, study, report)))
                if not arguments.json:
                    print(f"\n{answer_finding(name, answer)}", flush=True)
    finally:
        report.write(path)
    return path


def _question(process: Process, study: Study, report: Report) -> dict[str, Any]:
    experiment, objective, bounds = study.experiment, process.optional("objective"), process.optional("search_bounds")
    if objective is None and not np.any(study.first.output_weight):
        raise ValueError(f"A controller tracks no output, so {process.source} must define `objective`, for a run.")
    if bounds is None and not (bounds := _ranges(study.varied_params())):
        raise ValueError(f"The plants do not differ, so {process.source} must define `search_bounds`.")
    report.origin |= {
        "Objective of the searches": "the file's"
        if objective
        else "the integrated error, by each controller's weights",
        "Their bounds": "the file's"
        if process.optional("search_bounds")
        else "for each parameter, a uniform range with the mean and the spread that it has among the plants",
    }
    plants = experiment.plants
    mean = jax.tree.map(lambda a, many: np.mean(a, axis=0) if many else a, plants.params, plants.varying_params())
    loop = {"controller": experiment.controller, "model": plants.with_params(mean), "scenario": experiment.scenario}
    return loop | {"objective": objective or _weighted_error, "relative": 0.0, "bounds": bounds}


def _ranges(params: Mapping[str, np.ndarray]) -> dict[str, tuple[float, float]]:
    """A uniform distribution reaches √3 standard deviations. No range goes beyond the plants that were drawn."""
    reach = np.sqrt(3) * np.array([-1, 1])
    return {name: tuple(np.clip(v.mean() + reach * v.std(), v.min(), v.max()).tolist()) for name, v in params.items()}


def _weighted_error(run: Run) -> Array:
    return run.labels.dt * jnp.sum(run.output_weight / run.y_scale * jnp.abs(run.error))


def _origin(arguments: argparse.Namespace) -> dict[str, str]:
    """The command, less what only says where the results go, and a digest of each file that it read."""
    words, files = ["jaxmpc", arguments.command, arguments.process], [Path(arguments.process)]
    for action in arguments.parser._actions:
        value = getattr(arguments, action.dest, action.default)
        if action.option_strings and value != action.default and action.dest not in ("out", "json", "debug"):
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [action.option_strings[-1], *map(str, values)]
            files += [value] if isinstance(value, Path) else []
    digests = {f"SHA-256 of {f.name}": hashlib.sha256(f.read_bytes()).hexdigest() for f in files if f.is_file()}
    return {"Command": shlex.join(words), **digests}
