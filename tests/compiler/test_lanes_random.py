"""The lane compiler against XLA, on random programs and on cases that are easy to miscompile.

Every value in a random program is a small whole number, so the two must agree exactly and take the same branches.
"""

import math
import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.thresholds import lower_thresholds
from jax import lax

from jaxmpc.compiler.lanes import Kernel

RUNS = 6  # one full group of four lanes and part of another
DTYPES = [np.float64] * 4 + [np.float32, np.int32, np.int64, np.bool_]


def agree(function, *arguments):
    """In a batch and alone. The arguments have a leading axis of runs."""
    runs = list(zip(*arguments, strict=True))
    traced = jax.jit(function).trace(*runs[0])
    reference = traced.lower().compile({"xla_backend_optimization_level": 0})
    expected = [np.stack(leaf) for leaf in zip(*(jax.tree.leaves(reference(*run)) for run in runs), strict=True)]
    for want, got in zip(expected, in_batch_and_alone(traced.jaxpr, arguments), strict=True):
        np.testing.assert_array_equal(got, want, strict=True)


def in_batch_and_alone(jaxpr, arguments, width=4):
    """The results, which must be the same both ways."""
    found = Kernel(jaxpr, [True] * len(arguments), width).call_many(arguments, RUNS, range(len(jaxpr.out_avals)))
    runs = map(Kernel(jaxpr, [False] * len(arguments), 1).call_one, zip(*arguments, strict=True))
    for got, alone in zip(found, zip(*runs, strict=True), strict=True):
        np.testing.assert_array_equal(np.stack(alone), got, strict=True)
    return found


def wrap(x):
    """Back into −4 … 4, with a slope of one."""
    return x - 8 * jnp.round(x / 8) if x.dtype.kind == "f" else lax.rem(x, x.dtype.type(5))


class Block:
    """Traces random operations on a pool of values. The same seed gives the same trace."""

    def __init__(self, seed, outer, arguments, n, depth, reversible=False):
        self.random, self.n, self.depth = random.Random(seed), n, depth
        self.outer, self.values = outer, list(arguments)
        self.reversible = reversible  # reverse mode cannot differentiate a while loop
        self.pick = self.random.choice

    def run(self, steps):
        """Returns the new values."""
        plain = [self.elementwise, self.product, self.product, self.reduce, self.read, self.write, self.structure]
        nested = [self.scan, self.scan, self.map, self.cond, self.vmap, self.derivative]
        nested += [self.loop] * (not self.reversible)
        before = len(self.values)
        for _ in range(steps):
            step = self.pick(nested if self.depth and self.random.random() < 0.45 else plain)
            self.values += jax.tree.leaves(step())
        return self.values[before:]

    def shape(self):
        n = self.n
        return self.pick([(), (), (n,), (n,), (n, n), (n, n), (n, n), (2, n), (n + 1, 3), (0,)])

    def constant(self, shape, dtype):
        return np.random.default_rng(self.random.getrandbits(32)).integers(-1, 3, shape).astype(dtype)

    def take(self, shape=None, dtype=None):
        """A value of this block or of one around it, often a recent one, and often as it is if it fits."""
        shape, dtype = self.shape() if shape is None else shape, dtype or self.pick(DTYPES)
        pool = self.pick([self.values, self.values, self.outer + self.values])
        fitting = [x for x in pool if x.shape == shape and x.dtype == dtype]
        if fitting and self.random.random() < 0.6:
            return self.pick([fitting[-1], self.pick(fitting)])
        filled = [x for x in pool if x.size]
        if not filled or self.random.random() < 0.08:
            return jnp.asarray(self.constant(shape, dtype))
        return self.recast(self.pick(self.pick([filled, filled[-3:]])), shape, dtype)

    def recast(self, x, shape, dtype):
        x = x > 0 if dtype == np.bool_ else x.astype(dtype)
        x = x.ravel()[:: self.pick([1, -1])]
        return jnp.tile(x, -(-math.prod(shape) // x.size))[: math.prod(shape)].reshape(shape)

    def number(self, shape=None):
        return self.take(shape, self.pick(DTYPES[:-1]))

    def several(self):
        """Values that often share a type, so that a loop can swap them."""
        first = self.take()
        return [first, self.take(first.shape, first.dtype), *(self.take() for _ in range(self.pick([0, 1, 2])))]

    def body(self, like, reversible=False):
        """A random function that closes over the pool and returns values like these."""
        seed, outer = self.random.getrandbits(32), self.outer + self.values

        def function(*arguments):
            block = Block(seed, outer, arguments, self.n, self.depth - 1, self.reversible or reversible)
            made = block.run(block.pick([0, 1, 2, 3]))
            results = [block.take(x.shape, x.dtype) for x in like]
            for x in made:  # so that little of the work is dead
                k = block.random.randrange(len(like))
                if x.size:
                    x = block.recast(x, like[k].shape, like[k].dtype)
                    results[k] = results[k] ^ x if x.dtype == bool else wrap(results[k] + x)
            return results

        return function

    def elementwise(self):
        a = self.number()
        b, c = self.take(a.shape, a.dtype), self.take(self.pick([a.shape, ()]), a.dtype)
        return self.pick(
            [
                lambda: wrap(a + b * c),
                lambda: wrap(a * b - c),
                lambda: wrap(a - b * c),
                lambda: jnp.where(self.take(a.shape, np.bool_), a, c),
                lambda: jnp.where(a > b, b, -c),
                lambda: ((a < b) & (b != c)) | ~self.take(a.shape, np.bool_),
                lambda: jnp.round(3 * jnp.sin(a.astype(float)) + jnp.exp(b.astype(float) / 3) / 2),
                lambda: a.astype(np.int32) // b.astype(np.int32),
            ]
        )()

    def structure(self):
        a = self.take((self.n, self.n))
        mask = self.constant(a.shape, np.bool_)
        return self.pick(
            [
                lambda: jnp.tril(a),
                lambda: jnp.triu(a, 1),
                lambda: jnp.roll(jnp.triu(jnp.tril(a, 2), -1), self.n // 2, 1),
                lambda: jnp.where(np.tri(self.n, dtype=bool), a, a.T),
                lambda: jnp.where(mask, a, jnp.zeros_like(a)),
                lambda: jnp.diag(a[0]),
                lambda: jnp.pad(a[2:, :-1], ((2, 0), (0, 1))),
                lambda: jnp.broadcast_to(a[1], a.shape),
                lambda: jnp.roll(a.T, 1, 0),
            ]
        )()

    def product(self):
        a = self.pick([self.structure, lambda: self.number((self.n, self.n))])()
        a = a.astype(float) if a.dtype == bool else a
        b, v = self.take(a.shape, a.dtype), self.take((self.n,), a.dtype)
        return wrap(
            self.pick(
                [
                    lambda: a @ b,
                    lambda: b.T @ a,
                    lambda: a @ a.T,
                    lambda: a @ a,
                    lambda: a[1:] @ b[:, 1:],
                    lambda: a @ v,
                    lambda: v @ a,
                    lambda: a[::-1, ::2] @ b[::2, :2],
                    lambda: jnp.stack([a, b]) @ jnp.stack([b.T, a]),
                    lambda: jnp.vdot(a, b),
                    lambda: jnp.einsum("ij,ji->i", a, b),
                ]
            )()
        )

    def reduce(self):
        a, axis = self.pick([self.structure, lambda: self.take((self.n, 3))])(), self.pick([0, 1, None])
        result = self.pick([jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin, jnp.cumsum])(a, axis)
        return result if result.dtype == bool else wrap(result)

    def index(self, shape=()):
        """Often out of range."""
        return self.take(shape, self.pick([np.int32, np.int64])) * self.pick([1, 1, self.n // 3 + 1])

    def read(self):
        a, mode = self.take((self.n, self.n)), self.pick(["clip", "fill", "promise_in_bounds"])
        if self.random.random() < 0.25:
            return lax.dynamic_slice(a, [self.index().astype(int) for _ in range(2)], (2, self.pick([1, self.n])))
        return a.at[self.places()].get(mode=mode, fill_value=1 if mode == "fill" else None)

    def places(self):
        i, j = (self.index(self.pick([(), (3,)])) for _ in range(2))
        return self.pick([(i,), (slice(None), j), (i, j), (i, 1), (np.array([0, 2, 0]), j)])

    def write(self):
        a, mode = self.number((min(self.n, 5), 4)), self.pick(["clip", "drop"])
        if self.random.random() < 0.3:
            return lax.dynamic_update_slice(a, self.take((2, 2), a.dtype), [self.index().astype(int), np.int64(1)])
        places = self.places()
        updates = self.take(jax.eval_shape(lambda: a[places]).shape, a.dtype)
        return wrap(self.pick([a.at[places].add, a.at[places].subtract])(updates, mode=mode))

    def scan(self):
        length, carry = self.pick([0, 1, 2, 3, 3, 9]), self.several()
        series = [self.take((length, *self.shape())) for _ in range(self.pick([0, 1, 2, 3]))]
        body = self.body(carry + self.several()[1:])

        def step(carry, rows):
            results = body(*carry, *rows)
            return results[: len(carry)], results[len(carry) :]

        return lax.scan(step, carry, series, length, reverse=self.pick([False, True]))

    def map(self):
        length, body = self.pick([5, 7, 8]), self.body(self.several())
        series = [self.take((length, *self.shape())) for _ in range(self.pick([1, 2]))]
        return lax.scan(lambda _, rows: (None, body(*rows)), None, series, reverse=self.pick([False, True]))

    def loop(self):
        carry, limit, flagged = self.several(), self.take((), np.int32), self.pick([False, True])
        body, test = self.body(carry), self.body([limit])

        def going(count, carry):
            return (count < limit) | (count < jnp.minimum(test(*carry)[0], 2))

        def step(state):
            carry = body(state[1], *state[2])
            return going(state[1] + 1, carry), state[1] + 1, carry

        start = going(np.int32(0), carry), np.int32(0), carry
        return lax.while_loop(lambda state: state[0] if flagged else going(*state[1:]), step, start)[1:]

    def cond(self):
        like = self.several()
        return lax.switch(self.index(), [self.body(like) for _ in range(self.pick([2, 3]))], *self.several())

    def vmap(self):
        size = self.pick([1, 2, 3])
        return jax.vmap(self.body(self.several()))(*(self.take((size, *self.shape())) for _ in range(2)))

    def derivative(self):
        x, like = self.take(None, np.float64), self.take(None, np.float64)
        if self.pick([False, True]):
            value, slope = jax.jvp(self.body([like]), [x], [self.take(x.shape, x.dtype)])
        else:
            value, pull = jax.vjp(self.body([like], reversible=True), x)
            slope = pull([like])
        return value, wrap(jnp.round(slope[0] + 0.013))  # ties and smooth functions give fractions


def check_random_program(seed, n, depth, steps, fractions=False):
    def program(*arguments):
        return Block(seed, [], arguments, n, depth).run(steps)

    generator = np.random.default_rng(seed)
    kinds = [((n, n), float), ((n, n), float), ((n,), np.float32), ((n,), np.int32), ((), np.int32), ((n,), bool)]
    draw = generator.uniform if fractions else generator.integers
    arguments = [draw(-3, 4, (RUNS, *shape)).astype(dtype) for shape, dtype in kinds]
    if fractions:
        in_batch_and_alone(jax.make_jaxpr(program)(*(a[0] for a in arguments)), arguments, 4 if seed % 3 else 8)
    else:
        agree(program, *arguments)


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXMPC_RANDOM_PROGRAMS", 12))))
@pytest.mark.slow
def test_random_programs_with_low_thresholds(monkeypatch, seed):
    lower_thresholds(monkeypatch, seed)
    check_random_program(seed, n=(3, 4, 5, 7)[seed % 4], depth=2 - seed % 4 // 3, steps=4)


@pytest.mark.parametrize("seed", range(3))
def test_random_programs_at_true_sizes(seed):
    check_random_program(seed, n=21, depth=1, steps=4)


@pytest.mark.parametrize("seed", range(100, 100 + int(os.environ.get("JAXMPC_RANDOM_PROGRAMS", 6))))
@pytest.mark.slow
def test_random_programs_on_fractions_give_the_same_bits_alone(monkeypatch, seed):
    if seed % 2:
        lower_thresholds(monkeypatch, seed)
    check_random_program(seed, n=(13, 6, 23, 9)[seed % 4], depth=1, steps=5, fractions=True)


def whole(*shape):
    return np.random.default_rng(0).integers(-3, 4, (RUNS, *shape)).astype(float)


def test_a_while_loop_that_tests_a_carried_flag():
    def count(limit):
        return lax.while_loop(lambda state: state[0], lambda state: (state[1] + 1 < limit, state[1] + 1), (True, 0))

    agree(count, np.arange(RUNS))


@pytest.mark.parametrize("size", [1, 3])
def test_a_while_loop_under_vmap(size):
    def climb(start):
        return lax.while_loop(lambda state: state[0] < 2, lambda state: (state[0] + 1, state[1] + state[0]), start)

    agree(lambda a, b: jax.vmap(climb)((a, b)), whole(size), whole(size, 2))


def test_the_bitwise_and_of_no_integers():
    agree(lambda a: lax.reduce_and(a[:0], (0,)), whole(2).astype(np.int32))


def test_a_slice_at_a_huge_unsigned_index():
    agree(lambda a, i: lax.dynamic_slice(a, (i,), (2,)), whole(5), np.arange(-3, 3).astype(np.uint64))


def test_a_tiled_product_of_a_scans_long_rows():
    """The row changes at each pass, so packing it for the product must not move out of the loop."""

    def products(series, b):
        return lax.scan(lambda total, a: (total + a @ b, None), jnp.zeros_like(b), series)[0]

    agree(products, whole(3, 21, 21), whole(21, 21))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_products_of_odd_sizes_however_their_factors_lie(dtype):
    def products(a, b, stack):
        band = jnp.roll(jnp.triu(jnp.tril(a, 2), -2), 9, 1) + jnp.triu(jnp.tril(a, 1), -1)
        plain = a @ b, b.T @ a.T, b.T @ b, a[::-1, 1:] @ b[1:, ::2], a[:2] @ a, a @ a[:, :2], a[:, :3] @ b[:3]
        return plain, band @ b, b.T @ band, band @ band, band @ b[:, 0], a @ a[0], a[0] @ a, stack.mT @ stack[::-1]

    agree(products, *(whole(*shape).astype(dtype) for shape in ((23, 23), (23, 13), (3, 7, 9))))


def test_results_that_are_read_in_part_or_by_one_other_loop():
    def chains(a, b):
        total, band = jnp.zeros_like(a), a
        for k in range(4):  # each sum reaches further than the last, as in the tangents of a Runge–Kutta step
            band = jnp.triu(jnp.tril(b - band * 2, 2 * k + 2), -2 * k - 2)
            total = total + 3 * band
        lower, shared = np.tri(len(a), dtype=bool), a * b - 1
        gram = a + b.T @ (a @ b)
        late = lax.cond(a[0, 0] > 0, lambda: shared[3:] * 2 + a[3:], lambda: -(b * b)[:-3])
        flags = jnp.where((a > b) & (jnp.abs(shared) < 3), a.astype(np.float32), 2 * b.T.astype(np.float32))
        return total, jnp.where(lower, gram, gram.T), late, flags[::2, 1:], (a * a + b)[5, 7], (b @ a)[-1, :3]

    agree(chains, whole(19, 19), whole(19, 19)[::-1])


def test_a_map_whose_passes_branch_loop_and_look_up():
    def each(table, row):
        k, flag, single = row
        looped = lax.while_loop(lambda v: v[0] < k, lambda v: v + 1, table[:3])
        branched = lax.cond(flag, lambda: single * table.astype(np.float32)[k * 5], lambda: -single)
        return looped, branched, table[1], 2.0, ~flag, k // 2, jnp.outer(table, table) @ (table * k)

    def mapped(table, k, flags, singles):
        return lax.map(lambda row: each(table, row), (k, flags, singles))

    agree(mapped, whole(19), whole(7).astype(np.int32), whole(7) > 0, whole(7, 2).astype(np.float32))


def test_scans_within_scans_read_their_rows_in_place():
    def outer(total, block):
        def inner(total, rows):
            return total + block[0] @ rows[0] - rows[1], rows[0][::-1]

        return lax.scan(inner, total, (jnp.tril(block), block.transpose(0, 2, 1)), reverse=True)

    agree(lambda series: lax.scan(outer, series[0, 0], series[::-1]), whole(2, 3, 11, 11))


UPDATES = {
    "a factor from outside": lambda m, other, v: (m - jnp.outer(v, v[::-1]), other),
    "factors from the matrix itself": lambda m, other, v: (m + jnp.outer(m[0], m[:, 1]), other),
    "the old matrix is kept": lambda m, other, v: (m + jnp.outer(v, v), m),
    "the new matrix is returned twice": lambda m, other, v: (m + jnp.outer(v, v),) * 2,
    "each feeds the other": lambda m, other, v: (m + other * v, other - m.T * v),
    "structural zeros": lambda m, other, v: (m + jnp.tril(other) * v, other - jnp.zeros_like(m) * v),
}


@pytest.mark.parametrize("name", UPDATES)
def test_a_while_loop_that_adds_products_to_its_matrices(name):
    def loop(m, other, v, passes):
        def body(state):
            return state[0] + 1, *UPDATES[name](*state[1:], v)

        return lax.while_loop(lambda state: state[0] < passes, body, (0, m, other))

    agree(loop, whole(12, 12), whole(12, 12)[::-1], whole(12), np.arange(RUNS) % 4)


def test_a_kernel_sees_every_change_of_its_arguments():
    a, on, off = np.ones(3), jnp.ones(3, bool), jnp.zeros(3, bool)
    kernel = Kernel(jax.make_jaxpr(lambda a, flags: jnp.where(flags, a, -a))(a, on), [False, False], 1)
    for flags, sign in ((on, 1), (on, 1), (off, -1), (on, 1)):
        a += 1
        np.testing.assert_array_equal(kernel.call_one([a, flags])[0], sign * a)


@pytest.mark.parametrize("wanted", [[0], [1], [0, 2], []])
def test_some_of_a_kernels_results(wanted):
    a = np.arange(33.0).reshape(11, 3)
    kernel = Kernel(jax.make_jaxpr(lambda a: (a + 1, a.sum(), 2 * a))(a[0]), [True], 4)
    for k, found in zip(wanted, kernel.call_many([a], len(a), wanted), strict=True):
        np.testing.assert_array_equal(found, (a + 1, a.sum(axis=1), 2 * a)[k])
