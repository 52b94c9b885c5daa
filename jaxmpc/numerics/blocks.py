"""Linear equations that fall into blocks, as the algebraic equations of a plant do.

Most of those give one unknown each. Pivoting only within a block keeps the zeros between the blocks, which the fast
path then never computes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.numerics import lu


class Block(NamedTuple):
    """Equations that must be solved together, and their unknowns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]


class Inverse(NamedTuple):
    solve: Callable[[Array], Array]
    regular: Bool[Array, "blocks"]
    orientation: Bool[Array, "blocks"]  # whether the determinant is positive


def match(pattern: Bool[np.ndarray, "n n"]) -> np.ndarray:
    """For each column a row of its own in which it appears, or −1 where there are too few of those."""
    from scipy.sparse import csgraph, csr_array

    return csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="row")


def find_blocks(pattern: Bool[np.ndarray, "n n"]) -> tuple[Block, ...]:
    """The diagonal blocks of the block triangular form, smallest first. Every column must have its `match`."""
    from scipy.sparse import csgraph, csr_array

    rows = match(pattern)
    count, labels = csgraph.connected_components(csr_array(pattern[rows]), connection="strong")
    members = sorted((np.flatnonzero(labels == label) for label in range(count)), key=lambda m: (len(m), m[0]))
    return tuple(Block(tuple(sorted(rows[m].tolist())), tuple(m.tolist())) for m in members)


def invert(matrix: Float[Array, "n n"], blocks: tuple[Block, ...], reach: Float[Array, "n"]) -> Inverse:
    """`reach` is the size of each equation's terms, by which pivots are compared whatever the units.

    An element that the blocks' pattern lacked does no harm: the blocks only decide where to pivot.
    """
    groups = [np.array([b for b in blocks if len(b.rows) == size]) for size in sorted({len(b.rows) for b in blocks})]
    parts = [_invert_each(matrix[g[:, 0, :, None], g[:, 1, None, :]], reach[g[:, 0]]) for g in groups]
    order = np.concatenate([block.columns for block in blocks])
    owner = np.repeat(np.arange(len(blocks)), [len(block.rows) for block in blocks])

    def within_blocks(table: Float[Array, "n k"]) -> Float[Array, "n k"]:
        products = (jnp.sum(part[0][..., None] * table[g[:, 0]][:, None], axis=2) for g, part in zip(groups, parts))  # noqa: B905
        return jnp.concatenate([product.reshape(-1, table.shape[1]) for product in products])

    regular, orientation = (jnp.concatenate([part[k] for part in parts]) for k in (1, 2))
    if len(blocks) == 1:
        return Inverse(lambda b: within_blocks(b[:, None])[:, 0], regular, orientation)
    eye = np.eye(len(matrix), dtype=matrix.dtype)
    between = lu.factorize(jnp.where(owner[:, None] == owner, eye, within_blocks(matrix[:, order])))
    return Inverse(lambda b: between.solve(within_blocks(b[:, None])[:, 0])[np.argsort(order)], regular, orientation)


def _invert_each(matrices: Float[Array, "k n n"], reach: Float[Array, "k n"]) -> tuple[Array, Array, Array]:
    n = matrices.shape[1]
    if n == 1:
        inverses, positive = 1 / matrices, matrices[:, 0, 0] > 0
    else:
        weight = 1 / jnp.where(reach > 0, reach, jnp.max(jnp.abs(matrices), axis=2))
        # Unlike `linalg.solve`, these factors tell the sign of the determinant.
        factors, swaps = jax.scipy.linalg.lu_factor(weight[:, :, None] * matrices)
        inverses = jax.vmap(jax.scipy.linalg.lu_solve)((factors, swaps), weight[:, :, None] * np.eye(n, dtype=bool))
        pivots = factors[:, np.arange(n), np.arange(n)]
        positive = jnp.prod(jnp.where((pivots > 0) == (swaps == np.arange(n)), 1.0, -1.0), axis=1) > 0
    # The relative gains are the same in any units, and they grow without bound as a matrix turns singular.
    gains = jnp.sum(jnp.abs(inverses * matrices.mT), axis=(1, 2))
    return inverses, gains < 0.01 / jnp.finfo(matrices.dtype).eps, positive
