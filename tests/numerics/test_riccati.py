import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences
from scipy.linalg import solve_discrete_are

from jaxmpc.compiler.programs import compiled, use_backend
from jaxmpc.numerics.riccati import solve_riccati, steady_kalman_gains

riccati, gains = compiled(solve_riccati), compiled(steady_kalman_gains)


def problem(seed, n=4, m=2):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + m, n + m))
    joint = root @ root.T
    return rng.normal(size=(n, n)) * 0.7, rng.normal(size=(n, m)), joint[:n, :n], joint[n:, n:], joint[:n, n:]


@pytest.mark.parametrize("kind", ["plain", "singular A", "zero R", "zero Q", "tiny R", "huge R", "mixed units"])
def test_random_problems_match_scipy(kind):
    for seed in range(25):
        a, b, q, r, s = problem(seed)
        units = np.array([1e-4, 1, 1e3, 1e5]) if kind == "mixed units" else np.ones(4)
        if kind == "singular A":
            a[:, :2] = 0
        if kind in ("zero R", "tiny R", "huge R"):
            r, s = r * {"zero R": 0, "tiny R": 1e-10, "huge R": 1e6}[kind], 0 * s
        if kind == "zero Q":
            q, s = 0 * q, 0 * s
        expected, column = solve_discrete_are(a, b, q, r, s=s), units[:, None]
        with use_backend("lanes"):
            found = riccati(a * units / column, b / column, q * units * column, r, s * column)
        assert found.converged
        np.testing.assert_allclose(found.cost / units / column, expected, atol=1e-8 * np.abs(expected).max() + 1e-10)


def test_a_mode_out_of_reach_is_reported():
    for pole in (1.0, 1.2):
        a, b = np.diag([pole, 0.5, 0.2, 0.1]), np.eye(4)[:, 1:3]
        assert not riccati(a, b, np.eye(4), np.eye(2), np.zeros((4, 2))).converged


def test_filter_and_predictor_gains_with_singular_a():
    found = gains(np.array([[0.9, 1], [0, 0]]), np.array([[1.0, 0]]), np.eye(2), np.eye(1))
    np.testing.assert_allclose(found.M.ravel(), [0.720982, 0], atol=5e-7)
    np.testing.assert_allclose(found.L.ravel(), [0.648884, 0], atol=5e-7)


def test_exact_measurements_are_believed():
    found = gains(np.array([[0.9]]), np.eye(1), np.eye(1), np.zeros((1, 1)))
    np.testing.assert_allclose([found.M.item(), found.L.item(), found.posterior_cov.item()], [1, 0.9, 0], atol=1e-11)


def test_derivatives_of_every_matrix():
    a, b, q, r, s = problem(0, 3, 1)

    def size(t):
        found = solve_riccati(a + t[0] * a.T, b + t[1], q + t[2] * np.eye(3), r * (1 + t[3]), s + t[4])
        return jnp.sum(found.cost * a) + jnp.sum(found.gain)

    with use_backend("lanes"):
        gradient = assert_gradient_matches_differences(size, np.zeros(5))
        np.testing.assert_allclose(compiled(jax.jacfwd(size))(np.zeros(5)), gradient, rtol=1e-9)
