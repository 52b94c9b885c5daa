"""The EKF and the UKF against filterpy, closed forms and their own statistics."""

import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers.common import SERVO, assert_gradient_matches_differences, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox, unstable_reactor

FILTERS = pytest.mark.parametrize("kind", [jm.EKF, jm.UKF])
Q, R, P0 = np.array([[0.02, 0.005], [0.005, 0.01]]), np.array([[0.04, 0.01], [0.01, 0.09]]), np.diag([0.3, 0.2])
RANDOM = np.random.default_rng(0)
US, YS = RANDOM.normal(size=(25, 1)), 0.5 * RANDOM.normal(size=(25, 2))


def swing(x, u, d=None, p=None, xp=jnp):
    return xp.array([x[0] + 0.1 * x[1], 0.95 * x[1] - 0.3 * xp.sin(x[0]) + 0.1 * u[0]])


def sense(x, d=None, p=None, xp=jnp):
    return xp.array([xp.sin(x[0]), x[1] + 0.2 * x[0] ** 2])


PENDULUM = jm.DiscreteModel(swing, sense, states=2, inputs=1, x0=[0.4, -0.2])


def filter_along(estimator, us, ys):
    """Predict, then correct, at each sample."""

    def step(state, sample):
        state, _ = estimator.predict(state, sample[0], estimator.model.d0)
        return estimator.correct(state, sample[1], estimator.model.d0)

    return jax.lax.scan(step, estimator.init(), (us, ys))[1]


run_filter = compiled(filter_along)


def assert_follows(found, reference, step, tolerance=1e-10):
    for k, (u, y) in enumerate(zip(US, YS, strict=True)):
        step(u, y)
        np.testing.assert_allclose(found.estimate.x[k], reference.x, atol=tolerance)
        np.testing.assert_allclose(found.estimate.cov[k], reference.P, atol=tolerance)
        np.testing.assert_allclose(found.innovation_cov[k], reference.S, atol=tolerance)


def test_ekf_agrees_with_filterpy():
    reference = filterpy.kalman.ExtendedKalmanFilter(2, 2)
    reference.x, reference.P, reference.Q, reference.R = np.array([0.4, -0.2]), P0, Q, R
    reference.predict_x = lambda u: setattr(reference, "x", swing(reference.x, u, xp=np))

    def step(u, y):
        reference.F = np.array([[1, 0.1], [-0.3 * np.cos(reference.x[0]), 0.95]])
        reference.predict(u)
        reference.update(y, lambda x: np.array([[np.cos(x[0]), 0], [0.4 * x[0], 1]]), lambda x: sense(x, xp=np))

    assert_follows(run_filter(jm.EKF(PENDULUM, None, R, P0, state_cov=Q), US, YS), reference, step)


@pytest.mark.parametrize("redraw", [True, False])
@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 2.0, 0.0), (0.1, 2.0, 1.0), (1.0, 0.0, 1.0)])
def test_ukf_agrees_with_filterpy(redraw, alpha, beta, kappa):
    points = filterpy.kalman.MerweScaledSigmaPoints(2, alpha, beta, kappa)
    reference = filterpy.kalman.UnscentedKalmanFilter(
        2, 2, 1.0, lambda x: sense(x, xp=np), lambda x, dt, u: swing(x, u, xp=np), points
    )
    reference.x, reference.P, reference.Q, reference.R = np.array([0.4, -0.2]), P0, Q, R

    def step(u, y):
        before = points.sigma_points(reference.x, reference.P)
        reference.predict(u=u)
        moved = np.array([swing(point, u, xp=np) for point in before])
        reference.sigmas_f = points.sigma_points(reference.x, reference.P) if redraw else moved
        reference.update(y)

    ukf = jm.UKF(PENDULUM, None, R, P0, state_cov=Q, alpha=alpha, beta=beta, kappa=kappa, redraw=redraw)
    assert_follows(run_filter(ukf, US, YS), reference, step)


@FILTERS
@pytest.mark.parametrize("initial", [1.0, 0.0], ids=["regular", "singular"])
def test_is_the_kalman_filter_on_a_linear_model(kind, initial):
    a, b = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[0.0], [1.0]])
    design = jm.augment(jm.DiscreteModel(linear_step, params=(a, b), states=2, inputs=1), inputs=["u1"])
    reference = filterpy.kalman.KalmanFilter(3, 2, 1)
    reference.F, reference.B = np.block([[a, b], [0, 0, 1]]), np.vstack([b, 0])
    reference.x, reference.H, reference.R = np.zeros(3), np.eye(2, 3), R
    reference.P, reference.Q = initial * np.eye(3), np.diag([0, 0, 0.3])

    def step(u, y):
        reference.predict(u)
        reference.update(y)

    assert_follows(run_filter(kind(design, 0.3, R, initial), US, YS), reference, step)


def linear_step(x, u, d, p):
    return p[0] @ x + p[1] @ u


@FILTERS
def test_errors_are_as_large_as_the_filter_believes(kind):
    runs, steps, design = 2000, 40, jm.augment(PENDULUM, inputs=["u1"])
    random, us = np.random.default_rng(1), np.sin(np.arange(steps) / 3)[:, None]
    x, truth, ys = np.array([[0.4], [-0.2], [0]]) + 0.05 * random.normal(size=(3, runs)), [], []
    for u in us:
        x = np.vstack([swing(x, u + x[2:], xp=np), x[2] + 0.02 * random.normal(size=runs)])
        x[:2] += 0.01 * random.normal(size=(2, runs))
        truth.append(x.T)
        ys.append(sense(x, xp=np).T + 0.05 * random.normal(size=(runs, 2)))
    batch = jax.jit(jax.vmap(filter_along, (None, None, 1), 1))

    def is_consistent(error, cov):
        mean = np.mean(np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=-1), axis=1)
        low, high = np.divide(scipy.stats.chi2.interval(1 - 0.01 / steps, runs * error.shape[-1]), runs)
        return bool(np.all((low < mean) & (mean < high)))

    for misjudged, expected in [(1.0, True), (1.3, False)]:
        found = batch(kind(design, 0.02**2, misjudged * 0.05**2, 0.05**2, state_cov=0.01**2), us, np.array(ys))
        assert is_consistent(np.array(truth) - found.estimate.x, found.estimate.cov) is expected  # NEES
        assert is_consistent(np.asarray(found.innovation), found.innovation_cov) is expected  # NIS


@FILTERS
def test_one_update_of_a_random_walk(kind):
    found = run_filter(kind(lag(1.0), state_cov=1.0), np.zeros((1, 1)), np.ones((1, 1))).estimate
    np.testing.assert_allclose([found.x.item(), found.cov.item()], 2 / 3, rtol=1e-14)


@FILTERS
@pytest.mark.parametrize("state_cov", [1.0, 0.0])
def test_zero_measurement_noise(kind, state_cov):
    estimator = kind(lag(1.0), measurement_cov=0.0, state_cov=state_cov)
    found = run_filter(estimator, np.zeros((3, 1)), np.full((3, 1), 0.7)).estimate
    np.testing.assert_allclose(found.x, 0.7, atol=1e-14)
    np.testing.assert_allclose(found.cov, 0, atol=1e-14)


def twice(x, d, p):
    return jnp.tile(x, 2)


@FILTERS
def test_missing_measurements(kind):
    model = lag(1.0, output=twice)
    for y, expected in [([1, np.nan], (0.5, 0.5)), ([np.nan, np.nan], (0, 1))]:
        found = run_filter(kind(model), np.zeros((1, 1)), np.array([y]))
        np.testing.assert_allclose([found.estimate.x.item(), found.estimate.cov.item()], expected, atol=1e-14)
        assert found.innovation[0, 1] == 0
        np.testing.assert_array_equal(found.innovation_cov[0, 1], [0, 1])

    def estimate(v):
        ys = np.array([[1, np.nan], [np.nan, np.nan]])
        return filter_along(kind(model, None, v[:2], v[2]), np.zeros((2, 1)), ys).estimate.x[-1, 0]

    gradient = assert_gradient_matches_differences(estimate, np.ones(3))
    np.testing.assert_allclose(gradient, [-0.25, 0, 0.25], atol=1e-12)


@FILTERS
def test_expect_gives_the_update_before_the_measurement(kind):
    estimator = kind(PENDULUM, None, R, P0)
    expected = compiled(kind.expect)(estimator, estimator.init(), PENDULUM.d0)
    posterior, correction = compiled(kind.correct)(estimator, estimator.init(), YS[0], PENDULUM.d0)
    np.testing.assert_allclose(posterior.x, PENDULUM.x0 + expected.gain @ (YS[0] - expected.y), atol=1e-14)
    np.testing.assert_allclose(expected.cov, P0 - expected.gain @ expected.innovation_cov @ expected.gain.T, atol=1e-14)
    np.testing.assert_allclose(correction.innovation_cov, expected.innovation_cov, atol=1e-14)


def test_ukf_gradient_through_singular_covariances():
    design = jm.augment(PENDULUM, inputs=["u1"])

    def loss(v):
        ukf = jm.UKF(design, v[0], v[1], 0.0, alpha=v[2], beta=v[3], kappa=v[4])
        return jnp.sum(filter_along(ukf, US, YS).innovation ** 2)

    assert np.all(assert_gradient_matches_differences(loss, [0.3, 0.1, 1.0, 2.0, 0.0]) != 0)


@pytest.mark.filterwarnings("ignore:jaxmpc is computing in float32")
def test_ukf_defaults_in_float32():
    def run():
        model = unstable_reactor.reactor()  # near 350 K, where float32 resolves 3e-5
        ukf = jm.UKF(jm.augment(model, disturbances=["c_feed"]), 1e-4, 0.01, 0.0)
        return jm.simulate(unstable_reactor.holding("T", ukf), model, jm.Scenario(200, disturbance={"c_feed": 0.9}))

    double = run()
    with jax.enable_x64(False):
        single = run()
        assert single.ok and single.estimate.dtype == np.float32
    assert np.all(np.abs(np.asarray(single.estimate) - np.asarray(double.estimate)) < [1e-4, 1e-3, 2e-4])


def test_ukf_survives_one_infinite_measurement():
    design = jm.augment(lag(), inputs=["u"])
    controller = jm.Controller(jm.UKF(design), jm.SuccessiveLinearMPC(design, 3, u_min=-1, u_max=1))
    state, x, flags = controller.init(), 0.0, []
    for k in range(40):
        u, state, info = controller.step(state, np.inf if k == 5 else x, setpoint=1.0)
        assert abs(u[0]) <= 1
        x, flags = 0.5 * x + 1.2 * u[0], [*flags, int(info.status)]
    assert flags == [jm.Status.BAD_MEASUREMENT * (k == 5) for k in range(40)]
    np.testing.assert_allclose([x, u[0]], [1, 0.416667], atol=1e-6)


def test_ukf_equals_ekf_on_the_headbox_which_is_linear_in_its_states():
    with_ekf = headbox.design(("H2", "N2"))
    with_ukf = jm.Controller(jm.UKF(with_ekf.model, 3.0), with_ekf.planner)
    scenario = jm.Scenario(SERVO.steps, {"H2": -1.0}, measurement_noise=0.1, disturbance={"Nw": 1.0})
    np.testing.assert_allclose(*(jm.simulate(c, headbox.model, scenario).u for c in (with_ukf, with_ekf)), atol=1e-5)


@FILTERS
def test_delayed_form_is_the_predictor(kind):
    ys = YS[:, :1]
    found = run_filter(kind(lag(), state_cov=1.0, delayed=True), US, ys).estimate
    x, p = 0.5 * 0 + US[0, 0], 0.25 + 1
    for k in range(len(ys) - 1):
        np.testing.assert_allclose([found.x[k, 0], found.cov[k, 0, 0]], [x, p], atol=1e-12)
        x, p = 0.5 * x + US[k + 1, 0] + 0.5 * p / (p + 1) * (ys[k, 0] - x), 0.25 * p / (p + 1) + 1


def test_delayed_input_is_known_before_the_measurement():
    design = jm.augment(lag(), inputs=["u"])
    controller = jm.Controller(jm.EKF(design, delayed=True), jm.SuccessiveLinearMPC(design, 3))
    state, x = controller.init(), 0.3
    for _ in range(60):
        early, _, _ = controller.step(state, np.nan, setpoint=1.0)
        u, state, _ = controller.step(state, x, setpoint=1.0)
        assert u == early
        x = 0.5 * x + 1.2 * u[0]
    assert x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"alpha": 0.0}, "`alpha` must be positive"),
        ({"alpha": -1.0}, "`alpha` must be finite and not negative"),
        ({"kappa": -2}, "`kappa` must be above −2"),
        ({"beta": None}, "`beta` cannot be None"),
        ({"measurement_cov": None}, "`measurement_cov` cannot be None"),
    ],
)
def test_ukf_refuses_bad_settings(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jm.UKF(PENDULUM, **options)
