"""What docs/fast-path.md promises, against NumPy and SciPy. Each test packs many operations into one kernel."""

import inspect

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import optimistix as optx
import pytest
import scipy
from jax import lax

import jaxmpc as jm
from jaxmpc.compiler.frozen import Frozen
from jaxmpc.compiler.lanes import Kernel, Unsupported, factorizations, kernel
from jaxmpc.compiler.programs import compiled, find_program, use_backend

RUNS = 5


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(RUNS, *shape))


def on_lanes(function, *arguments):
    """A row of results for each row of the arguments."""
    program, _ = find_program(function, tuple(a[0] for a in arguments))
    with use_backend("lanes"):
        batch = program.kernel([True] * len(arguments))
    results = batch.call_many(arguments, len(arguments[0]), range(program.results.num_leaves))
    return [program.results.unflatten(row) for row in zip(*results, strict=True)]


def assert_close(found, expected, tolerance):
    for (path, got), want in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance, err_msg=jax.tree_util.keystr(path))


def agree(function, *arguments, tolerance=1e-11):
    """`function(xp, sp, ...)` is the same in JAX on lanes as in NumPy and SciPy."""
    with np.errstate(all="ignore"):
        expected = [function(np, scipy, *row) for row in zip(*arguments, strict=True)]
    assert_close(on_lanes(lambda *row: function(jnp, jsp, *row), *arguments), expected, tolerance)


def with_derivatives(function):
    """Of a function of one number: forwards, backwards, and forwards over backwards."""
    return lambda t: (function(t), jax.jacfwd(function)(t), *jax.jvp(jax.grad(function), (t,), (1.0,)))


def differences(function, t, h=2e-3):
    values = np.array([function(t + k * h) for k in range(-2, 3)])
    slope = values @ [1, -8, 0, 8, -1] / (12 * h)
    return values[2], slope, slope, values @ [-1, 16, -30, 16, -1] / (12 * h * h)


@pytest.mark.parametrize(
    ("n", "dtype", "tolerance"),
    [
        (4, np.float64, 1e-11),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [(1, "f8", 1e-11), (3, "f4", 1e-3), (13, "f8", 1e-9)]),
    ],
)
def test_linear_algebra(n, dtype, tolerance):
    def every(xp, sp, a, b):
        definite, stack = a @ a.T + xp.eye(n, dtype=dtype), xp.stack([a, a.T * np.tri(n, k=1, dtype=dtype)])
        return {
            "solve": (xp.linalg.solve(a, b), xp.linalg.inv(stack), xp.linalg.det(a), tuple(xp.linalg.slogdet(a))),
            "lu": (sp.linalg.lu_factor(a), sp.linalg.lu(b), sp.linalg.lu(b.T)),
            "cholesky": (xp.linalg.cholesky(definite), sp.linalg.cho_solve(sp.linalg.cho_factor(definite), b)),
            "triangular": [
                sp.linalg.solve_triangular(definite, b, trans=trans, lower=lower, unit_diagonal=unit)
                for trans, lower, unit in [(0, True, False), (1, True, False), (0, False, True), (1, False, False)]
            ],
        }

    agree(every, normal(n, n).astype(dtype), normal(n, 2, seed=1).astype(dtype), tolerance=tolerance)


@pytest.mark.parametrize(
    ("n", "dtype", "tolerance"), [(67, "f8", 1e-9), pytest.param(23, "f4", 1e-3, marks=pytest.mark.slow)]
)
def test_large_factorizations_in_a_batch_and_alone(n, dtype, tolerance):
    def every(xp, sp, a, b):
        definite = xp.stack([a @ a.T, a.T @ a]) / n + xp.eye(n, dtype=dtype)
        lower = xp.linalg.cholesky(definite)
        inverse = sp.linalg.solve_triangular(lower[0], xp.eye(n, dtype=dtype), lower=True)
        unit = sp.linalg.solve_triangular(lower[1], b, trans=1, lower=True, unit_diagonal=True)
        return lower, inverse, unit, sp.linalg.lu_factor(a), sp.linalg.lu(b), sp.linalg.lu(b.T)

    arguments = normal(n, n).astype(dtype), normal(n, 5, seed=1).astype(dtype)
    found = on_lanes(lambda *row: every(jnp, jsp, *row), *arguments)
    assert_close(found, [every(np, scipy, *row) for row in zip(*arguments, strict=True)], tolerance)
    with use_backend("lanes"):
        assert_close(compiled(lambda *row: every(jnp, jsp, *row))(*(a[1] for a in arguments)), found[1], 0)


@pytest.mark.slow
def test_a_large_solve_its_gradient_and_a_long_band():
    n = 130
    a, b = normal(n, n) + 9 * np.eye(n), normal(n, seed=1)

    def every(a, b):
        banded = lax.linalg.tridiagonal_solve(a[0].at[0].set(0), a[1] + 9, a[2].at[-1].set(0), b[:, None])[:, 0]
        return jax.value_and_grad(lambda b: jnp.linalg.solve(a, b).sum())(b), banded

    def expected(a, b):
        banded = np.linalg.solve(np.diag(a[0, 1:], -1) + np.diag(a[1] + 9) + np.diag(a[2, :-1], 1), b)
        return (np.linalg.solve(a, b).sum(), np.linalg.solve(a.T, np.ones(n))), banded

    assert_close(on_lanes(every, a, b), list(map(expected, a, b)), 1e-9)


def test_exponentials_of_matrices_and_tridiagonal_systems():
    def every(xp, sp, a):
        if xp is np:
            banded = np.linalg.solve(np.diag(a[0, 1:], -1) + np.diag(a[1]) + np.diag(a[2, :-1], 1), a)
        else:
            banded = lax.linalg.tridiagonal_solve(a[0].at[0].set(0), a[1], a[2].at[-1].set(0), a)
        return sp.linalg.expm(a), banded

    agree(every, normal(3, 3) * np.array([1e-3, 0.05, 0.3, 1, 5])[:, None, None])


@pytest.mark.parametrize("looped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_singular_and_indefinite_matrices_fail_as_in_xla(monkeypatch, looped):
    if looped:
        monkeypatch.setattr(kernel, "cached", lambda translate, *_: translate())
        monkeypatch.setattr(factorizations, "_is_large", lambda *_: True)

    def every(a):
        solutions = jnp.linalg.solve(a, a[0] + 1), jnp.linalg.inv(a), jsp.linalg.solve_triangular(a, a[0] + 1)
        failed = [~jnp.isfinite(x).all() for x in solutions]
        return failed, jnp.linalg.cholesky(a), jnp.linalg.det(a), tuple(jnp.linalg.slogdet(a)), jsp.linalg.lu_factor(a)

    corners = [
        [1, 2, 2, 4],
        [0, 0, 0, 0],
        [0, 1, 0, 2],
        [1, 2, 2, 1],
        [0, 1, 1, 0],
        [-1, 0, 0, 1],
        [4, 2, 2, 1],
        [2, 1, 1, 2],
    ]
    matrices = np.array([scipy.linalg.block_diag(np.reshape(c, (2, 2)), np.eye(2)) for c in corners])
    assert_close(on_lanes(every, matrices), list(map(jax.jit(every), matrices)), 1e-14)


def test_a_band_stays_a_band():
    def size(mask):
        jaxpr = jax.make_jaxpr(lambda a: jsp.linalg.lu_factor(mask * a)[0][-1, -1])(np.eye(8))
        return Kernel(jaxpr, [False], 1).instructions

    assert size(np.tri(8, k=1) * np.tri(8, k=1).T) < size(np.ones((8, 8))) * 0.7


@pytest.mark.slow
def test_orthogonal_decompositions():
    def every(xp, sp, a):
        values, vectors = xp.linalg.eigh(xp.stack([a.T @ a, a[:3] + a[:3].T]))
        u, s, vt = xp.linalg.svd(a)
        return {
            "qr": (tuple(xp.linalg.qr(a[:, :2] + np.eye(4, 2))), xp.linalg.qr(a.T[:2] + np.eye(2, 4), mode="r")),
            "eigh": (values, (vectors * xp.tanh(values)[:, None]) @ vectors.swapaxes(1, 2)),
            "svd": (s, u.T @ u, (u[:, :3] * s) @ vt, xp.linalg.pinv(a.T, rtol=1e-12), xp.linalg.norm(a[:2], 2)),
        }

    a = normal(4, 3)
    a[1], a[2, :, 2], a[3] = 0, a[2, :, 0], np.eye(4, 3)
    agree(every, a)


def test_sorting_convolving_and_bits():
    knots = np.array([2.5, 0.3, 4.0, 1.1])

    def every(xp, sp, a, b, i):
        ordered = xp.sort(a), xp.argsort(a, stable=True), xp.median(b), xp.lexsort((b, i)), xp.sort(b.reshape(3, 3), 0)
        largest = lax.top_k(i, 3)[1] if xp is jnp else np.argsort(-i, stable=True)[:3]
        filtered = xp.convolve(b, b[:3]), xp.correlate(b, b[:4], "same"), sp.signal.convolve2d(*[b.reshape(3, 3)] * 2)
        bits = xp.copysign(b, a), xp.signbit(a), xp.nextafter(b, a) - b, xp.nextafter(a, b) > a + 0.1, xp.frexp(b)
        shifts = i << 3, i >> 1, i << 30 * abs(i), i >> 30 * abs(i), i.astype(np.uint8) >> 2, xp.ldexp(b, i)
        curves = xp.interp(b, knots, b[:4], period=3.0), xp.polyval(b[:4], b), xp.sinc(b)
        return ordered, largest, filtered, (*bits[:2], bits[2] * 2.0**52, *bits[3:]), shifts, curves

    a = np.round(normal(9))
    a[:, 3], a[1, :3], a[2, 5:] = np.nan, np.inf, -np.inf
    agree(every, a, normal(9, seed=1), np.round(2 * normal(9, seed=2)).astype(int), tolerance=1e-13)


def test_special_functions():
    def every(xp, sp, x, p):
        special = sp.special
        gammas = special.gammaln(x), special.gamma(x), special.digamma(x), special.polygamma(1, x)
        ratios = special.erfinv(p) / p, special.ndtri(abs(p)), special.ndtr(x), special.gammainc(2.5, abs(x))
        return gammas, special.polygamma(2, abs(x)), ratios

    x = np.array([1e-6, 0.3, 1.0, 1.4616, 2.0, 7.7, 150.0, -0.4, -3.6, -20.3, np.nan])
    agree(every, x, np.array([1e-30, 1e-5, 2e-3, -0.3, 0.5, 0.9, 0.99999, 1 - 1e-15, 1, -1, 1.5]), tolerance=1e-12)


@pytest.mark.slow
def test_first_and_second_derivatives():
    a, b = normal(4, 4)[:2]

    def matrices(xp, sp, t):
        m = 3 * np.eye(4) + a + xp.sin(t) * b
        solved = xp.linalg.solve(m, b[0]).sum() + xp.linalg.inv(m[:2, :2])[0, 1] + xp.linalg.slogdet(m)[1]
        factor = xp.linalg.cholesky(m[:3] @ m[:3].T)
        return solved + xp.linalg.det(m) / 50 + sp.linalg.cho_solve((factor, True), b[0, :3])[0]

    def spectra(xp, sp, t):
        m = a[:2, :2] + t * b[:2, :2]
        return sp.linalg.expm(m)[0, 1] + xp.linalg.eigvalsh(m + m.T)[0] + xp.linalg.pinv(a[:2, :3] + t)[0, 0]

    def others(xp, sp, t):
        v, special = a[0] + t * b[0], sp.special
        curves = special.gammaln(2 + t) + special.erfinv(t / 2) + special.erf(t) + special.ndtr(t) + xp.sinc(t)
        return curves + xp.polyval(v, t) + xp.sort(v**2)[1] + xp.convolve(v, v[:2] ** 2)[2]

    times, functions = np.array([0.11, 0.3, 0.52]), (matrices, spectra, others)
    found = on_lanes(lambda t: [with_derivatives(lambda t, f=f: f(jnp, jsp, t))(t) for f in functions], times)
    assert_close(found, [[differences(lambda t, f=f: f(np, scipy, t), t) for f in functions] for t in times], 1e-6)


def residual(y, t):
    return y**3 + y + 0.1 * y[::-1] - t * np.array([1.0, 2.0])


def by_hand(function, y):
    return lax.fori_loop(0, 12, lambda _, y: y - jnp.linalg.solve(jax.jacfwd(function)(y), function(y)), y)


def by_custom_root(t):
    def tangent_solve(linear, b):
        return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

    return lax.custom_root(lambda y: residual(y, t), jnp.ones(2), by_hand, tangent_solve)


ROOT_FINDERS = {
    "by hand": lambda t: by_hand(lambda y: residual(y, t), jnp.ones(2)),
    "custom_root": by_custom_root,
    "Newton": lambda t: optx.root_find(residual, optx.Newton(1e-12, 1e-12), jnp.ones(2), t).value,
    "LevenbergMarquardt": lambda t: (
        optx.root_find(residual, optx.LevenbergMarquardt(1e-12, 1e-12), jnp.ones(2), t).value
    ),
}


@pytest.mark.parametrize(
    "name", [n if n == "Newton" else pytest.param(n, marks=pytest.mark.slow) for n in ROOT_FINDERS]
)
def test_root_finders_and_their_derivatives(name):
    def root(t):
        return scipy.optimize.root(residual, np.ones(2), (t,), tol=1e-14).x[0]

    times = np.array([0.2, 1.0, 30.0])
    found = on_lanes(with_derivatives(lambda t: ROOT_FINDERS[name](t)[0]), times)
    assert_close(found, [differences(root, t) for t in times], 1e-6)


def test_a_solver_that_fails_spoils_only_its_own_run():
    def roots(c):
        newton = optx.root_find(lambda y, c: y * y - c, optx.Newton(1e-12, 1e-12), jnp.array(1.3), c)
        bounds = {"lower": 0.0, "upper": 5.0}
        halved = optx.root_find(lambda y, c: y * y - c, optx.Bisection(1e-12, 1e-12), jnp.array(1.3), c, options=bounds)
        return newton.value, halved.value

    assert_close(on_lanes(roots, np.array([4.0, -1.0, 9.0])), [(2, 2), (np.nan, np.nan), (3, 3)], 1e-10)


@pytest.mark.slow
def test_an_adaptive_integrator():
    def decay(k):
        term, control = diffrax.ODETerm(lambda t, x, k: -k * x * x), diffrax.PIDController(1e-9, 1e-9)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, None, 1.0, k, stepsize_controller=control).ys[0]

    rates = np.array([0.1, 3.0, 300.0])
    assert_close(on_lanes(decay, rates), list(1 / (1 + rates)), 1e-8)


@pytest.mark.slow
def test_a_jitted_loop_on_a_model_with_a_mass_matrix_and_a_root_finder():
    def dynamics(x, u, d, p):
        flow = optx.root_find(lambda q, u: q + q**3 - u, optx.Newton(1e-10, 1e-10), jnp.zeros(()), u[0]).value
        return jnp.linalg.solve(jnp.array([[p["m"], 0.2], [0.2, 1.0]]), jnp.array([flow - x[0], x[0] - x[1]]))

    model = jm.Model(dynamics, lambda x, d, p: x[1:], dt=0.5, params={"m": 2.0}, states=2, inputs=1, substeps=1)
    controller = jm.Controller(jm.EKF(model), jm.SuccessiveLinearMPC(model, horizon=8, moves=2))
    with use_backend("lanes"):
        u = jax.jit(lambda controller: jm.simulate(controller, model, jm.Scenario(120, setpoint=1.0)).u)(controller)
    np.testing.assert_allclose(u[-1], 2, rtol=1e-4)


def first_use(a):
    return jnp.linalg.eigvals(a).real


def spectral(a):
    return lax.fori_loop(0, 3, lambda _, v: v + jnp.linalg.eigvals(a).real, a[0])


def asserting(a):
    return eqx.error_if(a, a[0, 0] < 0, "a negative level")


def sorting(a):
    return jnp.median(jnp.tile(a, 400))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (spectral, "`eig`, in `jnp.linalg.eigvals(a)`"),
        (asserting, 'Python (`pure_callback`), in `eqx.error_if(a, a[0, 0] < 0, "a negative level")`'),
        (sorting, "1024 values, in `jnp.median(jnp.tile(a, 400))`"),
    ],
)
def test_a_refusal_quotes_the_users_line(function, words):
    a = np.eye(2)
    jax.make_jaxpr(first_use)(a)  # JAX keeps this trace of `eigvals`, with the lines that led to it
    frozen = Frozen(function, (a,))
    for form in (function, lambda a: frozen(a), lambda a: jax.jvp(jax.vmap(frozen), (a[None],), (a[None],))):
        with use_backend("lanes"), pytest.raises(Unsupported) as refusal:
            compiled(form)(a)
        assert f"{words} at {__file__}:{inspect.getsourcelines(function)[1] + 1}" in str(refusal.value)


@pytest.mark.slow
def test_grouped_convolutions_tables_and_least_squares_against_xla():
    def every(a, b):
        def layer(a, b):
            signal, kernel, layout = a.reshape(2, 3, 2, 4), b.reshape(2, 1, 2, 4), ("NHWC", "HWIO", "NHWC")
            return lax.conv_general_dilated(signal, kernel, (2, 1), ((2, 1), (0, 0)), (1, 2), (2, 1), layout, 2)

        knots, table = (jnp.arange(4.0), jnp.arange(4.0)), b.reshape(4, 4)
        return {
            "layer": (layer(a, b), jax.grad(lambda a, b: jnp.sum(layer(a, b) ** 2), (0, 1))(a, b)),
            "each": jax.vmap(jnp.convolve)(table, table.T),
            "grid": jsp.interpolate.RegularGridInterpolator(knots, table)(jnp.abs(a[None, :2])),
            "coordinates": jsp.ndimage.map_coordinates(table, [a[:1], a[1:2]], 1),
            "lstsq": jnp.linalg.lstsq(table[:, :2], a[:4])[0],
        }

    a, b = normal(48), normal(16, seed=1)
    assert_close(on_lanes(every, a, b), list(map(jax.jit(every), a, b)), 1e-11)
