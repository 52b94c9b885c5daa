import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

A, B, C = np.array([[0.9, 0.3], [-0.2, 0.6]]), np.array([[0.5], [1.0]]), np.array([[1.0, 0.2], [0.3, 1.0]])
MODEL = jm.LinearModel(A, B, C)
NOISE = {"state_cov": [[0.5, 0.1], [0.1, 0.3]], "measurement_cov": (0.4, 0.2), "cross_cov": [[0.2, 0], [0.1, -0.1]]}


@compiled
def filtered(estimator, readings, inputs):
    estimator, d = estimator.prepare(), estimator.model.d0

    def sample(state, now):
        state, correction = estimator.correct(state, now[0], d)
        return estimator.predict(state, now[1], d)[0], correction.estimate

    return jax.lax.scan(sample, estimator.init(), (readings, inputs))[1]


def conditional_mean(readings, inputs, initial_cov):
    """Of the last state, from the joint Gaussian of the first state and all the noises, without any recursion on P."""
    q, r, cross = np.array(NOISE["state_cov"]), np.diag(NOISE["measurement_cov"]), np.array(NOISE["cross_cov"])
    cov = block_diag(initial_cov, *[np.block([[q, cross], [cross.T, r]])] * len(readings))
    draws = np.eye(len(cov))
    x, mean, rows, errors = draws[:2], np.zeros(2), [], []
    for k, (y, u) in enumerate(zip(readings, inputs, strict=True)):
        last, last_mean = x, mean
        rows.append((C @ x + draws[4 * k + 4 : 4 * k + 6])[~np.isnan(y)])
        errors.append((y - C @ mean)[~np.isnan(y)])
        x, mean = A @ x + draws[4 * k + 2 : 4 * k + 4], A @ mean + B @ u
    seen = np.vstack(rows)
    gain = last @ cov @ seen.T @ np.linalg.inv(seen @ cov @ seen.T)
    return last_mean + gain @ np.concatenate(errors), (last - gain @ seen) @ cov @ last.T


def data(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(8, 2)), rng.normal(size=(8, 1))


def test_kalman_filter_with_correlated_noise_and_gaps_is_the_conditional_mean():
    readings, inputs = data()
    readings[2, 0] = readings[4] = readings[6, 1] = np.nan
    found = filtered(jm.KalmanFilter(MODEL, initial_cov=2.0, **NOISE), readings, inputs)
    mean, cov = conditional_mean(readings, inputs, 2 * np.eye(2))
    np.testing.assert_allclose(found.x[-1], mean, atol=1e-12)
    np.testing.assert_allclose(found.cov[-1], cov, atol=1e-12)


def test_steady_state_filter_is_the_conditional_mean_from_its_own_prior():
    estimator, (readings, inputs) = jm.SteadyStateKalmanFilter(MODEL, **NOISE), data()
    readings[-1, 0] = np.nan
    mean, _ = conditional_mean(readings, inputs, np.asarray(estimator.gains.prior_cov))
    np.testing.assert_allclose(filtered(estimator, readings, inputs).x[-1], mean, atol=1e-12)


def test_partly_missing_measurement():
    estimator = jm.KalmanFilter(jm.LinearModel(1, 1, [[1], [1]]))
    for y, expected in (([1, np.nan], [0.5, 0.5]), ([np.nan, np.nan], [0, 1])):
        found = filtered(estimator, np.array([y]), np.zeros((1, 1)))
        np.testing.assert_allclose([found.x.item(), found.cov.item()], expected)


@pytest.mark.parametrize("kind", [jm.KalmanFilter, jm.SteadyStateKalmanFilter])
def test_zero_measurement_noise(kind):
    found = filtered(
        kind(jm.LinearModel(0.9, 1), measurement_cov=0, state_cov=1), np.array([[1.0], [3.0]]), np.zeros((2, 1))
    )
    np.testing.assert_allclose([found.x.ravel(), found.cov.ravel()], [[1, 3], [0, 0]], atol=1e-10)


def test_modes_that_no_noise_reaches_get_no_gain():
    for a in (np.diag([1, 0.5]), [[1, 1], [0, 1]], [[0, 1], [-1, 0]]):
        gains = jm.SteadyStateKalmanFilter(jm.LinearModel(a, B, [1, 1])).gains
        np.testing.assert_allclose(gains.L, 0, atol=1e-5)


@pytest.mark.parametrize("form", ["current", "predictive"])
@pytest.mark.parametrize("poles", [(0.1, 0.2, 0.3), (0.4, 0.2 + 0.3j, 0.2 - 0.3j), 0.0])
def test_observer_poles(form, poles):
    a, c = block_diag(A, 1.1), np.array([[1, 0, 1.0], [0, 1, 0]])
    gain = np.asarray(jm.Observer(jm.LinearModel(a, np.ones(3), c, scales={"x2": 10}), poles, form=form).gain)
    error = a - gain @ (c @ a if form == "current" else c)
    np.testing.assert_allclose(np.poly(error), np.poly(np.broadcast_to(poles, 3)), atol=1e-9)


@pytest.mark.parametrize("form", ["current", "predictive"])
def test_observer_equations(form):
    gain, (readings, inputs) = np.array([[0.5, 0.1], [0.0, 0.4]]), data()
    x, expected = np.array([1.0, -1.0]), []
    for y, u in zip(readings, inputs, strict=True):
        change = gain @ (y - C @ x)
        expected.append(x + change if form == "current" else x)
        x = A @ expected[-1] + B @ u + (0 if form == "current" else change)
    found = filtered(jm.Observer(MODEL, gain=gain, form=form, initial_estimate=(1, -1)), readings, inputs)
    np.testing.assert_allclose(found.x, expected, atol=1e-12)


def test_one_sensor_gives_python_controls_gain_and_hidden_modes_stay():
    model = jm.LinearModel(block_diag(A, 0.7), np.ones(3), [1, 0, 0])
    expected = np.append(control.place(A.T, np.array([[1.0], [0]]), [0.1, 0.2]), 0)
    for poles in ((0.1, 0.2), (0.1, 0.7, 0.2)):
        np.testing.assert_allclose(jm.Observer(model, poles, form="predictive").gain.ravel(), expected, atol=1e-12)
    with pytest.raises(ValueError, match=r"cannot move the other poles, at 0\.7"):
        jm.Observer(model, (0.1, 0.2, 0.3))


def test_your_own_estimate_of_the_disturbance_states():
    design = jm.augment(jm.LinearModel(0.5 * np.eye(2), [[1], [1]], [1, 0]), outputs=["y1"])
    controller = jm.Controller(jm.FullState(design, disturbance_states=True), jm.LinearMPC(design, 1, move_weight=0))
    u, _, info = controller.step(controller.init(), {"x1": 2.0, "x2": 7.0, "w[y1]": 0.25}, setpoint=3.0)
    np.testing.assert_allclose(u, 3 - 0.25 - 0.5 * 2)
    assert info.status == 0


def test_a_traced_undetectable_model_fails_with_a_status():
    def status(pole):
        model = jm.LinearModel(jnp.diag(jnp.array([0.5, pole])), B, [1, 0])
        controller = jm.Controller(jm.SteadyStateKalmanFilter(model, state_cov=1.0), jm.LinearMPC(model, 2))
        u, _, info = controller.step(controller.init(), 1.0)
        return u, info.status

    u, code = compiled(status)(1.0)
    assert code & jm.Status.ESTIMATOR_FAILED and u == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.KalmanFilter(jm.LinearModel(np.diag([0.5, 1.2]), B, [1, 0])), "undetectable.*x2.*Add a sensor"),
        (lambda: jm.SteadyStateKalmanFilter(MODEL, process_cov=1.0), "Use `state_cov`"),
        (lambda: jm.SteadyStateKalmanFilter(MODEL, state_cov=1.0, cross_cov=2 * np.eye(2)), "correlation above 1"),
        (lambda: jm.SteadyStateKalmanFilter(MODEL, noise_model=(np.eye(2),) * 3), "must be stable"),
        (lambda: jm.Observer(MODEL), "either `poles` or a `gain`"),
        (lambda: jm.Observer(MODEL, (-2, -3)), "inside the unit circle"),
        (lambda: jm.Observer(MODEL, (0.1, 0.2j)), "conjugate pairs"),
        (lambda: jm.Observer(MODEL, gain=np.ones((3, 2))), "`gain` has shape"),
        (lambda: jm.StateDisturbance(jm.EKF(jm.augment(MODEL, inputs=["u1"]))), "plain model"),
        (lambda: jm.VelocityForm(jm.FullState(MODEL)), "jm.StateDisturbance"),
    ],
)
def test_bad_estimators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
