import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers.common import assert_gradient_matches_differences

from jaxmpc.compiler.programs import compiled
from jaxmpc.numerics import linalg
from jaxmpc.numerics.expm import zero_order_hold


@pytest.mark.parametrize("n", [1, 5, 27, 130])
def test_solves_match_numpy_in_any_units(n):
    rng = np.random.default_rng(n)
    units, root, b = 10.0 ** rng.uniform(-6, 6, n), rng.normal(size=(n, n + 3)), rng.normal(size=(n, 2))
    found = compiled(linalg.solve_psd)(units[:, None] * (root @ root.T) * units, units[:, None] * b)
    np.testing.assert_allclose(units[:, None] * found, np.linalg.solve(root @ root.T, b), rtol=1e-8)
    general = root[:, :n] * ((1 - np.eye(n)) if n > 1 else 1)  # needs pivoting
    np.testing.assert_allclose(compiled(linalg.solve)(general, b), np.linalg.solve(general, b), rtol=1e-9)


@pytest.mark.parametrize("n", [6, 27, 130])
def test_cholesky_of_singular_matrices(n):
    for rank in (0, 1, 3):
        root = np.random.default_rng(rank).normal(size=(n, rank))
        root[1] = 0
        factor = compiled(linalg.cholesky)(root @ root.T)
        np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-9)
        assert not np.triu(factor, 1).any()


def test_derivatives():
    def loss(v):
        a = v.reshape(3, 3)
        psd = a @ a.T + jnp.eye(3)
        parts = linalg.solve_psd(psd, a), linalg.solve(a, psd), linalg.cholesky(psd), *zero_order_hold(a, 0.7)[:2]
        return sum(jnp.sum(jnp.sin(part)) for part in parts)

    assert_gradient_matches_differences(loss, np.random.default_rng(0).normal(size=9))


@pytest.mark.parametrize("size", [0.0, 1e-3, 1.0, 30.0, 1e5])
def test_zero_order_hold_matches_scipy(size):
    a = np.random.default_rng(1).normal(size=(4, 4))
    a = size * (a - a.T - np.diag([1, 2, 0.5, 3]))
    a[3] = a[:, 3] = 0  # an integrator
    exact = scipy.linalg.expm(np.block([[a, np.eye(4)], [np.zeros((4, 8))]]) * 0.5)
    exponential, integral, accurate = compiled(zero_order_hold)(a, 0.5)
    assert accurate
    np.testing.assert_allclose(np.hstack([exponential, integral]), exact[:4], rtol=1e-10, atol=1e-13)


def test_too_few_squarings_are_reported_whatever_the_units():
    hold = jax.jit(lambda a: zero_order_hold(a, 1.0, squarings=1))
    lopsided = np.array([[-0.5, 1e6], [-1e-7, -0.3]])
    exponential, _, accurate = hold(lopsided)
    assert accurate
    np.testing.assert_allclose(exponential, scipy.linalg.expm(lopsided), rtol=1e-10)
    assert not hold(np.diag([-1000.0, -1.0]))[2]
    assert not hold(np.array([[0, 30.0], [-30.0, 0]]))[2]
