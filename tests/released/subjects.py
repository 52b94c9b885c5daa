"""The objects whose stored forms are in files/. They use the public names alone, so every release can build them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmpc as jm
from jaxmpc.examples import headbox

TANK = jm.Model(
    lambda x, u, d, p: u - p["valve"] * jnp.sqrt(x),
    dt=0.5,
    params={"valve": 1.0},
    states=["h"],
    inputs=["q"],
    x0=1,
    u0=1,
)
STIFF = jm.Model(lambda x, u, d, p: [40 * (u[0] - x[0]), 0.2 * (x[0] - x[1])], dt=1.0, states=2, inputs=1)
PRESSURE = jm.Model(
    lambda x, u, d, p: (2e5 + 5000 * (u - 40) - x) / 5, dt=1.0, states=["P"], inputs=["valve"], x0=2e5, u0=40
)
LINEAR = jm.LinearModel.from_model(TANK)
DESIGN = jm.augment(TANK, inputs=["q"])
LIMITS = {"u_min": 0.0, "u_max": 1.6, "du_max": 0.2}


def tank_controller():
    return jm.Controller(jm.EKF(DESIGN, 0.01, 0.01), jm.SuccessiveLinearMPC(DESIGN, 6, 3, y_max=1.45, **LIMITS))


def _output_feedback():
    ekf = jm.EKF(TANK, None, 0.01, 0.01, state_cov=1e-3)
    branches = jm.make_branches(TANK, {"valve": 0.1}, relative=True)
    return jm.Controller(ekf, jm.OutputFeedbackMPC(ekf, jm.MultiStageMPC(TANK, 3, branches=branches, **LIMITS)))


# By name: how to build the controller, its reading and its setpoint.
CONTROLLERS = {
    "tank": (tank_controller, [1.1], 1.4),
    "headbox": (lambda: headbox.design(("H2", "N2")).replace(du_max=0.5), [0.0, 0.1, 0.0], {"H2": -1.0}),
    "matlab": (lambda: jm.default_controller(LINEAR, y_max=1.45, **LIMITS), [1.1], 1.4),
    "stiff": (lambda: jm.Controller(jm.EKF(STIFF), jm.SuccessiveLinearMPC(STIFF, 5, 2)), [0.1, 0.1], 1.0),
    "pressure": (lambda: jm.Controller(jm.FullState(PRESSURE), jm.LinearMPC(PRESSURE, 8, y_max=2.5e5)), [2e5], 2.1e5),
    "refined": (
        lambda: jm.Controller(jm.OutputBias(TANK), jm.SuccessiveLinearMPC(TANK, 4, refinements=2, **LIMITS)),
        [1.1],
        1.4,
    ),
    "nonlinear": (
        lambda: jm.Controller(jm.UKF(DESIGN, 0.01, 0.01, 0.01), jm.NonlinearMPC(DESIGN, 4, **LIMITS)),
        [1.1],
        1.4,
    ),
    "output_feedback": (_output_feedback, [1.1], 1.4),
}

SCENARIO = jm.Scenario(20, 1.4, measurement_noise=0.02)


def study(checkpoint):
    plants = jm.perturb(TANK, jax.random.key(0), 12)
    return jm.monte_carlo(tank_controller(), plants, SCENARIO, checkpoint=checkpoint)


PROCESS = """\
import jaxmpc as jm
params = {"a": 0.8, "b": 0.4}
model = jm.DiscreteModel(lambda x, u, d, p: p["a"] * x + p["b"] * u, params=params, states=["x"], inputs=["u"])
design = jm.augment(model, outputs=["x"])
controller = jm.Controller(jm.EKF(design, 0.01), jm.SuccessiveLinearMPC(design, 4, 2, move_weight=3.0))
scenario = jm.Scenario(30, 1.0, measurement_noise=0.1)
"""
COMMANDS = {
    "study": ["study", "lag.py", "-n", "20", "--json", "--out", "out"],
    "tune": ["tune", "lag.py", "-n", "24", "--json", "--out", "out"],
    "fit": ["fit", "lag.py", "lag.csv", "--json", "--out", "out"],
}


def write_inputs_of_commands(folder):
    rng, x, rows = np.random.default_rng(0), 0.0, ["time,u,x"]
    for k in range(60):
        u = float(k // 10 % 2)
        rows.append(f"{k},{u},{x + 0.01 * rng.standard_normal():.5f}")
        x = 0.7 * x + 0.5 * u
    (folder / "lag.csv").write_text("\n".join(rows) + "\n")
    (folder / "lag.py").write_text(PROCESS)
