"""The QP on stages, against DAQP on a problem that is condensed here."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers.common import assert_gradient_matches_differences

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Request

HORIZON, slow = 24, pytest.mark.slow
SHAPE = jm.LinearModel(np.eye(4) / 2, np.ones((4, 2)), np.ones((2, 4)))


@compiled
def plan(kind, moves, matrices, settings, state, x, last, setpoint):
    planner = kind(SHAPE.with_params(SHAPE.params | matrices), HORIZON, moves, qp_solver="riccati", **settings)
    return planner.plan(state, Estimate(x), Request(last, setpoint, jnp.zeros((HORIZON + 1, 0))))


def problem(rng, family):
    a, b, c = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(2, 4))
    a *= (1.15 if family == "unstable" else rng.uniform(0.5, 1)) / max(abs(np.linalg.eigvals(a)))
    if family in ("dead time", "finely sampled"):
        a, b[[0, 2]], c[:, [1, 3]] = np.diag([0.9, 0, 0.8, 0]) + np.diag([1, 0, 1], 1), 0, 0
    if family == "finely sampled":
        both = scipy.linalg.expm(0.05 * np.block([[a - np.eye(4), b], [np.zeros((2, 6))]]))
        a, b = both[:4, :4], 20 * both[:4, 4:]
    top, ceiling = 10 ** rng.uniform(-0.5, 0.5, 2), rng.uniform(1, 3, 2)
    rate, last = top * 10 ** rng.uniform(-1.2, 0.3, 2), top * rng.uniform(-0.2, 0.2, 2)
    if family == "ramps that end on a limit":
        top, rate, last = np.ones(2), np.full(2, 0.1), np.zeros(2)
    weights = {"output_weight": 10 ** rng.uniform(-0.5, 0.5, 2), "move_weight": 10 ** rng.uniform(-2, 1, 2)}
    if family == "light moves":
        weights["move_weight"] = 10 ** rng.uniform(-4, -3, 2)
    setpoint = np.tile(2 * rng.normal(size=2), (HORIZON, 1))
    setpoint[rng.integers(2 * HORIZON) :] *= -1
    limits = {"u_min": -top, "u_max": top, "du_max": rate, "y_min": -ceiling, "y_max": ceiling}
    return {"A": a, "B": b, "C": c}, weights | limits, 0.1 * rng.normal(size=4), last, setpoint


def by_daqp(matrices, settings, x, last, setpoint, blocks):
    """The inputs, or None if the limits cannot be kept."""
    hold, size = np.kron(np.repeat(np.eye(len(blocks)), blocks, axis=0), np.eye(2)), 2 * len(blocks)
    forced, rows, free = np.zeros((4, size)), [], []
    for k in range(HORIZON):
        x, forced = matrices["A"] @ x, matrices["A"] @ forced + matrices["B"] @ hold[2 * k : 2 * k + 2]
        rows.append(matrices["C"] @ forced)
        free.append(matrices["C"] @ x)
    rows, free = np.vstack(rows), np.ravel(free)
    moves, first = np.eye(size) - np.eye(size, k=-2), np.pad(last, (0, size - 2))
    weight = np.r_[np.tile(settings["output_weight"], HORIZON), np.tile(settings["move_weight"], len(blocks))]
    terms, aims = weight[:, None] * np.vstack([rows, moves]), weight * np.r_[setpoint.ravel() - free, first]
    width = np.r_[
        np.tile([settings["u_max"], settings["du_max"]], len(blocks)).ravel(), np.tile(settings["y_max"], HORIZON)
    ]
    centre = np.r_[np.zeros(size), first, -free]
    table = np.vstack([np.eye(size), moves, rows])
    z, _, flag, _ = daqp.solve(terms.T @ terms, -aims @ terms, table, centre + width, centre - width, primal_tol=1e-11)
    return (hold @ z).reshape(-1, 2) if flag == 1 else None


@pytest.mark.parametrize(
    "family", ["plain", "unstable", "dead time", "finely sampled", "ramps that end on a limit", "light moves"]
)
@pytest.mark.parametrize(
    ("kind", "blocks"),
    [(jm.LinearMPC, (1,) * HORIZON), pytest.param(jm.SuccessiveLinearMPC, (1, 1, 2, 2, 3, 3, 4, 8), marks=slow)],
)
def test_plans_match_daqp_from_any_guess(kind, blocks, family):
    rng, compared = np.random.default_rng(0), 0
    for _ in range(30):
        matrices, settings, *point = problem(rng, family)
        expected, rows = by_daqp(matrices, settings, *point, blocks), 4 * len(blocks) + 2 * HORIZON
        cold, warm = (
            plan(kind, blocks, matrices, settings, guess, *point)[1]
            for guess in (np.zeros(rows, np.int32), rng.integers(-2, 3, rows, np.int32))
        )
        assert cold.status == 0 and warm.status == 0
        np.testing.assert_allclose(warm.inputs, cold.inputs, atol=1e-6)
        if expected is None:
            assert np.any(cold.violation > 0)
        else:
            compared += 1
            np.testing.assert_allclose(cold.inputs, expected, atol=1e-6)
    assert compared >= 15


def test_moves_without_weights_track_at_least_as_well_as_light_ones():
    """Without limits, a zero outside the unit circle then makes the inputs grow a millionfold."""
    rng, blocks = np.random.default_rng(3), (1,) * HORIZON
    for _ in range(40):
        matrices, settings, *point = problem(rng, "light moves")
        free, light = (
            plan(jm.LinearMPC, blocks, matrices, given, np.zeros(6 * HORIZON, np.int32), *point)[1]
            for given in (settings | {"move_weight": np.zeros(2)}, settings)
        )
        errors = [np.sum((settings["output_weight"] * (found.outputs - point[2])) ** 2) for found in (free, light)]
        assert free.status == 0 and (np.any(light.violation > 0) or errors[0] <= errors[1] + 1e-6)


def test_the_last_plan_is_a_warm_start():
    rng, counts = np.random.default_rng(1), []
    for _ in range(10):
        (matrices, settings, x, u, setpoint), state = problem(rng, "plain"), np.zeros(6 * HORIZON, np.int32)
        for _ in range(20):
            state, found = plan(jm.LinearMPC, (1,) * HORIZON, matrices, settings, state, x, u, setpoint[[0] * HORIZON])
            u = found.inputs[0]
            x = matrices["A"] @ x + matrices["B"] @ u
            counts.append(found.iterations)
    assert np.median(counts[::20]) > 10 and np.median(counts) <= 2


@slow
@pytest.mark.parametrize(
    "terminal", [{"terminal_weight": "riccati"}, {"terminal_cost": [[4, 1], [1, 2]], "hard_output_limits": True}]
)
def test_terminal_costs_and_disturbances_act_as_in_the_dense_qp(terminal):
    matrices, settings, x, last, setpoint = problem(np.random.default_rng(2), "plain")
    model = jm.LinearModel(*matrices.values(), Bd=np.ones(4), Dd=[0.2, 0], measured_disturbances=["d1"], y0=(0.1, 0.2))
    model, options = jm.augment(model, inputs=["u1"]), settings | terminal | {"input_weight": 0.2, "input_target": 0.1}
    request = Request(last, setpoint[:5], np.linspace(0, 0.1, 6)[:, None])
    first = compiled(lambda planner, x, request: planner.plan(planner.init(), Estimate(x), request)[1])
    planners = [jm.LinearMPC(model, 5, qp_solver=solver, **options) for solver in ("riccati", "active_set")]
    for size in (1, 30):
        found, expected = (first(planner, np.append(size * x, 0.1), request) for planner in planners)
        assert found.status == expected.status
        np.testing.assert_allclose(found.inputs, expected.inputs, atol=1e-7)


@slow
def test_first_and_second_derivatives():
    def loss(v):
        model = jm.DiscreteModel(lambda x, u, d, p: p * x + jnp.sin(x) / 5 + u, states=1, inputs=1, params=v[0])
        planner = jm.SuccessiveLinearMPC(
            model, 8, move_weight=v[1], u_min=v[2], du_max=v[3], relinearize=True, qp_solver="riccati"
        )
        request = Request(jnp.zeros(1), jnp.zeros((8, 1)), jnp.zeros((9, 0)))
        return jnp.sum(jnp.sin(planner.plan(planner.init(), Estimate(v[4:]), request)[1].inputs))

    point, way = np.array([0.8, 0.7, -0.5, 0.3, 2.0]), np.array([0.3, -1, 0.5, 0.2, 1])
    assert np.all(assert_gradient_matches_differences(loss, point) != 0)
    slope_and_bend = compiled(lambda v: jax.jvp(lambda v: jax.jvp(loss, (v,), (way,))[1], (v,), (way,)))
    above, below = (slope_and_bend(point + step * way)[0] for step in (1e-5, -1e-5))
    assert slope_and_bend(point)[1] == pytest.approx((above - below) / 2e-5, rel=1e-6)
