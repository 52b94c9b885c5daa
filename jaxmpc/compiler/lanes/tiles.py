"""Large matrix products, a tile at a time, with the tile's sums in registers and its zero terms left out."""

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays

# Twelve sums and the factors that feed them fill the sixteen vector registers of AVX2.
_ROWS, _COLUMNS = 3, 4


def tiled_product(code: Arrays, dtype: np.dtype, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The nodes of a @ b.T."""
    zero, depth, symmetric = code.constant(0, dtype), a.shape[1], np.array_equal(a, b)
    left, right = _panels(a, _ROWS, zero), _panels(b, _COLUMNS, zero)
    nonzero = (~code.is_zero(a, dtype)).astype(np.float32) @ (~code.is_zero(b, dtype)).T.astype(np.float32) > 0
    needed = np.tril(nonzero) if symmetric else nonzero
    padded = np.pad(needed, ((0, -len(a) % _ROWS), (0, -len(b) % _COLUMNS)))
    i, j = np.nonzero(padded.reshape(len(left), _ROWS, len(right), _COLUMNS).any(axis=(1, 3)))
    if not len(i):
        return np.full(needed.shape, zero)
    # Each tile sums over the span of terms in which neither panel is all zero.
    live = np.any(~code.is_zero(left, dtype), axis=2)[i] & np.any(~code.is_zero(right, dtype), axis=2)[j]
    first, stop = np.argmax(live, axis=1), depth - np.argmax(live[:, ::-1], axis=1)
    starts = (
        code.contiguous(left, dtype) + (i * depth + first) * _ROWS,
        code.contiguous(right, dtype) + (j * depth + first) * _COLUMNS,
    )
    slots = code.allocate(len(i) * _ROWS * _COLUMNS).reshape(-1, _ROWS, _COLUMNS)

    with code.repeat(len(i)) as tile:
        bases = [code.address(code.look_up(start, tile)) for start in starts]
        with code.accumulate(code.look_up(stop - first, tile), [zero] * slots[0].size, dtype) as (term, sums):
            of_a, of_b = (
                code.row_address(term, size, base) for base, size in zip(bases, (_ROWS, _COLUMNS), strict=True)
            )
            held = [code.load(code.address(row, of_a), dtype) for row in range(_ROWS)]
            for column in range(_COLUMNS):  # loaded one at a time, or the sums would be spilled
                factor = code.load(code.address(column, of_b), dtype)
                for row, k in enumerate(range(column, len(sums), _COLUMNS)):
                    sums[k] = code.multiply_add(dtype, held[row], factor, sums[k])
        code.copy(slots[0], np.array(sums), dtype, into=code.row_address(tile, slots[0].size))

    result = np.full((len(left), _ROWS, len(right), _COLUMNS), zero)
    result[i, :, j, :] = slots
    result = np.where(needed, result.reshape(padded.shape)[: len(a), : len(b)], zero)
    return np.where(np.tri(len(a), dtype=bool), result, result.T) if symmetric else result


def _panels(matrix: np.ndarray, size: int, zero: int) -> np.ndarray:
    """As (panel, term, row), so that a tile reads its factors in the order in which they lie."""
    padded = np.pad(matrix, ((0, -len(matrix) % size), (0, 0)), constant_values=zero)
    return padded.reshape(-1, size, matrix.shape[1]).transpose(0, 2, 1)
