"""Relinearized and exact sensitivities, and iterative refinement, against SciPy and IPOPT."""

import casadi
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from helpers.common import assert_gradient_matches_differences, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import unstable_reactor
from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Request

MODEL, START, HORIZON, MOVES = unstable_reactor.model, np.array([0.5, 350.5]), 10, 4


def rate(x, xp=np):
    return xp.exp(8750 * (1 / 350 - 1 / x[1])) * x[0]


def slope(x, coolant, xp=np):
    return [1 - x[0] - rate(x, xp), 350 - x[1] + 209.2 * rate(x, xp) + 2.092 * (coolant - x[1])]


def advance(x, coolant):
    solution = scipy.integrate.solve_ivp(lambda t, x: slope(x, coolant), (0, 0.05), x, "DOP853", rtol=1e-12, atol=1e-13)
    return solution.y[:, -1]


def trajectory(moves):
    inputs, states = 302 + np.cumsum(np.pad(moves, (0, HORIZON - MOVES))), [START]
    for u in inputs:
        states.append(advance(states[-1], u))
    return np.array(states)


def outputs_of(states):
    return np.array([states[..., 1], rate(states.T)]).T


def differences(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


def held_jacobians(x):
    continuous = differences(lambda v: np.array([*slope(v[:2], v[2]), 0]), np.append(x, 302))
    discrete = scipy.linalg.expm(0.05 * continuous)
    return discrete[:2, :2], discrete[:2, 2:]


def exact_jacobians(x):
    both = differences(lambda v: advance(v[:2], v[2]), np.append(x, 302))
    return both[:, :2], both[:, 2:]


def predict(**options):
    request = Request(np.array([302.0]), np.zeros((HORIZON, 2)), np.ones((HORIZON + 1, 1)))
    mpc = jm.SuccessiveLinearMPC(MODEL, HORIZON, MOVES, **options)
    return compiled(jm.SuccessiveLinearMPC.predict)(mpc, Estimate(START), request)[0]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("relinearize", [False, True])
def test_prediction_follows_the_papers_equations(relinearize, exact):
    states, response, forced = trajectory(np.zeros(MOVES)), np.zeros((2, MOVES)), []
    for k in range(HORIZON):
        a, b = (exact_jacobians if exact else held_jacobians)(states[k * relinearize])
        response = a @ response + b * (np.arange(MOVES) <= k)
        forced.append(differences(outputs_of, states[(k + 1) * relinearize]) @ response)
    linearized = outputs_of(START) + (states[1:] - START) @ differences(outputs_of, START).T
    found = predict(relinearize=relinearize, exact_sensitivities=exact)
    np.testing.assert_allclose(found.free.outputs, outputs_of(states[1:]) if relinearize else linearized, rtol=1e-6)
    np.testing.assert_allclose(found.forced.outputs, forced, rtol=1e-5, atol=1e-10)


def test_both_options_give_the_true_derivative():
    truth = differences(lambda moves: outputs_of(trajectory(moves)[1:]), np.zeros(MOVES))
    np.testing.assert_allclose(
        predict(relinearize=True, exact_sensitivities=True).forced.outputs, truth, rtol=1e-5, atol=1e-9
    )
    assert not np.allclose(predict().forced.outputs, truth, rtol=0.1)


@pytest.mark.parametrize("exact", [False, True])
def test_ekf_covariance_follows_the_chosen_sensitivities(exact):
    ekf = jm.EKF(MODEL, initial_cov=[0.01, 4.0], exact_sensitivities=exact)
    prior, _ = compiled(jm.EKF.predict)(ekf, ekf.init()._replace(x=START), np.array([302.0]), MODEL.d0)
    a = (exact_jacobians if exact else held_jacobians)(START)[0]
    np.testing.assert_allclose(prior.cov, a @ np.diag([0.01, 4.0]) @ a.T, rtol=1e-6)


def ipopt_plan(ceiling, price, input_weight):
    """The same problem by multiple shooting, with its own integrator."""
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
    ode = {"x": x, "u": u, "ode": casadi.vertcat(*slope(x, u, casadi))}
    step = casadi.integrator("step", "rk", ode, 0, 0.05, {"number_of_finite_elements": 20, "simplify": True})
    problem = casadi.Opti()
    inputs, states, slack = problem.variable(MOVES), problem.variable(2, HORIZON), problem.variable(HORIZON)
    cost = casadi.sumsqr(0.5 / 20 * casadi.diff(casadi.vertcat(300, inputs))) + price / 5 * casadi.sum1(slack)
    for k in range(HORIZON):
        u = inputs[min(k, MOVES - 1)]
        problem.subject_to(states[:, k] == step(x0=states[:, k - 1] if k else START, u=u)["xf"])
        problem.subject_to([states[1, k] <= ceiling + slack[k], slack[k] >= 0])
        problem.set_initial(states[:, k], START)
        cost += ((rate(states[:, k], casadi) - 0.7) / 0.1) ** 2 + (input_weight * (u - 300) / 20) ** 2
    problem.subject_to(problem.bounded(280, inputs, 320))
    problem.set_initial(inputs, 300)
    problem.minimize(cost)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    problem.solver("ipopt", {"print_time": False}, options)
    return problem.solve().value(inputs)


def reactor_mpc(refinements=20, **options):
    limits = {"u_min": 280, "u_max": 320, "refinements": refinements}
    return jm.SuccessiveLinearMPC(MODEL, HORIZON, MOVES, output_weight={"rate": 1}, move_weight=0.5, **limits | options)


def first_step(mpc):
    controller = jm.Controller(jm.FullState(MODEL), mpc)
    return controller.step(controller.init(), START, {"rate": 0.7})[2]


@pytest.mark.parametrize(
    ("ceiling", "price", "input_weight"),
    [(400.0, 1e4, 0.0), (400.0, 1e4, 0.7), (352.0, 1e4, 0.0), (352.0, 2.0, 0.0), (347.0, 1e4, 0.0)],
    ids=["input limits", "input weight", "output limit met", "output limit cheap", "output limit out of reach"],
)
def test_refinement_converges_to_ipopt(ceiling, price, input_weight):
    info = first_step(reactor_mpc(y_max={"T": ceiling}, violation_price=price, input_weight=input_weight))
    assert info.status == 0 and info.details.change[-1] < 1e-7
    np.testing.assert_allclose(info.planned_inputs[:MOVES, 0], ipopt_plan(ceiling, price, input_weight), atol=1e-5)


def test_refinement_with_hard_limits():
    mpc = reactor_mpc(y_max={"T": 352.0}, violation_price=2.0, hard_output_limits=True)
    np.testing.assert_allclose(first_step(mpc).planned_inputs[:MOVES, 0], ipopt_plan(352.0, 1e4, 0.0), atol=1e-5)
    assert first_step(mpc.replace(y_max={"T": 347.0})).status == jm.Status.INFEASIBLE


def saturating(x, u, d, p):
    return jnp.arctan(u) + 0 * x


def test_line_search_converges_where_full_steps_diverge():
    model = jm.DiscreteModel(saturating, states=1, inputs=1, u0=3.0)  # Newton's method fails on arctan beyond 1.39
    controller = jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 1, move_weight=0.0, refinements=8))
    u, _, info = controller.step(controller.init(), 0.0, 0.0)
    assert abs(u[0]) < 1e-12 and info.status == 0
    assert info.details.step_size[0] < 1 and np.all(np.diff(info.details.cost) <= 0)
    assert info.details.cost[0] < np.arctan(3) ** 2


def root(x, u, d, p):
    return jnp.sqrt(u) + 0 * x


def test_line_search_backs_out_of_where_the_model_is_undefined():
    model = jm.DiscreteModel(root, states=1, inputs=1, u0=1.0)
    controller = jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 1, move_weight=0.0, refinements=8))
    u, _, info = controller.step(controller.init(), 0.0, 0.1)
    assert u[0] == pytest.approx(0.01, abs=1e-12) and info.status == 0
    u, _, info = controller.step(controller.init(), 0.0, 0.1, applied=-1.0)
    assert u[0] == -1 and info.status & jm.Status.PLANNER_FAILED


@pytest.mark.parametrize("u0", [0.5, 3.0], ids=["inside", "outside the limits"])
def test_refinement_changes_nothing_on_a_linear_model(u0):
    model = lag(1.0, u0=u0)
    plans = []
    for refinements in (0, 2):
        mpc = jm.SuccessiveLinearMPC(model, 4, [1, 3], u_max=1.0, du_max=0.1, y_max=3.5, refinements=refinements)
        controller = jm.Controller(jm.FullState(model), mpc)
        plans.append(controller.step(controller.init(), 0.0, 10.0)[2])
    np.testing.assert_allclose(plans[1].planned_inputs, plans[0].planned_inputs, atol=1e-12)
    assert plans[1].status == plans[0].status


@pytest.mark.parametrize("setpoint", [0.6, 0.0], ids=["moving", "at rest"])
def test_refined_plan_has_the_right_gradient(setpoint):
    model = jm.DiscreteModel(saturating, states=1, inputs=1)

    def first_input(v):
        mpc = jm.SuccessiveLinearMPC(model, 2, move_weight=v[0], refinements=3)
        request = Request(model.u0, jnp.full((2, 1), v[1]), np.zeros((3, 0)))
        return mpc.plan(mpc.init(), Estimate(model.x0), request)[1].inputs[0, 0]

    assert assert_gradient_matches_differences(first_input, [0.3, setpoint])[1] > 0.5


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="`refinements`"):
        reactor_mpc(-1)
    with pytest.raises(ValueError, match="relinearize=False"):
        reactor_mpc(2, relinearize=False)
    with pytest.raises(ValueError, match="True, False or 'plan'"):
        reactor_mpc(0, relinearize="last")
