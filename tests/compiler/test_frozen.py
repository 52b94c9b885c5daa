import copy
import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmpc.compiler.frozen import Frozen

X = np.array([1.0, 2.0])
GAIN = 2.0


def scaled(x):
    return GAIN * x


def readers(box):
    """Each is box.gain · x, and reads the gain in its own way."""

    class Plant:
        def method(self, x):
            return box.gain * x

        __call__ = method

    def body(_, x):
        return box.gain * x

    helper = jax.jit(lambda x: box.array * x)
    return {
        "attribute": lambda x: box.gain * x,
        "method": Plant().method,
        "object": Plant(),
        "partial": functools.partial(lambda a, x: a * x, box.array),
        "array": lambda x: box.array * x,
        "array as JAX's": lambda x: jnp.asarray(box.array) * x,
        "array without axes": lambda x: box.scalar * x,
        "jitted": helper,
        "loop": lambda x: jax.lax.fori_loop(0, 1, body, x),
        "branch": lambda x: jax.lax.cond(x[0] > 0, helper, jnp.sin, x),
        "checkpoint": jax.checkpoint(lambda x: box.array * x),
    }


def new_box():
    return types.SimpleNamespace(gain=2.0, array=np.full(2, 2.0), scalar=np.array(2.0))


@pytest.mark.parametrize("way", readers(new_box()))
def test_a_function_keeps_its_meaning_and_a_new_one_sees_the_change(way):
    function = readers(box := new_box())[way]
    old = Frozen(function, (X,))
    assert old == Frozen(readers(new_box())[way], (X,))
    box.gain = box.array[:] = box.scalar[...] = 3.0
    new = Frozen(function, (X,))
    assert old != new
    np.testing.assert_array_equal([old(X), new(X)], [2 * X, 3 * X])


def test_equality_is_that_of_the_computation():
    def frozen(function):
        return Frozen(function, (X,))

    assert len({frozen(lambda x: jax.nn.softplus(x) * jax.nn.relu(x)) for _ in range(2)}) == 1
    assert len({frozen(lambda x: jnp.linalg.solve(jnp.diag(x), jnp.interp(x, X, X))) for _ in range(2)}) == 1
    long = np.zeros(5000)
    different = [
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x * 0.0,
        lambda x: x * -0.0,
        lambda x: x * (1 + 1e-15),
        lambda x: x * 1.0,
        lambda x: (x * 1.0,),
        lambda x: x[0] * long,
        lambda x: x[0] * np.where(np.arange(5000) == 2500, 1, long),
        *(lambda x, key=jax.random.key(k): x + jax.random.normal(key) for k in range(2)),  # noqa: B008
    ]
    assert len(set(map(frozen, different))) == len(different)


def test_a_custom_derivative_is_frozen_too():
    slope = np.array([5.0, 5.0])

    @jax.custom_jvp
    def rounded(x):
        return jnp.round(x)

    rounded.defjvp(lambda x, t: (rounded(*x), slope * x[0] * t[0]))
    old = Frozen(lambda x: rounded(x).sum(), (X,))
    slope[:] = 7
    new = Frozen(lambda x: rounded(x).sum(), (X,))
    np.testing.assert_array_equal([jax.grad(old)(X), jax.grad(new)(X)], [5 * X, 7 * X])
    np.testing.assert_array_equal(jax.hessian(old)(X), 5 * np.eye(2))


def test_a_custom_reverse_rule_is_frozen_too():
    slope = np.array([5.0, 5.0])

    def frozen():
        function = jax.custom_vjp(lambda x, n: (x.sum(), x))
        function.defvjp(
            lambda x, n: ((x.sum(), x), (x, slope * x)), lambda kept, g: (slope * g[0] * sum(kept) + g[1], None)
        )
        return Frozen(lambda x: function(x, 3)[0], (X,))

    old = frozen()
    assert old == frozen()
    slope[:] = 7
    new = frozen()
    np.testing.assert_array_equal([jax.grad(old)(X), jax.vmap(jax.grad(new))(X[None])[0]], [30 * X, 56 * X])


def test_callbacks_are_told_apart():
    def calling(host):
        return Frozen(lambda x: jax.pure_callback(host, jax.ShapeDtypeStruct((2,), float), x), (X,))

    np.testing.assert_allclose([calling(np.sin)(X), calling(np.cos)(X)], [np.sin(X), np.cos(X)])
    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


def test_a_function_may_close_over_a_tracer():
    def total(gain):
        return Frozen(lambda x: gain**2 * x, (X,))(X).sum()

    assert [jax.grad(total)(1.0), jax.grad(total)(2.0), jax.jit(jax.grad(total))(3.0)] == [6, 12, 18]
    np.testing.assert_array_equal(jax.vmap(total)(X), [3, 12])


def test_other_arguments_are_served_only_while_the_function_is_unchanged(monkeypatch):
    frozen = Frozen(scaled, (X,))
    with jax.enable_x64(False):
        assert frozen(X).dtype == np.float32
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    with pytest.raises(ValueError, match="has changed since"):
        frozen(np.ones(3))


def test_copies_and_pickles(monkeypatch):
    frozen = Frozen(scaled, (X,))
    stored = pickle.dumps(frozen)
    assert pickle.loads(stored) == frozen
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert copy.deepcopy(frozen) == frozen
    with pytest.warns(UserWarning, match="where it was pickled"):
        pickle.loads(stored)
