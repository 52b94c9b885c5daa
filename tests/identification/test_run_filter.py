import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers.common import assert_gradient_matches_differences, lag
from scipy.stats import multivariate_normal

import jaxmpc as jm

A, B, BD, C = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[0.0], [1]]), np.array([[0.3], [0]]), np.tri(2)
Q, R = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([[0.5, 0.1], [0.1, 0.3]])
MODEL = jm.LinearModel(A, B, C, Bd=BD, measured_disturbances=["d1"])
FILTER = jm.EKF(MODEL, measurement_cov=R, state_cov=Q)


def data(*shape):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((*shape, 2)) < 0.2, np.nan, rng.normal(size=(*shape, 2)))
    return {"y": y, "u": rng.normal(size=(*shape, 1)), "d": rng.normal(size=(*shape, 1))}


def by_filterpy(y, u, d):
    x, p, estimates, covs, likelihood = np.zeros(2), np.eye(2), [], [], 0.0
    for reading, held, known in zip(y, u, d, strict=True):
        seen = ~np.isnan(reading)
        if seen.any():
            peer = KalmanFilter(2, int(seen.sum()))
            peer.x, peer.P = x, p
            peer.update(reading[seen], R[np.ix_(seen, seen)], C[seen])
            x, p, likelihood = peer.x, peer.P, likelihood + multivariate_normal.logpdf(peer.y, cov=peer.S)
        estimates.append(x), covs.append(p)
        x, p = A @ x + B @ held + BD @ known, A @ p @ A.T + Q
    return estimates, covs, likelihood


@pytest.mark.parametrize("kind", [jm.EKF, jm.UKF, jm.KalmanFilter])
def test_a_log_of_several_pieces_matches_filterpy(kind):
    log = data(1100)
    found = jm.run_filter(kind(MODEL, measurement_cov=R, state_cov=Q), **log)
    for own, expected in zip((found.x, found.cov, found.log_likelihood), by_filterpy(**log), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(np.isnan(found.innovation), np.isnan(log["y"]))
    assert found.ok


@pytest.mark.parametrize("workers", [1, 2])
def test_a_batch_equals_its_logs_alone(workers):
    logs = data(19, 601)
    logs["d"] = logs["d"][0]
    batch = jm.run_filter(FILTER, **logs, workers=workers)
    for k in (0, 7, 18):
        alone = jm.run_filter(FILTER, y=logs["y"][k], u=logs["u"][k], d=logs["d"])
        for field in ("x", "cov", "innovation", "innovation_cov", "log_likelihood"):
            np.testing.assert_allclose(getattr(batch, field)[k], getattr(alone, field), rtol=1e-12, atol=1e-13)


def test_a_list_of_tables_gives_a_list_of_results():
    y, u, d = data(40).values()
    table = {"time": 100.0 + np.arange(40), "Y1": y[:, 0], "Y2": y[:, 1], "u1": u[:, 0], "d1": d[:, 0]}
    whole, half = jm.run_filter(FILTER, [table, {name: column[:20] for name, column in table.items()}])
    np.testing.assert_allclose(whole.x, by_filterpy(y, u, d)[0], atol=1e-12)
    np.testing.assert_array_equal(half.x, whole.x[:20])
    assert whole.to_pandas().loc[105.0, "std[x2]"] == np.sqrt(whole.cov[5, 1, 1])
    assert len(whole.plot().axes) == 4


def test_the_likelihood_has_gradients_and_works_under_jit():
    logs = data(3, 20)

    def likelihood(scale):
        estimator = FILTER.replace(measurement_cov=scale[0] * R, state_cov=scale[1] * Q)
        return jnp.sum(jm.run_filter(estimator, **logs).log_likelihood)

    assert_gradient_matches_differences(likelihood, [1.2, 0.7])
    np.testing.assert_allclose(jax.jit(likelihood)(jnp.ones(2)), likelihood(np.ones(2)), rtol=1e-12)


def test_an_estimator_without_covariances_has_no_likelihood():
    found = jm.run_filter(jm.FullState(lag()), y=[2.0, np.nan, 5.0], u=[1.0, 0.0, 0.0])
    np.testing.assert_array_equal(found.x[:, 0], [2, 2, 5])
    np.testing.assert_array_equal(found.innovation[:, 0], [2, np.nan, 4])
    assert found.cov is None and found.log_likelihood is None


def test_an_infinite_reading_is_flagged_and_left_out():
    log = data(30)
    log["y"][7, 0] = np.nan
    expected = jm.run_filter(FILTER, **log)
    log["y"][7, 0] = np.inf
    with pytest.warns(jm.RunWarning, match="BAD_MEASUREMENT at sample 7"):
        np.testing.assert_array_equal(jm.run_filter(FILTER, **log).x, expected.x)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": np.zeros((5, 3))}, "last axis must hold 'y1', 'y2'"),
        ({"y": np.zeros((5, 2)), "u": np.zeros((4, 1))}, "a row a sample"),
        ({"y": np.zeros((5, 2)), "u": np.full((5, 1), np.nan)}, "`u` must be finite"),
    ],
)
def test_arrays_of_the_wrong_form_are_refused(arrays, message):
    with pytest.raises(ValueError, match=message):
        jm.run_filter(FILTER, **arrays)
