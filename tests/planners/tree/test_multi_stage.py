"""Scenario trees, with measured states and with output feedback: against IPOPT, known answers and differences."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences, lag
from helpers.ipopt_reference import discretized, fedbatch_rhs, klatt_engell_rhs, solve_tree, unscented_step
from helpers.trees import plan_from

import jaxmpc as jm
from jaxmpc.examples import fedbatch, klatt_engell
from jaxmpc.numerics.nlp import node_count, scenario_tree


def rows_of(branches):
    return [
        dict(zip(branches.params, map(float, row), strict=True)) for row in zip(*branches.params.values(), strict=True)
    ]


def first_step(estimator, planner, y, **arguments):
    controller = jm.Controller(estimator, planner)
    u, _, info = controller.step(controller.init(), y, **arguments)
    assert info.status == 0
    return u, info


def fedbatch_cost(x, u, move, end, stage):
    return x[0] * x[1] - 7 + (end[0] * end[1] - 7) * (stage == 4) + (1e-2 * move[0]) ** 2 + (3e-5 * move[1]) ** 2


FEDBATCH_INPUTS = (np.array([0, -9000.0]), np.array([32.4, 0]))
FEDBATCH_TREES = {
    "nominal": (fedbatch.nominal, [fedbatch.params]),
    "multi-stage": (fedbatch.multi_stage, rows_of(jm.make_branches(fedbatch.model, fedbatch.ranges, relative=True))),
}


@pytest.mark.parametrize("name", FEDBATCH_TREES)
@pytest.mark.parametrize("x", [(3.5, 2, 0, 325, 325), (6.5, 0.8, 0.9, 325.5, 318), (7.1, 0.5, 0.9, 319, 315)])
@pytest.mark.slow
def test_fedbatch_matches_ipopt(name, x):
    planner, branches = FEDBATCH_TREES[name]
    u, info = first_step(jm.FullState(fedbatch.model), planner, x)
    step = discretized(fedbatch_rhs, fedbatch.model)
    limits = {"u": FEDBATCH_INPUTS, "rows": lambda x, u, end: ca.vertcat(322 - end[3], end[3] - 326, end[0] - 7)}
    least, first = solve_tree(
        lambda x, u, p, _: step(x, u, p),
        np.array(x, float),
        np.zeros(2),
        branches,
        1,
        5,
        fedbatch_cost,
        limits,
        prices=1e4,
    )
    assert info.details.cost == pytest.approx(least, abs=1e-5)
    np.testing.assert_allclose((u - first) / [32.4, 9000], 0, atol=1e-4)


@pytest.mark.slow
def test_klatt_engell_matches_ipopt():
    model = klatt_engell.model
    u, info = first_step(jm.FullState(model), klatt_engell.multi_stage, model.x0, setpoint={"cB": 0.6})
    step, branches = discretized(klatt_engell_rhs, model), rows_of(jm.make_branches(model, klatt_engell.ranges))

    def cost(x, u, move, end, stage):
        return (end[1] - 0.6) ** 2 + 1e-5 * move[0] ** 2 + 2.5e-10 * move[1] ** 2

    def rows(x, u, end):
        return ca.vertcat(np.array([0.1, 0.1, 50, 50]) - end, end - np.array([2, 2, 140, 140]))

    limits = {"u": (np.array([5, -8500.0]), np.array([100.0, 0])), "rows": rows}
    prices = [np.inf, np.inf, 100, np.inf] * 2
    least, first = solve_tree(
        lambda x, u, p, _: step(x, u, p), np.array(model.x0), np.zeros(2), branches, 1, 20, cost, limits, prices=prices
    )
    assert info.details.cost == pytest.approx(least, rel=1e-5)
    np.testing.assert_allclose(u, first, rtol=1e-3)


@pytest.mark.parametrize(("factor", "products"), [(1, (3.33, 4.87)), (1.15, (3.62, 5.14)), (0.85, (3.00, 4.54))])
@pytest.mark.slow
def test_the_tree_keeps_the_temperature_limits_that_nominal_control_breaks(factor, products):
    """The products are do-mpc's, after 0.5 h and 1 h."""
    plant = fedbatch.model.with_params({name: factor * value for name, value in fedbatch.params.items()})

    def close_loop(planner):
        controller, x = jm.Controller(jm.FullState(fedbatch.model), planner), [plant.x0]
        state = controller.init()
        for _ in range(20):
            u, state, info = controller.step(state, x[-1])
            assert info.status == 0
            x.append(advance(plant, x[-1], u))
        x = np.array(x)
        return max(x[:, 3].max() - 326, 322 - x[:, 3].min()), fedbatch.product(x.T)[[10, 20]]

    breach, made = close_loop(fedbatch.multi_stage)
    assert breach < 0.02
    assert np.all(made > 0.98 * np.array(products))
    assert (close_loop(fedbatch.nominal)[0] > 1) == (factor != 1)


@jax.jit
def advance(plant, x, u):
    return plant.advance(x, u, plant.d0).x


def pushed_step(x, u, d, p):
    return x + u + d


def square(x, d, p):
    return x @ x


@pytest.mark.parametrize(("probabilities", "expected"), [(None, -1), ((0.6, 0.3, 0.1), -0.5), ((1, 0, 0), 0)])
def test_every_leaf_counts(probabilities, expected):
    model = jm.DiscreteModel(pushed_step, states=1, inputs=1, disturbances=("d",))
    options = {"terminal_cost": square, "probabilities": probabilities}
    planner = jm.MultiStageMPC(model, 1, disturbance_branches={"d": [0, 1, 2]}, **options)
    assert plan_from(planner).inputs[0, 0] == pytest.approx(expected, abs=1e-8)


# A small nonlinear process with one of two states measured, whose trees compile quickly.


def tank_equations(x, u, p, sin):
    return [0.8 * x[0] + 0.3 * x[1] + 0.1 * sin(x[0] * x[1]), p["a"] * x[1] + p["b"] * u[0] - 0.1 * x[0] * u[0]]


def tank_step(x, u, d, p):
    return tank_equations(x, u, p, jnp.sin)


def tank_output(x, d, p):
    return x[0] + 0.1 * x[1] ** 2


def tank_profit(x, u, d, p):
    return 0.2 * u[0] ** 2 - x[0] * (1 + 0.3 * x[1])


def tank_cost(x, u, move, end, stage):
    return tank_profit(x, u, None, None) + (0.3 * move[0]) ** 2


TANK = jm.DiscreteModel(tank_step, tank_output, states=2, inputs=1, params={"a": 0.6, "b": 0.5}, x0=(0.5, 0.2))
TANK_BRANCHES = {"a": np.array([0.55, 0.7]), "b": np.array([0.4, 0.6])}
TANK_ROWS = [{"a": 0.55, "b": 0.4}, {"a": 0.7, "b": 0.6}]
TANK_PROBLEM = {
    "stage_cost": tank_profit,
    "move_weight": 0.3,
    "u_min": -1,
    "u_max": 1,
    "du_max": 0.8,
    "x_max": (1.0, 0.8),
}
TANK_NOISE = {"measurement_cov": 0.01, "initial_cov": 0.01, "state_cov": 0.002}
TANK_UKF = jm.UKF(TANK, **TANK_NOISE)


def tank_tree(robust_horizon=2, branches=TANK_BRANCHES, **options):
    return jm.MultiStageMPC(TANK, 4, robust_horizon=robust_horizon, branches=branches, **TANK_PROBLEM | options)


def casadi_tank(x, u, p, stage=None):
    return ca.vertcat(*tank_equations(x, u, p, ca.sin))


@pytest.mark.parametrize("robust_horizon", [2, 4])
def test_deep_trees_match_ipopt(robust_horizon):
    plan = plan_from(tank_tree(robust_horizon, probabilities=(0.7, 0.3)))
    limits = {"u": (-1.0, 1.0), "du": 0.8, "rows": lambda x, u, end: end - np.array([1.0, 0.8])}
    problem = (casadi_tank, np.array(TANK.x0), np.zeros(1), TANK_ROWS, robust_horizon, 4, tank_cost, limits)
    least, first = solve_tree(*problem, chances=(0.7, 0.3))
    assert plan.status == 0
    np.testing.assert_allclose([plan.details.cost, plan.inputs[0, 0]], [least, first[0]], atol=1e-6)
    tree = plan.details
    assert tree.probability.sum() == pytest.approx(1)
    assert [len(np.unique(tree.x[:, k, 1])) for k in range(3)] == [1, 2, 4]
    assert len(np.unique(tree.u[:, 0])) == 1


@pytest.mark.parametrize("bounds", [None, 0.15])
def test_output_feedback_matches_ipopt(bounds):
    planner = jm.OutputFeedbackMPC(TANK_UKF, tank_tree(), innovation_spread=1.5, innovation_bounds=bounds, backoff=1.0)
    plan = plan_from(planner, cov=0.01 * np.eye(2))
    filtered = unscented_step(casadi_tank, lambda x: tank_output(x, None, None), 0.002 * np.eye(2), 0.01)

    def step(node, u, branch, stage):
        x, cov, gain, spread = filtered(node[:2], ca.blockcat([[node[2], node[3]], [node[3], node[4]]]), u, branch[0])
        innovation = branch[1] * (stage < 2) * (1.5 * ca.sqrt(spread) if bounds is None else bounds)
        return ca.vertcat(x + gain * innovation, cov[0, 0], cov[1, 0], cov[1, 1])

    limits = {
        "u": (-1.0, 1.0),
        "du": 0.8,
        "rows": lambda x, u, end: end[:2] + ca.sqrt(end[[2, 4]]) - np.array([1, 0.8]),
    }
    branches = [(p, sign) for p in TANK_ROWS for sign in (0, 1, -1)]
    least, first = solve_tree(step, np.array([0.5, 0.2, 0.01, 0, 0.01]), np.zeros(1), branches, 2, 4, tank_cost, limits)
    assert plan.status == 0
    np.testing.assert_allclose([plan.details.cost, plan.inputs[0, 0]], [least, first[0]], atol=1e-6)


def test_one_branch_or_equal_branches_are_the_nominal_planner():
    nominal = plan_from(jm.NonlinearMPC(TANK, 4, **TANK_PROBLEM))
    for count in (1, 2):
        branches = {name: np.full(count, value) for name, value in TANK.params.items()}
        np.testing.assert_allclose(plan_from(tank_tree(branches=branches)).inputs, nominal.inputs, atol=1e-8)


@pytest.mark.slow
def test_without_innovations_or_backoff_it_is_the_state_feedback_tree():
    """With the EKF always. The UKF's mean also feels the model's curvature, unless the covariance vanishes."""
    plain = plan_from(tank_tree())
    for filter in (jm.EKF(TANK, **TANK_NOISE), TANK_UKF.replace(initial_cov=0, state_cov=0)):
        planner = jm.OutputFeedbackMPC(filter, tank_tree(), innovation_spread=0.0, backoff=0.0)
        plan = plan_from(planner, cov=filter.initial_cov)
        assert plan.status == 0
        np.testing.assert_allclose(plan.inputs, plain.inputs, atol=1e-7)


TANK_SCENARIO = jm.Scenario(6, measurement_noise=0.05)
TANK_PLANNERS = {
    "nominal": jm.NonlinearMPC(TANK, 4, **TANK_PROBLEM),
    "multi-stage": tank_tree(1),
    "output feedback": jm.OutputFeedbackMPC(TANK_UKF, tank_tree(1), innovation_spread=1.0, backoff=1.0),
}


def tank_loss(run):
    return jnp.sum((run.x[:, 0] - 0.9) ** 2) + 0.1 * jnp.sum(run.u**2)


@pytest.mark.parametrize("name", TANK_PLANNERS)
@pytest.mark.slow
def test_closed_loop_gradients_match_differences(name):
    def loss(v):
        model = TANK.with_params({"a": v[0], "b": 0.5})
        ukf = jm.UKF(model, **TANK_NOISE | {"measurement_cov": v[1]})
        problem = TANK_PROBLEM | {"move_weight": v[2], "x_max": v[3:5], "violation_price": 50 * v[5]}
        if name == "output feedback":  # it converges only linearly, and differences magnify what is left
            problem["tolerance"] = 1e-12
        planner = jm.NonlinearMPC(model, 4, **problem)
        if name != "nominal":
            planner = jm.MultiStageMPC(model, 4, branches={"b": v[6:8]}, probabilities=[v[8], 1 - v[8]], **problem)
        if name == "output feedback":
            planner = jm.OutputFeedbackMPC(ukf, planner, innovation_spread=v[9], backoff=v[10])
        return tank_loss(jm.simulate(jm.Controller(ukf, planner), TANK, TANK_SCENARIO))

    point = [0.6, 0.01, 0.3, 1.0, 0.8, 0.05, 0.4, 0.6, 0.6, 1.0, 1.0]
    step = 1e-6 if name == "output feedback" else 1e-5  # its loss bends sharply within 1e-5 of this point
    gradient = assert_gradient_matches_differences(loss, point, step=step, rtol=1e-4, atol=1e-5)
    assert np.count_nonzero(gradient) == {"nominal": 6, "multi-stage": 9, "output feedback": 11}[name]


@pytest.mark.parametrize("name", TANK_PLANNERS)
@pytest.mark.slow
def test_monte_carlo_and_tune(name):
    controller, plants = jm.Controller(TANK_UKF, TANK_PLANNERS[name]), jm.perturb(TANK, jax.random.key(0), 6)
    study = jm.monte_carlo(controller, plants, TANK_SCENARIO)
    assert study.backend == "lanes"
    assert np.all(study.ok)
    sluggish = controller.replace(move_weight=3.0)
    tuned = jm.tune(sluggish, plants, TANK_SCENARIO, tunables=("move_weight",), objective=tank_loss, steps=5)
    assert tuned.improved


def test_new_filter_settings_reach_the_filter_in_the_tree():
    controller = jm.Controller(TANK_UKF, TANK_PLANNERS["output feedback"]).replace(measurement_cov=0.5, backoff=3.0)
    assert controller.planner.filter.measurement_cov == controller.estimator.measurement_cov == 0.5


def test_plot_has_every_scenario_and_the_limits():
    figure = plan_from(tank_tree()).details.plot()
    lines = [line.get_label() for line in figure.axes[0].lines]
    assert (lines.count("scenario"), lines.count("limit")) == (4, 1)


@pytest.mark.parametrize("shape", [(1, 1, 5), (3, 1, 4), (2, 3, 3), (3, 2, 5)])
def test_the_tree_has_each_node_once(shape):
    tree = scenario_tree(*shape)
    assert len(tree) == node_count(*shape) == len(np.unique(tree.paths))
    np.testing.assert_array_equal(tree.parent[tree.paths[:, 1:]], tree.paths[:, :-1])
    np.testing.assert_allclose(np.bincount(tree.stage, tree.share), 1)


def test_branches_from_ranges():
    model = jm.DiscreteModel(pushed_step, states=1, inputs=1, disturbances=("d",), d0=1.0, params={"a": 2, "b": 5})
    grid = jm.make_branches(model, {"a": (1, 4), "d": 0.5})
    pairs = list(zip(grid.params["a"].tolist(), grid.disturbances[:, 0].tolist(), strict=True))
    assert pairs == [(a, d) for a in (2, 1, 4) for d in (1, 0.5, 1.5)]
    assert jm.MultiStageMPC(model, 2, branches=grid).branch_count == 9
    corners = jm.make_branches(model, {"a": 0.5, "b": (0.8, 1.4)}, relative=True, corners=True)
    np.testing.assert_allclose([corners.params["a"], corners.params["b"]], [[2, 1, 1, 3, 3], [5, 4, 7, 4, 7]])


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: jm.MultiStageMPC(TANK, 60, robust_horizon=50, branches=TANK_BRANCHES), "10.16 nodes.*to 8"),
        (lambda: jm.OutputFeedbackMPC(TANK_UKF, tank_tree(4, max_nodes=100)), "1,554 nodes.*fewer `innovations`"),
        (lambda: tank_tree(5), "`robust_horizon` is 5"),
        (lambda: tank_tree(probabilities=(0.5, 0.2)), "add up to 0.7"),
        (lambda: tank_tree(probabilities=(0.5, 0.2, 0.3)), "`probabilities` has shape"),
        (lambda: tank_tree(branches={"c": [1, 2]}), "unknown name 'c'"),
        (lambda: tank_tree(branches={"a": [1, 2], "b": [1, 2, 3]}), "differ in length"),
        (lambda: tank_tree(branches={"a": [1, np.nan]}), "must be finite"),
        (lambda: tank_tree(branches=TANK.params), "no leading axis"),
        (lambda: jm.make_branches(TANK, {"a": (2, 1)}), "reversed"),
        (lambda: jm.OutputFeedbackMPC(jm.FullState(TANK), tank_tree()), "`filter` must be"),
        (lambda: jm.OutputFeedbackMPC(jm.EKF(lag()), tank_tree()), "differ in their states"),
        (lambda: jm.OutputFeedbackMPC(TANK_UKF, tank_tree(), innovations=["x2"]), "unknown name 'x2'"),
    ],
)
def test_bad_trees_are_refused_with_a_remedy(build, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        build()
