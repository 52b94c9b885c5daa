import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox

NONE = np.zeros(0)


@compiled
def cycle(ekf, state, y, u, d):
    posterior, _ = ekf.correct(state, y, d)
    return posterior, ekf.predict(posterior, u, d)[0]


def linear_step(x, u, d, p):
    return p["A"] @ x + p["B"] @ u


def linear_output(x, d, p):
    return p["C"] @ x


def linear(a, b, c, **options):
    params = {"A": np.array(a, float), "B": np.array(b, float), "C": np.array(c, float)}
    return jm.DiscreteModel(linear_step, linear_output, params=params, states=len(a), inputs=1, **options)


def test_matches_filterpy_with_correlated_noise_and_missing_channels():
    rng = np.random.default_rng(0)
    a, b, c, root = (
        0.5 * rng.normal(size=(3, 3)),
        rng.normal(size=(3, 1)),
        rng.normal(size=(3, 3)),
        rng.normal(size=(2, 2)),
    )
    noise, sensors = root @ root.T, np.array([0, 2])
    ekf = jm.EKF(
        linear(a, b, c, unmeasured_outputs=["y2"]), measurement_cov=noise, initial_cov=2.0, state_cov=[1, 0, 3]
    )
    state, x, cov = ekf.init(), np.zeros(3), 2 * np.eye(3)
    for k in range(30):
        y, u, present = rng.normal(size=2), rng.normal(size=1), np.array([k % 3 > 0, k % 3 != 1])
        posterior, state = cycle(ekf, state, np.where(present, y, np.nan), u, NONE)
        reference = KalmanFilter(3, int(present.sum()))
        reference.x, reference.P = x, cov
        reference.update(y[present], noise[np.ix_(present, present)], c[sensors[present]])
        np.testing.assert_allclose(posterior.x, reference.x, atol=1e-10)
        np.testing.assert_allclose(posterior.cov, reference.P, atol=1e-10)
        reference.predict(u, b, a, np.diag([1.0, 0, 3]))
        x, cov = reference.x, reference.P


def test_zero_measurement_noise():
    ekf = jm.EKF(lag(a=1.0), measurement_cov=0.0)
    posterior, prior = cycle(ekf, ekf.init(), np.array([0.7]), np.zeros(1), NONE)
    assert (posterior.x[0], posterior.cov[0, 0]) == (pytest.approx(0.7), pytest.approx(0, abs=1e-15))
    again, _ = cycle(ekf, prior, np.array([0.7]), np.zeros(1), NONE)
    assert again.x[0] == pytest.approx(0.7) and np.isfinite(again.cov).all()


@pytest.mark.parametrize(
    ("y", "x", "cov", "slope"), [([1.0, np.nan], 0.5, 0.5, -0.25), ([np.nan, np.nan], 0.0, 1.0, 0.0)]
)
def test_partly_missing_measurement(y, x, cov, slope):
    model = linear([[1]], [[0]], [[1], [1]])

    def posterior(noise, y):
        ekf = jm.EKF(model, measurement_cov=noise)
        state = ekf.correct(ekf.init(), y, NONE)[0]
        return state.x[0], state.cov[0, 0]

    (found, variance), gradients = compiled(jax.value_and_grad(posterior, (0, 1), has_aux=True))(1.0, np.array(y))
    assert (found, variance, gradients[0]) == pytest.approx((x, cov, slope))
    np.testing.assert_allclose(gradients[1], [x, 0])


def test_covariance_stays_symmetric_and_semidefinite():
    ekf = headbox.controllers["one disturbance"].estimator.replace(measurement_cov=1e-12, initial_cov=1e6)

    @compiled
    def covariances(ekf, inputs):
        def step(state, u):
            posterior, prior = cycle(ekf, state, jnp.zeros(3), u, jnp.zeros(2))
            return prior, posterior.cov

        return jax.lax.scan(step, ekf.init(), inputs)[1]

    history = covariances(ekf, np.random.default_rng(0).normal(size=(2000, 2)))
    np.testing.assert_array_equal(history, history.transpose(0, 2, 1))
    eigenvalues = np.linalg.eigvalsh(history)
    assert np.all(eigenvalues[:, 0] >= -1e-12 * eigenvalues[:, -1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_cov": -1}, "`process_cov` is not positive semidefinite"),
        (
            {"process_cov": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]},
            "not positive semidefinite: its smallest eigenvalue is -1",
        ),
        ({"process_cov": [[1e-9, 2e-9, 0], [2e-9, 1e-9, 0], [0, 0, 1]]}, "not positive semidefinite"),
        ({"measurement_cov": np.triu(np.ones((3, 3)))}, "`measurement_cov` must be symmetric"),
        ({"measurement_cov": np.eye(2)}, "must be 3×3"),
        ({"initial_cov": np.nan}, "`initial_cov` must be finite"),
        ({"process_cov": {"Np": 1}}, "unknown name 'Np'"),
        ({"process_cov": "large"}, "must be a real number"),
    ],
)
def test_bad_covariances(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.EKF(headbox.controllers["three disturbances"].model, **options)


def test_process_cov_without_disturbance_states_is_reported():
    with pytest.warns(UserWarning, match=r"jm\.augment.*`state_cov`"):
        jm.EKF(lag(), process_cov=1.0)
