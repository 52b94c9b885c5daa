"""A closed loop whose objectives have closed forms: a lag under MPC, beside an output that shows 20 parameters."""

import jax.numpy as jnp
import numpy as np

import jaxmpc as jm

SIZE = 20
WEIGHTS = np.linspace(1, 2, SIZE) * (-1.0) ** np.arange(SIZE)


def step(x, u, d, p):
    return [0.5 * x[0] + p["gain"] * u[0] + d[0]]


def output(x, d, p):
    return jnp.concatenate([x, p["w"]])


MODEL = jm.DiscreteModel(
    step,
    output,
    params={"gain": 1.0, "w": np.ones(SIZE)},
    states=("x",),
    inputs=("u",),
    outputs=("y", *(f"w{k}" for k in range(SIZE))),
    disturbances=("load",),
)
DESIGN = jm.DiscreteModel(
    lambda x, u, d, p: 0.5 * x + u, lambda x, d, p: x, states=("x",), inputs=("u",), outputs=("y",)
)
# Dead beat: u = r − x / 2, so that x⁺ = gain r + (1 − gain) x / 2 + load.
CONTROLLER = jm.Controller(jm.FullState(DESIGN), jm.LinearMPC(DESIGN, horizon=1, output_weight=1, move_weight=0))
SCENARIO = jm.Scenario(4, {"y": 1.0})


def errors(run):
    """The relative errors of the parameters `w`."""
    return run.y[0, 1:] - 1


def weighted_sum(run):
    """gain − 1 + Σ WEIGHTS errors, from rest."""
    return run["y"][1] - 1 + WEIGHTS @ errors(run)
