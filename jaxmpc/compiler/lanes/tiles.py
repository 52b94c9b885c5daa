"""Large matrix products, a tile at a time, with the tile's sums in registers and its zero terms left out.

Whatever the tile's shape, each element is one chain of fused multiply-adds in the order of the terms.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import window_of, within_window

# Rows and vectors. Twelve sums and the factors that feed them fill the sixteen vector registers of AVX2.
_SHAPES = ((4, 3), (3, 4), (6, 2), (2, 6), (12, 1), (1, 12))


class _Panels(NamedTuple):
    """One factor, cut into panels of neighbouring rows. The last panel steps back to fit."""

    rows: np.ndarray  # (panel, row); a vector that overhangs the factor repeats its last row here
    live: np.ndarray  # (stack, panel, term)


class _Plan(NamedTuple):
    cycles: float
    left: _Panels
    right: _Panels
    tiles: np.ndarray  # (stack, left panel, right panel): which are needed


class _Factor(NamedTuple):
    """Tile t reads its term k at starts[t] + k step + each of `offsets`, counted from `base`."""

    base: str
    starts: np.ndarray
    step: int
    offsets: list[int]


def tiled_product(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The nodes of a @ b.T where they are `needed`, for each pair of two stacks."""
    plan = _best_plan(code, dtype, a, b, needed)
    if code.span > 1:
        # Vectors may lie along the columns instead, but what follows is then likely to need a transposition.
        flipped = _best_plan(code, dtype, b, a, needed.transpose(0, 2, 1))
        if flipped.cycles + needed.sum() / 2 < plan.cycles:
            return _emit(code, dtype, b, a, flipped).transpose(0, 2, 1)
    return _emit(code, dtype, a, b, plan)


def _best_plan(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray, needed: np.ndarray) -> _Plan:
    live_a, live_b = ~code.is_zero(a, dtype), ~code.is_zero(b, dtype)
    copying = (0 if _strides(a, 1) else a.size / 2) + (0 if _strides(b, code.span) else b.size / 2)

    def plan(rows: int, vectors: int) -> _Plan:
        left, right = _cut(live_a, rows, 1), _cut(live_b, vectors, code.span)
        rows, vectors = left.rows.shape[1], right.rows.shape[1] // code.span
        tiles = _by_tile(needed, left, right)
        terms = left.live.astype(np.float32) @ right.live.astype(np.float32).transpose(0, 2, 1)
        # Two multiply-adds and two loads a cycle, and four cycles until a sum is ready again.
        each = max(rows * vectors / 2, (rows + vectors + 1) / 2, 4) + (rows + vectors) / 16
        return _Plan(copying + terms[tiles].sum() * each + tiles.sum() * (rows * vectors + 8), left, right, tiles)

    return min((plan(*shape) for shape in _SHAPES), key=lambda plan: plan.cycles)


def _by_tile(mask: np.ndarray, left: _Panels, right: _Panels) -> np.ndarray:
    """Which tiles have an element of the mask."""
    return mask[:, left.rows].max(axis=2)[:, :, right.rows].max(axis=3)


def _cut(live: np.ndarray, most: int, span: int) -> _Panels:
    vectors = math.ceil(live.shape[1] / span)
    count = math.ceil(vectors / most)
    size = math.ceil(vectors / count)
    starts = np.minimum(size * np.arange(count), vectors - size)
    rows = np.minimum(span * starts[:, None] + np.arange(span * size), live.shape[1] - 1)
    return _Panels(rows, live[:, rows].max(axis=2))


def _strides(matrix: np.ndarray, span: int) -> tuple[int, int] | None:
    """The steps from row to row and from term to term, if the slots of a stack can be read where they lie."""
    corners = matrix[:, :1, :1]
    row, term = int(matrix[0, 1, 0] - matrix[0, 0, 0]), int(matrix[0, 0, min(1, matrix.shape[2] - 1)] - matrix[0, 0, 0])
    if matrix.min() < 0 or (span > 1 and row != 1) or window_of(matrix.min()) != window_of(matrix.max()):
        return None
    regular = corners + row * np.arange(matrix.shape[1])[:, None] + term * np.arange(matrix.shape[2])
    return (row, term) if np.array_equal(matrix, regular) else None


def _laid_out(
    code: Arrays, dtype: np.dtype, matrix: np.ndarray, panels: _Panels, read: np.ndarray, span: int
) -> np.ndarray:
    """Regular slots for a factor, of which the `read` terms of each panel hold its nodes."""
    if _strides(matrix, span):
        code.reading(matrix)
        return matrix
    nodes, wanted = matrix.transpose(0, 2, 1), np.zeros(matrix.shape, bool)
    for rows, terms in zip(panels.rows, read.transpose(1, 0, 2), strict=True):
        wanted[:, rows] |= terms[:, None]
    if wanted.mean() > 0.6:  # whole, so that another product can use the copy too
        return (code.contiguous(nodes, dtype) + np.arange(nodes.size).reshape(nodes.shape)).transpose(0, 2, 1)
    wanted = wanted.transpose(0, 2, 1)
    with code.hoisted(nodes):
        slots = code.allocate(nodes.size).reshape(nodes.shape)
        code.copy(slots[wanted], nodes[wanted], dtype)
    return slots.transpose(0, 2, 1)


def _emit(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray, plan: _Plan) -> np.ndarray:
    span, depth = code.span, a.shape[2]
    stack, i, j = np.nonzero(plan.tiles)
    terms = plan.left.live[stack, i] & plan.right.live[stack, j]
    first, stop = np.argmax(terms, axis=1), depth - np.argmax(terms[:, ::-1], axis=1)
    listed = code.in_place and terms.sum() < 0.85 * np.sum(stop - first)
    if not listed:  # a tile takes all the terms between its first and its last
        terms = (first[:, None] <= np.arange(depth)) & (np.arange(depth) < stop[:, None])

    factors = []
    for matrix, panels, own, step in ((a, plan.left, i, 1), (b, plan.right, j, span)):
        read = np.zeros_like(panels.live)
        np.logical_or.at(read, (stack, own), terms)
        slots = _laid_out(code, dtype, matrix, panels, read, step)
        row, term = _strides(slots, step) or (0, 0)
        starts = within_window(slots[stack, panels.rows[own, 0], 0 if listed else first])
        offsets = [row * k for k in range(0, panels.rows.shape[1], step)]
        factors.append(_Factor(code.windows[int(window_of(slots[0, 0, 0]))], starts, term, offsets))
    length = math.ceil(b.shape[1] / span) * span
    result = code.allocate(len(a) * a.shape[1] * length).reshape(len(a), -1, length)
    corners = result[stack, plan.left.rows[i, 0], plan.right.rows[j, 0]]

    def emit(wanted: np.ndarray) -> None:
        kept = _by_tile(wanted, plan.left, plan.right)[stack, i, j]
        if kept.any():
            sides = [factor._replace(starts=factor.starts[kept]) for factor in factors]
            _loop(code, dtype, sides[0], sides[1], terms[kept], listed, corners[kept], length)

    code.if_read(result, emit)
    return result[..., : b.shape[1]]


def _loop(
    code: Arrays,
    dtype: np.dtype,
    a: _Factor,
    b: _Factor,
    terms: np.ndarray,
    listed: bool,
    corners: np.ndarray,
    length: int,
) -> None:
    """Over the tiles, whose results begin at `corners` in rows of `length` slots."""
    rows, vectors, counts = len(a.offsets), len(b.offsets), terms.sum(axis=1)
    with code.repeat(len(corners)) as tile, code.across():
        bases = [code.address(code.look_up(factor.starts, tile), factor.base) for factor in (a, b)]
        earlier = code.look_up(np.cumsum(counts) - counts, tile) if listed else ""
        zeros = [code.constant(0, dtype)] * (rows * vectors)
        with code.accumulate(code.look_up(counts, tile), zeros, dtype) as (term, sums):
            term = code.look_up(np.nonzero(terms)[1], code.plus(earlier, term)) if listed else term
            of_a, of_b = code.row_address(term, a.step, bases[0]), code.row_address(term, b.step, bases[1])
            left, right = {}, {}  # the longer side is loaded a factor at a time, or the sums would be spilled
            for r, v in sorted(np.ndindex(rows, vectors), key=lambda pair: pair[rows < vectors]):
                if r not in left:
                    left[r] = code.load_for_all(code.address(a.offsets[r], of_a), dtype)
                if v not in right:
                    right[v] = code.load(code.address(b.offsets[v], of_b), dtype)
                sums[r * vectors + v] = code.multiply_add(dtype, left[r], right[v], sums[r * vectors + v])
        corner = code.address(code.look_up(corners, tile))
        for (r, v), total in zip(np.ndindex(rows, vectors), sums, strict=True):
            code.store(total, code.address(r * length + v * code.span, corner), dtype)
