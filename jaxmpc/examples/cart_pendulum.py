"""A pendulum on a cart, with θ = 0 upright: balancing it with two sensors, and swinging it up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxmpc as jm

params = {"cart": 1.0, "bob": 0.1, "length": 0.8}  # kg, kg and m
GRAVITY, MOST_FORCE = 9.81, 80.0
SWING_DT, SWING_WEIGHTS = 0.02, np.array([1e3, 1e3, 1e-2, 1e-2])


def dynamics(x: Float[Array, "4"], u: Float[Array, "1"], d: Float[Array, "0"], p: dict[str, Array]) -> list[Array]:
    (_, angle, speed, spin), (force,) = x, u
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    total = p["cart"] + p["bob"]
    mass, push = total - p["bob"] * cos**2, force - p["bob"] * p["length"] * sin * spin**2
    return [
        speed,
        spin,
        (push + p["bob"] * GRAVITY * cos * sin) / mass,
        (push * cos + total * GRAVITY * sin) / (p["length"] * mass),
    ]


def pendulum(dt: float, angle: float = 0.0, substeps: int | None = None) -> jm.Model:
    return jm.Model(
        dynamics,
        lambda x, d, p: x[:2],
        dt=dt,
        params=params,
        states=("p", "theta", "v", "omega"),
        inputs=("F",),
        outputs=("p", "theta"),
        x0={"theta": angle},
        units={"time": "s", "p": "m", "theta": "rad", "v": "m/s", "omega": "rad/s", "F": "N"},
        substeps=substeps,
    )


def terminal_cost(x: Float[Array, "4"], d: Array, p: dict[str, Array]) -> Float[Array, ""]:
    return x**2 @ SWING_WEIGHTS


def stage_cost(x: Float[Array, "4"], u: Float[Array, "1"], d: Array, p: dict[str, Array]) -> Float[Array, ""]:
    return SWING_DT * (terminal_cost(x, d, p) + 0.01 * u[0] ** 2)


# The swing-up is jm.NonlinearMPC(hanging, **swing_up).
hanging = pendulum(SWING_DT, angle=np.pi)
swing_up: dict[str, Any] = {
    "horizon": 40,
    "stage_cost": stage_cost,
    "terminal_cost": terminal_cost,
    "move_weight": 0.0,
    "u_min": -MOST_FORCE,
    "u_max": MOST_FORCE,
}

model = pendulum(dt=0.05, substeps=2)
_noise = {"p": 0.002, "theta": 0.002}
_planning: dict[str, Any] = {"horizon": 30, "move_weight": 0.1, "u_min": -MOST_FORCE, "u_max": MOST_FORCE}
_estimator = jm.EKF(
    model,
    measurement_cov={name: deviation**2 for name, deviation in _noise.items()},
    initial_cov={"p": 1.0, "theta": 1.0, "v": 0.01, "omega": 0.01},
    state_cov={"v": 0.1**2, "omega": 0.3**2},  # stands for the wrong masses and length
)


def plants(key: Array, n: int) -> jm.Model:
    return jm.perturb(model, key, n, relative=0.1, distribution="uniform")


controllers = {
    "linear": jm.Controller(_estimator, jm.LinearMPC(model, **_planning)),
    "relinearized": jm.Controller(_estimator, jm.SuccessiveLinearMPC(model, **_planning)),
}
scenario = jm.Scenario(120, x0={"theta": 0.3}, measurement_noise=_noise)
study_size = 1000
