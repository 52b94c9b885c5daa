"""Small problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

SOLVERS = ["active_set", "qpax"]


def controller(horizon, moves=None, model=None, **options):
    model = model or lag(a=1.0)
    return jm.Controller(
        jm.FullState(model), jm.SuccessiveLinearMPC(model, horizon, moves, **({"move_weight": 0} | options))
    )


def first_step(controller, x=0.0, setpoint=1.0, **readings):
    u, _, info = controller.step(controller.init(), [x], setpoint, **readings)
    return u[0], info


@pytest.mark.parametrize("solver", SOLVERS)
def test_rate_limit_counts_from_the_last_input(solver):
    _, info = first_step(controller(3, model=lag(a=1.0, u0=0.5), du_max=0.1, qp_solver=solver), setpoint=10.0)
    np.testing.assert_allclose(info.planned_inputs[:, 0], [0.6, 0.7, 0.8], atol=1e-12)
    np.testing.assert_allclose(info.predicted_outputs[:, 0], [0.6, 1.3, 2.1], atol=1e-12)


def test_control_horizon():
    assert first_step(controller(3, 1))[0] == pytest.approx(3 / 7, abs=1e-12)


def test_blocks_of_ones_are_no_blocking():
    plans = [first_step(controller(3, moves, move_weight=0.5))[1].planned_inputs for moves in (None, 3, [1, 1, 1])]
    np.testing.assert_array_equal(plans[0], plans[1])
    np.testing.assert_array_equal(plans[0], plans[2])


def test_everything_at_once_matches_scipy():
    """Blocks, scales, an input target and every kind of limit."""
    model = lag(a=0.8, b=0.5, u0=0.2, scales={"x": 2.0, "u": 4.0})
    limits = {"u_min": -1, "u_max": 1.1, "du_max": 0.7, "y_max": 1.6}
    mpc = controller(
        7, [2, 1, 4], model, output_weight=3, move_weight=0.4, input_weight=0.9, input_target=0.3, **limits
    )

    def predict(levels):
        u, x, states = np.repeat(levels, [2, 1, 4]), 0.1, []
        for value in u:
            x = 0.8 * x + 0.5 * value
            states.append(x)
        return u, np.array(states), np.diff(levels, prepend=0.2)

    def cost(levels):
        u, y, du = predict(levels)
        return np.sum((3 * (y - 2) / 2) ** 2) + np.sum((0.4 * du / 4) ** 2) + np.sum((0.9 * (u - 0.3) / 4) ** 2)

    room = {"type": "ineq", "fun": lambda v: np.r_[1.6 - predict(v)[1], 0.7 - predict(v)[2], 0.7 + predict(v)[2]]}
    best = scipy.optimize.minimize(cost, np.zeros(3), bounds=[(-1, 1.1)] * 3, constraints=room, tol=1e-14).x
    np.testing.assert_allclose(first_step(mpc, 0.1, 2.0)[1].planned_inputs[:, 0], predict(best)[0], atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hard", [False, True])
def test_last_prediction_is_limited_too(solver, hard):
    def move(limit):
        return first_step(controller(1, y_max=limit, qp_solver=solver, hard_output_limits=hard), setpoint=5.0)[0]

    assert compiled(jax.value_and_grad(move))(1.0) == pytest.approx((1, 1), abs=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("hard", "status"), [(False, jm.Status.OK), (True, jm.Status.INFEASIBLE)])
def test_infeasible_limits(solver, hard, status):
    mpc = controller(1, y_max=1, u_min=-1, u_max=1, qp_solver=solver, hard_output_limits=hard)
    u, info = first_step(mpc, x=3.0, setpoint=5.0)
    assert (u, info.violation[0], info.status) == (pytest.approx(-1), pytest.approx(1), status)


def test_the_report_names_the_limit_that_cannot_be_met():
    mpc = controller(1, y_max=1, u_min=-1, u_max=1, hard_output_limits=True)
    with pytest.warns(jm.RunWarning, match=r"(?s)INFEASIBLE at sample 0.*y_max\[x\] by up to 1,"):
        run = jm.simulate(mpc, mpc.model, jm.Scenario(4, 5.0, x0=3.0))
    np.testing.assert_allclose(run["x"], [3, 2, 1, 1], atol=1e-12)


def test_input_limits_win_over_the_rate_limit():
    u, info = first_step(controller(3, model=lag(a=1.0, u0=5.0), u_max=1, du_max=0.1), setpoint=100.0)
    assert (u, info.status) == (pytest.approx(1), jm.Status.RATE_EXCEEDED)


def test_setpoint_preview():
    _, info = first_step(controller(3), setpoint=[0.0, 0.0, 1.0])
    np.testing.assert_allclose(info.planned_inputs[:, 0], [0, 0, 1], atol=1e-12)


def fed_tank(x, u, d, p):
    return x + u + d


@pytest.mark.parametrize(
    ("preview", "expected"), [(False, [0, 0, 0, 1, 1]), ("setpoint", [0, 0, 1, 1, 1]), (True, [0, 0, 1, 1, 1])]
)
def test_a_scenario_is_previewed_only_on_request(preview, expected):
    model = jm.DiscreteModel(fed_tank, states=["x"], inputs=["u"], disturbances=["v"], measured_disturbances=["v"])
    scenario = jm.Scenario(5, [0, 0, 1, 1, 1], disturbance={"v": [0, 2, 2, -1, 0]}, preview=preview)
    np.testing.assert_allclose(jm.simulate(controller(2, model=model), model, scenario)["x"], expected, atol=1e-12)


def test_measured_disturbance_preview():
    model = jm.DiscreteModel(fed_tank, states=["x"], inputs=["u"], disturbances=["v"], measured_disturbances=["v"])
    for given, plan in (({"v": 2.0}, [-2, -2]), ({"v": [2.0, 5.0]}, [-2, -5])):
        _, info = first_step(controller(2, model=model), setpoint=0.0, disturbance=given)
        np.testing.assert_allclose(info.planned_inputs[:, 0], plan, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": 4}, "`moves` is 4, more than the `horizon` of 3"),
        ({"moves": [2, 2]}, "add up to 4"),
        ({"moves": 0}, "`moves` must be a whole number"),
        ({"u_min": 2, "u_max": 1}, "`u_min` is above `u_max` for 'u'"),
        ({"y_min": 2, "y_max": {"x": 1}}, "`y_min` is above `y_max` for 'x'"),
        ({"du_max": -1}, "`du_max` is negative"),
        ({"u_max": np.nan}, "`u_max` is NaN"),
        ({"output_weight": {"X": 1}}, "Did you mean 'x'"),
        ({"output_weight": -1}, "not negative"),
        ({"move_weight": [1, 2]}, r"`move_weight` has shape \(2,\)"),
        ({"input_target": 1}, "without an `input_weight`"),
        ({"qp_solver": "osqp"}, "`qp_solver` is 'osqp'"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        controller(3, **options)


def draining(x, u, d, p):
    return x + u + 1e-300 * jnp.sqrt(x)


def test_a_free_response_that_leaves_the_model_continues_on_the_linearization():
    """With −0.4 held, the level is negative at the third sample. Where it is defined, the model is an integrator."""

    def move(level):
        u, info = first_step(
            controller(5, 1, jm.DiscreteModel(draining, states=1, inputs=1, x0=1, u0=-0.4)), level, 2.0
        )
        return u, info.status

    (u, status), slope = compiled(jax.value_and_grad(move, has_aux=True))(1.0)
    assert (u, slope, status) == (pytest.approx(3 / 11), pytest.approx(-3 / 11), 0)
