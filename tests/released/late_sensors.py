"""Controllers of linear models with late sensors, whose states 32123cb laid out in another way.

In a checkout of that release, this wrote files/32123cb/late/:  python tests/released/late_sensors.py FOLDER
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxmpc as jm

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)

A, B, NAMES = [[-0.5, 0.0], [0.4, -0.3]], [[1.0], [0.0]], {"states": ["a", "b"], "inputs": ["u"], "continuous": True}
# Its former states were a, b and three past inputs. It now has a past input and three past outputs.
LATE = jm.LinearModel(A, B, [[0, 1]], outputs=["y"], delay={"u": 0.5, "y": 2.25}, u0=1, x0=[2, 3], **NAMES)
# Each output had its own copy of a.
SHARED = jm.LinearModel(A, B, np.eye(2), outputs=["near", "far"], delay={"far": 2}, **NAMES)
DESIGN = jm.augment(LATE, inputs=["u"])
SCENARIO = jm.Scenario(20, 4.0, measurement_noise=0.02)
START = [1, 2, 0, 1, 2]


def mpc(estimator, **options):
    return jm.Controller(estimator, jm.LinearMPC(estimator.model, 8, 2, du_max=0.5, **options))


def kalman():
    state_cov = {"a": 0.02, "b": 0.01, "u[k-3]": 0.005}
    return mpc(jm.KalmanFilter(DESIGN, 0.1, 0.01, [1, 2, 0, 0.1, 0.1, 0.5], state_cov=state_cov))


def observer():
    return jm.Observer(LATE, gain=[[0.1], [0.4], [0], [0], [0.05]], initial_estimate=[2.5, 3, 1, 1, 1.2])


def shared():
    return mpc(jm.KalmanFilter(jm.augment(SHARED, outputs=["near", "far"]), 0.1, 0.01), output_weight={"far": 1})


# By name: how to build the controller, its plant and its setpoint.
CONTROLLERS = {
    "kalman": (kalman, LATE, 4.0),
    "on-a-state": (lambda: mpc(jm.SteadyStateKalmanFilter(jm.augment(LATE, states=["a"]), 0.1, 0.01)), LATE, 4.0),
    "velocity": (lambda: mpc(jm.VelocityForm(observer())), LATE, 4.0),
    "shared": (shared, SHARED, {"far": 1.0}),
}


def study(checkpoint):
    plants = jm.perturb(LATE, jax.random.key(0), 4, {"B": 0.1})
    return jm.monte_carlo(kalman(), plants, SCENARIO, checkpoint=checkpoint)


def write(folder):
    """A state after six samples on a plant with a load, and the readings and inputs of all twelve."""
    from jaxmpc.studies.tuning.storage import save_settings  # what that release's Tuning.save calls

    record = {}
    for name, (build, plant, setpoint) in CONTROLLERS.items():
        controller, x = build(), plant.x0
        state, record[name] = controller.init(), {"y": [], "u": []}
        for k in range(12):
            if k == 6:
                controller.save_state(state, folder / f"state-{name}.npz")
            y = plant.observe(x, plant.d0)
            u, state, _ = controller.step(state, y, setpoint)
            x = plant.advance(x, u + 0.1, plant.d0).x
            record[name]["y"].append(y.tolist())
            record[name]["u"].append(u.tolist())
    record["from a start"] = jm.simulate(kalman(), LATE, jm.Scenario(20, 4.0, x0=START)).y.tolist()
    (folder / "steps.json").write_text(json.dumps(record) + "\n")
    study(folder / "checkpoint")
    save_settings(folder / "tuning.json", kalman(), ["state_cov", "initial_cov", "move_weight"])


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    target.mkdir(parents=True)
    write(target)
