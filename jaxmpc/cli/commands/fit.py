"""`jaxmpc fit`: estimate a process's parameters from logs."""

import argparse
import contextlib
import sys
from collections.abc import Mapping
from typing import Any

from jaxmpc.cli.fit_files import without_concerns, write_fit
from jaxmpc.cli.options.reading import read_logs
from jaxmpc.cli.output import output_folder
from jaxmpc.cli.process import Process
from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.identification.fit import fit


def run(arguments: argparse.Namespace) -> None:
    with contextlib.redirect_stdout(sys.stderr):  # whatever the user's file prints must not spoil the JSON
        process = Process(arguments.process)
        options = _options(process, arguments)
        logs, others = read_logs(arguments.logs, arguments), read_logs(arguments.validate, arguments)
        fitted = _filter(process) if arguments.filter else process.model
        result = without_concerns(lambda: fit(fitted, logs, **options))
        validations = [result.validate(log) for log in (*result.logs, *others)]
        print(*(one.log.report() for one in validations), sep="\n")
        folder = output_folder(arguments.out, f"{process.name}-fit")
        files, text = write_fit(result, validations, folder, {"process": process.name})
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
