"""Scenario-tree problems written again in casadi, node by node, and solved by IPOPT."""

import casadi as ca
import diffrax
import numpy as np


def fedbatch_rhs(x, u, p):
    volume, c_a, c_b, t, jacket = ca.vertsplit(x)
    r, g = p["k"] * c_a * c_b, 1700 * (np.pi * 0.092**2 + 0.002 * volume / 0.092)
    return ca.vertcat(
        u[0],
        -u[0] * c_a / volume - r,
        u[0] * (3 - c_b) / volume - r,
        u[0] * (300 - t) / volume - g * (t - jacket) / (4.2 * volume) - p["dH"] * r / 4.2,
        (u[1] + g * (t - jacket)) / (4.2 * 2.22),
    )


def klatt_engell_rhs(x, u, p):
    c_a, c_b, t, jacket = ca.vertsplit(x)
    k2, k3 = 1.287e12 * ca.exp(-9758.3 / (t + 273.15)), 9.043e9 * ca.exp(-p["alpha"] * 8560 / (t + 273.15))
    k1, c, g = p["beta"] * k2, 0.9342 * 3.01, 4032 * 0.215
    return ca.vertcat(
        u[0] * (5.1 - c_a) - k1 * c_a - k3 * c_a**2,
        -u[0] * c_b + k1 * c_a - k2 * c_b,
        -(4.2 * k1 * c_a - 11 * k2 * c_b - 41.85 * k3 * c_a**2) / c + u[0] * (130 - t) + g * (jacket - t) / (10.01 * c),
        (u[1] + g * (t - jacket)) / 10,
    )


def discretized(rhs, model):
    """x⁺(x, u, p) by the same Runge–Kutta steps as the model's."""
    tableau, substeps = diffrax.Tsit5.tableau, model.stepper.substeps
    h = model.dt / substeps

    def step(x, u, p):
        for _ in range(substeps):
            slopes = [rhs(x, u, p)]
            for row in tableau.a_lower[:-1]:
                slopes.append(rhs(x + h * sum(a * k for a, k in zip(row, slopes, strict=True)), u, p))
            x = x + h * sum(b * k for b, k in zip(tableau.b_sol[:-1], slopes, strict=True))
        return x

    return step


def unscented_step(step, measure, state_cov, measurement_cov):
    """(x⁻, P⁺, K, P_yy) from (x, P, u, p), in the textbook's form, for α = 1, β = 2 and κ = 0."""

    def transform(function, x, cov):
        n = x.numel()
        root = np.sqrt(n) * ca.chol(cov).T
        points = [x] + [x + sign * root[:, k] for sign in (1, -1) for k in range(n)]
        images, weights = [function(point) for point in points], [2] + [1 / (2 * n)] * (2 * n)
        mean = sum(images[1:]) / (2 * n)
        spread = sum(w * (y - mean) @ (y - mean).T for w, y in zip(weights, images, strict=True))
        cross = sum(w * (z - x) @ (y - mean).T for w, z, y in zip(weights, points, images, strict=True))
        return mean, spread, cross

    def advance(x, cov, u, p):
        x, cov, _ = transform(lambda x: step(x, u, p), x, cov)
        cov = cov + state_cov
        _, innovation_cov, cross = transform(measure, x, cov)
        innovation_cov = innovation_cov + measurement_cov
        gain = cross @ ca.inv(innovation_cov)
        return x, cov - gain @ innovation_cov @ gain.T, gain, innovation_cov

    return advance


def solve_tree(step, root, last, branches, robust_horizon, horizon, cost, limits, *, chances=None, prices=np.inf):
    """The least expected cost without penalties, and the first input.

    `step(x, u, branch, stage)` is the next node and `cost(x, u, move, x⁺, stage)` an edge's cost. `limits` has bounds
    `u` and `du`, and `rows(x, u, x⁺)`, which must not be positive unless they have finite `prices`.
    """
    chances = np.full(len(branches), 1 / len(branches)) if chances is None else chances
    variables, conditions, inputs, expected, penalty = [], [], [], 0, 0
    lower, upper = (np.broadcast_to(bound, len(last)) for bound in limits.get("u", (-np.inf, np.inf)))

    def variable(start, low=-np.inf, high=np.inf, size=1.0):
        symbol = ca.MX.sym("v", len(start))
        variables.append((symbol, *(np.broadcast_to(v, len(start)) / size for v in (start, low, high))))
        return symbol * size

    def require(value, low, high):
        conditions.append((value, np.broadcast_to(low, value.numel()), np.broadcast_to(high, value.numel())))

    x, u, move, end = (ca.SX.sym("s", len(like)) for like in (root, last, last, root))
    rows = ca.Function("rows", [x, u, end], [limits.get("rows", lambda *_: ca.SX(0, 1))(x, u, end)])
    prices = np.broadcast_to(prices, rows.numel_out(0))
    steps = {
        (k, forks): ca.Function("step", [x, u], [step(x, u, branch, 0 if forks else robust_horizon)])
        for k, branch in enumerate(branches)
        for forks in (True, False)
    }
    level = [(ca.DM(root), ca.DM(last), 1.0, 0)]
    for stage in range(horizon):
        children, edge_cost = [], ca.Function("cost", [x, u, move, end], [cost(x, u, move, end, stage)])
        options = len(branches) if stage < robust_horizon else 1
        for node, before, probability, held in level:
            chosen = variable(
                np.clip(last, lower, upper), lower, upper, np.where(upper - lower < 1e9, upper - lower, 1)
            )
            if "du" in limits:
                require(chosen - before, -np.array(limits["du"]), limits["du"])
            for k in range(len(branches)) if stage < robust_horizon else [held]:
                child, weight = variable(root), probability * (chances[k] if stage < robust_horizon else 1)
                require(child - steps[k, stage < robust_horizon](node, chosen), 0, 0)
                expected += weight * edge_cost(node, chosen, chosen - before, child)
                if len(prices):
                    excess = variable(np.zeros(len(prices)), 0, np.where(prices < np.inf, np.inf, 0))
                    require(rows(node, chosen, child) - excess, -np.inf, 0)
                    penalty += ca.dot(excess, np.where(prices < np.inf, prices, 0)) / (len(level) * options)
                children.append((child, chosen, weight, k))
        level = children
        inputs.append(children[0][1])

    (symbols, *ranges), (values, *bounds) = zip(*variables, strict=True), zip(*conditions, strict=True)
    z = ca.vertcat(*symbols)
    settings = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes", "acceptable_tol": 1e-8}
    problem = {"x": z, "f": expected + penalty, "g": ca.vertcat(*values)}
    solver = ca.nlpsol("reference", "ipopt", problem, {"ipopt": settings, "print_time": False})
    numbers = map(np.concatenate, (*ranges, *bounds))
    found = solver(**dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), numbers, strict=True)))
    assert solver.stats()["success"], solver.stats()["return_status"]
    least, u = ca.Function("answer", [z], [expected, inputs[0]])(found["x"])
    return float(least), np.ravel(u)
