"""The filters and their bounds on models with dead times and algebraic states."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxmpc as jm

LATE = jm.DiscreteModel(
    lambda x, u, d, p: 0.9 * x + 0.1 * u,
    lambda x, d, p: jnp.array([x[0], x[0]]),
    dt=1.0,
    states=["x"],
    inputs=["u"],
    outputs=["sensor", "laboratory"],
    delay={"u": 1.0, "laboratory": 3.0},
)
NOISES = {"state_cov": 0.1, "measurement_cov": [1.0, 0.01]}


def least_squares(y, u, lowest):
    """The last of the states that best explain the whole log. Before it, the process rested at its first state."""
    eye, acting = np.eye(len(y)), np.append(0, u[:-2])
    rows = [eye[:1], (eye[1:] - 0.9 * eye[:-1]) / 0.1**0.5, eye, eye[np.maximum(np.arange(len(y)) - 3, 0)] / 0.1]
    values = [[0], 0.1 * acting / 0.1**0.5, y[:, 0], y[:, 1] / 0.1]
    return lsq_linear(np.vstack(rows), np.concatenate(values), (lowest, np.inf), "bvls", tol=1e-14).x[-1]


@pytest.mark.parametrize("kind", [jm.KalmanFilter, jm.EKF, jm.UKF, pytest.param(jm.MHE, marks=pytest.mark.slow)])
def test_a_late_reading_corrects_the_state_that_it_measured(kind):
    y, u = np.hsplit(np.random.default_rng(0).normal(size=(11, 3)), [2])
    bounds = {"x_min": -np.inf, "x_max": np.inf} if kind is jm.MHE else {}
    estimator = kind(LATE, **NOISES, **bounds)
    assert jm.run_filter(estimator, y=y, u=u).x[-1, 0] == pytest.approx(least_squares(y, u, -np.inf), abs=1e-9)
    if kind is jm.MHE:  # whose window holds the whole log
        found = jm.run_filter(estimator.replace(x_min=0.0), y=y, u=u)
        free, bounded = ([least_squares(y[:k], u[:k], lowest) for k in range(2, 12)] for lowest in (-np.inf, 0))
        assert found.ok and np.abs(bounded - np.maximum(free, 0)).max() > 0.01  # more than clipping
        np.testing.assert_allclose(found.x[1:, 0], bounded, atol=1e-7)
        with pytest.warns(jm.RunWarning, match="ESTIMATOR_NOT_CONVERGED at sample 2.*bounded EKF"):
            jm.run_filter(estimator.replace(state_cov=0.0, x_min=0.0, x_max=0.01), y=y, u=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jm.EKF, jm.UKF, jm.MHE])
def test_a_bound_on_an_algebraic_state_moves_the_free_one(kind):
    model = jm.DAEModel(
        lambda x, z, u, d, p: u - z,
        lambda x, z, u, d, p: z - x - 0.3 * x**3,
        lambda x, z, d, p: x,
        algebraic=["z"],
        dt=0.2,
        states=["x"],
        inputs=["u"],
        x0=0.5,
        substeps=1,
    )
    y = 0.5 + 0.1 * np.random.default_rng(0).normal(size=(30, 1))
    found = jm.run_filter(kind(model, state_cov=0.01, measurement_cov=0.01, x_min={"z": 0.5375}), y=y, u=0.5375)
    x, z = found.x.T
    assert found.ok and z.min() >= 0.5375 and x.min() == pytest.approx(0.5, abs=1e-5)
    np.testing.assert_allclose(z, x + 0.3 * x**3, atol=1e-5)
