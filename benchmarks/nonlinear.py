"""`NonlinearMPC` against acados's SQP, both to convergence and with the state known, on the same wrong plants.

A step's error is its largest distance from the input of a solve a thousand times tighter, as a share of the limit.
"""

import json
import sys
import time

import harness
import numpy as np
from nonlinear_problems import PLANTS, PROBLEMS, TIGHT, TOLERANCE

ROUNDS = 2
ACADOS = harness.HERE.parent / ".venv-acados" / "bin" / "python"


def design(problem, tolerance=TOLERANCE):
    """The controller, the plants and the scenario."""
    import jax.numpy as jnp

    import jaxmpc as jm

    model = jm.Model(
        lambda x, u, d, p: problem.rate(x, u, p, jnp),
        dt=problem.dt,
        params=problem.params,
        states=len(problem.q),
        inputs=len(problem.r),
        x0=problem.start,
        substeps=1,
    )
    planner = jm.NonlinearMPC(
        model,
        problem.horizon,
        stage_cost=lambda x, u, d, p: x**2 @ problem.q + u**2 @ problem.r,
        terminal_cost=lambda x, d, p: x**2 @ problem.terminal,
        u_min=-problem.limit,
        u_max=problem.limit,
        tolerance=tolerance,
    )
    return jm.Controller(jm.FullState(model), planner), model.with_params(problem.plants()), jm.Scenario(problem.steps)


def replay(controller, states):
    """The seconds, input and iterations of each step along one run."""
    state, record = controller.init(), []
    for x in states:
        begun = time.perf_counter()
        u, state, info = controller.step(state, x)
        record.append((time.perf_counter() - begun, u, int(info.iterations)))
    return [np.array(column) for column in zip(*record, strict=True)]


def ours(name):
    import jaxmpc as jm

    problem = PROBLEMS[name]
    controller, plants, scenario = design(problem)
    seconds, compiling, study = harness.measure(lambda: jm.monte_carlo(controller, plants, scenario, keep_runs=True), 3)
    x, u = np.asarray(study.runs.x), np.asarray(study.runs.u)
    found = {"solve": seconds / PLANTS / problem.steps, "compile": compiling, "cost": problem.cost(x, u)}
    found |= {"failed": int(np.sum(np.asarray(study.runs.status) != 0)), "memory": harness.peak_memory()}
    found["step_compile"] = harness.once(controller.compile)[0]
    times, inputs, iterations = zip(*(replay(controller, run) for run in x), strict=True)
    found["step_memory"] = harness.peak_memory()
    error = np.max(np.abs(inputs[0] - replay(design(problem, TIGHT)[0], x[0])[1]))
    return found | {"times": np.array(times).tolist(), "iterations": np.mean(iterations), "error": error}


def main():
    harness.set_up()
    batch, alone = [], []
    for name, problem in PROBLEMS.items():
        peers, own = [], []
        for _ in range(ROUNDS):  # in turns, as the machine has slow spells
            peers.append(harness.in_process(ACADOS, "peers/run_acados_sqp.py", name, *[r["choice"] for r in peers[:1]]))
            own.append(harness.alone("nonlinear.py", name))
        sides = {f"acados, {peers[0]['settings']}": peers, "**jaxmpc**": own}
        solve, mean = min(r["solve"] for r in peers), np.mean([r["times"] for r in peers])
        for label, rounds in sides.items():
            r, times = min(rounds, key=lambda r: r["solve"]), 1e6 * np.array([r["times"] for r in rounds])
            accuracy = [f"{r['error'] / problem.limit:.0e}", r["failed"]]
            timing = [f"{1e6 * r['solve']:.0f}", f"{solve / r['solve']:.1f}×", f"{r['compile']:.1f} s", r["memory"]]
            batch.append([name, label, *timing, *accuracy, f"{r['cost']:.5g}"])
            spread = [f"{value:.0f}" for value in (times.mean(), *np.quantile(times, [0.5, 0.99]), times.max())]
            compiling = f"{r.get('step_compile', r['compile']):.1f} s"
            compared = f"{1e6 * mean / times.mean():.1f}×", f"{r['iterations']:.1f}"
            alone.append([name, label, *spread, *compared, compiling, r.get("step_memory", r["memory"])])
    header = ["", "", "µs a step", "speed-up", "compile", "peak memory", "error", "failed steps", "closed-loop cost"]
    harness.table(f"A batch of {PLANTS} against the C time of acados {peers[0]['version']}", header, batch)
    header = ["", "", "mean, µs", "median", "99th percentile", "slowest", "speed-up of the mean", "iterations"]
    harness.table("One step from Python", [*header, "compile", "peak memory"], alone)


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1]))) if len(sys.argv) > 1 else main()
