"""`LinearMPC` with input, rate and output limits as its horizon grows, against warm-started DAQP and OSQP.

Every side is called from Python on the states of one noisy closed loop, in which the setpoints jump beyond the limits.
"""

import json
import sys
import time

import harness

HORIZONS, ROUNDS, STEPS = (15, 30, 60, 120), 5, 300
TURNS = 3  # processes for each side, in turn, as the machine has slow spells
MOVE_WEIGHT, U_MAX, DU_MAX, Y_MAX, NOISE = 0.3, 1.0, 0.1, 0.9, 0.002
A, B = [0.9, 0.8, 0.95, 0.7], [[0.1, 0], [0, 0.2], [0.05, 0], [0, 0.3]]  # four lags
C, SETPOINTS = [[1, 0.6, 0, 0], [0, 0, -0.5, 1]], [[1, -0.5], [-1, 0.8], [0.3, 0.2], [1.2, 1], [0, 0]]


def with_jaxmpc(horizon):
    import numpy as np

    import jaxmpc as jm

    model = jm.LinearModel(np.diag(A), B, C)
    limits = {"u_min": -U_MAX, "u_max": U_MAX, "du_max": DU_MAX, "y_min": -Y_MAX, "y_max": Y_MAX}
    controller = jm.Controller(jm.FullState(model), jm.LinearMPC(model, horizon, move_weight=MOVE_WEIGHT, **limits))
    state = controller.compile().init()

    def step(x, last, setpoint):
        nonlocal state
        u, state, info = controller.step(state, x, setpoint, applied=last)
        return u, info.status == 0

    return step


def with_daqp(horizon):
    """Condensed, with the inputs as variables, so that their limits are plain bounds. Its workspace is kept."""
    import daqp
    import numpy as np

    n, powers = 2 * horizon, [np.array(C) * np.array(A) ** k for k in range(horizon + 1)]
    forced = np.block([[(j <= k) * powers[max(k - j, 0)] @ B for j in range(horizon)] for k in range(horizon)])
    moves, free = np.eye(n) - np.eye(n, k=-2), np.vstack(powers[1:])
    # The gradient and the bounds' centres are linear in (x, the last input, the setpoint).
    slope = np.hstack([forced.T @ free, -(MOVE_WEIGHT**2) * moves[:2].T, -forced.T @ np.tile(np.eye(2), (horizon, 1))])
    centre, width = np.zeros((3 * n, 8)), np.repeat([U_MAX, DU_MAX, Y_MAX], n)
    centre[n : n + 2, 4:6], centre[2 * n :, :4] = np.eye(2), -free
    solver = daqp.Model()
    hessian = forced.T @ forced + MOVE_WEIGHT**2 * moves.T @ moves
    solver.setup(hessian, np.zeros(n), np.vstack([moves, forced]), width, -width)

    def step(*known):
        known = np.concatenate(known)
        middle = centre @ known
        solver.update(f=slope @ known, bupper=middle + width, blower=middle - width)
        z, _, flag, _ = solver.solve()
        return z[:2].copy(), flag == 1

    return step


def with_osqp(horizon):
    """Sparse, with the inputs and the states as variables, at a tolerance that gives about three digits."""
    import numpy as np
    import osqp
    from scipy import sparse

    n, each, earlier = 2 * horizon, sparse.eye(horizon), sparse.eye(horizon, k=-1)
    moves, seen = sparse.kron(each - earlier, np.eye(2)), sparse.kron(each, np.array(C))
    dynamics = [sparse.kron(each, -np.array(B)), sparse.eye(2 * n) - sparse.kron(earlier, np.diag(A))]
    rows = sparse.bmat([dynamics, [moves, None], [sparse.eye(n), None], [None, seen]], "csc")
    hessian = sparse.block_diag([MOVE_WEIGHT**2 * moves.T @ moves, seen.T @ seen], "csc")
    rows.eliminate_zeros(), hessian.eliminate_zeros()
    slope, centre = np.zeros((3 * n, 8)), np.zeros((5 * n, 8))
    slope[:2, 4:6], slope[n:, 6:] = -(MOVE_WEIGHT**2) * np.eye(2), -np.tile(np.array(C).T, (horizon, 1))
    centre[:4, :4], centre[2 * n : 2 * n + 2, 4:6] = np.diag(A), np.eye(2)
    width, solver = np.r_[np.zeros(2 * n), np.repeat([DU_MAX, U_MAX, Y_MAX], n)], osqp.OSQP()
    options = {"eps_abs": 1e-4, "eps_rel": 1e-4, "check_termination": 5, "max_iter": 20_000, "verbose": False}
    solver.setup(hessian, np.zeros(3 * n), rows, -width, width, **options)

    def step(*known):
        known = np.concatenate(known)
        middle = centre @ known
        solver.update(q=slope @ known, l=middle - width, u=middle + width)
        found = solver.solve(raise_error=False)
        return found.x[:2].copy(), found.info.status == "solved"

    return step


SIDES = {"**jaxmpc**": with_jaxmpc, "DAQP": with_daqp, "OSQP": with_osqp}


def measure(side, horizon):
    """On the closed loop that DAQP controls."""
    import os

    import numpy as np

    os.environ["JAXMPC_BACKEND"] = "lanes"  # an error if any of it leaves the fast path
    random, reference, record = np.random.default_rng(0), with_daqp(horizon), []
    x, last = np.zeros(4), np.zeros(2)
    for setpoint in np.repeat(np.array(SETPOINTS, float), STEPS // len(SETPOINTS), axis=0):
        u, solved = reference(x, last, setpoint)
        assert solved
        record.append(((x, last, setpoint), u))
        x, last = A * x + B @ u + NOISE * random.normal(size=4), u
    (setup, step), times, error = harness.once(lambda: SIDES[side](horizon)), [], 0
    for known, expected in record * ROUNDS:
        begun = time.perf_counter()
        u, solved = step(*known)
        times.append(1e6 * (time.perf_counter() - begun))
        error = max(error, np.abs(u - expected).max() if solved else np.inf)
    return {"times": times, "error": error, "setup": setup, "memory": harness.peak_memory()}


def main():
    harness.set_up()
    import numpy as np

    rows, shortest = [], {}
    turns = [{(h, s): harness.alone("horizons.py", s, h) for h in HORIZONS for s in SIDES} for _ in range(TURNS)]
    for horizon, side in turns[0]:
        found = [turn[horizon, side] for turn in turns]
        rounds = np.reshape([each["times"] for each in found], (-1, STEPS))
        mean, error = rounds.mean(axis=1).min(), max(each["error"] for each in found)
        times = (f"{value:,.0f}" for value in (mean, *np.quantile(rounds, [0.5, 0.99])))
        costs = f"{min(each['setup'] for each in found):.1f} s", found[0]["memory"]
        rows.append([horizon, side, *times, f"{mean / shortest.setdefault(side, mean):.1f}×", f"{error:.0e}", *costs])
    header = ["horizon", "", "mean, µs", "median", "99th percentile", "mean against 15", "input off by", "setup"]
    harness.table(f"Long horizons, against {harness.versions('daqp', 'osqp')}", [*header, "peak memory"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2])))) if len(sys.argv) > 1 else main()
