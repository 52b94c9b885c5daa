"""Rules for LU and Cholesky factors and triangular solves, of which JAX makes `solve`, `inv`, `det` and `expm`.

They follow LAPACK, which XLA calls: the same pivots, a reciprocal for each of them, and the same signs of failure.
They work on nodes, so that a structural zero is never a candidate for a pivot and a band stays a band.
Large matrices that are not narrow bands go to elimination.py.
"""

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import add_product, apply, choose, reduce_rows
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, Unsupported, is_constant
from jaxmpc.compiler.lanes.elimination import cholesky_factor, lu_factors, substituted
from jaxmpc.compiler.lanes.interpreter import dtype_of, rule
from jaxmpc.compiler.lanes.parameters import Equation

# The code of these rules grows with the order: up to these it is worth it, for a full matrix and for one with zeros.
_LARGEST_FULL, _LARGEST_SPARSE = 20, 64
_NARROW = 4  # a band of this half-width takes little code at any order


@rule("lu")
def _lu(code: Arrays, equation: Equation, a: np.ndarray) -> list[np.ndarray]:
    """Elimination with partial pivoting. A zero pivot stays in U, and its column is not scaled."""
    dtype, index = dtype_of(equation.invars[0]), dtype_of(equation.outvars[1])
    if _is_large(code, dtype, a):
        return lu_factors(code, dtype, index, a)
    zero, one = code.constant(0, dtype), code.constant(1, dtype)
    places = np.broadcast_to(code.constants_of(np.arange(a.shape[-2]), index), a.shape[:-1])
    a, order, pivots = a.copy(), places.copy(), []
    for k in range(min(a.shape[-2:])):
        row, (place, origin) = _pivot_row(code, dtype, index, k, a, np.stack([places, order], -1))
        swapped = apply(code, "eq", index, place[..., None], places[..., k + 1 :], result=BOOL)
        swapped = np.where(code.is_zero(a[..., k + 1 :, k], dtype), code.false, swapped)
        rivals = _anywhere(swapped != code.false)
        below = a[..., k + 1 + rivals, :]
        a[..., k + 1 + rivals, :] = choose(code, dtype, swapped[..., rivals, None], a[..., k, None, :], below)
        order[..., k + 1 :] = choose(code, index, swapped, order[..., k, None], order[..., k + 1 :])
        a[..., k, :], order[..., k] = row, origin
        pivots.append(place)

        pivot = row[..., k, None]
        singular = apply(code, "eq", dtype, pivot, zero, result=BOOL)
        scale = choose(code, dtype, singular, one, apply(code, "div", dtype, one, pivot))
        a[..., k + 1 :, k] = column = apply(code, "mul", dtype, a[..., k + 1 :, k], scale)
        _take_outer(code, dtype, a[..., k + 1 :, k + 1 :], column, row[..., k + 1 :])
    return [a, np.stack(pivots, -1), order]


def _pivot_row(
    code: Arrays, dtype: np.dtype, index: np.dtype, k: int, rows: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From row k on, the first whose element k is largest in size, and its labels. Neighbours play each other."""
    players = k + np.union1d(0, _anywhere(~code.is_zero(rows[..., k:, k], dtype)))
    rows, labels = rows[..., players, :], labels[..., players, :]

    def winners(table: np.ndarray, kind: np.dtype, upset: np.ndarray) -> np.ndarray:
        played = choose(code, kind, upset[..., None], table[..., 1::2, :], table[..., :-1:2, :])
        return np.concatenate([played, table[..., 2 * played.shape[-2] :, :]], axis=-2)

    while rows.shape[-2] > 1:
        sizes = apply(code, "abs", dtype, rows[..., k])
        upset = apply(code, "lt", dtype, sizes[..., :-1:2], sizes[..., 1::2], result=BOOL)
        upset = np.where(code.is_zero(sizes[..., 1::2], dtype), code.false, upset)
        rows, labels = winners(rows, dtype, upset), winners(labels, index, upset)
    return rows[..., 0, :], np.moveaxis(labels[..., 0, :], -1, 0)


@rule("cholesky")
def _cholesky(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    """Of the lower triangle. A matrix that is not positive definite gives NaN throughout."""
    dtype, n = dtype_of(equation.invars[0]), a.shape[-1]
    zero, one = code.constant(0, dtype), code.constant(1, dtype)
    a = np.where(np.tri(n, dtype=bool), a, zero)
    if _is_large(code, dtype, a):
        a = cholesky_factor(code, dtype, a)
    else:
        for k in range(n):
            a[..., k, k, None] = root = apply(code, "sqrt", dtype, a[..., k, k, None])
            scale = apply(code, "div", dtype, one, root)
            a[..., k + 1 :, k] = apply(code, "mul", dtype, a[..., k + 1 :, k], scale)
            live = k + 1 + _anywhere(~code.is_zero(a[..., k + 1 :, k], dtype))
            i, j = (live[places] for places in np.tril_indices(len(live)))
            a[..., i, j] = add_product(code, "sub", dtype, a[..., i, j], a[..., i, k], a[..., j, k])
    positive = apply(code, "lt", dtype, zero, np.diagonal(a, axis1=-2, axis2=-1), result=BOOL)
    definite = reduce_rows(code, "and", BOOL, positive.reshape(-1, n)).reshape(*a.shape[:-2], 1, 1)
    return choose(code, dtype, definite, a, code.constant(np.nan, dtype))


@rule("triangular_solve")
def _triangular_solve(code: Arrays, equation: Equation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    params, dtype = equation.params, dtype_of(equation.invars[0])
    # Every case becomes forward substitution in L x = b, by transposing and reversing.
    transposed = bool(params["transpose_a"]) == bool(params["left_side"])
    direction = slice(None, None, 1 if bool(params["lower"]) != transposed else -1)
    a = (a.swapaxes(-1, -2) if transposed else a)[..., direction, direction]
    x = (b if params["left_side"] else b.swapaxes(-1, -2))[..., direction, :].copy()
    a = np.where(np.tri(a.shape[-1], dtype=bool), a, code.constant(0, dtype))
    if _is_large(code, dtype, a):
        x = substituted(code, dtype, a, x, params["unit_diagonal"])
    else:
        for k in range(a.shape[-1]):
            if not params["unit_diagonal"]:
                scale = apply(code, "div", dtype, code.constant(1, dtype), a[..., k, k, None])
                x[..., k, :] = apply(code, "mul", dtype, x[..., k, :], scale)
            _take_outer(code, dtype, x[..., k + 1 :, :], a[..., k + 1 :, k], x[..., k, :])
    return x[..., direction, :] if params["left_side"] else x[..., direction, :].swapaxes(-1, -2)


def _take_outer(code: Arrays, dtype: np.dtype, rest: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """Replace the nodes of `rest` by those of rest − column row."""
    i, j = np.ix_(*(_anywhere(~code.is_zero(factor, dtype)) for factor in (column, row)))
    rest[..., i, j] = add_product(code, "sub", dtype, rest[..., i, j], column[..., i], row[..., j])


def _anywhere(mask: np.ndarray) -> np.ndarray:
    """The places along the last axis that are set for some matrix of the stack."""
    return np.flatnonzero(mask.any(axis=tuple(range(mask.ndim - 1))))


def _is_large(code: Arrays, dtype: np.dtype, a: np.ndarray) -> bool:
    order = max(a.shape[-2:])
    if order <= _LARGEST_FULL:
        return False
    i, j = np.nonzero(~code.is_zero(a, dtype).reshape(-1, *a.shape[-2:]).all(axis=0))
    if np.all(np.abs(i - j) <= _NARROW) or (np.all(is_constant(a)) and order <= _LARGEST_SPARSE):
        return False
    if order > _LARGEST_SPARSE and not code.in_place:
        raise Unsupported(f"it factorizes or solves with a matrix of more than {_LARGEST_SPARSE} rows or columns")
    return code.in_place and (order > _LARGEST_SPARSE or len(i) > 0.4 * a.shape[-2] * a.shape[-1])
