"""The tree planners' weights, equalities, quadratic prices, guesses, and functions that see the setpoint."""

import pickle

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import units
from helpers.common import assert_gradient_matches_differences, lag
from helpers.trees import plan_from

import jaxmpc as jm

INTEGRATOR = lag(a=1.0)
SWING = jm.DiscreteModel(
    lambda x, u, d, p: [x[0] + 0.3 * x[1], x[1] + 0.3 * (u[0] + 0.5 * u[1] - p["g"] * jnp.sin(x[0]))],
    states=("angle", "speed"),
    inputs=("left", "right"),
    params={"g": 1.0},
)
SETPOINTS = np.column_stack([np.linspace(0.4, 1.2, 6), np.zeros(6)])


def ipopt(problem, cost):
    problem.minimize(cost)
    settings = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    problem.solver("ipopt", {"print_time": False}, settings)
    return problem.solve()


@pytest.mark.slow
def test_every_term_at_once_matches_ipopt():
    planner = jm.NonlinearMPC(
        SWING,
        6,
        stage_cost=lambda x, u, d, p, r: 3 * (x[0] - r[0]) ** 4,
        terminal_cost=lambda x, d, p, r: (x[0] - r[0]) ** 4,
        equalities=lambda x, u, d, p: u[1] - u[0] * x[1] - 0.1,
        terminal_equalities=lambda x, d, p, r: x[1] - 0.1 * r[0],
        output_weight={"angle": 1.0},
        terminal_weight={"angle": 3.0},
        move_weight=0.1,
        input_weight=[0.2, 0.3],
        input_target={"left": 0.5},
        x_max={"speed": 0.5},
        quadratic_price={"speed": 4.0},
    )
    problem = ca.Opti()
    u, x, last, cost = problem.variable(6, 2), ca.DM.zeros(2), ca.DM.zeros(1, 2), 0
    for k, r in enumerate(SETPOINTS[:, 0]):
        cost += 3 * (x[0] - SETPOINTS[max(k - 1, 0), 0]) ** 4 + 0.01 * ca.sumsqr(u[k, :] - last)
        cost += (0.2 * (u[k, 0] - 0.5)) ** 2 + (0.3 * u[k, 1]) ** 2
        problem.subject_to(u[k, 1] == u[k, 0] * x[1] + 0.1)
        x, last = ca.vertcat(x[0] + 0.3 * x[1], x[1] + 0.3 * (u[k, 0] + 0.5 * u[k, 1] - ca.sin(x[0]))), u[k, :]
        problem.subject_to((excess := problem.variable()) >= x[1] - 0.5)
        cost += (9 if k == 5 else 1) * (x[0] - r) ** 2 + 4 * excess**2
    problem.subject_to(x[1] == 0.12)
    expected = ipopt(problem, cost + (x[0] - 1.2) ** 4).value(u)

    plan = plan_from(planner, setpoint=SETPOINTS)
    np.testing.assert_allclose(plan.inputs, expected, atol=1e-6)
    broken = {name for name, breach in zip(planner.limit_names, plan.violation, strict=True) if breach}
    assert plan.status == 0 and broken == {"x_max[speed]"}
    np.testing.assert_array_equal(planner.tracking_weight, [1, 0])


CART = jm.LinearModel([[1.0, 1.0], [0.0, 1.1]], [[0.5], [1.0]], [[1.0, 0.0]])


@pytest.mark.slow
def test_weights_mean_what_they_do_in_a_linear_mpc():
    settings = {"move_weight": 2.0, "input_weight": 0.7, "input_target": 0.3, "terminal_weight": "riccati"}
    planners = [kind(CART, 3, u_min=-0.4, **settings) for kind in (jm.NonlinearMPC, jm.LinearMPC)]
    bias = {"state_bias": jnp.array([0.1, -0.05]), "output_bias": jnp.array([0.2])}
    found, expected = (plan_from(each, [1.0, 0.3], [[1], [2], [3]], 0.2, **bias) for each in planners)
    assert found.status == 0
    np.testing.assert_allclose(found.inputs, expected.inputs, atol=1e-6)


@pytest.mark.slow
def test_riccati_weight_leaves_no_offset_far_from_the_operating_point():
    planner = jm.NonlinearMPC(SWING, 2, output_weight={"angle": 1.0}, move_weight=0.5, terminal_weight="riccati")
    run = jm.simulate(jm.Controller(jm.FullState(SWING), planner), SWING, jm.Scenario(80, {"angle": 1.2}))
    assert run.ok and run["angle"][-1] == pytest.approx(1.2, abs=1e-5)


def test_quadratic_price_in_closed_form():
    """(y − 5)² + price (y − 1) + quadratic (y − 1)² is least at y = (5 + quadratic − price / 2) / (1 + quadratic)."""
    planner = jm.NonlinearMPC(INTEGRATOR, 1, move_weight=0, y_max=1.0, quadratic_price=3.0, violation_price={})
    for changes, expected in (({}, 2), ({"violation_price": 2.0}, 1.75), ({"violation_price": 9.0}, 1)):
        plan = plan_from(planner.replace(**changes), setpoint=5.0)
        assert (plan.inputs[0, 0], plan.violation[0]) == pytest.approx((expected, expected - 1), abs=1e-6)


@pytest.mark.slow
def test_gradients_by_the_new_settings():
    def first_input(v):
        names = ("input_weight", "input_target", "terminal_weight", "quadratic_price")
        planner = jm.NonlinearMPC(
            INTEGRATOR,
            3,
            y_max=0.6,
            terminal_equalities=lambda x, d, p, r: x - 0.2 * r,
            **dict(zip(names, v[:4], strict=True)),
        )
        return plan_from(planner, setpoint=v[4]).inputs[0, 0]

    gradient = assert_gradient_matches_differences(first_input, [0.5, 0.1, 2.0, 3.0, 2.0], 1e-4, 1e-4, 1e-6)
    assert list(np.abs(gradient) > 1e-3) == [True, False, False, True, True]  # the equality fixes the inputs' sum


@pytest.mark.slow
def test_an_equality_out_of_reach_is_named():
    planner = jm.NonlinearMPC(INTEGRATOR, 2, u_max=1.0, terminal_equalities=lambda x, d, p: x - 3, hard_limits=True)
    with pytest.warns(jm.RunWarning, match=r"(?s)INFEASIBLE.*break terminal_equalities\[0\] by up to 1,"):
        run = jm.simulate(jm.Controller(jm.FullState(INTEGRATOR), planner), INTEGRATOR, jm.Scenario(3, 3.0))
    np.testing.assert_allclose(run.constraint_violation[:, 0], [1, 0, 0], atol=1e-6)


def two_wells(x, d, p):
    return (x[0] ** 2 - 1) ** 2


@pytest.mark.slow
def test_a_guess_chooses_between_optima():
    planner = jm.NonlinearMPC(
        INTEGRATOR, 2, terminal_cost=two_wells, input_weight=0.01, input_guess=[0, 0], state_guess=[np.nan] * 2
    )
    for side in (1, -1):
        for guess in ({"input_guess": 0.4 * side}, {"state_guess": [0.5 * side, side]}):
            plan = plan_from(planner.replace(**guess), -0.05 * side)
            assert plan.status == 0 and plan.outputs[-1, 0] == pytest.approx(side, abs=1e-3)


def following(x, u, d, p, setpoint):
    return (x[0] - setpoint[0]) ** 2


def test_only_a_function_that_needs_the_setpoint_gets_it():
    released = jm.NonlinearMPC(
        SWING, 3, stage_cost=lambda x, u, d, p, setpoint=(2.0, 0.0): following(x, u, d, p, setpoint)
    )
    assert not np.any(released.tracking_weight)
    assert released.stage_cost(SWING.x0, SWING.u0, SWING.d0, SWING.params) == 4
    np.testing.assert_array_equal(jm.NonlinearMPC(SWING, 3, stage_cost=following).tracking_weight, [1, 0])
    planner = pickle.loads(pickle.dumps(jm.NonlinearMPC(INTEGRATOR, 3, stage_cost=following)))
    assert planner.stage_cost(np.ones(1), np.ones(1), np.ones(0), INTEGRATOR.params, np.full(1, 4.0)) == 9


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_costs_and_constraints_follow_a_previewed_setpoint():
    planner = jm.NonlinearMPC(
        INTEGRATOR, 3, stage_cost=following, constraints=lambda x, u, d, p, r: x - 0.5 * r, input_weight=1e-4
    )
    setpoint = np.array([0, 0, 0, 4, 4, 2, 2, 2.0])
    controller = jm.Controller(jm.FullState(INTEGRATOR), planner)
    run = jm.simulate(controller, INTEGRATOR, jm.Scenario(8, setpoint, preview=True))
    np.testing.assert_allclose(run.y[:, 0], 0.5 * setpoint, atol=1e-3)
    assert not np.any(run.constraint_violation)


def balanced(x, u, d, p):
    z, v = units.natural(x, u, p)
    return p["money"] * (v[1] - 0.5 * v[0] + 0.1 * z[2])


@pytest.mark.slow
def test_plans_do_not_depend_on_units():
    def plan_in(own, money):
        u, y = (lambda values, m=matrix: units.converted(m, values) for matrix in (own.u, own.y))
        model, ramp = units.process(0, own, money=money), np.linspace(0.9, 0.5, 5)
        planner = jm.NonlinearMPC(
            model,
            5,
            output_weight=1 / y(1.0),
            terminal_weight=2 / y(1.0),
            move_weight=0.3 / u(1.0),
            input_weight=0.2 / u(1.0),
            input_target=u([0.3, 0.1]),
            du_min=u(-0.1),
            u_max=np.outer(ramp + 0.2, u(1.0)),
            y_max=np.outer(ramp, y(1.0)),
            quadratic_price=dict(zip(model.outputs, 5 / y(1.0) ** 2, strict=True)),
            equalities=balanced,
        )
        plan = plan_from(planner, setpoint=y([1.5, 0.4]))
        assert plan.status == 0
        return plan.inputs @ units.inverse(own.u).T

    expected = plan_in(units.NATURAL, 1.0)
    for seed in range(4):
        np.testing.assert_allclose(plan_in(units.Units.draw(seed), 10.0 ** (4 * seed - 6)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"input_target": 1.0}, "`input_target` has no effect without an `input_weight`"),
        ({"terminal_weight": "lqr"}, "`terminal_weight` is 'lqr'"),
        ({"terminal_weight": "riccati", "stage_cost": following}, "cannot continue a `stage_cost`"),
        ({"equalities": lambda x, u, d, p: jnp.eye(2)}, r"`equalities` returns shape \(2, 2\)"),
        ({"terminal_equalities": lambda x: x}, "`terminal_equalities` must take 3 arguments"),
        ({"stage_cost": lambda x, u, d, p, r: r[5]}, r"`stage_cost\(x, u, d, p, setpoint\)` failed"),
        ({"quadratic_price": {"speed": -1}}, "`quadratic_price` must be finite and not negative; check 'speed'"),
        ({"input_guess": np.ones((4, 2))}, "`input_guess` has 4 rows, more than the `horizon` of 3"),
        ({"state_guess": {"angle": np.inf}}, "`state_guess` is infinite for 'angle'"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.NonlinearMPC(SWING, 3, **settings)
