"""Bounds on the estimates of the EKF, the UKF and MHE."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import gas_reactor
from helpers.common import assert_gradient_matches_differences, lag
from scipy.optimize import lsq_linear

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.estimators.bounds import Box

KINDS = {"EKF": jm.EKF, "UKF": jm.UKF, "MHE": functools.partial(jm.MHE, horizon=4)}
every_kind = pytest.mark.parametrize("kind", ["EKF", "UKF", pytest.param("MHE", marks=pytest.mark.slow)])
TANK = jm.Model(lambda x, u, d, p: u - 0.5 * jnp.sqrt(x), dt=1.0, states=["h"], inputs=["q"], x0=0.04, u0=0.1)
LEVELS = 0.04 + 0.05 * np.random.default_rng(0).normal(size=(300, 1))
ADAPTIVE = jm.augment(gas_reactor.MODEL, params=["k"])


@every_kind
@pytest.mark.filterwarnings("ignore:STEP_TOO_LONG")
def test_a_nearly_empty_tank_is_never_estimated_below_zero(kind):
    design = jm.augment(TANK, inputs=["q"])
    estimator = KINDS[kind](design, x_min=0.0, measurement_cov=0.05**2, state_cov=0.01, process_cov=0.0)
    found = jm.run_filter(estimator.replace(initial_cov={"h": 1.0}), y=LEVELS)
    assert found.ok and found.x[:, 0].min() == 0
    assert np.std(found.x[:, 0]) < 0.04 and np.mean(found.x[:, 0]) == pytest.approx(0.04, abs=0.01)

    # A negative inflow, estimated or at a sigma point, takes the empty tank out of its domain within a sample.
    found = jm.run_filter(estimator.replace(state_cov=0.0, process_cov=1.0), y=LEVELS)
    assert found.x[:, 0].min() == 0 and np.all(np.isfinite(found.cov))
    assert np.any(TANK.u0 + found.x[:, 1] < np.sqrt(found.cov[:, 1, 1]))
    np.testing.assert_allclose(found.x[1:, :1], np.maximum(LEVELS[1:], 0), atol=0.05)


def test_projection_gives_the_most_likely_point_within_the_bounds():
    project, rng = compiled(Box.project), np.random.default_rng(1)
    for _ in range(30):
        factor, x = rng.normal(size=(4, 4)), 2 * rng.normal(size=4)
        lower, upper = np.array([0, -1, -np.inf, -np.inf]), np.array([np.inf, 1, 0.5, np.inf])
        weight = np.linalg.inv(factor)
        expected = lsq_linear(weight, weight @ x, (lower, upper), "bvls", tol=1e-14).x
        np.testing.assert_allclose(project(Box(lower, upper), x, factor @ factor.T), expected, atol=1e-8)
    np.testing.assert_array_equal(project(Box(lower, upper), -np.ones(4), np.zeros((4, 4))), [0, -1, -1, -1])


@pytest.mark.parametrize("alpha", [1.0, 0.01])
def test_sigma_points_beyond_a_bound_do_not_bias_a_linear_model(alpha):
    """The outputs are not defined outside the box, which is narrower than the points' spread."""

    def output(x, d, p):
        return jnp.where((x[0] >= 0) & (x[0] <= 0.5), x[:1] + x[1:], jnp.nan)

    model = jm.DiscreteModel(lambda x, u, d, p: 0.9 * x, output, states=2, inputs=1, x0=[0.001, 0])
    options = {"measurement_cov": 4.0, "state_cov": 0.1, "x_min": [0, -np.inf], "x_max": [0.5, np.inf]}
    y = np.random.default_rng(2).normal(size=(30, 1))
    own, linear = (
        jm.run_filter(jm.UKF(model, alpha=alpha, **options), y=y),
        jm.run_filter(jm.EKF(model, **options), y=y),
    )
    assert own.ok and np.any(own.x[:, 0] == 0)
    np.testing.assert_allclose(own.x, linear.x, atol=1e-8)
    np.testing.assert_allclose(own.cov, linear.cov, atol=1e-8)


@every_kind
def test_a_parameter_is_bounded_by_its_own_name(kind):
    """At rest y = 2 b u, so the readings ask for b = 1.5, then 1 and then 0.25."""
    y, noises = np.repeat([3.0, 2.0, 0.5], 40)[:, None], {"process_cov": 1e-2, "measurement_cov": 0.01}
    estimator = KINDS[kind](jm.augment(lag(), params=["b"]), x_min={"b": 0.5}, x_max={"b": 1.2}, **noises)
    for nominal in (1.0, 0.7):
        found = jm.run_filter(estimator.replace(params={"b": nominal}), y=y, u=1.0)
        gain = nominal + found.x[:, 1]
        assert found.ok and gain.min() >= 0.5 - 1e-15 and gain.max() <= 1.2 + 1e-15
        np.testing.assert_allclose(gain[[39, 79, 119]], [1.2, 1, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("x_min", "expected"),
    [
        (0.0, [0, 0, -np.inf]),
        ([1, None], [1, -np.inf, -np.inf]),
        (np.array([1, 2, 3]), [1, 2, 3]),
        ({"k": 0.0}, [-np.inf, -np.inf, -0.16]),
        ({"k": 0.0, "w[k]": -0.1}, [-np.inf, -np.inf, -0.1]),
        (pd.Series({"k": 0.06, "A": 2}), [2, -np.inf, -0.1]),
        (pd.DataFrame({"k": [0.06]}), [-np.inf, -np.inf, -0.1]),
    ],
)
def test_bounds_are_read_in_every_form(x_min, expected):
    ekf = jm.EKF(ADAPTIVE, x_min=x_min)
    np.testing.assert_allclose(ekf.box.lower, expected)
    np.testing.assert_allclose(ekf.replace(estimate_min=ekf.estimate_min).box.lower, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("bounds", "complaint"),
    [
        ({"x_min": {"a": 0}}, "`x_min` has the unknown name 'a'.*Did you mean 'A'"),
        ({"x_max": [1, 2, 3, 4, 5]}, "`x_max` has shape"),
        ({"x_min": np.nan}, "`x_min` is NaN"),
        ({"x_min": 1, "x_max": {"B": 0}}, "`x_min` is above `x_max` for 'B'"),
        ({"x_min": {"k": 0.3}, "x_max": {"w[k]": 0.1}}, r"`x_min` is above `x_max` for 'w\[k\]'"),
    ],
)
def test_bad_bounds_are_named(kind, bounds, complaint):
    with pytest.raises(ValueError, match=complaint):
        KINDS[kind](ADAPTIVE, **bounds)


def test_a_controller_keeps_the_estimators_bounds_apart_from_the_planners():
    model = gas_reactor.MODEL
    controller = jm.Controller(jm.EKF(model, x_min=0.0), jm.NonlinearMPC(model, 2, x_min=1.0))
    changed = controller.replace(x_min=2.0).replace(estimate_max=9.0)
    assert np.all(changed.estimator.box.lower == 0) and np.all(changed.estimator.box.upper == 9)
    assert np.all(changed.planner.x_min == 2) and changed.planner.x_max is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_gradients_through_a_bound_match_finite_differences(kind):
    _, y = gas_reactor.experiment(1, 8)

    def outcome(v):
        model = gas_reactor.MODEL.with_params({"k": v[0]})
        found = jm.run_filter(KINDS[kind](model, None, v[1], [4, v[2]], state_cov=1e-3, x_min=v[3]), y=y)
        return jnp.sum(found.x * np.array([1, 0.3]))

    assert np.all(np.abs(assert_gradient_matches_differences(outcome, [0.16, 0.01, 3, 0.05])) > 1e-5)
