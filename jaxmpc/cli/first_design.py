"""A cautious first controller and a scenario for an identified model, by rules of thumb that `tune` can improve on."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmpc.identification.step_tests.result import Identified

_LONGEST_HORIZON, _MOST_REGISTERS = 120, 60  # past which a longer sample time is chosen


class Design(NamedTuple):
    """Arrays have an element for each input or each output, in engineering units."""

    dt: float
    horizon: int
    moves: tuple[int, ...]
    move_weight: np.ndarray
    u_min: np.ndarray
    u_max: np.ndarray
    disturbed_inputs: dict[str, float]  # with the variance of each one's steps
    disturbed_outputs: dict[str, float]
    measurement_cov: np.ndarray
    noise: np.ndarray
    setpoint: np.ndarray
    load: dict[str, float]


def first_design(fit: Identified, keep_dt: bool) -> Design:
    """The loop is made about as fast as the dead time and the short lags allow, and at most five times the process."""
    model, inputs = fit.model, len(fit.model.inputs)
    u_scale, y_scale, u0 = (np.asarray(vector, float) for vector in (model.u_scale, model.y_scale, model.u0))
    gain, lag, damping, lead, delay = (
        fit.table(name)[:, :inputs] for name in ("gain", "time_constant", "damping", "lead", "delay")
    )
    if not gain.any():
        raise ValueError("None of `inputs` shows an effect on `outputs`, so there is no controller to design.")
    integrating = fit.arguments.get("integrating", np.zeros(fit.table("gain").shape, bool))[:, :inputs]
    gain = gain * u_scale / y_scale[:, None]
    short = np.where(damping > 0, lag / np.maximum(2 * damping - 1, 1), lag * integrating)
    slow = np.where(damping > 0, lag * np.maximum(2 * damping, 3 - damping), lag * ~integrating)
    hindrance = delay + short + np.maximum(-lead, 0)
    duration = max(map(len, fit.logs)) * model.dt
    reach = np.abs(gain) * np.where(integrating, duration / 10, 1 / np.maximum(1, 4 * slow / duration))
    main = (reach > 0) & (reach >= 0.5 * np.max(reach, axis=1, keepdims=True))

    # The horizon shows each output's answer to the quickest of its main inputs, and passes every dead time.
    answer = np.where(integrating, np.maximum(6 * hindrance, duration / 15), hindrance + 1.5 * slow)
    ahead = max(np.max(np.min(np.where(main, answer, np.inf), axis=1)[main.any(axis=1)]), 1.2 * np.max(delay))
    stored = np.sum(np.max(fit.arguments["max_delay"], axis=0))
    least = 0 if keep_dt else max(ahead / _LONGEST_HORIZON, stored / _MOST_REGISTERS)
    multiples = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    dt = next(multiple * model.dt for multiple in multiples if multiple * model.dt >= least)
    horizon = min(max(math.ceil(ahead / dt) + 5, 15), math.ceil(np.max(delay) / dt) + 2 * _LONGEST_HORIZON)

    # A weight w on the moves of an input whose step has raised the output by r after L samples gives a bandwidth 1/L.
    aim = np.maximum(hindrance + 2 * dt, np.where(integrating, ahead / 10, slow / 5))
    weights = np.abs(gain) * aim / dt * np.where(integrating, aim, aim / (slow + aim))
    leading = np.argmax(np.where(main.any(axis=0), main, True) * reach, axis=0)
    move_weight = np.where(gain.any(axis=0), weights[leading, range(inputs)], 1)

    noise = np.array([one.errors()[0] for one in fit.by_output])
    size = max(np.max(np.where(gain.any(axis=1), noise / y_scale, 0)), 0.002)
    on_inputs, on_outputs = _disturbed(gain, integrating, reach)
    steps_of_outputs = size * y_scale * dt / np.max(np.where(main, aim, 2 * dt), axis=1)

    seen = np.vstack([u0, *(log.u for log in fit.logs)])
    room = 0.5 * u_scale * integrating.any(axis=0)  # a level must be able to fall as well as rise
    u_min, u_max = np.minimum(seen.min(axis=0), u0 - room), np.maximum(seen.max(axis=0), u0 + room)
    step = 0.4 * np.where(u_max - u0 >= u0 - u_min, u_max - u0, u_min - u0) / u_scale
    rates, pushed = gain * integrating, int(np.argmax(reach.max(axis=0)))
    balanced = step - np.linalg.pinv(rates) @ rates @ step
    change = np.where(integrating.any(axis=1), 0.2, gain @ balanced)
    return Design(
        dt=dt,
        horizon=horizon,
        moves=(first := max(horizon // 20, 1), second := max(horizon // 6, 2), horizon - first - second),
        move_weight=move_weight,
        u_min=u_min,
        u_max=u_max,
        disturbed_inputs={model.inputs[j]: (size * u_scale[j] / move_weight[j]) ** 2 for j in on_inputs},
        disturbed_outputs={model.outputs[i]: steps_of_outputs[i] ** 2 for i in on_outputs},
        measurement_cov=(size * y_scale) ** 2,
        noise=noise,
        setpoint=np.asarray(model.y0) + change * y_scale,
        load={model.inputs[pushed]: step[pushed] * u_scale[pushed] / 4},
    )


def _disturbed(gain: np.ndarray, integrating: np.ndarray, reach: np.ndarray) -> tuple[list[int], list[int]]:
    """One lasting disturbance an output, which the sensors can tell apart. Inputs first, as loads act there."""
    integrates = integrating.any(axis=1, keepdims=True)
    lasting = np.where(integrates, gain * integrating, gain)
    lasting = lasting / np.maximum(np.max(np.abs(lasting), axis=1, keepdims=True), 1e-300)
    columns, inputs = np.hstack([lasting, np.eye(len(gain)) * ~integrates]), gain.shape[1]
    chosen: list[int] = []
    for k in [*np.argsort(-reach.max(axis=0)).tolist(), *range(inputs, columns.shape[1])]:
        if np.linalg.matrix_rank(columns[:, [*chosen, k]], tol=0.1) > len(chosen):
            chosen.append(k)
    return sorted(k for k in chosen if k < inputs), sorted(k - inputs for k in chosen if k >= inputs)
