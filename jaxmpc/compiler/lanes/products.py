"""The rule for matrix products: unrolled, as a loop of inner products, or in tiles.

The choice, and so the order of the sums, follows from the shapes and the structural zeros, never from the width.
"""

import math
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import convert, fold, reduce_rows
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, Node, Unsupported
from jaxmpc.compiler.lanes.interpreter import dtype_of, rule, shape_of
from jaxmpc.compiler.lanes.parameters import Equation
from jaxmpc.compiler.lanes.tiles import tiled_product

_LONGEST_ROW = 128  # longer inner products are split, to keep the body of a loop short
_MOST_TERMS, _MOST_UNTILED = 250_000_000, 10_000_000  # beyond these, translating takes too long
_LEAST_TILED = 400


@rule("dot_general")
def _dot(code: Arrays, equation: Equation, a: np.ndarray, b: np.ndarray) -> Any:
    dtype = dtype_of(equation.outvars[0])
    if dtype == BOOL:
        raise Unsupported("it multiplies boolean matrices")
    if any(dtype_of(variable).itemsize > dtype.itemsize for variable in equation.invars):
        raise Unsupported("it multiplies matrices into a narrower type")
    if a.size == 0 or b.size == 0:
        return code.constant(0, dtype)

    def arrange(nodes: np.ndarray, side: int) -> np.ndarray:
        """As (batch, free, contracted)."""
        contracted, batch = (axes[side] for axes in equation.params["dimension_numbers"])
        free = [axis for axis in range(nodes.ndim) if axis not in (*contracted, *batch)]
        nodes = convert(code, nodes, dtype_of(equation.invars[side]), dtype).transpose(*batch, *free, *contracted)
        return nodes.reshape(math.prod(nodes.shape[: len(batch)]), -1, math.prod(nodes.shape[len(batch) + len(free) :]))

    return product(code, dtype, arrange(a, 0), arrange(b, 1)).reshape(shape_of(equation.outvars[0]))


def product(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The nodes of a @ b.T, for each pair of two stacks. Of a @ a.T only one triangle is computed."""
    if a.size * b.shape[1] > _MOST_TERMS:
        raise Unsupported("its matrices are large")
    live_a, live_b = ~code.is_zero(a, dtype), ~code.is_zero(b, dtype)
    terms = live_a.astype(np.float32) @ live_b.astype(np.float32).transpose(0, 2, 1)
    symmetric = a.shape[1] > 1 and np.array_equal(a, b)
    needed = np.tril(terms > 0) if symmetric else terms > 0
    result = np.full(needed.shape, code.constant(0, dtype))
    if not needed.any():
        return result
    total = terms[needed].sum()
    # A tile multiplies the zeros among its factors too, which does not pay if there is little else.
    if dtype.kind == "f" and min(needed.shape[1:]) > 1 and total > _LEAST_TILED * (1 + (total < 3 * needed.sum())):
        result[needed] = tiled_product(code, dtype, a, b, needed)[needed]
    elif needed.sum() * a.shape[2] > _MOST_UNTILED:
        raise Unsupported("its matrices are large")
    else:
        stack, i, j = np.nonzero(needed)
        result[needed] = _inner_products(code, dtype, a[stack, i], b[stack, j], live_a[stack, i] & live_b[stack, j])
    return np.where(np.tri(a.shape[1], dtype=bool), result, result.transpose(0, 2, 1)) if symmetric else result


def _inner_products(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Of each row of `a` with that of `b`."""
    zero, work = code.constant(0, dtype), np.sum(live, axis=1)
    is_sparse = 5 * work.max() <= 3 * a.shape[1]
    if is_sparse:
        kept = np.argsort(~live, axis=1, kind="stable")[:, : work.max()]
        a, b, live = (np.take_along_axis(x, kept, 1) for x in (np.where(live, a, zero), np.where(live, b, zero), live))
    if (length := a.shape[1]) > _LONGEST_ROW:
        pieces = [np.s_[:, k : k + _LONGEST_ROW] for k in range(0, length, _LONGEST_ROW)]
        partial = [_inner_products(code, dtype, a[piece], b[piece], live[piece]) for piece in pieces]
        return reduce_rows(code, "add", dtype, np.stack(partial, axis=1))
    if not length:
        return np.full(len(a), zero)

    def inner(*nodes: Node) -> Node:
        pairs = [pair for pair in zip(nodes[:length], nodes[length:], strict=True) if zero not in pair]
        sums = [zero] * (4 if len(pairs) > 8 else 1)  # side by side, as in `fold`
        for k, pair in enumerate(pairs):
            sums[k % len(sums)] = code.multiply_add(dtype, *pair, sums[k % len(sums)])
        return fold(code, "add", dtype, sums)

    # A loop looks up each factor of a sparse row, so more of those are unrolled.
    return code.each_row(inner, dtype, np.hstack([a, b]), [dtype] * 2 * length, -(-work // 2) if is_sparse else work)
