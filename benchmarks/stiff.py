"""Stiff models at default settings, on one core.

First a study of Robertson's tank, beside the same on diffrax's `Kvaerno5()` and checked against SciPy's Radau. Then
nine-scenario NMPC of a ten-state reactor beside do-mpc; both drive a plant that SciPy integrates.
"""

import json
import sys
import time
import warnings

import harness
import numpy as np

DT, HORIZON, STEPS, TARGET, HOTTEST = 1.0, 20, 8, 0.36, 350.0
STATES = ("A", "B", "R", "P", "W", "T", "TW", "TJ", "PS", "TS")
START = np.array([0.7234, 0.7245, 0.001127, 0.2646, 0.01088, 334.16, 329.61, 325.06, 0.2646, 334.16])
FIRST_INPUT, INPUT_RANGE = np.array([0.25, 320.0]), np.array([[0.05, 290.0], [0.6, 360.0]])
MOVE_PRICES = np.array([0.05, 1e-5])
BRANCHES = {"initiation": np.array([1, 0.85, 1.15]), "heat": np.array([1, 0.85, 1.15])}
COLLOCATIONS = [(1, 1), (1, 2), (2, 1), (3, 1)]  # Radau's degree and the elements in a sample
ADEQUATE = 1e-2  # of the range of each input: how far a closed loop may be from that of the finest collocation


def rates(x, u, initiation, heat, exp):
    """A → R, R + B → P and P → W in a jacketed tank, with a separator and a thermowell. Minutes; R lives a second."""
    a, b, radical, product, waste, temperature, wall, jacket, separated, sensed = x
    flow, coolant = u
    warmth = 1 / 335 - 1 / temperature
    first, third = initiation * 0.1 * exp(6000 * warmth) * a, 0.011 * exp(9000 * warmth) * product
    second = 85 * exp(1000 * warmth) * radical * b
    return [
        flow * (1 - a) - first,
        flow * (1 - b) - second,
        first - second - flow * radical,
        second - third - flow * product,
        third - flow * waste,
        flow * (330 - temperature) + heat * (80 * second + 30 * third) + wall - temperature,
        2 * (temperature - wall) + 2 * (jacket - wall),
        0.9 * (coolant - jacket) + wall - jacket,
        (product - separated) / 2,
        (temperature - sensed) / 0.5,
    ]


def build_jaxmpc():
    import jax.numpy as jnp

    import jaxmpc as jm

    model = jm.Model(
        lambda x, u, d, p: rates(x, u, p["initiation"], p["heat"], jnp.exp),
        dt=DT,
        params=dict.fromkeys(BRANCHES, 1.0),
        states=STATES,
        inputs=("F", "TC"),
        x0=START,
        u0=FIRST_INPUT,
    )
    planner = jm.MultiStageMPC(
        model,
        horizon=HORIZON,
        branches={"initiation": np.repeat(BRANCHES["initiation"], 3), "heat": np.tile(BRANCHES["heat"], 3)},
        output_weight={"PS": 1.0},
        move_weight=np.sqrt(MOVE_PRICES),
        u_min=INPUT_RANGE[0],
        u_max=INPUT_RANGE[1],
        x_max={"T": HOTTEST},
    )
    controller = jm.Controller(jm.FullState(model), planner)
    state = controller.init()

    def step(x):
        nonlocal state
        u, state, info = controller.step(state, x, setpoint={"PS": TARGET})
        return np.asarray(u), int(info.status) == 0, int(info.iterations)

    return step


def build_do_mpc(degree, elements):
    warnings.simplefilter("ignore")
    import casadi
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x, u = [model.set_variable("_x", name) for name in STATES], [model.set_variable("_u", name) for name in ("F", "TC")]
    parameters = [model.set_variable("_p", name) for name in BRANCHES]
    for name, rate in zip(STATES, rates(x, u, *parameters, casadi.exp), strict=True):
        model.set_rhs(name, rate)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=HORIZON, n_robust=1, t_step=DT, collocation_deg=degree, collocation_ni=elements)
    mpc.set_param(use_terminal_bounds=True, store_lagr_multiplier=False)
    mpc.settings.supress_ipopt_output()
    for name, lower, upper in zip(("F", "TC"), *INPUT_RANGE, strict=True):
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = lower, upper
    mpc.bounds["upper", "_x", "T"] = HOTTEST
    mpc.settings.cons_check_colloc_points = False  # at the samples only, as in jaxmpc
    error = (model.x["PS"] - TARGET) ** 2
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(F=MOVE_PRICES[0], TC=MOVE_PRICES[1])
    mpc.set_uncertainty_values(**BRANCHES)
    mpc.setup()
    mpc.x0, mpc.u0 = START, FIRST_INPUT
    mpc.set_initial_guess()

    def step(x):
        u = mpc.make_step(x[:, None])
        return np.ravel(u), bool(mpc.solver_stats["success"]), int(mpc.solver_stats["iter_count"])

    return step


def control_reactor(*collocation):
    from scipy.integrate import solve_ivp

    began = time.perf_counter()
    step = build_do_mpc(*map(int, collocation)) if collocation else build_jaxmpc()
    x, times, reports = START, [], []
    for _ in range(STEPS):
        u, *report = step(x)
        times.append(time.perf_counter() - began)
        reports.append([*report, *u])
        x = solve_ivp(lambda t, x, u: rates(x, u, 1, 1, np.exp), (0, DT), x, "Radau", args=(u,), rtol=1e-8).y[:, -1]
        began = time.perf_counter()
    reports = np.array(reports)
    return {
        "setup": times[0],
        "step": np.median(times[1:]),
        "iterations": np.median(reports[1:, 1]),
        "solved": f"{reports[:, 0].sum():.0f}/{STEPS}",
        "u": reports[:, 2:].tolist(),
    }


def study_tank(solver, count):
    """Seconds a run, and the largest relative error of a state beside Radau, which is given the same inputs."""
    import diffrax
    import jax
    from scipy.integrate import solve_ivp

    import jaxmpc as jm
    from jaxmpc.examples import robertson

    model = robertson.tank(solver=diffrax.Kvaerno5() if solver == "Kvaerno5" else None)
    plants = jm.perturb(model, jax.random.key(0), int(count), relative=0.2, only=("k1",), distribution="uniform")
    controller = robertson.design(model)

    def run():
        return jax.block_until_ready(jm.monte_carlo(controller, plants, robertson.scenario, keep_runs=True))

    seconds, compiling, study = harness.measure(run, 2)
    error = 0.0
    for k in range(3):
        p, (x, u) = jax.tree.map(float, plants.member(k).params), map(np.asarray, (study.runs.x[k], study.runs.u[k]))
        exact = x[0]
        for held, found in zip(u, x[1:], strict=False):
            options = {"args": (held, p), "rtol": 1e-9, "atol": 1e-14}
            exact = solve_ivp(
                lambda t, x, u, p: robertson.dynamics(x, u, None, p), (0, model.dt), exact, "Radau", **options
            ).y[:, -1]
            error = max(error, np.max(np.abs(found / exact - 1)))
    return {"run": seconds / int(count), "compile": compiling, "error": error, "ok": f"{np.sum(study.ok)}/{count}"}


def main():
    harness.set_up()
    tanks = {name: harness.alone("stiff.py", "tank", name, n) for name, n in (("default", 1024), ("Kvaerno5", 16))}
    rows = [
        [
            name,
            f"{1e3 * r['run']:.3f}",
            f"{tanks['Kvaerno5']['run'] / r['run']:.0f}×",
            f"{r['error']:.0e}",
            r["ok"],
            f"{r['compile']:.0f} s",
        ]
        for name, r in tanks.items()
    ]
    harness.table("Robertson's tank, 60 samples", ["solver", "ms a run", "speed-up", "error", "ok", "compile"], rows)

    loops = {f"do-mpc, degree {d}, {n} a sample": harness.alone("stiff.py", "reactor", d, n) for d, n in COLLOCATIONS}
    peers, finest = list(loops.values()), list(loops.values())[-1]["u"]
    loops["jaxmpc"] = harness.alone("stiff.py", "reactor")
    for r in loops.values():
        r["off"] = np.max(np.abs(np.subtract(r["u"], finest)) / np.ptp(INPUT_RANGE, axis=0))
    quickest = min(r["step"] for r in peers if r["off"] <= ADEQUATE)
    rows = [
        [
            name,
            f"{1e3 * r['step']:.0f}",
            f"{quickest / r['step']:.1f}×",
            f"{r['off']:.0e}",
            f"{r['iterations']:.0f}",
            r["solved"],
            f"{r['setup']:.0f} s",
        ]
        for name, r in loops.items()
    ]
    header = [
        "",
        "median step, ms",
        "beside the quickest adequate",
        "inputs off by",
        "iterations",
        "converged",
        "setup",
    ]
    harness.table(f"Ten states, λ·dt = −62, nine scenarios, horizon 20 ({harness.versions('do-mpc')})", header, rows)


if __name__ == "__main__":
    parts = {"tank": study_tank, "reactor": control_reactor}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:]))) if len(sys.argv) > 1 else main()
