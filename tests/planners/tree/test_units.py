"""Without `scales`, a tree planner solves the same problem in any units, and keeps the soft limits that it can."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag
from helpers.trees import plan_from
from helpers.units import NATURAL, Units, converted, inverse, natural, process

import jaxmpc as jm

INF = np.inf


def profit(x, u, d, p):
    z, v = natural(x, u, p)
    return p["money"] * (0.1 * v @ v - z[0] - 0.5 * z[1])


def capacity(x, u, d, p):
    z, v = natural(x, u, p)
    return p["money"] * jnp.stack([v @ v - 4, z[0] + z[1] - 1.5])


def closed_loop(kind, economic, seed, units):
    """By the seed: with limits or without, from zero or from an offset, with a setpoint or only a load."""
    limited, offset, resting = seed % 2, 50.0 * (seed % 3 == 2), seed % 4 == 2
    money = 1.0 if units is NATURAL or not economic else 10.0 ** (8 * np.cos(seed))
    model = process(seed, units, offset=offset, money=money)
    plant = process(seed, units, offset=offset, money=money, gain=1.05, load=np.array([0.02, -0.01, 0]))
    design = jm.augment(model, outputs=model.outputs) if kind == "nominal" else model
    x_variance, y_variance = converted(units.x, 0.01) ** 2, converted(units.y, 0.02) ** 2
    prior = np.append(x_variance, y_variance)[: len(design.states)]
    estimator = jm.EKF(design, y_variance if design.noises else None, y_variance, prior, state_cov=x_variance)

    room = 1 if limited else INF
    problem = {
        "move_weight": money**0.5 * 0.3 / converted(units.u, 1),
        "u_min": converted(units.u, -1.5 * room),
        "u_max": converted(units.u, [0.9 * room, INF]),
        "du_max": converted(units.u, [INF, 0.3 * room]),
        "y_max": converted(units.y, [0.8 * room, INF]),
        "x_min": converted(units.x, offset - np.array([INF, 0.4 * room, 2 * room])),
    }
    if economic:
        problem |= {"stage_cost": profit, "constraints": capacity}
    else:
        problem["output_weight"] = 1 / converted(units.y, 1)
    if kind == "nominal":
        planner = jm.NonlinearMPC(design, 6, **problem)
    else:
        planner = jm.MultiStageMPC(design, 4, branches={"gain": [0.9, 1.1]}, **problem)
    if kind == "output feedback":
        planner = jm.OutputFeedbackMPC(estimator, planner, innovation_spread=0.0, backoff=1.0)
    setpoint = {} if economic else {"setpoint": units.y @ [1, -0.6] * (not resting)}
    run = jm.simulate(jm.Controller(estimator, planner), plant, jm.Scenario(12, **setpoint, divergence_limit=1e30))
    assert run.ok, (seed, run.status)
    return np.hstack([run.u @ inverse(units.u).T, run.x @ inverse(units.x).T - offset])


@pytest.mark.parametrize(
    ("kind", "economic"),
    [
        ("nominal", False),
        ("multi-stage", True),
        pytest.param("nominal", True, marks=pytest.mark.slow),
        pytest.param("multi-stage", False, marks=pytest.mark.slow),
        pytest.param("output feedback", False, marks=pytest.mark.slow),
    ],
)
def test_units_and_order_do_not_change_the_run(kind, economic):
    for seed in range(12):
        expected, found = (closed_loop(kind, economic, seed, units) for units in (NATURAL, Units.draw(seed)))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.max(np.abs(expected)), err_msg=str(seed))


def settled(model, setpoint, steps=60, **settings):
    limits = {"y_max": INF, "u_min": -INF, "u_max": INF} | settings
    controller = jm.Controller(jm.FullState(model), jm.NonlinearMPC(model, 10, **limits))
    run = jm.simulate(controller, model, jm.Scenario(steps, setpoint=setpoint, divergence_limit=1e30))
    assert run.ok
    return np.asarray(run.y[:, 0])


@pytest.mark.parametrize("unit", [1e-7, 1e-12, 1, 1e7, 1e9])
def test_small_units(unit):
    y = settled(lag(0.5, 0.5 * unit), 2 * unit, output_weight=1 / unit, y_max=1.8 * unit) / unit
    np.testing.assert_allclose([y[-1], y.max()], 1.8, rtol=1e-7)


@pytest.mark.parametrize("weight", [1e-8, 1, 1e8])
def test_a_limit_in_pascals_is_kept_whatever_the_cost(weight):
    pole = np.exp(-1 / 5)
    model = lag(pole, 5000 * (1 - pole), x0=2e5, u0=40)
    y = settled(model, 3e5, output_weight=weight, move_weight=0.1 * weight, y_max=2.5e5)
    np.testing.assert_allclose([y[-1], y.max()], 2.5e5, rtol=1e-8)


def test_a_price_that_is_given_is_the_cost_of_a_unit_of_breach():
    """(y − 5)² + 3 (y − 1) is least at 3.5."""
    planner = jm.NonlinearMPC(lag(1.0), 1, move_weight=0, y_max=1.0, violation_price=3.0)
    assert plan_from(planner, setpoint=5.0).outputs[0, 0] == pytest.approx(3.5, abs=1e-7)


def weak_step(x, u, d, p):
    return [x[0] + 0.1 * x[1] + p["direct"] * u[0], 0.5 * x[1] + u[0]]


def effort(x, u, d, p):
    return p["linear"] * u[0] + (1 - p["linear"]) * u[0] ** 2


@pytest.mark.parametrize("linear", [0.0, 1.0])
def test_a_limit_is_kept_where_the_input_has_little_effect_on_it(linear):
    for direct in (1e-1, 1e-3, 1e-5, 1e-7):
        model = jm.DiscreteModel(weak_step, states=2, inputs=1, params={"direct": direct, "linear": linear})
        plan = plan_from(jm.NonlinearMPC(model, 5, stage_cost=effort, u_min=0, x_min=[300, -INF]), [299.9, 0])
        assert plan.status == 0 and not np.any(plan.violation), direct
        assert plan.inputs[0, 0] == pytest.approx(0.1 / direct, rel=1e-5)


@pytest.mark.parametrize("decades", [0, 8])
def test_a_loop_that_comes_to_rest_at_zero_raises_no_flag(decades):
    for seed in range(4):
        units = Units.draw(seed, decades)
        model = process(seed, units, load=np.full(3, 1e-16 * (seed // 2)))
        weights = {"output_weight": 1 / converted(units.y, 1), "move_weight": 0.3 / converted(units.u, 1)}
        controller = jm.Controller(jm.FullState(model), jm.NonlinearMPC(model, 6, **weights))
        start = units.x @ np.full(3, seed % 2)
        run = jm.simulate(controller, model, jm.Scenario(150, x0=start, divergence_limit=1e30))
        assert run.ok, (seed, run.status)
        assert np.max(np.abs(inverse(units.x) @ run.x[-1])) < 1e-9
