"""An exothermic fed-batch reactor, A + B → C: make as much C as the temperature limits allow.

The equations and parameters are this project's own, in the spirit of Subramanian, Lucia & Engell 2015.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import jaxmpc as jm

params = {"k": 1.205, "dH": -355.0}  # L/(mol h) and kJ/mol
UNCERTAINTY = 0.15
CHARGE, FEED = 3.5, 3.0  # L of A's solution at the start, and mol/L of B in the feed


def dynamics(x: Float[Array, "5"], u: Float[Array, "2"], d: Array, p: dict[str, Array]) -> list[Array]:
    (volume, c_a, c_b, temperature, jacket), (feed, cooling) = x, u
    rate, dilution = p["k"] * c_a * c_b, feed / volume
    exchange = 1700 * (jnp.pi * 0.092**2 + 0.002 / 0.092 * volume) * (temperature - jacket)
    return [
        feed,
        -dilution * c_a - rate,
        dilution * (FEED - c_b) - rate,
        dilution * (300 - temperature) - (exchange / volume + p["dH"] * rate) * (1 / 4.2),
        (cooling + exchange) * (1 / (4.2 * 2.22)),
    ]


def output(x: Float[Array, "5"], d: Array, p: dict[str, Array]) -> list[Array]:
    return [x[0], x[3], x[4], product(x)]


def product(x: Float[Array, "5"]) -> Float[Array, ""]:
    """The moles of C made so far: the B that was fed onto the charge, less the B that is left.

    A balance on A would need the charge's concentration, which is not known.
    """
    return FEED * (x[0] - CHARGE) - x[2] * x[0]


def stage_cost(x: Float[Array, "5"], u: Array, d: Array, p: dict[str, Array]) -> Float[Array, ""]:
    """The change in A from its nominal 7 mol, which is minus the product but for a constant."""
    return x[1] * x[0] - 7


def terminal_cost(x: Float[Array, "5"], d: Array, p: dict[str, Array]) -> Float[Array, ""]:
    return x[1] * x[0] - 7


def reactor(substeps: int) -> jm.Model:
    return jm.Model(
        dynamics,
        output,
        dt=0.05,
        params=params,
        states=("V", "cA", "cB", "T", "TJ"),
        inputs=("F", "Q"),
        outputs=("V", "T", "TJ", "nC"),
        unmeasured_outputs=("nC",),
        x0=(CHARGE, 2.0, 0.0, 325.0, 325.0),
        substeps=substeps,
        units={"time": "h", "V": "L", "cA": "mol/L", "cB": "mol/L", "T": "K", "TJ": "K", "nC": "mol"}
        | {"F": "L/h", "Q": "kJ/h"},
    )


model = reactor(substeps=4)

problem: dict[str, Any] = {
    "horizon": 5,
    "stage_cost": stage_cost,
    "terminal_cost": terminal_cost,
    "move_weight": {"F": 1e-2, "Q": 3e-5},
    "u_min": {"F": 0.0, "Q": -9000.0},
    "u_max": {"F": 32.4, "Q": 0.0},
    "x_min": {"T": 322.0},
    "x_max": {"T": 326.0, "V": 7.0},
    "violation_price": 1e4,
}
ranges = dict.fromkeys(params, UNCERTAINTY)
nominal = jm.NonlinearMPC(model, **problem)
multi_stage = jm.MultiStageMPC(model, branches=jm.make_branches(model, ranges, relative=True), **problem)

# Poor thermometers. At 0.2 K the margin that the plain tree keeps for the parameters covers the estimate's error too.
noise = {"V": 0.01, "T": 1.0, "TJ": 1.0}


def filter_on(model: jm.Model) -> jm.UKF:
    return jm.UKF(
        model,
        measurement_cov={name: deviation**2 for name, deviation in noise.items()},
        initial_cov={"V": 0.01**2, "cA": 0.1**2, "cB": 0.01**2, "T": 0.5**2, "TJ": 0.5**2},
        # The filter runs on the nominal parameters, and this noise stands for what the true ones add.
        state_cov={"V": 0.001**2, "cA": 0.01**2, "cB": 0.01**2, "T": 0.4**2, "TJ": 0.1**2},
    )


ukf = filter_on(model)
# The corners bound the heat of reaction, so the study's trees do without the rest of the grid. To spare the sigma
# points they also take half the substeps, which is still within the integrator's tolerance.
coarse = reactor(substeps=2)
corners = jm.MultiStageMPC(
    coarse, branches=jm.make_branches(coarse, ranges, relative=True, corners=True), tolerance=1e-6, **problem
)
output_feedback = jm.OutputFeedbackMPC(
    filter_on(coarse), corners, innovations=("T",), innovation_spread=1.0, backoff=1.0
)


def plants(key: Array, n: int) -> jm.Model:
    """Each parameter is anywhere in its range."""
    factors = jax.random.uniform(key, (len(params), n), minval=1 - UNCERTAINTY, maxval=1 + UNCERTAINTY)
    return model.with_params({name: value * f for (name, value), f in zip(params.items(), factors, strict=True)})


controllers = {
    "nominal": jm.Controller(ukf, nominal),
    "multi-stage": jm.Controller(ukf, corners),
    "output feedback": jm.Controller(ukf, output_feedback),
}
# Row k of a run is the state before input k, so a batch of 1 h has 21. The filter starts at the model's x0.
scenario = jm.Scenario(steps=21, x0={"cA": 2.1, "T": 325.3}, measurement_noise=noise)
metrics = {
    "product": lambda run: run["nC"][-1],
    "T out of limits": lambda run: jnp.any((run["T"] < problem["x_min"]["T"]) | (run["T"] > problem["x_max"]["T"])),
}
study_size, keep_runs = 200, True  # runs this dear are not computed again for the plot
