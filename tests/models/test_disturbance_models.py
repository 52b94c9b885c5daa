"""Disturbance models, their steady-state filter, parameter estimation and inferential control."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers.common import assert_gradient_matches_differences, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox, unstable_reactor

OUTPUTS = headbox.model.outputs
gain_of = compiled(lambda estimator: estimator.gain)


def riccati_gain(a, b, c, rw, rv):
    cov = scipy.linalg.solve_discrete_are(a.T, c.T, b @ rw @ b.T, rv)
    return cov @ c.T @ np.linalg.inv(c @ cov @ c.T + rv)


@pytest.mark.parametrize("alpha", [0.0, 0.6, 1.0])
def test_filtered_integrator_has_the_transfer_function_of_eq_68(alpha):
    design = jm.augment(lag(), outputs=["x"], alpha=alpha)
    numerator, denominator = scipy.signal.ss2tf(*map(np.asarray, design.disturbance_matrices), 0)
    np.testing.assert_allclose(numerator[0], [0, 1, 0], atol=1e-14)
    np.testing.assert_allclose(denominator, np.poly([1, alpha]), atol=1e-14)
    assert design.states == ("x", "w[x]", "slope[x]") and design.noises == ("x",)


@pytest.mark.parametrize("alpha", [None, (0.0, 0.5, 0.9), 1.0])
def test_eq_69_and_eqs_64_65_against_scipy(alpha):
    design = jm.augment(headbox.model, outputs=OUTPUTS, alpha=alpha)
    rw, rv = np.diag([0.01, 1.0, 30.0]), np.diag([1.0, 2.0, 0.5])
    expected = np.pad(riccati_gain(*map(np.asarray, design.disturbance_matrices), rw, rv), ((4, 0), (0, 0)))
    np.testing.assert_allclose(gain_of(jm.OutputDisturbanceFilter(design, rw, rv)), expected, atol=1e-10)
    by_fa = jm.OutputDisturbanceFilter(design, filter_gain=np.diag(expected[4:7]))
    np.testing.assert_allclose(gain_of(by_fa), expected, atol=1e-10)


def test_gain_without_noise_and_without_disturbance():
    design = jm.augment(headbox.model, outputs=OUTPUTS)
    found = gain_of(jm.OutputDisturbanceFilter(design, [1.0, 0.0, 1.0], [0.0, 1.0, 1.0]))
    np.testing.assert_allclose(found[4:], np.diag([1, 0, (5**0.5 - 1) / 2]), atol=1e-8)


def test_gain_follows_the_order_of_the_channels():
    design = jm.augment(headbox.model, outputs=["N1", "N2"])
    by_fa = jm.OutputDisturbanceFilter(design, filter_gain={"N2": 0.2, "N1": 0.7})
    np.testing.assert_array_equal(gain_of(by_fa)[4:], [[0, 0, 0.7], [0.2, 0, 0]])
    np.testing.assert_array_equal(gain_of(by_fa.replace(filter_gain=3.0))[4:], [[0, 0, 1], [1, 0, 0]])


def test_the_ekf_settles_to_the_steady_gain_on_a_nonlinear_process():
    design = jm.augment(headbox.model, outputs=OUTPUTS, alpha=0.5)
    rw, rv = np.array([[1, 0.3, 0], [0.3, 2, 0], [0, 0, 0.5]]), np.diag([1.0, 2.0, 0.5])
    controller = jm.Controller(jm.EKF(design, rw, rv), jm.SuccessiveLinearMPC(design, 2, u_min=-0.5, u_max=0.5))
    state = controller.init()
    for k in range(200):
        _, state, info = controller.step(state, np.sin([k, 2 * k, 3 * k]))
    settled = np.asarray(info.estimate_cov) @ np.hstack([np.eye(4)[[3, 1, 2]], np.eye(3, 6)]).T @ np.linalg.inv(rv)
    np.testing.assert_allclose(gain_of(jm.OutputDisturbanceFilter(design, rw, rv)), settled, atol=1e-8)


def test_gradient_of_the_steady_gain():
    def total(v):
        return jnp.sum(jm.OutputDisturbanceFilter(jm.augment(lag(), outputs=["x"], alpha=v[0]), v[1], v[2]).gain)

    assert_gradient_matches_differences(total, [0.5, 0.3, 2.0])


def final_error(design, **scenario):
    controller = jm.Controller(jm.EKF(design), jm.SuccessiveLinearMPC(design, 3, move_weight=0.0))
    return np.max(np.abs(jm.simulate(controller, lag(), jm.Scenario(150, **scenario)).y[-20:]))


def test_a_ramp_needs_alpha_one():
    ramp = {"output_disturbance": 0.1 * np.arange(150)[:, None]}
    assert final_error(jm.augment(lag(), outputs=["x"], alpha=1.0), **ramp) < 1e-10
    assert final_error(jm.augment(lag(), outputs=["x"], alpha=0.0), **ramp) > 0.1


def test_general_dynamics_cancel_a_sinusoid():
    wave, (cos, sin) = {"input_disturbance": np.sin(0.4 * np.arange(150))[:, None]}, (np.cos(0.4), np.sin(0.4))
    oscillator = ([[cos, sin], [-sin, cos]], np.eye(2), [[1, 0]])
    assert final_error(jm.augment(lag(), inputs=["u"], dynamics=oscillator), **wave) < 1e-10
    assert final_error(jm.augment(lag(), inputs=["u"]), **wave) > 0.1


@pytest.mark.parametrize("kind", [jm.EKF, jm.UKF])
def test_parameters_are_estimated_in_closed_loop(kind):
    design = jm.augment(lag(), params=["a", "b"])
    controller = jm.Controller(kind(design, 1e-6, 1e-6, 0.05), jm.SuccessiveLinearMPC(design, 3))
    run = jm.simulate(controller, lag(0.7, 1.4), jm.Scenario(100, np.sign(np.sin(np.arange(100) / 2))[:, None]))
    found = design.estimated_params(run.estimate[-1])
    np.testing.assert_allclose([found["a"], found["b"]], [0.7, 1.4], atol=1e-4)


def test_a_rate_constant_in_both_the_dynamics_and_an_output_is_estimated():
    model = unstable_reactor.model
    design = jm.augment(model, params=["k350"])
    ekf = jm.EKF(design, 1e-4, 0.01, {"w[k350]": 0.01})
    plant = model.with_params(unstable_reactor.params | {"k350": 1.1})
    run = jm.simulate(unstable_reactor.holding("rate", ekf), plant, jm.Scenario(400))
    assert run.ok
    np.testing.assert_allclose(
        [design.estimated_params(run.estimate[-1])["k350"], run["rate"][-1]], [1.1, 0.5], atol=1e-5
    )


def test_inferential_control_holds_a_nonlinear_output_without_a_sensor():
    controllers, scenario = unstable_reactor.controllers.values(), unstable_reactor.scenario
    by_temperature, inferred = (jm.simulate(c, unstable_reactor.model, scenario) for c in controllers)
    assert inferred.ok and inferred.labels.measured == ("T",)
    # A rate of 0.5 from a feed of 0.9 leaves c = 0.4, and so needs k = 1.25.
    np.testing.assert_allclose(inferred.y[-1], [1 / (1 / 350 - np.log(1.25) / 8750), 0.5], rtol=1e-5)
    np.testing.assert_allclose(by_temperature.y[-1], [350, 0.45], rtol=1e-5)


@pytest.mark.parametrize(
    ("where", "options", "complaint"),
    [
        ({"inputs": ["u"]}, {}, "outputs and nowhere else"),
        ({"outputs": ["x"], "states": ["x"]}, {}, "outputs and nowhere else"),
        ({"outputs": ["x"]}, {"filter_gain": 1.5}, "between 0 and 1"),
        ({"outputs": ["x"]}, {"filter_gain": 0.5, "process_cov": 1.0}, "Give either"),
        ({"outputs": ["x"], "dynamics": (0.9, 1, 1)}, {"filter_gain": 0.5}, "give covariances"),
        ({"outputs": ["x"], "alpha": 1.2}, {}, "`alpha` must be between"),
        ({"outputs": ["x"], "alpha": 0.5, "dynamics": (1, 1, 1)}, {}, "give only one"),
        ({"outputs": ["x"], "dynamics": (np.eye(2), 1, 1)}, {}, "Bw must have n rows"),
        ({"params": ["c"]}, {}, "unknown name 'c'"),
    ],
)
def test_bad_designs_are_refused(where, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jm.OutputDisturbanceFilter(jm.augment(lag(), **where), **options)
