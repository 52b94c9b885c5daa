"""Moving-horizon estimation beside do-mpc's, on one core: the same sampled model, bounds, weights and arrival cost.

do-mpc does not update an arrival cost's weight, so it is handed jaxmpc's, free of charge. jaxmpc's time is that of
`controller.step` from Python, which also screens the readings, propagates the covariances and plans one move.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import harness
import numpy as np
import problems

HORIZON, SAMPLES = 10, 120


class Problem(NamedTuple):
    step: Any  # of x, u and a library with `concatenate`
    sensors: np.ndarray
    state_cov: np.ndarray
    measurement_cov: float
    initial_cov: float
    lower: np.ndarray
    guess: np.ndarray
    start: np.ndarray
    input_size: float


def react(x, u, xp):
    """2A → B in the gas phase, over 0.1 time units."""
    left = x[:1] / (1 + 0.032 * x[:1])
    return xp.concatenate([left, x[1:] + (x[:1] - left) / 2])


PROBLEMS = {
    "Gas reactor, 2 states": Problem(
        react, np.ones((1, 2)), np.full(2, 1e-4), 0.01, 36.0, np.zeros(2), np.array([0.1, 4.5]), np.array([3.0, 1]), 0
    ),
    "Headbox, 5 states": Problem(
        problems.filtered_step,
        problems.filtered_output(np.eye(5)),
        problems.FILTER_STATE_COV,
        problems.FILTER_MEASUREMENT_COV,
        1.0,
        np.array([-np.inf] * 4 + [0]),  # the disturbance is a consistency, and is truly at zero
        np.zeros(5),
        np.zeros(5),
        0.5,
    ),
}


def make_log(problem):
    random = np.random.default_rng(0)
    u, x = problem.input_size * random.normal(size=(SAMPLES, 2)), [problem.start]
    for move in u[:-1]:
        x.append(problem.step(x[-1], move, np))
    y = np.array(x) @ problem.sensors.T
    return y + np.sqrt(problem.measurement_cov) * random.normal(size=y.shape), u


def ours(name, path):
    """Also writes the log, and for each full window the prior of its first state given that sample's reading."""
    import jax.numpy as jnp

    import jaxmpc as jm

    problem = PROBLEMS[name]
    (y, u), c, n = make_log(problem), problem.sensors, len(problem.guess)
    model = jm.DiscreteModel(
        lambda x, u, d, p: problem.step(x, u, jnp), lambda x, d, p: c @ x, states=n, inputs=2, x0=problem.guess
    )
    noises = {key: getattr(problem, key) for key in ("state_cov", "measurement_cov", "initial_cov")}
    estimator = jm.MHE(model, HORIZON, x_min=problem.lower, **noises)
    compiling, controller = harness.once(jm.Controller(estimator, jm.LinearMPC(model, 1)).compile)

    def run():
        state, rows = controller.init(), []
        for k in range(SAMPLES):
            begun = time.perf_counter()
            _, after, info = controller.step(state, y[k], applied=u[k - 1])
            rows.append((time.perf_counter() - begun, state, info))
            state = after
        return rows[HORIZON:]

    runs = [run() for _ in range(5)]
    assert all(info.ok for _, _, info in runs[0])
    means, weights = [], []
    for reading, (_, state, _) in zip(y, runs[0], strict=False):
        mean, cov = map(np.asarray, state.estimator.arrival)
        weights.append(np.linalg.inv(cov) + c.T @ c / problem.measurement_cov)
        means.append(mean + np.linalg.solve(weights[-1], c.T @ (reading - c @ mean)) / problem.measurement_cov)
    np.savez(path, y=y, u=u, means=means, weights=weights)
    x = np.array([info.estimate for _, _, info in runs[0]])
    return {
        "step": min(np.mean([row[0] for row in rows]) for rows in runs),
        "compile": compiling,
        "x": x.tolist(),
        "binding": float(np.mean(np.any(x == problem.lower, axis=1))),
    }


def main():
    harness.set_up()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in PROBLEMS:
            path = Path(folder, "log.npz")
            own, theirs = harness.alone("mhe.py", name, path), harness.alone("peers/run_do_mpc_mhe.py", name, path)
            rows.append(
                [
                    name,
                    f"{own['binding']:.0%}",
                    f"{1e6 * theirs['step']:,.0f}",
                    f"{1e6 * theirs['solver']:,.0f}",
                    f"{1e6 * own['step']:.0f}",
                    f"**{theirs['step'] / own['step']:.0f}×**",
                    f"{np.abs(np.subtract(own['x'], theirs['x'])).max():.0e}",
                    f"{own['compile']:.1f} s",
                ]
            )
    header = ["", "estimates on a bound", "do-mpc, µs a step", "of which IPOPT", "`step`, µs", "speed-up"]
    title = f"Moving-horizon estimation, horizon {HORIZON} ({harness.versions('do-mpc')})"
    harness.table(title, [*header, "estimates differ by", "compile"], rows)


if __name__ == "__main__":
    print(json.dumps(ours(*sys.argv[1:]))) if len(sys.argv) > 1 else main()
