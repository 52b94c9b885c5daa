"""A million samples, which is eleven days at one a second."""

import gc
import sys

import jax
import numpy as np
import pytest
from helpers.common import INPUT_LIMITS

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox

CONTROLLER = headbox.design(("H2", "N2")).replace(**INPUT_LIMITS)
PIECE = 2000


def readings(rng):
    """With dropouts of single sensors, a long one of all, and infinities."""
    y = 0.01 * rng.normal(size=(PIECE, 3))
    y[rng.random(y.shape) < 0.05] = np.nan
    y[rng.random(y.shape) < 0.001] = np.inf
    y[500:600] = np.nan
    return y


def assert_positive_semidefinite(covs):
    np.testing.assert_array_equal(covs, covs.swapaxes(1, 2))
    np.linalg.cholesky(covs + 1e-13 * np.trace(covs, axis1=1, axis2=2)[:, None, None] * np.eye(covs.shape[1]))


@compiled
def many_steps(controller, x, state, noise):
    def sample(loop, noise):
        x, state = loop
        u, state, info = controller.step(state, headbox.model.measure(x, np.zeros(2)) + noise, {"H2": -1.0})
        return (headbox.model.advance(x, u, np.zeros(2)).x, state), (u, info.estimate_cov, info.status)

    return jax.lax.scan(sample, (x, state), noise)


@pytest.mark.parametrize("kind", [jm.EKF, jm.UKF])
@pytest.mark.slow
def test_covariances_stay_positive_semidefinite_for_a_million_samples(kind):
    estimator = kind(CONTROLLER.model, process_cov=3.0, measurement_cov=1e-3)
    controller, rng = jm.Controller(estimator, CONTROLLER.planner), np.random.default_rng(0)
    x, state = np.zeros(4), controller.init()
    for _ in range(1_000_000 // PIECE):
        (x, state), (u, covs, status) = many_steps(controller, x, state, readings(rng))
        assert_positive_semidefinite(np.asarray(covs))
        assert np.all(np.abs(u) <= 1.5) and np.all(status <= jm.Status.BAD_MEASUREMENT.value)
    assert x[1] == pytest.approx(-1, abs=0.05)


@pytest.mark.slow
def test_memory_stays_flat_when_stepping_from_python():
    state, rng, blocks = CONTROLLER.init(), np.random.default_rng(0), []
    for _ in range(5):
        for y in np.concatenate([readings(rng) for _ in range(5)]):
            state = CONTROLLER.step(state, y, {"H2": 0.0})[1]
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[-1] - blocks[1] < 100  # in 30,000 steps
