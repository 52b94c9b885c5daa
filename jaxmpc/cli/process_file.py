"""The text of a process file for an identified model. What came from a log is written only through `repr`."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmpc.cli.first_design import Design
from jaxmpc.identification.step_tests.result import Identified

_TEMPLATE = '''\
"""Written by `jaxmpc identify`, for `jaxmpc study` and `jaxmpc tune`. It is yours to edit."""

import numpy as np

import jaxmpc as jm

{concerns}# Each matrix has a row for each output and a column for each input{disturbances}.
model = jm.LinearModel.from_channels(
{model}
)

design = jm.augment(model, {disturbed})  # lasting disturbances, which remove any offset
controller = jm.Controller(
    jm.SteadyStateKalmanFilter(design, process_cov={process_cov}, measurement_cov={measurement_cov}),
    jm.LinearMPC(
        design,
        horizon={horizon},
        moves={moves},
        move_weight={move_weight},
        u_min={u_min},  # {limits}
        u_max={u_max},
    ),
)

# A change of setpoint, and halfway a load that the controller is not told of.
scenario = jm.Scenario(
    {steps},
    setpoint={setpoint},
    input_disturbance={{{loaded!r}: {load} * (np.arange({steps}) >= {half})}},
    measurement_noise={noise},
)
study_size = 1000


def plants(key, n):
    """Each number is wrong by up to 20 %. With `--fit fit.json` the plants have the fit's own uncertainty."""
    return jm.perturb(model, key, n, 0.2, only={varied}, distribution="uniform")
'''


def process_file(fit: Identified, design: Design) -> str:
    model, arguments = fit.model, fit.arguments | {"dt": design.dt}
    sizes = {"u0": model.u_scale, "y0": model.y_scale, "d0": model.d_scale}
    written = {
        name: _literal(value) for name, value in arguments.items() if len(np.atleast_1d(value)) and name != "units"
    }
    written |= {name: _near(arguments[name], size) for name, size in sizes.items() if name in arguments}
    written |= {"dt": _literal(design.dt, 12)} | ({"units": _literal(arguments["units"])} if arguments["units"] else {})
    disturbed = {"inputs": design.disturbed_inputs, "outputs": design.disturbed_outputs}
    # Text in a comment cannot end it, once it has no character that is not printable.
    concerns = ["".join(c if c.isprintable() else " " for c in concern) for concern in fit.concerns()]
    lines = [line for concern in concerns for line in textwrap.wrap(f"Warning: {concern}", 116)]
    (loaded, load), half = next(iter(design.load.items())), 3 * design.horizon
    widened = "integrating" in arguments
    return _TEMPLATE.format(
        concerns="".join(f"# {line}\n" for line in lines) + "\n" * bool(lines),
        disturbances=", then each disturbance" * bool(model.disturbances),
        model="\n".join(f"    {name}={text}," for name, text in written.items()),
        disturbed=", ".join(f"{place}={list(names)!r}" for place, names in disturbed.items() if names),
        process_cov=_literal([variance for names in disturbed.values() for variance in names.values()], 2),
        measurement_cov=_literal(design.measurement_cov, 2),
        horizon=design.horizon,
        moves=design.moves,
        move_weight=_literal(design.move_weight, 2),
        u_min=_near(design.u_min, model.u_scale),
        u_max=_near(design.u_max, model.u_scale),
        limits=f"the range in the logs{', with room about the balance' * widened}: put in your actuators' limits",
        steps=2 * half,
        setpoint=_near(design.setpoint, model.y_scale),
        loaded=loaded,
        load=_literal(load, 2),
        half=half,
        noise=_literal(design.noise, 2),
        varied=[name for name in arguments if name in model.params],
    )


def _literal(value: Any, digits: int = 4) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{str(name)!r}: {_literal(entry, digits)}" for name, entry in value.items()) + "}"
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, list | tuple) or np.ndim(value):
        return "[" + ", ".join(_literal(entry, digits) for entry in value) + "]"
    if isinstance(value, bool | np.bool_):
        return repr(bool(value))
    return f"{float(f'{value:.{digits}g}'):.12g}"


def _near(values: Any, scales: Any) -> str:
    """Levels, each to a ten-thousandth of its signal's scale, however far from zero it lies."""
    pairs = zip(np.asarray(values).tolist(), np.asarray(scales).tolist(), strict=True)
    return _literal([round(value, 4 - math.floor(math.log10(scale)) - 1) + 0.0 for value, scale in pairs], 12)
