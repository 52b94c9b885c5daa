"""The primitive for a root under JAX's transformations, against z = ln(a x)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpc.compiler.programs import compiled
from jaxmpc.numerics.blocks import Block
from jaxmpc.numerics.implicit import Implicit
from jaxmpc.numerics.newton import Branch
from jaxmpc.numerics.rounding import rounding_of

BRANCH = Branch((Block((0,), (0,)),), False, (1.0,), (False,), None)


def logarithm(a, x):
    guess = jnp.ones(1)
    return Implicit(lambda z, x: jnp.exp(z) - a * x, BRANCH, guess, x).root(guess, x).z[0]


def test_nested_batches_are_differentiated_by_arguments_and_by_what_is_closed_over():
    a, x = np.array([1.0, 2.0]), np.array([0.5, 3.0, 4.0])
    table = jax.vmap(jax.vmap(logarithm, (None, 0)), (0, None))
    values, (by_a, by_x) = compiled(lambda *p: (table(*p), jax.grad(lambda *p: table(*p).sum(), (0, 1))(*p)))(a, x)
    np.testing.assert_allclose(values, np.log(np.outer(a, x)), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(np.append(by_a, by_x), np.append(3 / a, 2 / x), rtol=1e-14)


def test_a_second_derivative_through_a_loop_is_exact_on_xla():
    def twice(x):
        return jax.lax.scan(lambda x, _: (logarithm(1.0, x), None), x, length=2)[0]

    exact = -(1 + np.log(5)) / (5 * np.log(5)) ** 2
    np.testing.assert_allclose(jax.jit(jax.hessian(twice))(5.0), exact, rtol=1e-13)


def test_equal_equations_share_one_trace_and_others_do_not():
    def equations(g):
        closed = jax.make_jaxpr(lambda z: Implicit(g, BRANCH, z).root(z))(np.ones(1))
        return closed.eqns[-1].params["equations"]

    assert equations(lambda z: z**3 - 2) is equations(lambda y: y**3 - 2)
    assert equations(lambda z: z**3 - 2) is not equations(lambda z: z**3 - 3)


def test_the_rounding_within_the_equations_shows_in_the_root():
    """z = √(x + 25) − 5 is all rounding near x = 0."""

    def root(x):
        return Implicit(lambda z, x: (z + 5) ** 2 - 25 - x, BRANCH, x, x).root(x, x).z

    assert 1e-15 < compiled(lambda x: rounding_of(root, x))(np.full(1, 1e-20))[0] < 1e-12
