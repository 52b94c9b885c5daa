"""What a run or a study is said to have broken, whatever the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag

import jaxmpc as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmpc.RunWarning")
UNITS = [(1e-8, 1e-8, 1.0), (1e7, 1.0, 1e-8), (1.0, 1e8, 1e8), (1e-8, 1e8, 1e-3), (1e7, 1e-8, 1e8)]


def two_lags(x, u, d, p):
    """In units of p["unit"]: a hidden state, the output that follows it, and a counter of the input used."""
    (hidden, y, used), (c_hidden, c_y, c_u) = x, p["unit"]
    following = 0.5 * y / c_y + 0.5 * hidden / c_hidden
    return [p["a"] * hidden + c_hidden * (p["b"] * u[0] / c_u + d[0]), c_y * following, used + u[0]]


def study_in(unit, scenario):
    """On a right plant, one that overshoots its limit, and an unstable one."""
    params = {"a": 0.5, "b": 0.5, "unit": np.array(unit)}
    model = jm.DiscreteModel(two_lags, params=params, states=("hidden", "y", "used"), inputs=1, disturbances=1)
    _, c_y, c_u = unit
    options = {"output_weight": {"y": 1 / c_y}, "move_weight": 0.1 / c_u, "u_min": -3 * c_u, "u_max": 3 * c_u}
    # The limit is free to break, so that it only judges the runs.
    planner = jm.LinearMPC(model, 6, y_max={"y": 1.1 * c_y}, violation_price=0, **options)
    plants = jm.perturb(model, samples={"a": np.array([0.5, 0.5, 4.0]), "b": np.array([0.5, 0.75, 0.5])})
    return jm.monte_carlo(jm.Controller(jm.FullState(model), planner), plants, scenario(c_y))


@pytest.mark.parametrize("unit", UNITS)
def test_units_change_no_verdict(unit):
    def servo(c):
        return jm.Scenario(25, {"y": c}, disturbance=0.0)

    plain, other = study_in((1.0, 1.0, 1.0), servo), study_in(unit, servo)
    for study in (plain, other):
        assert list(study.outcome.violated) == [False, True, True]
        assert list(study.status & jm.Status.DIVERGED > 0) == [False, False, True]
        assert "break" not in study.replay(0).report()
    lost = [np.isnan(study.replay(2).y[:, 1]).sum() for study in (plain, other)]
    assert lost[0] == lost[1]
    for metric in ("overshoot[y]", "settling_time[y]"):
        np.testing.assert_allclose(other[metric], plain[metric], atol=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_a_disturbance_from_rest_is_no_divergence(unit):
    study = study_in(unit, lambda c: jm.Scenario(25, {"y": 0.0}, disturbance=-0.2))
    assert list(study.status & jm.Status.DIVERGED > 0) == [False, False, True]


@pytest.mark.parametrize("c", [1e-10, 1.0, 1e6])
def test_a_plans_breach_is_reported_in_any_unit(c):
    model = lag(a=1.0, b=c)
    planner = jm.LinearMPC(model, 1, output_weight=1 / c, u_min=-1, u_max=1, y_max=c)
    controller = jm.Controller(jm.FullState(model), planner)
    assert "y_max[x]" in jm.simulate(controller, model, jm.Scenario(3, 0.0, x0=3 * c)).report()
    assert "y_max[x]" in controller.report(controller.step(controller.init(), 3 * c, 0.0)[2])


def ceiling(x, u, d, p):
    return jnp.array([x[0] - 0.8, p["b"] * u[0] - 5])


def constrained(**options):
    return jm.Controller(jm.FullState(lag()), jm.NonlinearMPC(lag(), 2, constraints=ceiling, **options))


def test_general_constraints_count_like_limits():
    plants = jm.perturb(lag(), samples={"b": np.array([1.0, 1.2, 0.9])})
    controller = constrained(terminal_constraints=lambda x, d, p: 0.1 - x)
    study = jm.monte_carlo(controller, plants, jm.Scenario(8, 1.0, x0=0.85))
    expected = np.maximum(np.max(study.runs.x[:, 1:, 0], axis=1) - 0.8, 0)
    assert expected[1] > 0.05 and study.ok.all()
    table = study.to_pandas()
    np.testing.assert_allclose(table["constraint_violation[constraints[0]]"], expected, atol=1e-6)
    assert list(table["violated"]) == [False, True, False] and study.summary().rates.at["violated", "count"] == 1
    assert not study["constraint_violation[terminal_constraints[0]]"].any()
    assert "constraints[0] is broken in 1" in study.report()
    assert "The run breaks constraints[0]" in study.replay(1).report()
    assert study.replay(0).report() == "Every sample is OK."
    np.testing.assert_allclose(study.replay(1).to_pandas()["violation[constraints[0]]"].max(), expected[1])


@pytest.mark.slow
def test_constraints_that_the_plant_cannot_show():
    model = lag(outputs=["y"])
    plant = jm.DiscreteModel(lambda x, u, d, p: 0.5 * x + 1.2 * u, states=["z"], inputs=["u"], outputs=["y"])
    planner = jm.NonlinearMPC(model, 2, constraints=ceiling, terminal_constraints=lambda x, d, p: 9 - x, u_max=1.0)
    study = jm.monte_carlo(jm.Controller(jm.EKF(model), planner), plant, jm.Scenario(5, 1.0), n=1)
    assert study.outcome.violated[0] and study["constraint_violation[terminal_constraints[0]]"][0] > 7
    assert "no state 'x'" in study.report() and "no state 'x'" in study.replay(0).report()


@pytest.mark.slow
def test_a_metric_of_ones_own_may_have_the_name_of_the_constraints():
    metrics = {"constraint_violation": lambda run: run.x[-1] - 0.8}
    study = jm.monte_carlo(constrained(), lag(b=1.2), jm.Scenario(8, 1.0), n=1, metrics=metrics)
    assert study.summary().quantiles.at["constraint_violation[0]", "max"] > 0.05 and study.outcome.violated[0]


def test_a_study_without_constraints_stores_what_it_did():
    study = study_in((1.0, 1.0, 1.0), lambda c: jm.Scenario(25, {"y": c}, disturbance=0.0))
    assert "constraint_violation" not in study.metrics
    assert not any("constraint" in str(path) for path, _ in jax.tree.leaves_with_path(study.first))


@pytest.mark.slow
def test_a_long_chain_from_rest_is_no_divergence_and_stays_on_the_fast_path():
    """The far end's first move is dozens of orders of magnitude below its last."""
    model = jm.Model(lambda x, u, d, p: jnp.append(u + d, x[:-1]) - x, dt=1.0, states=36, inputs=1, disturbances=1)
    planner = jm.LinearMPC(model, 2, 1, output_weight={"x36": 1.0})
    study = jm.monte_carlo(jm.Controller(jm.FullState(model), planner), model, jm.Scenario(70, disturbance=1.0), n=1)
    assert study.ok.all() and study.backend == "lanes" and study["peak_error[x36]"][0] > 0.9
