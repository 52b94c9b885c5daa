import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences
from scipy.optimize import least_squares

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled, use_backend
from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Request

INTEGRATOR = jm.LinearModel(1, 1)
PLANT = jm.LinearModel(
    [[0.8, 0.2], [-0.1, 0.7]], [[1, 0.2], [0.3, 0.5]], [[1, 0.5], [0, 1]], Bd=[0.4, 1], Dd=[0.2, 0], drift=[0.1, 0],
    measured_disturbances=["d1"], x0=(1, 2), u0=(3, -1), d0=2, y0=(10, 20), scales={"y1": 2, "u2": 0.5},
)  # fmt: skip


def first_step(model, x, setpoint=None, applied=None, **options):
    controller = jm.Controller(jm.FullState(model), jm.LinearMPC(model, **{"move_weight": 0} | options))
    u, _, info = controller.step(controller.init(), x, setpoint, applied=applied)
    return u, info


@compiled
def plan(planner, estimate, request):
    return planner.prepare().plan(planner.init(), estimate, request)[1]


def test_rate_limit_counts_from_the_last_input():
    info = first_step(INTEGRATOR, 0.0, 10.0, applied=0.5, horizon=3, du_max=0.1)[1]
    np.testing.assert_allclose(info.planned_inputs.ravel(), [0.6, 0.7, 0.8])


def test_control_horizon_blocking_and_preview():
    np.testing.assert_allclose(first_step(INTEGRATOR, 0.0, 1.0, horizon=3, moves=1)[0], 3 / 7)
    for moves in (None, (1, 1, 1)):
        info = first_step(INTEGRATOR, 0.0, [0, 0, 1], horizon=3, moves=moves)[1]
        np.testing.assert_allclose(info.planned_inputs.ravel(), [0, 0, 1], atol=1e-12)


def test_the_last_prediction_is_limited_and_the_limit_has_a_derivative():
    def u(limit):
        return first_step(INTEGRATOR, 0.0, 5.0, horizon=1, y_max=limit)[0][0]

    np.testing.assert_allclose(compiled(jax.value_and_grad(u))(1.0), [1, 1])


@pytest.mark.parametrize("hard", [False, True])
def test_limits_that_cannot_be_met(hard):
    u, info = first_step(INTEGRATOR, 3.0, 5.0, horizon=1, y_max=1, u_min=-1, u_max=1, hard_output_limits=hard)
    np.testing.assert_allclose([u[0], info.violation[0]], [-1, 1])
    assert info.status == (jm.Status.INFEASIBLE if hard else 0)


def test_riccati_terminal_weight_gives_the_lqr_gain():
    model = jm.LinearModel([[1, 1], [0, 1]], [0.5, 1])

    def u(x):
        return first_step(model, x, horizon=3, input_weight=1, terminal_weight="riccati", u_min=-1, u_max=1)[0][0]

    np.testing.assert_allclose(compiled(jax.grad(u))(np.zeros(2)), [-0.434483, -1.028466], atol=5e-7)


def test_constrained_regulation():
    model = jm.LinearModel([[1, 1], [0, 1]], [1, 0.5])
    info = first_step(model, [4, 0], horizon=4, input_weight=1, terminal_cost=np.eye(2), u_min=-1, u_max=1)[1]
    np.testing.assert_allclose(info.planned_inputs.ravel(), [-1, -1, 0.1393, 0.3361], atol=5e-5)


def situation(model, horizon, seed=0):
    rng = np.random.default_rng(seed)
    n, d = len(model.states), 2 + rng.normal(size=(3, 1))
    estimate = Estimate(
        np.asarray(model.x0) + rng.normal(size=n), None, np.pad(rng.normal(size=2), (0, n - 2)), rng.normal(size=2)
    )
    return estimate, Request(
        np.array([3.2, -1.1]), np.tile([11.0, 19.0], (horizon, 1)), d[np.minimum(np.arange(horizon + 1), 2)]
    )


@pytest.mark.parametrize("terminal", [{}, {"terminal_weight": (5.0, 0.5)}, {"terminal_cost": [[4, 1], [1, 2]]}])
def test_the_plan_minimizes_the_cost_of_a_plain_simulation(terminal):
    weights = {"output_weight": (1, 2), "move_weight": (0.3, 0.1), "input_weight": (0.2, 0), "input_target": (2, 0)}
    estimate, request = situation(PLANT, 4)
    last = np.diag(np.array(terminal.get("terminal_weight", (1, 2))) / [2, 1])
    last = np.linalg.cholesky(terminal["terminal_cost"]).T if "terminal_cost" in terminal else last
    a, b, bd, c, dd = (np.asarray(PLANT.params[name]) for name in ("A", "B", "Bd", "C", "Dd"))

    def terms(free):
        x, u, found = estimate.x - [1, 2], request.u, []
        for k, now in enumerate(free.reshape(2, 2)[[0, 1, 1, 1]]):
            x = a @ x + b @ (now - [3, -1]) + bd @ (request.d[k] - 2) + [0.1, 0] + estimate.state_bias
            error = c @ x + dd @ (request.d[k + 1] - 2) + [10, 20] + estimate.output_bias - request.setpoint[k]
            found += [last @ error if k == 3 else error * [0.5, 2], (now - u) * [0.3, 0.2], 0.2 * (now[:1] - 2)]
            u = now
        return np.concatenate(found)

    found = plan(jm.LinearMPC(PLANT, 4, 2, **weights, **terminal), estimate, request)
    np.testing.assert_allclose(found.inputs[:2].ravel(), least_squares(terms, np.zeros(4), "3-point").x, atol=1e-7)


@pytest.mark.parametrize(
    "weights", [{}, {"input_weight": (0.4, 0.1), "input_target": (2, 0)}, {"output_weight": (1, 0)}]
)
@pytest.mark.slow
def test_riccati_terminal_weight_stands_for_a_long_horizon(weights):
    """With a setpoint that is met, one that is traded against the inputs, and a spare input."""
    design = jm.augment(PLANT, inputs=["u1"], outputs=["y2"])
    short = plan(jm.LinearMPC(design, 3, move_weight=0.5, terminal_weight="riccati", **weights), *situation(design, 3))
    with use_backend("xla"):
        long = plan(jm.LinearMPC(design, 60, move_weight=0.5, **weights), *situation(design, 60))
    np.testing.assert_allclose(short.inputs, long.inputs[:3], atol=1e-6)


def test_limits_act_as_in_successive_linearization():
    options = {"u_max": (3.5, 0), "du_max": 0.4, "y_min": {"y2": 19.5}, "move_weight": 0.3}
    for seed in range(10):
        found, expected = (
            plan(kind(PLANT, 5, (1, 2, 2), **options), *situation(PLANT, 5, seed))
            for kind in (jm.LinearMPC, jm.SuccessiveLinearMPC)
        )
        np.testing.assert_allclose(found.inputs, expected.inputs, atol=1e-8)
        np.testing.assert_allclose(found.violation, expected.violation, atol=1e-8)


def test_gradient_through_the_riccati_weight():
    def first_input(p):
        planner = jm.LinearMPC(PLANT, 3, move_weight=p[0], output_weight=p[1:], terminal_weight="riccati")
        return jnp.sum(plan(planner, *situation(PLANT, 3)).inputs[0])

    assert_gradient_matches_differences(first_input, [0.5, 1.0, 2.0])


def test_replace_forgets_what_was_prepared():
    prepared = compiled(jm.LinearMPC.prepare)(jm.LinearMPC(PLANT, 4, 2))
    found, expected = (
        plan(p, *situation(PLANT, 4))
        for p in (prepared.replace(move_weight=2.0), jm.LinearMPC(PLANT, 4, 2, move_weight=2.0))
    )
    np.testing.assert_allclose(found.inputs, expected.inputs)


def test_bad_terminal_weights_are_refused():
    with pytest.raises(ValueError, match="or 'riccati'"):
        jm.LinearMPC(PLANT, 3, terminal_weight="lqr")
    with pytest.raises(ValueError, match="not both"):
        jm.LinearMPC(PLANT, 3, terminal_weight="riccati", terminal_cost=1.0)
