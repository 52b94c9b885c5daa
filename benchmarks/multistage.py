"""Multi-stage NMPC on the Klatt–Engell reactor: jaxmpc beside do-mpc, on one core, both solving to convergence.

Both controllers drive the same plant, which SciPy integrates; only the controller's call is timed.
"""

import json
import sys
import time
import warnings

import harness
import numpy as np

DT, START, TARGET = 0.005, (0.8, 0.5, 134.14, 130.0), 0.6
MOVE_PRICES = np.array([1e-5, 2.5e-10])
USUAL = (20, 3, 3)  # the horizon, and how many values α and β take
LARGER = [(60, 3, 3), (200, 3, 3), (20, 5, 6), (20, 9, 10)]
STEPS, SWEEP_STEPS = 50, 6
COLLOCATIONS = [(1, 1), (2, 1), (2, 2)]  # Radau's degree and the elements in a sample; the last is do-mpc's own choice
ADEQUATE = 1e-2  # of the range of each input: how far a closed loop may be from that of the finest collocation
INPUT_SPANS = np.array([95.0, 8500.0])


def rates(x, u, alpha, beta, exp):
    c_a, c_b, temperature, jacket = x
    k2, k3 = 1.287e12 * exp(-9758.3 / (temperature + 273.15)), 9.043e9 * exp(-alpha * 8560 / (temperature + 273.15))
    first, second, third = beta * k2 * c_a, k2 * c_b, k3 * c_a**2
    exchange = 4032 * 0.215 * (jacket - temperature)
    return [
        u[0] * (5.1 - c_a) - first - third,
        first - second - u[0] * c_b,
        (exchange / 10.01 - 4.2 * first + 11 * second + 41.85 * third) / (0.9342 * 3.01) + u[0] * (130 - temperature),
        (u[1] - exchange) / 10,
    ]


def spread(count, reach):
    """Evenly spaced about 1, with the most central first."""
    offsets = np.linspace(-reach, reach, count) if count > 1 else np.zeros(1)
    return 1 + offsets[np.argsort(np.abs(offsets), kind="stable")]


def build_jaxmpc(horizon, alphas, betas):
    import jaxmpc as jm
    from jaxmpc.examples.klatt_engell import model, problem

    branches = {"alpha": np.repeat(alphas, len(betas)), "beta": np.tile(betas, len(alphas))}
    planner = jm.MultiStageMPC(model, branches=branches, **problem | {"horizon": horizon})
    controller = jm.Controller(jm.FullState(model), planner)
    state = controller.init()

    def step(x):
        nonlocal state
        u, state, info = controller.step(state, x, setpoint={"cB": TARGET})
        return np.asarray(u), int(info.status) == 0, int(info.iterations)

    return step


def build_do_mpc(horizon, alphas, betas, degree, elements, digits=8):
    """With the scaling and the IPOPT defaults of do-mpc's own example of this reactor."""
    warnings.simplefilter("ignore")
    import casadi
    import do_mpc

    model = do_mpc.model.Model("continuous")
    states = {"cA": (0.1, 2, 1), "cB": (0.1, 2, 1), "T": (50, np.inf, 100), "TJ": (50, 140, 100)}
    inputs = {"F": (5, 100, 100), "Q": (-8500, 0, 2000)}
    x, u = [model.set_variable("_x", name) for name in states], [model.set_variable("_u", name) for name in inputs]
    parameters = [model.set_variable("_p", name) for name in ("alpha", "beta")]
    for name, rate in zip(states, rates(x, u, *parameters, casadi.exp), strict=True):
        model.set_rhs(name, rate)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=horizon, n_robust=1, t_step=DT, collocation_deg=degree, collocation_ni=elements)
    mpc.set_param(store_lagr_multiplier=False)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts["ipopt.tol"] = 10.0**-digits
    for kind, signals in (("_x", states), ("_u", inputs)):
        for name, (lower, upper, scale) in signals.items():
            mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = lower, upper
            mpc.scaling[kind, name] = scale
    error = (model.x["cB"] - TARGET) ** 2
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(F=MOVE_PRICES[0] * 100**2, Q=MOVE_PRICES[1] * 2000**2)  # it prices the scaled moves
    mpc.set_nl_cons("T", model.x["T"], ub=140, soft_constraint=True, penalty_term_cons=100)
    mpc.set_uncertainty_values(alpha=alphas, beta=betas)
    mpc.setup()
    mpc.x0 = np.array(START)
    mpc.set_initial_guess()

    def step(x):
        u = mpc.make_step(x[:, None])
        return np.ravel(u), bool(mpc.solver_stats["success"]), int(mpc.solver_stats["iter_count"])

    return step


TOOLS = {"jaxmpc": build_jaxmpc, "do-mpc": build_do_mpc}


def measure(tool, horizon, alphas, betas, steps, *collocation):
    from scipy.integrate import solve_ivp

    began = time.perf_counter()
    step = TOOLS[tool](horizon, spread(alphas, 0.05), spread(betas, 0.1), *collocation)
    x, last, cost, times, reports = np.array(START), np.zeros(2), 0.0, [], []
    for _ in range(steps):
        u, *report = step(x)
        times.append(time.perf_counter() - began)
        reports.append([*report, *u])
        x = solve_ivp(lambda t, x, u: rates(x, u, 1, 1, np.exp), (0, DT), x, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
        cost, last = cost + (x[1] - TARGET) ** 2 + MOVE_PRICES @ (u - last) ** 2, u
        began = time.perf_counter()
    solved, iterations, *inputs = np.array(reports).T
    return {
        "setup": times[0],
        "times": times[1:],
        "iterations": iterations[1:].tolist(),
        "solved": f"{solved.sum():.0f}/{steps}",
        "u": np.transpose(inputs).tolist(),
        "cost": cost,
        "memory": harness.peak_memory(),
    }


def main():
    harness.set_up()
    usual = {
        f"do-mpc, degree {degree}, {n} a sample": harness.alone("multistage.py", "do-mpc", *USUAL, STEPS, degree, n)
        for degree, n in COLLOCATIONS
    }
    peers, rows = list(usual.values()), []
    usual["jaxmpc"] = harness.alone("multistage.py", "jaxmpc", *USUAL, STEPS)
    for r in usual.values():
        r["off"] = np.max(np.abs(np.subtract(r["u"], peers[-1]["u"])) / INPUT_SPANS)
    quickest = min(np.median(r["times"]) for r in peers if r["off"] <= ADEQUATE)
    for name, r in usual.items():
        timing = [f"{1e3 * np.median(r['times']):.1f}", f"{quickest / np.median(r['times']):.1f}×"]
        solving = [f"{1e3 * max(r['times']):.1f}", f"{r['off']:.0e}", f"{np.median(r['iterations']):.0f}", r["solved"]]
        rows.append([name, *timing, *solving, f"{r['setup']:.1f} s", r["memory"], f"{r['cost']:.6f}"])
    header = ["", "median step, ms", "beside the quickest adequate", "slowest, ms", "inputs off by", "iterations"]
    header += ["converged", "setup", "peak memory", "closed-loop cost"]
    harness.table(f"Nine scenarios, horizon 20 ({harness.versions('do-mpc')})", header, rows)
    tight = harness.alone("multistage.py", "do-mpc", *USUAL, STEPS, *COLLOCATIONS[-1], 12)
    off = np.max(np.abs(np.subtract(usual["jaxmpc"]["u"], tight["u"])) / INPUT_SPANS)
    print(f"\nWith IPOPT's tolerance at 1e-12, jaxmpc's inputs are off by {off:.0e}; the cost is {tight['cost']:.6f}.")

    rows, count = [], SWEEP_STEPS - 1  # the first steps after the cold one, which are the hardest of the run
    for case in (USUAL, *LARGER):
        r = usual["jaxmpc"] if case == USUAL else harness.alone("multistage.py", "jaxmpc", *case, SWEEP_STEPS)
        times, iterations = 1e3 * np.array(r["times"][:count]), r["iterations"][:count]
        timing = f"{np.median(times):.1f}", f"{times.sum() / sum(iterations):.2f}", f"{r['setup']:.0f} s"
        rows.append([case[0], case[1] * case[2], *timing, r["memory"], r["solved"]])
    header = ["horizon", "scenarios", f"median of steps 2–{SWEEP_STEPS}, ms", "an iteration, ms", "setup"]
    harness.table("Larger trees", [*header, "peak memory", "converged"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:])))) if len(sys.argv) > 1 else main()
