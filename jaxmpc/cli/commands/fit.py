"""`jaxmpc fit`: estimate a process's parameters from logs."""

import argparse
import contextlib
import json
import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

from jaxmpc.cli.options.reading import read_logs
from jaxmpc.cli.output import output_folder, write_csv, write_figure
from jaxmpc.cli.process import Process
from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.identification.fit import fit
from jaxmpc.identification.result import Fit, Validation


def run(arguments: argparse.Namespace) -> None:
    with contextlib.redirect_stdout(sys.stderr):  # whatever the user's file prints must not spoil the JSON
        process = Process(arguments.process)
        options = _options(process, arguments)
        logs, others = read_logs(arguments.logs, arguments), read_logs(arguments.validate, arguments)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(_filter(process) if arguments.filter else process.model, logs, **options)
        for warning in caught:
            if str(warning.message) not in result.concerns():  # those are printed below
                warnings.warn(warning.message, stacklevel=1)
        validations = [result.validate(log) for log in (*result.logs, *others)]
        print(*(one.log.report() for one in validations), sep="\n")
        folder = output_folder(arguments.out, f"{process.name}-fit")
        files = [write_csv(result.summary().reset_index(), folder / "fit.csv"), folder / "fit.json"]
        files.append(write_figure(result.plot(*(one.log for one in validations[len(logs) :])), folder / "fit.png"))
        described = _finite(_describe(result, validations) | {"process": process.name, "files": list(map(str, files))})
        text = json.dumps(described, indent=2, allow_nan=False)
        files[1].write_text(text + "\n", encoding="utf-8")
    if arguments.json:
        print(text)
    else:
        print(result, *validations[len(logs) :], f"\nWrote {files[0]}, {files[1]} and {files[2]}", sep="\n")


def _options(process: Process, arguments: argparse.Namespace) -> dict[str, Any]:
    options = process.optional("fit_options", {})
    if not isinstance(options, Mapping):
        raise ValueError(f"`fit_options` in {process.source} must be a dict of keyword arguments for jm.fit.")
    given = {name: getattr(arguments, name) for name in ("params", "fit_x0", "time_unit")}
    columns = {**(options.get("columns") or {}), **dict(arguments.columns)}
    return {**options, **{name: value for name, value in given.items() if value is not None}, "columns": columns}


def _filter(process: Process) -> AbstractEstimator:
    return next(iter(process.controllers.values())).estimator


def _describe(result: Fit, validations: list[Validation]) -> dict[str, Any]:
    return {
        "format": 1,
        "values": result.values,
        "standard_errors": result.standard_errors,
        "covariance": result.covariance.tolist(),
        "unidentifiable": result.unidentifiable,
        "converged": result.converged,
        "log_likelihood": result.log_likelihood,
        "simulation": [{"log": one.log.name, "fitted": one.log in result.logs, "rms": one.rms} for one in validations],
        "report": result.report(),
    }


def _finite(value: Any) -> Any:
    """JSON has only null for what is not finite."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
