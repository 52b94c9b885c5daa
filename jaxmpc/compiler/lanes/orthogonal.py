"""Definitions of QR, of symmetric eigenvalues and of singular values, for small matrices.

QR has LAPACK's signs. The sign of an eigenvector or a singular vector is arbitrary, and is not always LAPACK's.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmpc.compiler.lanes.code import Unsupported
from jaxmpc.compiler.lanes.definitions import defines

_LARGEST_ORDER, _MOST_ROWS = 12, 64
_MOST_SWEEPS = 30


def _on_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one small matrix, for a stack of them."""

    @functools.wraps(function)
    def mapped(a: Array, *others: Array, **params: Any) -> Any:
        if min(a.shape[-2:]) > _LARGEST_ORDER or max(a.shape[-2:]) > _MOST_ROWS or not a.size:
            raise Unsupported(f"it decomposes a matrix that is empty, or larger than {_MOST_ROWS} by {_LARGEST_ORDER}")
        each = functools.partial(function, **params)
        for _ in a.shape[:-2]:
            each = jax.vmap(each)
        return each(a, *others)

    return mapped


@defines("geqrf")
@_on_each
def _householder(a: Array) -> tuple[Array, Array]:
    """R, with the reflectors I − τ v vᵀ below its diagonal, and their τ."""
    taus = []
    for k in range(min(a.shape)):
        head, tail = a[k, k], a[k + 1 :, k]
        done, unit = jnp.all(tail == 0), _unit(a[k:, k])
        beta = jnp.where(done, head, -jnp.copysign(unit * jnp.linalg.norm(a[k:, k] / unit), head))
        taus.append(jnp.where(done, 0, (beta - head) / beta))
        a = a.at[k:, k].set(jnp.append(beta, tail / jnp.where(done, 1, head - beta)))
        a = a.at[:, k + 1 :].set(_reflect(a, taus[k], k, a[:, k + 1 :]))
    return a, jnp.stack(taus)


def _reflect(reflectors: Array, tau: Array, k: int, b: Array) -> Array:
    v = jnp.concatenate([np.ones(1, b.dtype), reflectors[k + 1 :, k]])
    return jnp.concatenate([b[:k], b[k:] - jnp.outer(v, tau * (v @ b[k:]))])


@defines("ormqr")
@_on_each
def _times_q(reflectors: Array, taus: Array, b: Array, *, left: bool = True, transpose: bool = False) -> Array:
    b = b if left else b.T
    for k in range(len(taus))[:: 1 if transpose == left else -1]:
        b = _reflect(reflectors, taus[k], k, b)
    return b if left else b.T


@defines("householder_product")
@_on_each
def _q(reflectors: Array, taus: Array) -> Array:
    return _times_q(reflectors, taus, jnp.eye(*reflectors.shape, dtype=reflectors.dtype))


@defines("eigh")
@_on_each
def _symmetric_eigen(a: Array, *, lower: bool, sort_eigenvalues: bool) -> tuple[Array, Array]:
    """Jacobi's method: rotations J that bring Jᵀ A J to a diagonal."""
    a = jnp.where(np.tri(len(a), dtype=bool) == lower, a, a.T)
    unit = _unit(a)

    def rotate(a: Array, p: np.ndarray, q: np.ndarray) -> tuple[Array, Callable[[Array], Array], Array]:
        turn, moved = _rotation(a[p, p], a[q, q], a[p, q], p, q)
        return turn(turn(a).T).at[p, q].set(0).at[q, p].set(0), turn, moved

    diagonal, vectors = _sweeps(rotate, a / unit)
    values = jnp.diagonal(diagonal) * unit
    order = jnp.argsort(values)
    return vectors[:, order], values[order]


@defines("svd")
@_on_each
def _singular(a: Array, *, full_matrices: bool, compute_uv: bool, algorithm: Any = None) -> list[Array]:
    """Hestenes' method: rotations V that make the columns of A V orthogonal."""
    if a.shape[0] < a.shape[1]:
        values, *vectors = _singular(a.T, full_matrices=full_matrices, compute_uv=compute_uv)
        return [values, *(side.T for side in reversed(vectors))]
    unit, tiny = _unit(a), jnp.finfo(a.dtype).eps ** 4

    def rotate(a: Array, p: np.ndarray, q: np.ndarray) -> tuple[Array, Callable[[Array], Array], Array]:
        pp, qq, pq = (jnp.sum(a[:, i] * a[:, j], axis=0) for i, j in ((p, p), (q, q), (p, q)))
        turn, moved = _rotation(pp, qq, pq, p, q)
        return turn(a), turn, moved & (jnp.minimum(pp, qq) > tiny)  # a column of rounding errors never settles

    columns, right = _sweeps(rotate, a / unit)
    values = jnp.linalg.norm(columns, axis=0) * unit
    order = jnp.argsort(-values)
    if not compute_uv:
        return [values[order]]
    # QR gives a vanishing column a direction too.
    reflectors, taus = _householder(columns[:, order])
    width = a.shape[0 if full_matrices else 1]
    signs = jnp.ones(width, a.dtype).at[: a.shape[1]].set(jnp.where(jnp.diagonal(reflectors) < 0, -1, 1))
    left = _times_q(reflectors, taus, jnp.eye(len(a), width, dtype=a.dtype)) * signs
    return [values[order], left, right[:, order].T]


def _rotation(pp: Array, qq: Array, pq: Array, p: Any, q: Any) -> tuple[Callable[[Array], Array], Array]:
    """What turns columns p and q to make [[pp, pq], [pq, qq]] diagonal, and whether that is more than rounding."""
    gap = (qq - pp) / (2 * pq)
    tangent = jnp.where(pq == 0, 0, jnp.where(gap < 0, -1, 1) / (jnp.abs(gap) + jnp.sqrt(1 + gap * gap)))
    cosine = lax.rsqrt(1 + tangent * tangent)
    sine = tangent * cosine

    def turn(a: Array) -> Array:
        return a.at[:, p].set(cosine * a[:, p] - sine * a[:, q]).at[:, q].set(sine * a[:, p] + cosine * a[:, q])

    return turn, jnp.abs(pq) > 8 * jnp.finfo(pq.dtype).eps * jnp.sqrt(jnp.abs(pp * qq))


def _sweeps(rotate: Callable[..., Any], a: Array) -> tuple[Array, Array]:
    """`a` once every pair of its columns is at rest, and the product of the rotations. NaN if they never are."""
    n = a.shape[1]
    pairs = np.array(list(itertools.combinations(range(n), 2)), int).reshape(-1, 2)
    rounds = [pairs[pairs.sum(axis=1) % n == k].T for k in range(n)]  # those of a round share no column

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, a, product = state
        going = jnp.array(False)
        for p, q in (pair for pair in rounds if pair.size):
            a, turn, moved = rotate(a, p, q)
            product, going = turn(product), going | jnp.any(moved)
        return count + 1, going, a, product

    start = (0, jnp.array(True), a, jnp.eye(n, dtype=a.dtype))
    _, going, a, product = lax.while_loop(lambda state: state[1] & (state[0] < _MOST_SWEEPS), sweep, start)
    failed = going | jnp.any(jnp.isnan(a))
    return jnp.where(failed, np.nan, a), jnp.where(failed, np.nan, product)


def _unit(a: Array) -> Array:
    """A divisor that keeps squares within range."""
    largest = jnp.max(jnp.abs(a))
    return jnp.where(largest == 0, 1, largest)
