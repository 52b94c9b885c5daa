"""`jaxmpc identify`: from logs alone to a model, and to a process file with a controller for it."""

import argparse
import shlex
import sys
from typing import Any

import numpy as np

from jaxmpc.cli.first_design import first_design
from jaxmpc.cli.fit_files import without_concerns, write_fit
from jaxmpc.cli.options.reading import read_logs
from jaxmpc.cli.output import output_folder
from jaxmpc.cli.process_file import process_file
from jaxmpc.identification.step_tests.identify import identify


def run(arguments: argparse.Namespace) -> None:
    if arguments.u0 is not None and len(arguments.u0) not in (1, len(arguments.inputs)):
        raise ValueError("`u0` needs one value, or one for each of `inputs`.")
    logs, others = read_logs(arguments.logs, arguments), read_logs(arguments.validate, arguments)
    options = {name: getattr(arguments, name) for name in ("inputs", "outputs", "disturbances", "dt", "time_unit")}
    options |= {"u0": arguments.u0 and np.squeeze(arguments.u0), "columns": dict(arguments.columns)}
    result: Any = without_concerns(lambda: identify(logs, **options))
    validations = [result.validate(log) for log in (*result.logs, *others)]
    print(*(one.log.report() for one in validations), sep="\n", file=sys.stderr)
    if not arguments.json:
        print(result, *validations[len(logs) :], sep="\n", flush=True)

    design, model = first_design(result, keep_dt=arguments.dt is not None), result.model
    folder = output_folder(arguments.out, f"{arguments.logs[0].stem}-model")
    process = folder / "process.py"
    text = process_file(result, design)
    if process.exists() and process.read_bytes() != text.encode():  # it may hold someone's edits
        kept = next(path for k in range(1, 10**6) if not (path := folder / f"process-{k}.py").exists())
        print(f"jaxmpc: the earlier {process} is kept as {process.rename(kept)}", file=sys.stderr)
    process.write_bytes(text.encode())
    more = {
        "signals": {group: getattr(model, group) for group in ("inputs", "outputs", "disturbances")},
        "operating_point": {name: np.asarray(getattr(model, name)).tolist() for name in ("u0", "y0", "d0")},
        "dt": model.dt,
        "time_unit": result.logs[0].time_unit,
    }
    files, described = write_fit(result, validations, folder, more, [process])
    if arguments.json:
        print(described)
        return
    print(f"\nWrote {', '.join(file.name for file in files)} to {folder}")
    if design.dt != model.dt:
        print(f"The controller in it acts every {design.dt:g}, which is often enough; --dt chooses another time.")
    print(f"Check its limits, then: jaxmpc tune {shlex.quote(str(process))}")
