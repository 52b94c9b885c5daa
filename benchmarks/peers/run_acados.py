"""acados's real-time iteration in closed loop, with the state known. Runs in its own environment and prints JSON.

The problem is tried with each of its settings, or with those that further arguments pick by number.
"""

import contextlib
import ctypes
import importlib.metadata
import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import acados
import numpy as np
import scipy.integrate

sys.path.insert(0, str(Path(__file__).parent.parent))
import problems

os.environ.update(
    ACADOS_SOURCE_DIR=acados.DIR, TERA_PATH=acados.TERA_PATH, ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR
)
for library in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
    ctypes.CDLL(os.path.join(acados.LIB_DIR, f"lib{library}.so"), ctypes.RTLD_GLOBAL)

import casadi  # noqa: E402
from acados.acados_template import AcadosOcp, AcadosOcpSolver  # noqa: E402


def least_squares(ocp, dt, horizon, on_state, on_input, target, limit, start):
    """Σ ‖on_state x + on_input u − target‖², and at the end the rows without an input."""
    final = ~on_input.any(axis=1)
    cost, nu = ocp.cost, on_input.shape[1]
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu, cost.yref, cost.W = (
        on_state,
        on_input,
        target,
        np.eye(len(target)) / dt,
    )  # acados multiplies by dt
    cost.Vx_e, cost.yref_e, cost.W_e = on_state[final], target[final], np.eye(final.sum())
    ocp.constraints.idxbu, ocp.constraints.lbu, ocp.constraints.ubu = (
        np.arange(nu),
        np.full(nu, -limit),
        np.full(nu, limit),
    )
    ocp.constraints.x0 = start
    ocp.dims.N, ocp.solver_options.tf = horizon, horizon * dt


def build(name, qp_solver, condensed, mode="SPEED"):
    ocp = AcadosOcp()
    if name == "headbox":
        p, dt = problems.HEADBOX, 0.25

        def rate(x, u):
            return p["A"] @ x + p["B0"] @ u + (u[0] + u[1]) * (p["B1"] @ x)

        # The state carries the last input, so that a move has a cost.
        x, last, u = casadi.SX.sym("x", 4), casadi.SX.sym("last", 2), casadi.SX.sym("u", 2)
        ocp.model.x, ocp.model.u, start = casadi.vertcat(x, last), u, np.zeros(6)
        ocp.model.disc_dyn_expr = casadi.vertcat(runge_kutta(rate, x, u, dt), u)
        on_state = np.vstack([np.eye(6)[[3, 1]], -0.2 * np.eye(6)[4:]])
        on_input = np.vstack([np.zeros((2, 2)), 0.2 * np.eye(2)])
        least_squares(ocp, dt, 5, on_state, on_input, np.array([0, -1.0, 0, 0]), problems.HEADBOX_LIMIT, start)
    else:
        states, dt = int(name), problems.CHAIN_DT
        pushed, start = problems.CHAINS[states], problems.chain_start(states)

        def rate(x, u):
            return problems.chain_rate(x, u, problems.CHAIN_PARAMS, lambda parts: casadi.vertcat(*parts))

        ocp.model.x, ocp.model.u = casadi.SX.sym("x", states), casadi.SX.sym("u", len(pushed))
        ocp.model.disc_dyn_expr = runge_kutta(rate, ocp.model.x, ocp.model.u, dt)
        on_state = np.vstack([np.eye(states)[list(pushed)], np.zeros((len(pushed), states))])
        on_input = np.vstack([np.zeros((len(pushed),) * 2), problems.CHAIN_INPUT_WEIGHT * np.eye(len(pushed))])
        least_squares(
            ocp, dt, problems.CHAIN_HORIZON, on_state, on_input, np.zeros(len(on_state)), problems.CHAIN_LIMIT, start
        )
    ocp.model.name = f"m_{name}_{qp_solver}_{condensed}_{mode}".lower()
    options = ocp.solver_options
    options.integrator_type = "DISCRETE"
    options.nlp_solver_type, options.hessian_approx, options.qp_solver = "SQP_RTI", "GAUSS_NEWTON", qp_solver
    options.qp_solver_warm_start, options.hpipm_mode, options.qp_solver_iter_max = 1, mode, 1000
    options.qp_solver_cond_N, options.ext_fun_compile_flags = condensed or ocp.dims.N, "-O2 -march=native"
    ocp.code_export_directory, ocp.acados_include_path, ocp.acados_lib_path = (
        ocp.model.name,
        acados.INCLUDE_DIR,
        acados.LIB_DIR,
    )
    x, u = casadi.SX.sym("x", 4 if name == "headbox" else len(start)), casadi.SX.sym("u", ocp.model.u.shape[0])
    return (
        AcadosOcpSolver(ocp, json_file=f"{ocp.model.name}.json"),
        casadi.Function("rate", [x, u], [rate(x, u)]),
        dt,
        start,
    )


def runge_kutta(rate, x, u, dt):
    """One RK4 step, written out, which is quicker in acados than its own integrator."""
    k1 = rate(x, u)
    k2 = rate(x + dt / 2 * k1, u)
    k3 = rate(x + dt / 2 * k2, u)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3, u))


def restart(solver, start):
    solver.reset()
    for stage in range(solver.N + 1):
        solver.set(stage, "x", start)


def step(solver, x):
    solver.set(0, "lbx", x)
    solver.set(0, "ubx", x)
    return solver.solve(), solver.get(0, "u")


def closed_loop(solver, rate, dt, start):
    restart(solver, start)
    x, n, record = start.copy(), rate.size1_in(0), []
    for _ in range(problems.STEPS):
        status, u = step(solver, x)
        record.append((status, x, u))
        exact = scipy.integrate.solve_ivp(
            lambda t, x, u=u: rate(x, u).full()[:, 0], (0, dt), x[:n], rtol=1e-9, atol=1e-11
        )
        x = np.r_[exact.y[:, -1], u][: len(x)]
    return record


def replay(solver, start, record):
    """The same states again without the plant in between, so that the solver's caches stay warm."""
    restart(solver, start)
    times = []
    for *_, x, _ in record:
        begun = time.perf_counter()
        step(solver, x)
        times.append((time.perf_counter() - begun, float(np.ravel(solver.get_stats("time_tot"))[0])))
    return times


def measure(name, qp_solver, condensed, mode="SPEED"):
    begun = time.perf_counter()
    solver, rate, dt, start = build(name, qp_solver, condensed, mode)
    compiled = time.perf_counter() - begun
    record = closed_loop(solver, rate, dt, start)
    times = 1e6 * np.array([replay(solver, start, record) for _ in range(40 if name == "headbox" else 5)])
    return {
        "settings": qp_solver
        + (f", condensed to {condensed} stages" if condensed else "")
        + (mode != "SPEED") * f", {mode}",
        "solve": times[..., 1].mean(axis=1).min(),
        "steps": times[..., 0].ravel().tolist(),
        "compile": compiled,
        "failures": sum(status != 0 for status, _, _ in record),
        "x": [x[: rate.size1_in(0)].tolist() for *_, x, _ in record],
        "u": [u.tolist() for *_, u in record],
    }


SETTINGS = [("FULL_CONDENSING_QPOASES", None), ("FULL_CONDENSING_HPIPM", None), ("PARTIAL_CONDENSING_HPIPM", 5)]
QUICKER = [("FULL_CONDENSING_HPIPM", None, "SPEED_ABS"), ("PARTIAL_CONDENSING_HPIPM", 5, "SPEED_ABS")]
CANDIDATES = {
    "headbox": [*SETTINGS[:2], QUICKER[0]],
    "12": [*SETTINGS, QUICKER[1], ("PARTIAL_CONDENSING_HPIPM", 10, "SPEED_ABS")],
    "40": [*SETTINGS, *QUICKER],
}

if __name__ == "__main__":
    out, name = os.fdopen(os.dup(1), "w"), sys.argv[1]
    os.dup2(2, 1)  # acados and make print as they build
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        numbers = list(map(int, sys.argv[2:])) or range(len(CANDIDATES[name]))
        tried = [measure(name, *CANDIDATES[name][number]) | {"number": number} for number in numbers]
    shared = {"memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"}
    shared["version"] = importlib.metadata.version("comma-deps-acados")
    print(json.dumps([found | shared for found in tried if not found["failures"]]), file=out, flush=True)
