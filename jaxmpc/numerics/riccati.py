"""The discrete algebraic Riccati equation, by doubling, with an implicit derivative rule.

SciPy's solver cannot be traced, and JAX has no ordered Schur form. Doubling needs only products and one elimination
an iteration, so it runs under vmap and on the lane compiler, and it never inverts A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.numerics.linalg import diagonal, diagonal_matrix, solve, solve_psd, symmetrize

_PASSES = 8  # the more there are, the less is lost when rounding spoils one


class RiccatiSolution(NamedTuple):
    """The cost-to-go xᵀ `cost` x of the feedback u = −`gain` x. Both mean nothing unless `converged`."""

    cost: Float[Array, "n n"]
    gain: Float[Array, "m n"]
    converged: Bool[Array, ""]


class KalmanGains(NamedTuple):
    """x̂ₖ|ₖ = x̂ₖ|ₖ₋₁ + M e  and  x̂ₖ₊₁|ₖ = A x̂ₖ|ₖ₋₁ + B u + L e,  for the innovation e."""

    L: Float[Array, "n m"]
    M: Float[Array, "n m"]
    prior_cov: Float[Array, "n n"]
    posterior_cov: Float[Array, "n n"]
    innovation_cov: Float[Array, "m m"]


def solve_riccati(
    a: Float[Array, "n n"],
    b: Float[Array, "n m"],
    q: Float[Array, "n n"],
    r: Float[Array, "m m"],
    s: Float[Array, "n m"] | None = None,
) -> RiccatiSolution:
    """The stabilizing X of  X = AᵀXA − (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ + Q.  A, Q and R may be singular."""
    s = jnp.zeros_like(b) if s is None else s
    x, converged = _solve(a, b, q, r, s)
    return RiccatiSolution(x, _gain(x, a, b, r, s), converged)


def steady_kalman_gains(
    a: Float[Array, "n n"],
    c: Float[Array, "m n"],
    q: Float[Array, "n n"],
    r: Float[Array, "m m"],
    cross: Float[Array, "n m"] | None = None,
) -> KalmanGains:
    """For x⁺ = A x + w, y = C x + v, with cov w = Q, cov v = R and E[w vᵀ] = `cross`. NaN if there are none."""
    p, gain, converged = solve_riccati(a.T, c.T, q, r, cross)
    innovation_cov = symmetrize(c @ p @ c.T + r)
    m = solve_psd(innovation_cov, c @ p).T
    gains = KalmanGains(gain.T, m, p, symmetrize(p - m @ (c @ p)), innovation_cov)
    return jax.tree.map(lambda leaf: jnp.where(converged, leaf, jnp.nan), gains)


def _gain(x: Array, a: Array, b: Array, r: Array, s: Array) -> Float[Array, "m n"]:
    return solve_psd(symmetrize(r + b.T @ x @ b), b.T @ x @ a + s.T)


def _cost_of(gain: Array, x: Array, a: Array, b: Array, q: Array, r: Array, s: Array) -> Float[Array, "n n"]:
    """One sample under the feedback `gain`, and then the cost `x`."""
    closed, mixed = a - b @ gain, s @ gain
    return symmetrize(closed.T @ (x @ closed) + q - mixed - mixed.T + gain.T @ r @ gain)


def _most_doublings(dtype: np.dtype) -> int:
    """Short of the 1/eps samples over which rounding alone would settle a mode on the unit circle."""
    return jnp.finfo(dtype).nmant * 7 // 8


@jax.custom_jvp
def _solve(a: Array, b: Array, q: Array, r: Array, s: Array) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """Run the Riccati recursion from a positive definite start, and again from its result to regain digits.

    Such a start finds the stabilizing solution even where Q misses an unstable mode, and stands in for a singular R.
    Each pass may run longer than the last, as X only creeps to zero on an undamped mode that Q misses.
    """
    tolerance = float(jnp.finfo(a.dtype).eps) ** 0.75
    # In units that make the diagonal of X about 1, as the pivots and the tolerance would depend on the given ones.
    unit, size = jax.lax.rsqrt(_cost_sizes(a, b, q, r)), jnp.ones_like(diagonal(q))
    a, b, q, s = a * unit / unit[:, None], b / unit[:, None], q * jnp.outer(unit, unit), s * unit[:, None]
    r = r + diagonal_matrix(jnp.where(diagonal(r) > 0, 0, tolerance * (size @ (b * b))))

    def settle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start, was_sound, _, passes = carry
        floor = jnp.where(passes == 0, size, jnp.abs(diagonal(start)) + tolerance**0.5 * size)
        # The last pass leaps, since from a start beyond 1 / tolerance an X that grows for ever would seem to rest.
        share = passes + jnp.where(passes == _PASSES - 1, jnp.int32(2), jnp.int32(1))
        most = jax.lax.div(share * _most_doublings(a.dtype), jnp.int32(_PASSES + 1))
        x, growth, moving = _double(start, floor, (a, b, q, r, s), tolerance, most)
        sound = jnp.all(jnp.isfinite(x)) & jnp.all(growth <= 2 * tolerance * (jnp.abs(diagonal(x)) + size))
        # Rounding can spoil a long pass over such a mode. The one before stands if X had stopped growing by then.
        spoilt = was_sound & ~sound & (passes >= 2)
        return jnp.where(spoilt, start, x), sound | spoilt, moving & ~spoilt, passes + 1

    first = (diagonal_matrix(size), jnp.array(False), jnp.array(True), jnp.int32(0))
    x, sound, _, _ = jax.lax.while_loop(lambda c: (c[3] < 2) | (c[2] & (c[3] < _PASSES)), settle, first)
    return x / jnp.outer(unit, unit), sound


def _cost_sizes(a: Array, b: Array, q: Array, r: Array) -> Float[Array, "n"]:
    """What a unit of each state costs: itself, through the states that it moves, or else in input to move it."""

    def spread(coupling: Array, known: Array) -> Array:
        return jax.lax.fori_loop(0, len(a), lambda _, size: jnp.where(size > 0, size, coupling @ size), known)

    size = spread((a * a).T, diagonal(q))
    reach = spread(a * a, (b * b) @ jnp.where(diagonal(r) > 0, 1 / diagonal(r), 0))
    size = jnp.where(size > 0, size, 1 / reach)
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def _double(start: Array, floor: Array, problem: tuple[Array, ...], tolerance: float, most: Array) -> tuple[Array, ...]:
    """Structure-preserving doubling on H = X − start: iteration k covers 2ᵏ steps of the recursion.

    Returns X, the last change of its diagonal, and whether it still moves.
    """
    a, b, _, r, s = problem
    n, gain = len(a), _gain(start, a, b, r, s)

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        a, g, h, _, _, count = carry
        both = solve(jnp.eye(n, dtype=a.dtype) + g @ h, jnp.hstack([a, g]))
        change = symmetrize(a.T @ (h @ both[:, :n]))
        spread = jnp.sqrt(jnp.abs(diagonal(start + h)) + floor)
        moving = jnp.any(jnp.abs(change) > tolerance * jnp.outer(spread, spread))
        return a @ both[:, :n], symmetrize(g + a @ both[:, n:] @ a.T), h + change, diagonal(change), moving, count + 1

    g = symmetrize(b @ solve_psd(symmetrize(r + b.T @ start @ b), b.T))
    first = (a - b @ gain, g, _cost_of(gain, start, *problem) - start, floor, jnp.array(True), jnp.int32(0))
    _, _, h, growth, moving, _ = jax.lax.while_loop(lambda c: c[4] & (c[5] < most), double, first)
    return start + h, growth, moving


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
    """The gain is optimal, so its own change has no first-order effect: what remains is a Stein equation."""
    a, b, _, r, s = primals
    x, converged = _solve(*primals)
    gain = _gain(x, a, b, r, s)
    closed = a - b @ gain
    direct = jax.jvp(lambda *problem: _cost_of(gain, x, *problem), primals, tangents)[1]
    fixed = jax.lax.stop_gradient(closed)
    dx = jax.lax.custom_linear_solve(
        lambda y: y - closed.T @ y @ closed,
        direct,
        lambda _, rhs: _solve_stein(fixed, rhs),
        transpose_solve=lambda _, rhs: _solve_stein(fixed.T, rhs),
    )
    return (x, converged), (dx, np.zeros((), jax.dtypes.float0))


def _solve_stein(a: Float[Array, "n n"], rhs: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Y = AᵀYA + rhs, by Smith's doubling."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (jnp.max(jnp.abs(carry[0])) > jnp.finfo(a.dtype).eps) & (carry[2] < _most_doublings(a.dtype))

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        power, y, count = carry
        return power @ power, y + power.T @ (y @ power), count + 1

    return jax.lax.while_loop(unfinished, double, (a, rhs, jnp.int32(0)))[1]
