"""Unstable plants and long horizons: against a Riccati recursion, IPOPT and exact arithmetic."""

from fractions import Fraction

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag
from helpers.trees import plan_from

import jaxmpc as jm

MOVE_WEIGHT = 0.5


def linear_step(x, u, d, p):
    return p["A"] @ x + p["B"] @ u


def random_plant(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(3, 3))
    a *= (2 if seed % 2 else rng.uniform(1, 2)) / np.max(np.abs(np.linalg.eigvals(a)))
    return a, rng.normal(size=(3, 2)), rng.normal(size=3)


def first_plan(kind, a, b, x, horizon, **limits):
    """The branches are equal and nothing is backed off, so each kind has the nominal problem."""
    model = jm.DiscreteModel(linear_step, states=3, inputs=2, params={"A": a, "B": b})
    options = {"move_weight": MOVE_WEIGHT, "u_min": -np.inf, "u_max": np.inf, "y_max": np.inf} | limits
    if kind == "multi-stage":
        return plan_from(jm.MultiStageMPC(model, horizon, branches={"B": np.stack([b, b])}, **options), x)
    planner = jm.NonlinearMPC(model, horizon, **options)
    if kind == "nominal":
        return plan_from(planner, x)
    ekf = jm.EKF(model, measurement_cov=0.01, state_cov=0.01)
    planner = jm.OutputFeedbackMPC(ekf, planner, innovations=model.outputs[:1], innovation_spread=0.0, backoff=0.0)
    return plan_from(planner, x, cov=0.01 * np.eye(3))


def riccati_move(a, b, x, horizon):
    """On the state (x, last input), with the moves as inputs."""
    a, b = np.block([[a, b], [np.zeros((2, 3)), np.eye(2)]]), np.vstack([b, np.eye(2)])
    q, r, cost = np.diag([1.0, 1, 1, 0, 0]), MOVE_WEIGHT**2 * np.eye(2), np.zeros((5, 5))
    for _ in range(horizon):
        gain = np.linalg.solve(r + b.T @ (cost + q) @ b, b.T @ (cost + q) @ a)
        cost = (a - b @ gain).T @ (cost + q) @ (a - b @ gain) + gain.T @ r @ gain
    return -gain[:, :3] @ x


def ipopt_move(a, b, x, horizon, u_limit, y_max):
    """None if the limits cannot be kept."""
    opti = ca.Opti()
    states, u = opti.variable(3, horizon), opti.variable(2, horizon)
    opti.subject_to(states == ca.DM(a) @ ca.horzcat(x, states[:, :-1]) + ca.DM(b) @ u)
    opti.subject_to([opti.bounded(-u_limit, ca.vec(u), u_limit), ca.vec(states) <= y_max])
    opti.minimize(ca.sumsqr(states) + MOVE_WEIGHT**2 * ca.sumsqr(u - ca.horzcat(np.zeros(2), u[:, :-1])))
    settings = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes", "max_iter": 60}
    opti.solver("ipopt", {"print_time": False}, settings)
    try:
        return opti.solve().value(u[:, 0])
    except RuntimeError:
        return None


@pytest.mark.parametrize(
    ("kind", "horizon"),
    [
        ("nominal", 200),
        pytest.param("multi-stage", 200, marks=pytest.mark.slow),
        pytest.param("output feedback", 200, marks=pytest.mark.slow),
    ],
)
def test_the_first_move_is_exact_on_random_unstable_plants(kind, horizon):
    compared = 0
    for seed in range(10):
        a, b, x = random_plant(seed)
        plan, free = first_plan(kind, a, b, x, horizon), riccati_move(a, b, x, horizon)
        assert plan.status == 0, seed
        np.testing.assert_allclose(plan.inputs[0], free, rtol=0, atol=1e-6 * np.max(np.abs(free)))
        u_limit, y_max = 0.85 * np.max(np.abs(free)), max(0.9 * np.max(plan.outputs), 0.1)
        if (expected := ipopt_move(a, b, x, horizon, u_limit, y_max)) is not None:
            plan, compared = (
                first_plan(kind, a, b, x, horizon, u_min=-u_limit, u_max=u_limit, y_max=y_max),
                compared + 1,
            )
            assert plan.status == 0, seed
            np.testing.assert_allclose(plan.inputs[0], expected, rtol=0, atol=1e-6 * u_limit)
    assert compared >= 5


def test_the_scalar_case():
    planner = jm.NonlinearMPC(lag(1.5), 60, move_weight=1.0)
    assert plan_from(planner, 1.0).inputs[0, 0] == pytest.approx(-0.826550, abs=1e-6)


def two_moves(pole, horizon):
    """The first of two moves for x⁺ = pole x + u from 1, with both weights 1, in exact arithmetic."""
    x, rows = np.array([Fraction(1), 0, 0]), [[0, 1, 0], [0, 0, 1]]
    for k in range(horizon):
        x = Fraction(pole) * x + [0, 1, int(k > 0)]
        rows.append(x)
    h = np.array(rows).T @ np.array(rows)
    return float((h[1, 2] * h[2, 0] - h[2, 2] * h[1, 0]) / (h[1, 1] * h[2, 2] - h[1, 2] ** 2))


def test_an_input_held_on_an_unstable_plant_is_right_or_flagged():
    for pole in np.linspace(1, 2, 41):
        plan = plan_from(jm.NonlinearMPC(lag(pole), 60, 2, move_weight=1.0), 1.0)
        assert (plan.status and pole > 1.25) or plan.inputs[0, 0] == pytest.approx(two_moves(pole, 60), abs=1e-6), pole


def test_a_plant_that_cannot_be_held_gets_the_whole_input_or_a_flag():
    for pole in (1.1, 1.3, 1.5, 2.0):
        plan = plan_from(jm.NonlinearMPC(lag(pole), 60, u_min=-0.05, u_max=0.05), 1.0)
        assert plan.status or plan.inputs[0, 0] == pytest.approx(-0.05, abs=1e-6), pole


def cart_pendulum(x, u, d, p):
    _, angle, speed, spin = x
    s, c = jnp.sin(angle), jnp.cos(angle)
    mass = 1.1 - 0.1 * c**2
    turning = (-0.08 * c * s * spin**2 + u[0] * c + 1.1 * 9.81 * s) / (0.8 * mass)
    return [speed, spin, (-0.08 * s * spin**2 + 0.981 * c * s + u[0]) / mass, turning]


@pytest.mark.slow
def test_the_upright_pendulum_is_held():
    model = jm.Model(cart_pendulum, lambda x, d, p: x[:2], dt=0.05, states=4, inputs=1)
    controller = jm.Controller(jm.FullState(model), jm.NonlinearMPC(model, 100, u_min=-80, u_max=80))
    run = jm.simulate(controller, model, jm.Scenario(200, x0=[0, 0.05, 0, 0]))
    assert run.ok
    assert run.u[0, 0] == pytest.approx(-1.711715, rel=5e-3)  # that of the linearization
    np.testing.assert_allclose(run.x[-1], 0, atol=1e-4)
