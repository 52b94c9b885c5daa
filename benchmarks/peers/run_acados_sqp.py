"""acados's SQP to convergence in closed loop, with the state known. Runs in its own environment and prints JSON.

Each problem is tried with several settings, and the quickest of those that fail least counts.
"""

import contextlib
import importlib.metadata
import json
import os
import resource
import sys
import tempfile
import time
from types import SimpleNamespace

import numpy as np
from run_acados import AcadosOcp, AcadosOcpSolver, acados, casadi, restart, runge_kutta

from nonlinear_problems import PLANTS, PROBLEMS, TIGHT, TOLERANCE  # isort: skip  (run_acados extends the path)

LIBRARY = SimpleNamespace(sin=casadi.sin, cos=casadi.cos, concatenate=lambda parts: casadi.vertcat(*parts))

# The Hessian, the QP solver, the stages that the QP is condensed to, and whether it starts warm. Full steps converge on
# both problems, and a line search only adds time. Of the ways to regularize the exact Hessian, "CONVEXIFY" is the best.
PARTIAL, DENSE, ACTIVE_SET = "PARTIAL_CONDENSING_HPIPM", "FULL_CONDENSING_HPIPM", "FULL_CONDENSING_QPOASES"
SETTINGS = {
    "swing-up": [
        ("EXACT", PARTIAL, 5, 1),
        ("EXACT", PARTIAL, 10, 0),
        ("EXACT", ACTIVE_SET, 1, 1),
        ("GAUSS_NEWTON", ACTIVE_SET, 1, 1),
    ],
    "12 states": [
        ("GAUSS_NEWTON", PARTIAL, 5, 0),
        ("GAUSS_NEWTON", PARTIAL, 10, 0),
        ("GAUSS_NEWTON", DENSE, 1, 0),
        ("GAUSS_NEWTON", ACTIVE_SET, 1, 1),
        ("EXACT", PARTIAL, 5, 0),
    ],
}


def build(problem, hessian, qp_solver, stages, warm):
    ocp, n, m = AcadosOcp(), len(problem.q), len(problem.r)
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.x, model.u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
    model.name = f"m_{n}_{hessian}_{qp_solver}_{stages}_{warm}".lower()
    model.disc_dyn_expr = runge_kutta(
        lambda x, u: problem.rate(x, u, problem.params, LIBRARY), model.x, model.u, problem.dt
    )
    weights = np.r_[problem.q, problem.r]
    rows, last = np.eye(n + m)[weights > 0], np.eye(n)[problem.terminal > 0]
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu, cost.yref = rows[:, :n], rows[:, n:], np.zeros(len(rows))
    cost.W = np.diag(weights[weights > 0]) / problem.dt  # acados multiplies by dt
    cost.Vx_e, cost.yref_e, cost.W_e = last, np.zeros(len(last)), np.diag(last @ problem.terminal)
    limits.idxbu, limits.lbu, limits.ubu = np.arange(m), np.full(m, -problem.limit), np.full(m, problem.limit)
    limits.x0, ocp.dims.N, options.tf = problem.start, problem.horizon, problem.horizon * problem.dt
    options.integrator_type, options.nlp_solver_type, options.nlp_solver_max_iter = "DISCRETE", "SQP", 300
    options.hessian_approx, options.tol = hessian, TOLERANCE
    options.regularize_method = "CONVEXIFY" if hessian == "EXACT" else "NO_REGULARIZE"
    options.qp_solver, options.qp_solver_cond_N, options.qp_solver_warm_start = qp_solver, stages, warm
    options.hpipm_mode, options.qp_solver_iter_max = "SPEED", 1000 if qp_solver == ACTIVE_SET else 50
    options.ext_fun_compile_flags = "-O2 -march=native"
    ocp.code_export_directory, ocp.acados_include_path = model.name, acados.INCLUDE_DIR
    ocp.acados_lib_path = acados.LIB_DIR
    return AcadosOcpSolver(ocp, json_file=f"{model.name}.json")


def plant(problem, k):
    """A sample of plant k, in four RK4 steps."""
    x, u = casadi.SX.sym("x", len(problem.q)), casadi.SX.sym("u", len(problem.r))
    end, p = x, {name: values[k] for name, values in problem.plants().items()}
    for _ in range(4):
        end = runge_kutta(lambda x, u: problem.rate(x, u, p, LIBRARY), end, u, problem.dt / 4)
    return casadi.Function("plant", [x, u], [end])


def shift(solver):
    """It is not timed, as it can be done between samples."""
    for field, count in (("x", solver.N + 1), ("u", solver.N), ("pi", solver.N)):
        for stage in range(count - 1):
            solver.set(stage, field, solver.get(stage + 1, field))


def closed_loop(solver, problem, k, shifted, states=None):
    """With `states`, it is given those in place of the plant's."""
    restart(solver, problem.start)
    x, advance, record = problem.start, plant(problem, k), []
    for step in range(problem.steps):
        x = x if states is None else np.array(states[step])
        begun = time.perf_counter()
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        status, u = solver.solve(), solver.get(0, "u")
        seconds = time.perf_counter() - begun
        inside, iterations = (float(np.ravel(solver.get_stats(name))[0]) for name in ("time_tot", "sqp_iter"))
        record.append((seconds, inside, iterations, status, x, u))
        x = advance(x, u).full()[:, 0]
        if shifted:
            shift(solver)
    return record


def measure(solver, problem, plants, shifted):
    loops = [zip(*closed_loop(solver, problem, k, shifted), strict=True) for k in range(plants)]
    seconds, inside, iterations, status, x, u = map(np.array, zip(*loops, strict=True))
    found = {"times": seconds.tolist(), "solve": inside.mean(), "iterations": iterations.mean(), "shifted": shifted}
    return found | {"failed": int(np.sum(status != 0)), "cost": problem.cost(x, u), "x": x.tolist(), "u": u.tolist()}


def best(name, choice=None):
    """`choice` names the settings that an earlier round found best."""
    problem, tried = PROBLEMS[name], []
    for k in range(len(SETTINGS[name])) if choice is None else [int(choice)]:
        begun, (hessian, qp_solver, stages, _) = time.perf_counter(), SETTINGS[name][k]
        solver = build(problem, *SETTINGS[name][k])
        label = f"{hessian.lower()}, {qp_solver.split('_')[-1]}" + f", {stages} stages" * (stages > 1)
        about = {"settings": label, "choice": k, "compile": time.perf_counter() - begun}
        tried += [(measure(solver, problem, 1, shifted) | about, solver) for shifted in (True, False)]
    trial, solver = min(tried, key=lambda pair: (pair[0]["failed"], pair[0]["solve"]))
    found = trial | measure(solver, problem, PLANTS, trial["shifted"])
    for residual in ("stat", "eq", "ineq", "comp"):
        solver.options_set(f"tol_{residual}", TIGHT)
    tight = closed_loop(solver, problem, 0, trial["shifted"], found.pop("x")[0])
    found["error"] = np.max(np.abs(np.subtract(found.pop("u")[0], [u for *_, u in tight])))
    found["others"] = [[r[key] for key in ("settings", "shifted", "solve", "iterations", "failed")] for r, _ in tried]
    return found | {"memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB"}


if __name__ == "__main__":
    out = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # acados and make print as they build
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        result = best(*sys.argv[1:])
    print(json.dumps(result | {"version": importlib.metadata.version("comma-deps-acados")}), file=out, flush=True)
