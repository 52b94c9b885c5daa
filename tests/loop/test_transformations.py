"""The public functions under a user's own transformations: on kernels, and equal to concrete calls and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag

import jaxmpc as jm

pytestmark = pytest.mark.filterwarnings("error:.*runs on XLA")
MODEL, SCENARIO = lag(a=0.8, b=0.4), jm.Scenario(12, 1.0, measurement_noise=0.01)
CONTROLLER = jm.Controller(jm.EKF(MODEL, state_cov=0.1), jm.SuccessiveLinearMPC(MODEL, 3, 1, move_weight=0.3, u_max=1))


def on_kernels(function, *arguments):
    """The compiled function, after a check that it calls a kernel. Any fallback would be a warning."""
    lowered = jax.jit(function).lower(*arguments)
    assert "custom_call @jaxmpc_" in lowered.as_text()
    return lowered.compile()


def run_of(move_weight, pole):
    return jm.simulate(CONTROLLER.replace(move_weight=move_weight), MODEL.with_params({"a": pole, "b": 0.5}), SCENARIO)


def cost(v):
    return jnp.sum((run_of(*v).y - 1) ** 2)


def differences(function, point, step=1e-6):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def test_a_grid_of_runs_has_the_bits_of_each_run_alone():
    weights, poles = np.array([0.1, 0.5, 2.0]), np.linspace(0.5, 0.9, 5)
    grid = on_kernels(jax.vmap(jax.vmap(run_of, (None, 0)), (0, None)), weights, poles)(weights, poles)
    assert grid.ok.all() and grid.u.max() == 1
    for i, j in np.ndindex(3, 5):
        np.testing.assert_array_equal(grid.u[i, j], run_of(weights[i], poles[j]).u)


def test_steps_in_a_scan_are_those_of_a_python_loop():
    def sample(state, y):
        u, state, info = CONTROLLER.step(state, y, 1.0)
        return state, (u, info.status)

    readings, state = np.array([[0.0], [0.3], [np.nan], [0.8]]), CONTROLLER.init()
    u, status = on_kernels(lambda y: jax.lax.scan(sample, CONTROLLER.init(), y)[1], readings)(readings)
    for k, y in enumerate(readings):
        state, expected = sample(state, y)
        np.testing.assert_allclose(u[k], expected[0], rtol=1e-12)
        assert status[k] == expected[1]


@pytest.mark.slow
def test_first_and_second_derivatives_match_differences():
    point = np.array([0.4, 0.7])
    gradient = on_kernels(jax.grad(cost), point)
    np.testing.assert_allclose(gradient(point), differences(cost, point), rtol=1e-6)
    np.testing.assert_allclose(on_kernels(jax.jacfwd(cost), point)(point), gradient(point), rtol=1e-10)
    np.testing.assert_allclose(on_kernels(jax.hessian(cost), point)(point), differences(gradient, point), rtol=1e-5)


@pytest.mark.slow
def test_a_diverging_run_adds_nothing_to_a_derivative_in_either_mode():
    def total(v, poles):
        runs = jax.vmap(run_of, (None, 0))(v[0], poles)
        return jnp.sum(runs.u**2)

    point, poles = np.array([0.4]), np.array([0.7, 1e200])
    expected = differences(lambda v: jnp.sum(run_of(v[0], 0.7).u ** 2), point)
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(derivative(total))(point, poles), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_study_under_vmap_matches_differences():
    plants = jm.perturb(MODEL, jax.random.key(0), 11)

    def mean_error(weight):
        return jnp.mean(jm.monte_carlo(CONTROLLER.replace(move_weight=weight), plants, SCENARIO)["ise"])

    weights = np.array([0.2, 0.9])
    expected = [differences(lambda v: mean_error(v[0]), weight[None])[0] for weight in weights]
    np.testing.assert_allclose(on_kernels(jax.vmap(jax.grad(mean_error)), weights)(weights), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_likelihood_of_long_logs_and_its_gradient():
    y = np.random.default_rng(0).normal(size=(3, 2500, 1))
    y[:, ::7] = np.nan

    def likelihood(v):
        return jnp.sum(jm.run_filter(jm.EKF(MODEL, state_cov=v[0], measurement_cov=v[1]), y=y).log_likelihood)

    point = np.array([0.3, 0.8])
    value, gradient = on_kernels(jax.value_and_grad(likelihood), point)(point)
    np.testing.assert_allclose(value, likelihood(point), rtol=1e-12)
    np.testing.assert_allclose(gradient, differences(likelihood, point), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_through_a_nonlinear_program():
    def error(v):
        planner = jm.NonlinearMPC(MODEL, 2, stage_cost=lambda x, u, d, p: (x[0] - 1) ** 2 + 0.1 * u[0] ** 4, u_max=1.0)
        plant = MODEL.with_params({"a": v[0], "b": v[1]})
        return jnp.sum((jm.simulate(jm.Controller(jm.FullState(MODEL), planner), plant, jm.Scenario(5)).y - 1) ** 2)

    point = np.array([0.7, 0.5])
    gradient, hessian = jax.jit(jax.grad(error)), on_kernels(jax.hessian(error), point)
    np.testing.assert_allclose(hessian(point), differences(gradient, point, 1e-4), rtol=1e-5)
