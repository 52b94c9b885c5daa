"""Unstable plants and long horizons, against a Riccati recursion in many digits and IPOPT."""

import decimal

import casadi
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Request

PLANNERS = [jm.LinearMPC, jm.SuccessiveLinearMPC]
slow = pytest.mark.slow


@compiled
def plan(planner, x, last, setpoint):
    request = Request(last, jnp.tile(setpoint, (planner.horizon, 1)), jnp.zeros((planner.horizon + 1, 0)))
    return planner.plan(planner.init(), Estimate(x), request)[1]


def random_plant(rng):
    """Three states and two inputs, with the largest pole between 1 and 2 in size."""
    a = rng.normal(size=(3, 3))
    return a * rng.uniform(1, 2) / max(abs(np.linalg.eigvals(a))), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))


def riccati_input(a, b, c, x, last, setpoint, move_weight, horizon, offsets):
    """The first input, by dynamic programming on (x, the last input, 1) in 200 digits."""
    exact, (n, m) = np.vectorize(lambda v: decimal.Decimal(float(v)), otypes=[object]), b.shape
    phi = exact(np.block([[a, b, np.zeros((n, 1))], [np.eye(m + 1, n + m + 1, n)]]))
    error = exact(np.hstack([c, np.zeros((len(c), m)), -setpoint[:, None]]))
    with decimal.localcontext(prec=200):
        cost, step = 0 * phi, np.hstack([phi[:, n : n + m], phi])
        for k in reversed(range(horizon)):
            table = step.T @ (cost + error.T @ error) @ step
            for j in range(m) if k in offsets else ():
                row = table[j].copy()
                row[j] += decimal.Decimal(move_weight) ** 2
                table = table - np.outer(table[:, j], row / row[j])
                table[j] = row / row[j]
            cost = table[m:, m:]
        return last - (table[:m, m:] @ exact(np.r_[x, last, 1])).astype(float)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize("horizon", [40, pytest.param(200, marks=slow)])
def test_a_pole_at_one_and_a_half(kind, horizon):
    found = plan(kind(lag(1.5), horizon, move_weight=1.0), np.ones(1), np.zeros(1), np.zeros(1))
    eye, zero = np.eye(1), np.zeros(1)
    expected = riccati_input(1.5 * eye, eye, eye, eye[0], zero, zero, 1.0, horizon, range(horizon))
    assert found.status == 0 and found.inputs[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize(
    ("horizon", "moves"),
    [(10, None), (30, 3), pytest.param(60, [1, 1, 2] + [8] * 7, marks=slow), pytest.param(200, None, marks=slow)],
)
def test_random_plants_match_a_riccati_recursion(kind, horizon, moves):
    rng = np.random.default_rng(0)
    for _ in range(20):
        matrices, point = random_plant(rng), (rng.normal(size=3), rng.normal(size=2), rng.normal(size=2))
        planner = kind(jm.LinearModel(*matrices), horizon, moves, move_weight=0.3)
        found, expected = plan(planner, *point), riccati_input(*matrices, *point, 0.3, horizon, planner.offsets)
        assert found.status == 0
        np.testing.assert_allclose(found.inputs[0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize(("horizon", "largest"), [(8, 30), (80, 1)], ids=["fast poles", "long hold"])
def test_a_plan_is_right_or_flagged(kind, horizon, largest):
    rng, flagged = np.random.default_rng(1), 0
    for _ in range(60):
        (a, b, c), point = random_plant(rng), (rng.normal(size=3), rng.normal(size=2), rng.normal(size=2))
        a *= largest ** rng.uniform()
        found = plan(kind(jm.LinearModel(a, b, c), horizon, 4, move_weight=0.3), *point)
        flagged += found.status != 0
        if found.status == 0:
            expected = riccati_input(a, b, c, *point, 0.3, horizon, range(4))
            np.testing.assert_allclose(found.inputs[0], expected, rtol=1e-4, atol=1e-4)
    assert 5 < flagged < 55


def ipopt_inputs(a, b, c, x, horizon, u_max, du_max, y_max):
    """By multiple shooting, or None if the limits cannot be kept."""
    problem = casadi.Opti()
    states, inputs = problem.variable(3, horizon), problem.variable(2, horizon)
    moves = casadi.diff(casadi.horzcat(np.zeros(2), inputs), 1, 1)
    problem.subject_to(casadi.vec(states - a @ casadi.horzcat(x, states[:, :-1]) - b @ inputs) == 0)
    for values, limit in ((inputs, u_max), (moves, du_max), (c @ states, y_max)):
        problem.subject_to(problem.bounded(-limit, casadi.vec(values), limit))
    problem.minimize(casadi.sumsqr(c @ states) + casadi.sumsqr(0.3 * moves))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0, "max_iter": 100}
    problem.solver("ipopt", {"print_time": False}, options)
    try:
        return problem.solve().value(inputs).T
    except RuntimeError:
        return None


@pytest.mark.parametrize(
    ("kind", "horizon", "solver"),
    [
        (jm.LinearMPC, 16, "active_set"),
        pytest.param(jm.SuccessiveLinearMPC, 12, "qpax", marks=slow),
        pytest.param(jm.SuccessiveLinearMPC, 200, "active_set", marks=slow),
    ],
)
def test_random_plants_with_limits_match_ipopt(kind, horizon, solver):
    rng, compared = np.random.default_rng(2), 0
    for _ in range(8):
        (a, b, c), x = random_plant(rng), rng.normal(size=3)
        free = riccati_input(a, b, c, x, np.zeros(2), np.zeros(2), 0.3, 30, range(30))
        u_max, du_max, y_max = 0.7 * abs(free).max(), 0.8 * abs(free).max(), 1.2 * abs(c @ (a @ x + b @ free)).max()
        y_max += abs(c @ x).max()
        limits = {"u_min": -u_max, "u_max": u_max, "du_max": du_max, "y_min": -y_max, "y_max": y_max}
        planner = kind(jm.LinearModel(a, b, c), horizon, move_weight=0.3, qp_solver=solver, **limits)
        if (expected := ipopt_inputs(a, b, c, x, horizon, u_max, du_max, y_max)) is not None:
            found, compared = plan(planner, x, np.zeros(2), np.zeros(2)), compared + 1
            assert found.status == 0
            np.testing.assert_allclose(found.inputs, expected, atol=1e-6 * u_max)
    assert compared >= 3


@slow
def test_a_long_saturation_is_exact_and_a_lost_plant_is_resisted_or_flagged():
    """With |u| ≤ 1, x⁺ = 2x + u comes back only from x < 1, and from 1 − 2⁻ᵏ after k samples at the limit."""
    planner, zero = jm.LinearMPC(lag(2.0), 48, u_min=-1, u_max=1), np.zeros(1)
    for k in (5, 12, 20):
        found = plan(planner, np.array([1 - 0.5**k]), zero, zero)
        assert found.status == 0 and abs(found.outputs[-1, 0]) < 1e-9
        np.testing.assert_allclose(found.inputs[: k - 1], -1, atol=1e-8)
    for x in (1 - 0.5**30, 1 - 0.5**45, 1.0, 1.001, 5.0):
        found = plan(planner, np.array([x]), zero, zero)
        assert found.status != 0 or np.allclose(found.inputs[:25], -1, atol=1e-6)


@slow
def test_gradient_at_a_long_horizon():
    def first_input(v):
        planner = jm.SuccessiveLinearMPC(lag(v[0]), 36, move_weight=v[1], u_max=v[2])
        return plan(planner, v[3:], np.zeros(1), np.zeros(1)).inputs[0, 0]

    assert np.all(assert_gradient_matches_differences(first_input, [1.8, 0.7, 0.02, 1.0]) != 0)


def cart_pendulum(x, u, d, p):
    s, c, spin = jnp.sin(x[1]), jnp.cos(x[1]), x[3] ** 2
    mass = 1.1 - 0.1 * c**2
    cart, pole = -0.08 * s * spin + 0.981 * c * s + u[0], -0.08 * c * s * spin + u[0] * c + 1.1 * 9.81 * s
    return jnp.array([x[2], x[3], cart / mass, pole / (0.8 * mass)])


PENDULUM = jm.Model(
    cart_pendulum, lambda x, d, p: x[:2], dt=0.05, states=("p", "θ", "v", "ω"), inputs=("F",), outputs=("p", "θ")
)


@pytest.mark.parametrize(
    ("horizon", "options"),
    [
        (20, {}),
        (20, {"relinearize": "plan", "u_min": -80, "u_max": 80}),
        *(pytest.param(horizon, {}, marks=slow) for horizon in (15, 100)),
        pytest.param(60, {"relinearize": True}, marks=slow),
        pytest.param(60, {"refinements": 2, "u_min": -80, "u_max": 80}, marks=slow),
    ],
)
def test_the_pendulum_stays_upright(horizon, options):
    controller = jm.Controller(jm.FullState(PENDULUM), jm.SuccessiveLinearMPC(PENDULUM, horizon, **options))
    for angle in (0.05, 0.4):
        run = jm.simulate(controller, PENDULUM, jm.Scenario(900, x0={"θ": angle}))
        assert not np.any(run.status) and np.abs(run.x[-1]).max() < 1e-4


@slow
def test_review_knows_the_pendulums_loop():
    controller = jm.Controller(jm.FullState(PENDULUM), jm.SuccessiveLinearMPC(PENDULUM, 100))
    review, run = jm.review(controller), jm.simulate(controller, PENDULUM, jm.Scenario(900, x0={"θ": 0.05}))
    assert review.stable and review.ok
    size = np.abs(run.x).max(axis=1)
    assert (size[300:400].max() / size[100:200].max()) ** (1 / 200) == pytest.approx(abs(review.poles[0]), abs=0.005)
    first = plan(jm.LinearMPC(PENDULUM, 100), np.array([0, 0.05, 0, 0]), np.zeros(1), np.zeros(2)).inputs[0, 0]
    assert first == pytest.approx(-1.711715, abs=1e-4)


@slow
def test_iterating_along_the_plan_finds_the_nonlinear_optimum():
    """Against multiple shooting by IPOPT. One iteration a sample comes closer than one linearization does."""
    model = jm.DiscreteModel(lambda x, u, d, p: 1.3 * x + jnp.sin(x) / 2 + u, states=1, inputs=1)
    problem = casadi.Opti()
    states, inputs = problem.variable(40), problem.variable(40)
    before = casadi.vertcat(1.5, states[:-1])
    problem.subject_to([states == 1.3 * before + casadi.sin(before) / 2 + inputs, inputs >= -1.6])
    problem.minimize(casadi.sumsqr(states) + casadi.sumsqr(2 * casadi.diff(casadi.vertcat(0, inputs))))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-12})
    best = problem.solve().value(inputs)

    def run(**options):
        planner = jm.SuccessiveLinearMPC(model, 40, move_weight=2.0, u_min=-1.6, **options)
        return jm.simulate(jm.Controller(jm.FullState(model), planner), model, jm.Scenario(15, x0=1.5)).u[:, 0]

    np.testing.assert_allclose(run(refinements=15), best[:15], atol=1e-5)
    assert np.abs(run(relinearize="plan") - best[:15]).max() < 0.3 * np.abs(run() - best[:15]).max()


def test_spare_inputs_without_move_weights_give_the_limit_of_small_weights():
    rng = np.random.default_rng(3)
    for _ in range(40):
        (a, b, c), x = random_plant(rng), rng.normal(size=3)
        model, options = jm.LinearModel(a / 2, b, c), {"output_weight": [1, 0], "u_min": -1, "u_max": 1, "du_max": 0.5}
        found, near = (
            plan(jm.SuccessiveLinearMPC(model, 6, move_weight=weight, **options), x, np.zeros(2), np.ones(2))
            for weight in (0.0, 1e-4)
        )
        assert found.status == 0 and np.abs(found.inputs).max() < 1 + 1e-9
        np.testing.assert_allclose(found.outputs[:, 0], near.outputs[:, 0], atol=1e-3)
