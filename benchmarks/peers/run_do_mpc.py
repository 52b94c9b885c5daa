"""do-mpc's closed loop on the headbox, with input limits and the state known. Prints JSON.

The quickest collocation counts among those whose inputs stay within 1 % of their range of the finest one's.
"""

import json
import sys
from pathlib import Path

import do_mpc
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
import harness
import problems

DEGREES = (1, 2, 3)  # Radau's, with one element a sample


def build(degree):
    p, model = problems.HEADBOX, do_mpc.model.Model("continuous", "SX")
    x, u = model.set_variable("_x", "state", (4, 1)), model.set_variable("_u", "flow", (2, 1))
    model.set_rhs("state", p["A"] @ x + p["B0"] @ u + (u[0] + u[1]) * (p["B1"] @ x))
    model.setup()
    mpc, error = do_mpc.controller.MPC(model), model.x["state", 3] ** 2 + (model.x["state", 1] + 1) ** 2
    mpc.set_param(n_horizon=5, t_step=0.25, store_full_solution=False, store_lagr_multiplier=False)
    mpc.set_param(collocation_deg=degree, collocation_ni=1)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(flow=0.04)
    mpc.bounds["lower", "_u", "flow"], mpc.bounds["upper", "_u", "flow"] = (
        -problems.HEADBOX_LIMIT,
        problems.HEADBOX_LIMIT,
    )
    mpc.setup()
    simulator = do_mpc.simulator.Simulator(model)
    simulator.set_param(t_step=0.25, abstol=1e-8, reltol=1e-8)
    simulator.setup()
    return mpc, simulator


def closed_loop(mpc, simulator):
    x, states, inputs = np.zeros((4, 1)), [], []
    for part in (mpc, simulator):
        part.reset_history()
        part.x0, part.u0 = x, np.zeros(2)
    mpc.set_initial_guess()
    for _ in range(problems.STEPS):
        u = mpc.make_step(x)
        states.append(x.ravel().tolist())
        inputs.append(u.ravel().tolist())
        x = simulator.make_step(u)
    return {"x": states, "u": inputs}


def measure(degree):
    compiling, parts = harness.once(lambda: build(degree))
    seconds, _, loop = harness.measure(lambda: closed_loop(*parts), 3)
    return loop | {"degree": degree, "seconds": seconds, "compile": compiling, "memory": harness.peak_memory()}


if __name__ == "__main__":
    tried = [measure(degree) for degree in DEGREES]
    adequate = [r for r in tried if np.abs(np.subtract(r["u"], tried[-1]["u"])).max() <= 0.02 * problems.HEADBOX_LIMIT]
    print(json.dumps(min(adequate, key=lambda r: r["seconds"])))
