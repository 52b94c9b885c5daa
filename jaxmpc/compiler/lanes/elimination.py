"""Large factorizations and triangular solves, as nested loops whose code does not grow with the matrix.

They work in place on a copy, and do the operations of factorizations.py in the same order. Each is Crout's form: a row
is finished by taking multiples of the finished ones from it, with its sums in registers.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import convert
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import Node

_VECTORS = 4  # of a row at a time, which hides the latency of a subtraction


class _Table:
    """A working copy of a stack of matrices, with room after each row. A first row of zeros lets no sum be empty."""

    def __init__(self, code: Arrays, dtype: np.dtype, stack: np.ndarray) -> None:
        self.code, self.dtype, (self.rows, self.columns) = code, dtype, stack.shape[-2:]
        self.vectors = min(_VECTORS, math.ceil(self.columns / code.span))
        self.length = self.columns + self.vectors * code.span - 1
        padding = ((0, 0), (1, 0), (0, self.length - self.columns))
        padded = np.pad(stack.reshape(-1, self.rows, self.columns), padding, constant_values=code.constant(0, dtype))
        self._slots = code.fresh_copy(padded, dtype)
        self.nodes = self._slots[:, 1:, : self.columns].reshape(stack.shape)

    def at(self, matrix: str, row: str | int, column: str | int = 0) -> str:
        start = self.code.address(self.code.look_up(self._slots[:, 1, 0], matrix))
        return self.code.address(column, self.code.row_address(str(row), self.length, start))

    def reduce_row(self, matrix: str, k: str, factors: "_Table", from_diagonal: bool) -> None:
        """Take factors[j, k] times row j from row k, for each j < k."""
        code, dtype, span = self.code, self.dtype, self.code.span
        lengths = self.columns - np.arange(self.rows) * from_diagonal
        column, own = k if from_diagonal else 0, factors.at(matrix, -1, k)
        target, top = self.at(matrix, k, column), self.at(matrix, -1, column)
        with code.repeat(code.look_up(-(-lengths // (self.vectors * span)), k)) as part, code.across():
            target, top = (code.row_address(part, self.vectors * span, base) for base in (target, top))
            addresses = [code.address(v * span, target) for v in range(self.vectors)]
            with code.accumulate(code.plus(k, "1"), [code.load(a, dtype) for a in addresses], dtype) as (j, sums):
                factor = code.load_for_all(code.row_address(j, factors.length, own), dtype)
                row = code.row_address(j, self.length, top)
                for v in range(self.vectors):
                    term = code.binary("mul", dtype, factor, code.load(code.address(v * span, row), dtype))
                    sums[v] = code.binary("sub", dtype, sums[v], term)
            for address, total in zip(addresses, sums, strict=True):
                code.store(total, address, dtype)

    def scale_row(self, matrix: str, k: str, scale: Node, from_diagonal: bool) -> None:
        code, first = self.code, self.at(matrix, k, k if from_diagonal else 0)
        with code.repeat(code.look_up(self.columns - np.arange(self.rows) * from_diagonal, k)) as j:
            address = code.address(j, first)
            code.store(code.binary("mul", self.dtype, code.load(address, self.dtype), scale), address, self.dtype)

    def swap(self, mask: Node, first: str, second: str, count: int, step: int) -> None:
        code, dtype = self.code, self.dtype
        with code.repeat(count) as j:
            addresses = [code.row_address(j, step, base) for base in (first, second)]
            a, b = (code.load(address, dtype, volatile=True) for address in addresses)
            code.store(code.select(dtype, mask, b, a), addresses[0], dtype)
            code.store(code.select(dtype, mask, a, b), addresses[1], dtype)


@contextmanager
def _steps(code: Arrays, stack: np.ndarray) -> Iterator[tuple[str, str]]:
    with code.repeat(math.prod(stack.shape[:-2])) as matrix, code.repeat(min(stack.shape[-2:])) as k:
        yield matrix, k


def _reciprocal(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    return code.binary("div", dtype, code.constant(1, dtype), a)


def substituted(code: Arrays, dtype: np.dtype, lower: np.ndarray, b: np.ndarray, unit_diagonal: bool) -> np.ndarray:
    """x with lower @ x = b."""
    factors, x = _Table(code, dtype, lower.swapaxes(-1, -2)), _Table(code, dtype, b)
    with _steps(code, lower) as (matrix, k):
        x.reduce_row(matrix, k, factors, from_diagonal=False)
        if not unit_diagonal:
            scale = _reciprocal(code, dtype, code.load(factors.at(matrix, k, k), dtype))
            x.scale_row(matrix, k, scale, from_diagonal=False)
    return np.where(np.logical_and.accumulate(code.is_zero(b, dtype), axis=-2), b, x.nodes)


def cholesky_factor(code: Arrays, dtype: np.dtype, a: np.ndarray) -> np.ndarray:
    """Of the lower triangle. A pivot that is not positive leaves a diagonal element that is not."""
    upper = _Table(code, dtype, a.swapaxes(-1, -2))
    with _steps(code, a) as (matrix, k):
        upper.reduce_row(matrix, k, upper, from_diagonal=True)
        root = code.intrinsic("sqrt", dtype, code.load(diagonal := upper.at(matrix, k, k), dtype))
        upper.scale_row(matrix, k, _reciprocal(code, dtype, root), from_diagonal=True)
        code.store(root, diagonal, dtype)
    return np.where(np.tri(a.shape[-1], dtype=bool), upper.nodes.swapaxes(-1, -2), code.constant(0, dtype))


def lu_factors(code: Arrays, dtype: np.dtype, index: np.dtype, a: np.ndarray) -> list[np.ndarray]:
    """The results of JAX's `lu`. L is kept transposed, and the numbers of rows are kept as floats."""
    rows, columns = a.shape[-2:]
    lower, upper = _Table(code, dtype, a.swapaxes(-1, -2)), _Table(code, dtype, a)
    labels = _Table(code, dtype, np.broadcast_to(code.constants_of(np.arange(rows), dtype), (*a.shape[:-2], 3, rows)))
    with _steps(code, a) as (matrix, k):
        lower.reduce_row(matrix, k, upper, from_diagonal=True)
        left, diagonal = code.look_up(rows - np.arange(rows), k), lower.at(matrix, k, k)
        places, pivots, order = (labels.at(matrix, row, k) for row in range(3))
        with code.accumulate(left, [code.constant(-1, dtype), code.load(places, dtype)], dtype) as (i, best):
            size = code.intrinsic("fabs", dtype, code.load(code.address(i, diagonal), dtype))
            upset, place = code.binary("lt", dtype, best[0], size), code.load(code.address(i, places), dtype)
            best[:] = code.select(dtype, upset, size, best[0]), code.select(dtype, upset, place, best[1])
        code.store(best[1], pivots, dtype)
        with code.repeat(left) as i:
            chosen = code.binary("eq", dtype, code.load(code.address(i, places), dtype), best[1])
            with code.when(chosen):
                other = code.plus(k, i)
                lower.swap(chosen, lower.at(matrix, 0, k), lower.at(matrix, 0, other), columns, lower.length)
                upper.swap(chosen, upper.at(matrix, k), upper.at(matrix, other), columns, 1)
                labels.swap(chosen, order, code.address(i, order), 1, 1)
        upper.reduce_row(matrix, k, lower, from_diagonal=True)
        pivot = code.load(diagonal, dtype)
        singular = code.binary("eq", dtype, pivot, code.constant(0, dtype))
        scale = code.select(dtype, singular, code.constant(1, dtype), _reciprocal(code, dtype, pivot))
        lower.scale_row(matrix, k, scale, from_diagonal=True)
    both = np.where(np.tri(rows, columns, -1, dtype=bool), lower.nodes.swapaxes(-1, -2), upper.nodes)
    numbers = labels.nodes[..., 1, : min(rows, columns)], labels.nodes[..., 2, :]
    return [both, *(convert(code, nodes, dtype, index) for nodes in numbers)]
