"""The lane compiler against NumPy, to the bit, on fractions: each operation rounds once, as it is written.

JAXMPC_RANDOM_PROGRAMS=3000 tries more programs.
"""

import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.thresholds import lower_thresholds
from jax import lax

from jaxmpc.compiler.lanes import Kernel, carry, kernel
from jaxmpc.compiler.programs import compiled, use_backend

RUNS = 6
FACTORS = [0.1, 9.81, -0.3, 1 / 3, 1.0, -1.0, 2.0, 0.0]


class Program:
    """Random arithmetic on a pool of values, in `xp`, which is NumPy or jax.numpy. A seed is the same in both."""

    def __init__(self, xp, seed, values, n, depth):
        self.xp, self.values, self.n, self.depth = xp, list(values), n, depth
        self.random, self.dtype = random.Random(seed), values[0].dtype
        self.pick = self.random.choice

    def run(self, steps):
        for _ in range(steps):
            nested = self.depth and self.random.random() < 0.4
            self.values += self.pick([self.loop, self.loop, self.scan, self.cond])() if nested else self.arithmetic()
        return self.values

    def take(self, shape=None):
        """Mostly a recent value, so that it is used several times. It broadcasts to `shape`."""
        x = self.pick(self.pick([self.values, self.values[-3:]]))
        if shape is not None and x.ndim > len(shape):
            x = x[(self.pick([0, -1]),) * (x.ndim - len(shape))]
        return self.pick([x, x, x, x.T, x[::-1] if x.ndim else x])

    def factor(self, shape):
        """A number, or an array of ones, of fractions or with structural zeros."""
        fractions = np.random.default_rng(self.random.getrandbits(32)).normal(size=shape)
        array = self.pick([None, None, np.ones(shape), fractions, fractions * (fractions > 0)])
        return self.pick(FACTORS) if array is None else self.xp.asarray(array, self.dtype)

    def full(self, x, shape):
        return self.xp.broadcast_to(x, shape)

    def arithmetic(self):
        xp, a = self.xp, self.take()
        b, c, k = self.take(a.shape), self.take(a.shape), self.factor(a.shape)
        p = a * self.pick([b, k])
        result = self.pick(
            [
                lambda: c + p,
                lambda: p - c,
                lambda: c - a * b,
                lambda: p - xp.minimum(p, 50.0),
                lambda: xp.maximum(a * b, c) - b * a,
                lambda: k * a - k * b,
                lambda: (c + p) - p,
                lambda: xp.sqrt(xp.abs(p - xp.where(b > c, p, a))),
                lambda: xp.sign(a * a - b * b) + 0.7 * c,
                lambda: xp.floor(k * a) - k * a,
                lambda: a / (0.3 + b * b) - c / 3.0,
                lambda: -(0.0 - p) + xp.max(a),
            ]
        )()
        made = self.pick([[result], [p, result]])
        return [xp.clip(x, -99.0, 99.0) if self.random.random() < 0.3 else x for x in made]

    def body(self):
        """Starting values, and a function that gives the next ones, often as themselves ± a product."""
        shapes = [self.pick([(), (self.n,), (self.n, self.n)]) for _ in range(self.pick([2, 3]))]
        seed, outer = self.random.getrandbits(32), list(self.values)

        def function(*olds):
            inner = Program(self.xp, seed, [*outer, *olds], self.n, self.depth - 1)
            inner.run(inner.pick([0, 0, 1, 2]))
            return [inner.successor(old) for old in olds[: len(shapes)]]

        return [self.full(self.take(shape), shape) for shape in shapes], function

    def successor(self, old):
        a, b, k = self.take(old.shape), self.take(old.shape), self.factor(old.shape)
        return self.pick(
            [
                lambda: old + 1.0,
                lambda: old + k * (0.1 * a),
                lambda: old - self.full(a, old.shape) * (b * 0.1),
                lambda: old + self.full(a, old.shape) * b,
                lambda: self.full(a, old.shape),
                lambda: 0.5 * old - a,
            ]
        )()

    def count(self):
        """0 to 3, and not the same in each run."""
        return sum((self.take(()) > level).astype(np.int32) for level in (-1.0, 0.0, 0.5))

    def loop(self):
        passes, (values, body) = self.count(), self.body()
        if self.xp is jnp:
            return lax.while_loop(lambda s: s[0] < passes, lambda s: (s[0] + 1, body(*s[1])), (0, values))[1]
        for _ in range(passes):
            values = body(*values)
        return values

    def scan(self):
        series, (values, body) = self.full(self.take((self.n,)), (self.n,))[:3], self.body()
        if self.xp is jnp:
            values, rows = lax.scan(lambda values, row: (body(*values, row), values[0]), values, series)
            return [*values, rows[1]]
        history = [values]
        for row in series:
            history.append(body(*history[-1], row))
        return [*history[-1], history[1][0]]

    def cond(self):
        test, (values, body) = self.count() > 1, self.body()
        if self.xp is jnp:
            return lax.cond(test, body, lambda *values: list(values), *values)
        return body(*values) if test else values


def check_random_program(seed):
    """False if the program leaves the normal range, where structural zeros and flushing are allowed to show."""
    n, dtype = (3, 4, 3, 6, 11)[seed % 5], np.float32 if seed % 7 == 3 else np.float64
    generator = np.random.default_rng(seed)
    arguments = [generator.normal(size=(RUNS, *shape)).astype(dtype) for shape in ((), (n,), (n, n), (n,))]
    arguments[3][::2] = arguments[1][::2]  # equal, although the compiler cannot know it
    runs = list(zip(*arguments, strict=True))

    def program(xp, values):
        return Program(xp, seed, values, n, depth=1 + (seed % 3 == 0)).run(5)[len(values) :]

    try:
        with np.errstate(all="raise"):
            expected = [np.stack(leaf) for leaf in zip(*(program(np, run) for run in runs), strict=True)]
    except FloatingPointError:
        return False
    jaxpr = jax.make_jaxpr(lambda *values: program(jnp, values))(*runs[0])
    if seed % 4:
        found = Kernel(jaxpr, [True] * 4, 4).call_many(arguments, RUNS, range(len(expected)))
    else:
        found = [np.stack(leaf) for leaf in zip(*map(Kernel(jaxpr, [False] * 4, 1).call_one, runs), strict=True)]
    for got, want in zip(found, expected, strict=True):
        np.testing.assert_array_equal(got, want, err_msg=f"seed {seed}", strict=True)
    return True


def test_random_programs_give_numpys_bits(monkeypatch):
    seeds, checked = range(int(os.environ.get("JAXMPC_RANDOM_PROGRAMS", 40))), 0
    for seed in seeds:
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "cached", lambda translate, *_: translate())
            if seed % 5 < 3:
                lower_thresholds(patch, seed)
            checked += check_random_program(seed)
    print(f"{checked} programs checked")
    assert checked > 0.8 * len(seeds)


def on_lanes(function, *arguments):
    with use_backend("lanes"):
        return compiled(function)(*arguments)


def test_a_product_used_twice_has_one_value():
    def dynamics(x, u, d, p):
        pressure = 9.81 * x
        return u - x - 0.1 * (pressure - jnp.minimum(pressure, 50.0)) ** 1.5

    x = np.linspace(0.1, 5, 60)
    np.testing.assert_array_equal(on_lanes(lambda x: dynamics(x, 1.5, None, None), x), 1.5 - x)


@pytest.mark.parametrize("size", [20, 500])
def test_equal_products_cancel(size):
    """As in the flow between two tanks at one level."""
    level = np.linspace(0.1, 5, size)
    assert not on_lanes(lambda a, b: jnp.sqrt(9.81 * a - 9.81 * b), level, level.copy()).any()


def three_passes(s, v):
    def body(state):
        k, s, v = state
        return k + 1, s + 1, v + jnp.ones(30) * (0.1 * s)

    return lax.while_loop(lambda state: state[0] < 3, body, (0, s, v))[2]


def test_a_loop_reads_its_old_values():
    np.testing.assert_allclose(on_lanes(three_passes, 1.0, np.zeros(30)), 0.6, rtol=1e-15)


def test_reading_a_carry_during_its_update_is_caught(monkeypatch):
    monkeypatch.setattr(kernel, "cached", lambda translate, *_: translate())
    monkeypatch.setattr(carry.np, "isin", lambda nodes, _: np.zeros(nodes.shape, bool))  # nothing is set aside
    with pytest.raises(AssertionError, match="being overwritten"):
        on_lanes(lambda a, b: lax.fori_loop(0, a.astype(int), lambda _, pair: pair[::-1], (a, b)), 3.0, 2.0)


def test_a_written_zero_is_a_number_like_any_other():
    def every(xp, x):
        return 0.0 * x, 0.0 / x, 1 / (0.0 - x), 1 / (x + 0.0), xp.arctan2(xp.zeros(x.shape) - x, -1.0), 1 + x * 0.0

    for x in (np.tile([0.0, -0.0, np.inf, np.nan, -2.0], repeats) for repeats in (1, 30)):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(on_lanes(lambda x: every(jnp, x), x), every(np, x), rtol=1e-15)


def test_a_function_of_a_constant_is_that_of_an_equal_argument():
    points = np.append(np.random.default_rng(0).uniform(-3, 3, 40), [0, 800, -800, np.inf, -np.inf, np.nan])
    functions = [jnp.exp, jnp.log, jnp.expm1, jnp.tanh, jnp.sinh, jnp.arcsin, jnp.arctanh, jnp.cbrt, lambda x: x**0.3]
    functions += [jnp.sin, jnp.cos]
    folded, computed = on_lanes(lambda x: [[f(jnp.asarray(a)) for f in functions] for a in (points, x)], points)
    np.testing.assert_array_equal(folded, computed)
