"""do-mpc's MHE on a log that mhe.py wrote, with the quickest of several IPOPT settings. Prints JSON.

It gets a discrete SX model, the inputs as known parameters, tables that are filled in one assignment, and no history.
"""

import json
import sys
import time
import types
import warnings
from pathlib import Path

import casadi
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from mhe import HORIZON, PROBLEMS

WARM = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}
SETTINGS = ({}, WARM | {"mu_init": 1e-4}, WARM | {"mu_init": 1e-7}, WARM | {"mu_strategy": "adaptive"})


def build(problem, options):
    warnings.simplefilter("ignore")
    import do_mpc

    model, n = do_mpc.model.Model("discrete", "SX"), len(problem.guess)
    x, u = model.set_variable("_x", "state", (n, 1)), model.set_variable("_tvp", "move", (2, 1))
    mean, weight = model.set_variable("_p", "mean", (n, 1)), model.set_variable("_p", "weight", (n * n, 1))
    library = types.SimpleNamespace(concatenate=casadi.vcat)
    model.set_rhs("state", problem.step(x, u, library), process_noise=True)
    model.set_meas("reading", problem.sensors @ x)
    model.setup()

    mhe = do_mpc.estimator.MHE(model)
    mhe.set_param(n_horizon=HORIZON, t_step=1.0, store_full_solution=False, store_lagr_multiplier=False)
    mhe.settings.store_solver_stats = []
    mhe.settings.supress_ipopt_output()
    mhe.settings.nlpsol_opts |= {f"ipopt.{name}": value for name, value in options.items()}
    stage = casadi.sumsqr(mhe._w.cat / np.sqrt(problem.state_cov)) + casadi.sumsqr(mhe._v.cat) / problem.measurement_cov
    mhe.set_objective(stage, casadi.bilin(casadi.reshape(weight, n, n), mhe._x.cat - mean, mhe._x.cat - mean))
    mhe.bounds["lower", "_x", "state"] = problem.lower
    tables = mhe.get_y_template(), mhe.get_tvp_template(), mhe.get_p_template()
    for give, table in zip((mhe.set_y_fun, mhe.set_tvp_fun, mhe.set_p_fun), tables, strict=True):
        give(lambda t, table=table: table)
    mhe.setup()
    return mhe, tables


def run(problem, log, options):
    (mhe, tables), rows, in_solver = build(problem, options), [], []
    mhe.x0, solver = log["means"][0], mhe.S
    mhe.set_initial_guess()

    def timed(**arguments):
        begun = time.perf_counter()
        found = solver(**arguments)
        in_solver.append(time.perf_counter() - begun)
        return found

    timed.stats, mhe.S = solver.stats, timed
    for first, (mean, weight) in enumerate(zip(log["means"], log["weights"], strict=True)):
        y, u = log["y"][first + 1 : first + 1 + HORIZON], log["u"][first : first + HORIZON]
        for table, values in zip(tables, (y, np.vstack([u, u[-1]]), np.append(mean, weight)), strict=True):
            table.master = casadi.DM(np.ravel(values))
        begun = time.perf_counter()
        x = mhe.make_step(y[-1])
        rows.append((time.perf_counter() - begun, x.ravel().tolist()))
        assert mhe.solver_stats["success"]
    seconds, x = zip(*rows, strict=True)
    return {"step": np.mean(seconds[1:]), "solver": np.mean(in_solver[1:]), "x": x, "options": options}


if __name__ == "__main__":
    problem, log = PROBLEMS[sys.argv[1]], dict(np.load(sys.argv[2]))
    print(json.dumps(min((run(problem, log, options) for options in SETTINGS), key=lambda found: found["step"])))
