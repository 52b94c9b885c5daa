"""The lane compiler against XLA, on the same traces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmpc.compiler.batch import Batch
from jaxmpc.compiler.lanes import Kernel, Unsupported, subroutine, uneven
from jaxmpc.compiler.programs import compiled, find_program, use_backend
from jaxmpc.numerics import linalg

RUNS = 11  # not a multiple of any vector width
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 1.5, np.inf, -np.inf, np.nan, 700.0])


def agree(function, *arguments, rtol=1e-12, atol=1e-13):
    """In a batch and alone."""
    expected = jax.jit(jax.vmap(function))(*arguments)
    with use_backend("lanes"):
        found = Batch(function, arguments, True).run()
        alone = compiled(function)(*(a[3] for a in arguments))
    for want, got, one in zip(*map(jax.tree.leaves, (expected, found, alone)), strict=True):
        assert got.dtype == want.dtype and got.shape == want.shape
        np.testing.assert_allclose(got, want, rtol=rtol, atol=atol)
        np.testing.assert_array_equal(one, got[3])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(RUNS, *shape))


UNARY = "abs sign sqrt exp exp2 expm1 log log1p log2 log10 cbrt sin cos tan sinh cosh tanh arcsin arccos arctan \
    arcsinh arccosh arctanh floor ceil round trunc square negative reciprocal isfinite isnan isinf nan_to_num".split()
BINARY = "add subtract multiply divide maximum minimum power arctan2 fmod mod hypot logaddexp equal not_equal less \
    less_equal greater greater_equal floor_divide heaviside fmax".split()


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_elementwise_functions(dtype, rtol):
    def every(a, b):
        extra = [jax.nn.sigmoid(a), jax.nn.softplus(a), jax.nn.relu(a), lax.erf(a), lax.rsqrt(a), lax.round(a)]
        powers = [a**3, a**-2, a**2.0, a**0.3, jnp.clip(a, -1, b), a.astype(jnp.int32), (a > 0).astype(dtype)]
        return [getattr(jnp, f)(a) for f in UNARY], [getattr(jnp, f)(a, b) for f in BINARY], extra, powers

    a = np.column_stack([3 * normal(3), SPECIAL, SPECIAL, SPECIAL]).astype(dtype)
    b = np.column_stack([normal(3, seed=1), SPECIAL, SPECIAL[::-1], np.roll(SPECIAL, 3)]).astype(dtype)
    agree(every, a, b, rtol=rtol, atol=rtol)


def test_exponential_over_its_whole_range():
    x = np.linspace(-708, 709.7, 100_000)
    with use_backend("lanes"):
        np.testing.assert_allclose(Batch(jnp.exp, (x,), True).run(), np.exp(x), rtol=5e-16)


def test_sines_and_logarithms_over_their_whole_ranges():
    random, ends = np.random.default_rng(0), [0.0, -0.0, np.inf, -np.inf, np.nan, -1.0, 1e300, 2.3e-308]
    near_zeros = np.pi / 2 * random.integers(-700_000, 700_000, 20_000)
    angles = np.concatenate([ends, near_zeros, random.normal(size=80_000) * 10 ** random.uniform(-9, 8, 80_000)])
    sizes = np.concatenate([ends, 1 + angles[-50_000:] % 1 - 0.4, 10 ** random.uniform(-307, 308, 50_000)])
    with use_backend("lanes"):
        found = Batch(lambda x, y: (jnp.sin(x), jnp.cos(x), jnp.log(y)), (angles, sizes), True).run()
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, (np.sin(angles), np.cos(angles), np.log(sizes)), rtol=4.5e-16)
    assert np.signbit(found[0][:2]).tolist() == [False, True]


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint32])
def test_integer_arithmetic_even_by_zero(dtype):
    def every(a, b):
        exact = lax.div(a, b), lax.rem(a, b), a // 3, a % 3, a * b - a, a & b, a | b, a ^ b, ~a, abs(a), jnp.sign(a)
        return exact, jnp.maximum(a, b), a < b, a.astype(float), a.astype(bool), a.astype(np.int8), jnp.max(a)

    a, b = (np.round(3 * normal(6, seed=seed)).astype(np.int64).astype(dtype) for seed in (0, 1))
    agree(every, a, b)


@pytest.mark.parametrize("n", [3, 24])
def test_reductions_and_products_unrolled_and_looped(n):
    lower = np.tri(n)

    def every(a, v):
        sums = a.sum(), a.sum(0), a.max(1), a.min(), jnp.prod(v), (a > 0).any(0), (a > -2).all(), a.mean(), v.var()
        scans = jnp.cumsum(a, 1), lax.cummax(v, reverse=True), jnp.cumprod(v), a.argmax(0), v.argmin()
        products = (
            a @ a,
            a @ a.T,
            a.T @ v,
            a[1:] @ (lower * a)[:, 2:],
            (lower * a) @ lower,
            jnp.einsum("ij,ij->i", a, a),
            a.ravel() @ a.T.ravel(),
        )
        return (
            sums,
            scans,
            products,
            a - jnp.outer(v, v),
            1 + lower * a,
            jnp.where(a > 0, a, v),
            jnp.zeros((2, 0)) @ v[:0],
        )

    agree(every, normal(n, n), normal(n, seed=1))


def test_rearrangements():
    def every(a):
        padded = jnp.pad(a, ((1, 0), (0, 2)), constant_values=7), lax.pad(a, 0.0, ((-1, 1, 1), (1, -1, 0)))
        joined = jnp.stack([a, -a], 1), jnp.tile(a, (2, 1)), jnp.block([[a], [a]]), jnp.split(a, [1], 1), tuple(a)
        picked = a[::-1, 1::2], a[np.array([2, 0, 0])], a[np.array([0, 1]), np.array([3, 1])], jnp.diag(a), jnp.tril(a)
        placed = a.at[1].set(0.5), a.at[np.array([0, 0, 2]), 1].add(a[:, 0]), a.at[:, 1:3].mul(2.0), jnp.diag(a[0])
        return padded, joined, picked, placed, a.T.reshape(2, 6), jnp.roll(a, 1), jnp.repeat(a, 2, 0), jnp.diff(a)

    agree(every, normal(3, 4))


@pytest.mark.parametrize("n", [5, 40])
def test_computed_indices_even_out_of_range(n):
    knots = np.linspace(-1, 1, n)

    def every(a, i):
        read = a[i[0]], a[i], a[i[0], i[1] % 3], lax.dynamic_slice(a, (i[0], i[1]), (2, 2)), (a > 0)[i[1]]
        filled = a.at[i].get(mode="fill"), jnp.take(a, i, 0, mode="clip"), a.astype(np.float32)[i[2]]
        written = a.at[i[0]].set(1.0), a.at[i, 0].add(2.0), lax.dynamic_update_slice(a, -a[:2], (i[2], i[0]))
        along = jnp.take_along_axis(a, (i[None] % n), 0), jax.vmap(lambda column, k: column[k], (1, 0))(a, i)
        return read, filled, written, along, jnp.interp(a[0], knots, a[:, 1])

    agree(every, normal(n, 3), np.random.default_rng(0).integers(-n - 2, n + 2, (RUNS, 3)))


def test_lanes_take_their_own_branches_and_trip_counts():
    def every(x, limit):
        def body(state):
            k, a, b = state
            inner = lax.while_loop(lambda v: v > 1, lambda v: v / 2, jnp.abs(b[0]) + k)
            return k + 1, b, lax.cond(k % 2 == 0, lambda: a + inner, lambda: a[::-1])

        looped = lax.while_loop(lambda state: state[0] < limit, body, (0, x, -x))
        # This loop would never end in the lanes that do not take the branch.
        guarded = lax.cond(x[0] > 0, lambda: lax.while_loop(lambda v: v < 9, lambda v: v + x[0], 0.0), lambda: -1.0)
        return looped, guarded, lax.switch(limit - 2, [jnp.sin, jnp.cos, lambda v: 0 * v], x)

    x, limit = normal(3), np.arange(RUNS) % 6
    expected = [jax.jit(every)(*row) for row in zip(x, limit, strict=True)]
    with use_backend("lanes"):
        found = Batch(every, (x, limit), True).run()
    jax.tree.map(lambda got, *want: np.testing.assert_allclose(got, want, rtol=1e-13), found, *expected)


@pytest.mark.parametrize(("length", "size"), [(1, 2), (7, 3), (30, 450)])
@pytest.mark.parametrize("reverse", [False, True])
def test_scans(length, size, reverse):
    def every(series, start):
        def step(carry, row):
            (a, b), (value, same, count) = carry, row
            return (b, jnp.tanh(jnp.roll(a, 1) + value * same)), (a, value > 0, start, 2.0, count, b.sum())

        rows = (series, jnp.tile(start, (length, 1)), jnp.arange(length))
        return lax.scan(step, (start, jnp.zeros(size)), rows, reverse=reverse)

    agree(every, normal(length, size), normal(size, seed=1))


def test_derivatives_of_nested_loops_and_solves():
    def loss(a, series):
        @jax.checkpoint
        def step(x, row):
            x = lax.fori_loop(0, 9, lambda _, v: jnp.tanh(a @ v) + 0.1 * v, x)
            x = linalg.solve_psd(a @ a.T + jnp.eye(3), x) + linalg.solve(a + 4 * jnp.eye(3), row)
            return lax.cond(row[0] > 0, jnp.sin, jnp.cos, x), x @ x

        return lax.scan(step, jnp.ones(3), series)[1].sum()

    agree(jax.value_and_grad(loss, (0, 1)), normal(3, 3), normal(12, 3, seed=1), rtol=1e-9, atol=1e-11)


def test_a_gradient_by_way_of_a_flag_inside_a_while_loop():
    @jax.custom_jvp
    def square(x, flags):
        return jnp.where(flags, x * x, x)

    square.defjvp(lambda at, by: (square(*at), jnp.where(at[1], 2 * at[0], 1) * by[0]))

    def step(x):
        return x + jax.vjp(square, x, x > 0)[1](jnp.ones(3))[0]

    agree(lambda x: lax.while_loop(lambda x: x.max() < 9, step, x), normal(3))


def test_a_batch_with_an_uneven_loop_takes_one_run_at_a_time():
    def halve(x, flags, limit):
        with uneven():
            return lax.while_loop(lambda x: x.max() > limit, lambda x: x / 2, jnp.where(flags, x, 0)), ~flags

    exponents, flags = np.arange(RUNS * 3).reshape(RUNS, 3) % 7, normal(3) > -1
    arguments = (2.0**exponents).astype(np.float32), flags, np.float32(1)
    kept = np.where(flags, arguments[0], 0)
    expected = kept / np.maximum(kept.max(axis=1, keepdims=True), 1), ~flags
    with use_backend("lanes"):
        program, _ = find_program(halve, arguments, [True, True, False])
        assert program.kernel([True, True, False]).width == 1
        np.testing.assert_array_equal(Batch(halve, arguments, (True, True, False)).run(), expected)
        np.testing.assert_array_equal(jax.jit(jax.vmap(compiled(halve), (0, 0, None)))(*arguments), expected)


def test_what_it_cannot_translate_runs_on_xla():
    def spectrum(x):
        return jnp.abs(jnp.fft.rfft(x))

    x = normal(5)
    batch = Batch(spectrum, (x,), True)
    assert "fft" in batch.backend
    np.testing.assert_allclose(batch.run(), np.abs(np.fft.rfft(x)), rtol=1e-13)
    with use_backend("lanes"), pytest.raises(Unsupported, match="fft"):
        compiled(spectrum)(x[0])


def test_structural_zeros_cost_nothing():
    def size(mask):
        program, _ = find_program(lambda a: (mask * a) @ (mask * a), (np.ones((6, 6)),))
        return program.kernel().instructions

    assert size(np.eye(6)) < size(np.ones((6, 6))) / 5


def shrink(x, table):
    factor = 2 + jnp.mean((jnp.resize(table, 100) + np.arange(100) % 3) ** 2)
    x, count = lax.while_loop(lambda c: jnp.abs(c[0]).max() > 0.1, lambda c: (c[0] / factor, c[1] + 1), (x, 0))
    return x, count, count > 1, jnp.ones(2)


shrunk = subroutine(shrink)


def test_a_subroutine_serves_branches_loops_and_maps():
    def function(x, rows, table):
        first, later = shrunk(x, table), shrunk(3 * x, jnp.cos(table))
        guarded = lax.cond(x[0] > 0, lambda: shrunk(x + 1, table)[0], lambda: x)
        carried = lax.scan(lambda c, row: (shrunk(c + row, table)[0], shrunk(row, table)[1]), x, rows)
        skipped = lax.cond(x[0] > 99, lambda: lax.map(lambda row: shrunk(row, row)[0], rows), lambda: rows)
        mapped = lax.map(lambda row: (shrunk(row, table), shrunk(row * x, row)), rows)
        return first, later, guarded, carried, skipped, mapped, shrunk(x, table), shrunk(x.at[1].set(0.5), table)

    agree(function, normal(3), normal(6, 3, seed=1), normal(100, seed=2))


def test_a_subroutine_is_translated_once():
    def length(callee, calls):
        def function(x, table):
            return [callee(x + k, table) for k in range(calls)]

        return Kernel(jax.make_jaxpr(function)(np.ones(3), np.ones(40)), [False, False], 1).instructions

    assert 4 * (length(shrunk, 6) - length(shrunk, 1)) < length(shrink, 6) - length(shrink, 1)
