"""Rules for LU and Cholesky factors and triangular solves, of which JAX makes `solve`, `inv`, `det` and `expm`.

They follow LAPACK, which XLA calls: the same pivots, a reciprocal for each of them, and the same signs of failure.
They work on nodes, so that a structural zero is never a candidate for a pivot and a band stays a band.
"""

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import add_product, apply, choose
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, Unsupported
from jaxmpc.compiler.lanes.interpreter import dtype_of, rule
from jaxmpc.compiler.lanes.parameters import Equation

_LARGEST_ORDER = 64  # beyond it, LAPACK gains more than XLA loses


@rule("lu")
def _lu(code: Arrays, equation: Equation, a: np.ndarray) -> list[np.ndarray]:
    """Elimination with partial pivoting. A zero pivot stays in U, and its column is not scaled."""
    _require_small(a)
    dtype, index = dtype_of(equation.invars[0]), dtype_of(equation.outvars[1])
    zero, one = code.constant(0, dtype), code.constant(1, dtype)
    places = np.broadcast_to(code.constants_of(np.arange(a.shape[-2]), index), a.shape[:-1])
    a, order, pivots = a.copy(), places.copy(), []
    for k in range(min(a.shape[-2:])):
        row, (place, origin) = _pivot_row(code, dtype, index, k, a, np.stack([places, order], -1))
        swapped = apply(code, "eq", index, place[..., None], places[..., k + 1 :], result=BOOL)
        swapped = np.where(code.is_zero(a[..., k + 1 :, k], dtype), code.false, swapped)
        a[..., k + 1 :, :] = choose(code, dtype, swapped[..., None], a[..., k, None, :], a[..., k + 1 :, :])
        order[..., k + 1 :] = choose(code, index, swapped, order[..., k, None], order[..., k + 1 :])
        a[..., k, :], order[..., k] = row, origin
        pivots.append(place)

        pivot = row[..., k, None]
        singular = apply(code, "eq", dtype, pivot, zero, result=BOOL)
        scale = choose(code, dtype, singular, one, apply(code, "div", dtype, one, pivot))
        a[..., k + 1 :, k] = column = apply(code, "mul", dtype, a[..., k + 1 :, k], scale)
        a[..., k + 1 :, k + 1 :] = _less_outer(code, dtype, a[..., k + 1 :, k + 1 :], column, row[..., k + 1 :])
    return [a, np.stack(pivots, -1), order]


def _pivot_row(
    code: Arrays, dtype: np.dtype, index: np.dtype, k: int, rows: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From row k on, the first whose element k is largest in size, and its labels. Neighbours play each other."""
    rows, labels = rows[..., k:, :], labels[..., k:, :]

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
    _require_small(a)
    dtype, n = dtype_of(equation.invars[0]), a.shape[-1]
    zero, one = code.constant(0, dtype), code.constant(1, dtype)
    a, definite = np.where(np.tri(n, dtype=bool), a, zero), code.true
    for k in range(n):
        pivot = a[..., k, k, None]
        definite = apply(code, "and", BOOL, definite, apply(code, "lt", dtype, zero, pivot, result=BOOL))
        a[..., k, k, None] = root = apply(code, "sqrt", dtype, pivot)
        column = a[..., k + 1 :, k] = apply(
            code, "mul", dtype, a[..., k + 1 :, k], apply(code, "div", dtype, one, root)
        )
        i, j = np.tril_indices(n - k - 1)
        a[..., k + 1 + i, k + 1 + j] = add_product(
            code, "sub", dtype, a[..., k + 1 + i, k + 1 + j], column[..., i], column[..., j]
        )
    return choose(code, dtype, np.asarray(definite)[..., None], a, code.constant(np.nan, dtype))


@rule("triangular_solve")
def _triangular_solve(code: Arrays, equation: Equation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _require_small(a)
    params, dtype = equation.params, dtype_of(equation.invars[0])
    # Every case becomes forward substitution in L x = b, by transposing and reversing.
    transposed = bool(params["transpose_a"]) == bool(params["left_side"])
    direction = slice(None, None, 1 if bool(params["lower"]) != transposed else -1)
    a = (a.swapaxes(-1, -2) if transposed else a)[..., direction, direction]
    x = (b if params["left_side"] else b.swapaxes(-1, -2))[..., direction, :].copy()
    for k in range(a.shape[-1]):
        if not params["unit_diagonal"]:
            scale = apply(code, "div", dtype, code.constant(1, dtype), a[..., k, k, None])
            x[..., k, :] = apply(code, "mul", dtype, x[..., k, :], scale)
        x[..., k + 1 :, :] = _less_outer(code, dtype, x[..., k + 1 :, :], a[..., k + 1 :, k], x[..., k, :])
    return x[..., direction, :] if params["left_side"] else x[..., direction, :].swapaxes(-1, -2)


def _less_outer(code: Arrays, dtype: np.dtype, rest: np.ndarray, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    return add_product(code, "sub", dtype, rest, column[..., :, None], row[..., None, :])


def _require_small(a: np.ndarray) -> None:
    if max(a.shape[-2:]) > _LARGEST_ORDER:
        raise Unsupported(f"it factorizes or solves with a matrix of more than {_LARGEST_ORDER} rows or columns")
